import h5py
import numpy as np
import pytest
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import (
    LabelledMatrix,
    _read,
    _write,
    convert_matrix,
    describe_matrix,
    load_matrix,
    read_matrix,
    write_matrix,
    write_store,
    write_weights,
)
from dask_opt.storage.formats import _hic
from tests.storage.fuzz import fuzz, read_soundly
from tests.storage.samples import (
    BINS,
    assert_same,
    contact_map,
    triplet_text,
    write_cooler,
    write_sample,
)

cooler = pytest.importorskip("cooler")
WEIGHTS = np.where(np.arange(len(BINS)) == 5, np.nan, np.linspace(0.5, 2, len(BINS)))


def assert_same_bins(found, expected):
    assert (found.names, found.resolution) == (expected.names, expected.resolution)
    for name in ("offsets", "start", "end"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("name", ["a.cool", "square.cool", "a.hic", "a.matrix"])
def test_a_map_brings_its_bins_and_can_be_read_by_chromosome(tmp_path, name):
    path, matrix = write_sample(tmp_path, name)
    store = convert_matrix(path, tmp_path / "a.zarr")
    for source in (path, store.url):
        assert describe_matrix(source).chromosomes == ("chr1", "chr2", "chrX")
        assert_same_bins(load_matrix(source).bins, BINS)
        for chromosome, rows in [("chr2", slice(12, 19)), ("x", slice(19, 23))]:
            part = load_matrix(source, chromosome=chromosome)
            assert_same(part.matrix, matrix[rows, rows])
            assert_same_bins(part.bins, BINS.select(chromosome))
        with pytest.raises(InputError, match=r"no chromosome 'chr9'.*chr1, chr2, chrX"):
            read_matrix(source, chromosome="chr9")


@pytest.mark.parametrize(("constant", "value"), [("_TILE", 5), ("_MANY_CHROMOSOMES", 1)])
def test_a_hic_file_reads_alike_in_tiles_and_pixel_by_pixel(tmp_path, monkeypatch, constant, value):
    path, matrix = write_sample(tmp_path, "a.hic")
    monkeypatch.setattr(_hic, constant, value)
    assert_same(read_matrix(f"{path}::/resolutions/1000"), matrix)


def test_a_hic_file_with_a_shifted_index_does_not_pass_for_an_empty_map(tmp_path):
    path, _ = write_sample(tmp_path, "a.hic")
    content = path.read_bytes()
    path.write_bytes(content[:200] + content[184:])
    with pytest.raises(InputError, match="damaged"):
        read_matrix(path)


def test_several_resolutions_are_listed_until_one_is_chosen(tmp_path):
    path = tmp_path / "a.mcool"
    write_cooler(f"{path}::/resolutions/1000", contact_map(1))
    cooler.coarsen_cooler(f"{path}::/resolutions/1000", f"{path}::/resolutions/2000", 2, 1000)
    for source in (path, f"{path}::/resolutions/500"):
        with pytest.raises(InputError, match="FILE::/resolutions/N from: 1000, 2000"):
            read_matrix(source)
    assert_same(read_matrix(f"{path}::resolutions/1000"), contact_map(1))
    assert read_matrix(path, resolution=2000).shape == (12, 12)
    with pytest.raises(InputError, match="contradicts"):
        read_matrix(f"{path}::/resolutions/1000", resolution=2000)


@pytest.mark.parametrize(
    ("array", "value", "message"),
    [("pixels/bin2_id", 99, "outside its bins"), ("indexes/bin1_offset", 0, "does not cover")],
)
def test_a_cool_file_that_contradicts_itself_is_refused(tmp_path, array, value, message):
    path, _ = write_sample(tmp_path, "a.cool")
    with h5py.File(path, "r+") as file:
        file[array][:] = value
    with pytest.raises(InputError, match=message):
        read_matrix(path)


def test_hicpro_finds_the_bed_where_its_pipeline_leaves_it(tmp_path):
    path, matrix = write_sample(tmp_path, "a.matrix")
    for folder in ("iced", "raw"):
        (tmp_path / folder / "1000").mkdir(parents=True)
    iced = path.rename(tmp_path / "iced/1000/a_iced.matrix")
    with pytest.raises(InputError, match=r"a_abs\.bed"):
        read_matrix(iced)
    assert_same(read_matrix(f"{iced}::{tmp_path}/a_abs.bed"), matrix)
    bed = (tmp_path / "a_abs.bed").rename(tmp_path / "raw/1000/a_abs.bed")
    assert describe_matrix(iced).files == (str(iced), str(bed))
    bed.write_text("".join(bed.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(InputError, match=r"line \d+: bin 23 is not one of 1 to 22"):
        read_matrix(iced)


def test_hicpro_files_that_went_through_r_are_read(tmp_path):
    (tmp_path / "a.matrix").write_text('"1"\t"2"\t"7"\n')
    (tmp_path / "a.bed").write_text('chr\tfrom\tto\n"c"\t0\t1e+06\t1\n"c"\t1e+06\t1500000\t2\n')
    loaded = load_matrix(tmp_path / "a.matrix")
    assert_same(loaded.matrix, [[0, 7], [7, 0]])
    assert (loaded.bins.names, loaded.bins.resolution) == (("c",), 10**6)


def test_a_damaged_bed_is_read_soundly_or_refused_by_name(tmp_path):
    path, _ = write_sample(tmp_path, "a.matrix")
    assert 0 < len(fuzz(tmp_path / "a_abs.bed", lambda: read_soundly(path), rounds=60)) < 60


def test_rao_takes_its_resolution_and_chromosomes_from_the_name(tmp_path):
    for name in ("chr3_5kb", "chr3_4_5kb", "renamed", "chr3_1mb"):
        (tmp_path / f"{name}.RAWobserved").write_text("0\t10000\t2.0\n10000\t20000\t3.0\n")
    within = load_matrix(tmp_path / "chr3_5kb.RAWobserved")
    assert (within.bins.names, within.bins.resolution, within.matrix.nnz) == (("chr3",), 5000, 4)
    between = read_matrix(tmp_path / "chr3_4_5kb.RAWobserved")
    assert (between.shape, between.nnz) == ((3, 5), 2)
    assert_same(read_matrix(tmp_path / "renamed.RAWobserved"), [[0, 2, 0], [2, 0, 3], [0, 3, 0]])
    with pytest.raises(InputError, match=r"line 1: .* not a multiple of the resolution"):
        read_matrix(tmp_path / "chr3_1mb.RAWobserved")


def test_a_large_file_without_a_header_is_described_without_being_read(tmp_path, monkeypatch):
    path = tmp_path / "chr3_5kb.RAWobserved"
    path.write_text(triplet_text(sparse.triu(contact_map()), step=5000) + "rubbish\n")
    monkeypatch.setattr(_read, "_QUICK_BYTES", 100)
    info = describe_matrix(path)
    assert (info.shape, info.symmetric, info.chromosomes) == (None, True, ("chr3",))
    assert 0.5 < info.nnz / contact_map().nnz < 2


@pytest.mark.parametrize(
    ("matrix", "mode", "kind"),
    [
        (contact_map(), "symmetric-upper", "i"),
        (contact_map() / 7, "symmetric-upper", "f"),
        (sparse.csr_array(sparse.tril(contact_map()) / 7), "square", "f"),
        (contact_map() * 0, "symmetric-upper", "i"),
    ],
)
def test_cooler_reads_the_map_that_was_written(tmp_path, monkeypatch, matrix, mode, kind):
    monkeypatch.setattr(_write, "_BLOCK_ENTRIES", 50)
    store = write_store(tmp_path / "a.zarr", matrix, bins=BINS, attrs={"tol": 1e-6})
    write_matrix(tmp_path / "a.cool", store)
    file = cooler.Cooler(str(tmp_path / "a.cool"))
    np.testing.assert_array_equal(file.matrix(balance=False)[:], matrix.toarray())
    assert (file.storage_mode, file.pixels()[:]["count"].dtype.kind) == (mode, kind)
    assert (file.binsize, file.chromnames) == (1000, list(BINS.names))
    assert file.info["metadata"] == {"tol": 1e-6}


def test_a_cool_file_needs_bins(tmp_path):
    with pytest.raises(InputError, match="genomic bin for each row"):
        write_matrix(tmp_path / "a.cool", LabelledMatrix(contact_map()))


@pytest.mark.parametrize(
    ("source", "out", "name"),
    [
        ("a.cool", None, "weight"),
        ("a.mcool", "b.mcool", "KR"),
        ("a.matrix", "b.cool", "weight"),
    ],
)
def test_cooler_applies_the_weights(tmp_path, source, out, name):
    path, matrix = write_sample(tmp_path, source)
    before = path.read_bytes()
    attrs = {"converged": np.True_, "blacklist": None}
    uri = write_weights(path, WEIGHTS, name=name, out=out and tmp_path / out, attrs=attrs)
    balanced = cooler.Cooler(uri).matrix(balance=name)[:]
    np.testing.assert_allclose(balanced, matrix.toarray() * np.outer(WEIGHTS, WEIGHTS))
    assert (path.read_bytes() == before) == (out is not None)
    with cooler.Cooler(uri).open() as group:
        assert group["bins"][name].attrs["converged"]


def test_weights_replace_a_column_only_on_request(tmp_path):
    path, _ = write_sample(tmp_path, "a.cool")
    write_weights(path, WEIGHTS)
    with pytest.raises(InputError, match="has a column 'weight' already"):
        write_weights(path, 2 * WEIGHTS)
    with pytest.raises(InputError, match="3 weights for 23 bins"):
        write_weights(path, [1, 2, 3], overwrite=True)
    np.testing.assert_array_equal(load_matrix(path).vectors["weight"], WEIGHTS)
    write_weights(path, [1, 2, 3, 4], chromosome="chrX", overwrite=True)
    np.testing.assert_array_equal(load_matrix(path).vectors["weight"], [np.nan] * 19 + [1, 2, 3, 4])
