"""Real files, against the libraries of their fields."""

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import load_matrix, read_matrix, read_table


def assert_equal(found, expected):
    assert found.shape == expected.shape and (found != expected).nnz == 0


@pytest.mark.filterwarnings("ignore:.*values are ignored")
def test_matrix_market_files_agree_with_scipy(data_dir):
    paths = sorted(data_dir.glob("suitesparse/*/*.mtx"))
    assert paths
    for path in paths:
        expected = sparse.csr_array(scipy.io.mmread(path))
        if np.iscomplexobj(expected) or not np.isfinite(expected.data).all():
            with pytest.raises(InputError, match=r"complex|not a finite number"):
                read_matrix(path)
        else:
            assert_equal(read_matrix(path), expected)


def test_matlab_files_agree_with_scipy(data_dir):
    paths = [path for path in data_dir.glob("suitesparse/*/*.mat") if "v73" not in path.name]
    assert paths
    for path in paths:
        assert_equal(read_matrix(path), scipy.io.loadmat(path)["Problem"]["A"][0, 0])


def test_files_that_matlab_wrote_as_version_73_are_read(data_dir):
    path = data_dir / "suitesparse/formats/matjl_sparse_v73.mat"
    assert_equal(read_matrix(f"{path}::sparse_logical"), sparse.eye_array(5))
    assert_equal(read_matrix(f"{path}::sparse_zeros"), sparse.csr_array((20, 20)))
    assert read_matrix(f"{path}::sparse_random").nnz == 4
    with pytest.raises(InputError, match="complex"):
        read_matrix(f"{path}::sparse_complex")


def test_rutherford_boeing_files_agree_with_their_other_copies(data_dir):
    folder = data_dir / "suitesparse/formats"
    assert_equal(read_matrix(folder / "west0479.rb"), scipy.io.mmread(folder / "west0479.mtx"))
    assert_equal(read_matrix(folder / "bcsstk01.rb"), read_matrix(folder / "bcsstk01.rsa"))
    assert read_matrix(folder / "bcsstk01.rb").nnz == 400
    skew = read_matrix(folder / "plskz362.tar.gz")
    assert skew.nnz == 1760 and (skew + skew.T).nnz == 0


def test_cool_files_agree_with_cooler(data_dir):
    cooler = pytest.importorskip("cooler")
    many = data_dir / "hic/hic2cool_0.7.0_multi_res.mcool"
    for uri in [*map(str, data_dir.glob("hic/*.cool")), f"{many}::/resolutions/2500000"]:
        file, loaded = cooler.Cooler(uri), load_matrix(uri)
        selector, last = file.matrix(balance=False, sparse=True), file.chromnames[-1]
        assert_equal(loaded.matrix, selector[:].tocsr())
        assert_equal(read_matrix(uri, chromosome=last), selector.fetch(last).tocsr())
        assert loaded.bins.names == tuple(file.chromnames)
        np.testing.assert_array_equal(loaded.bins.end, file.bins()["end"][:])


def test_a_hic_file_agrees_with_one_query_for_the_whole_genome(data_dir):
    hictkpy = pytest.importorskip("hictkpy")
    path = data_dir / "hic/straw_test.hic"
    assert_equal(read_matrix(path), hictkpy.File(str(path), 2_500_000).fetch().to_csr("full"))


def test_hicpro_triplets_are_mirrored_once(data_dir):
    path = data_dir / "hic/hicpro/test_matrix.matrix"
    i, j, values = np.loadtxt(path, unpack=True)
    upper = sparse.coo_array((values, (i.astype(int) - 1, j.astype(int) - 1)))
    assert_equal(read_matrix(path), upper + sparse.triu(upper, 1).T)


def test_raos_own_vector_balances_raos_map(data_dir):
    matrix = read_matrix(data_dir / "hic/rao2014/chr16_1mb.RAWobserved")
    weights = np.nan_to_num(1 / np.loadtxt(data_dir / "hic/rao2014/chr16_1mb.KRnorm")[:91])
    sums = (weights * (matrix @ weights))[weights > 0]
    np.testing.assert_allclose(sums, sums.mean(), rtol=1e-6)


def test_spambase_has_57_features_and_1813_spam_messages(data_dir):
    path = data_dir / "tables/spambase.data"
    table = read_table(path, label=-1)
    np.testing.assert_array_equal(table.values, np.loadtxt(path, delimiter=",")[:, :57])
    assert table.labels.count("1") == 1813
