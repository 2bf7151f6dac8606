import gzip
import struct

import fsspec
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import (
    _limits,
    convert_matrix,
    describe_matrix,
    find_matrices,
    load_matrix,
    read_matrix,
    write_store,
)
from dask_opt.storage.formats import _source
from dask_opt.storage.matrix import _assemble
from dask_opt.storage.text import _decoding
from tests.storage.fuzz import fuzz, read_soundly
from tests.storage.samples import (
    GENERAL,
    NAMES,
    archive_bytes,
    assert_same,
    market_bytes,
    random_matrix,
    triplet_text,
    write_sample,
)

FILES = [name for name in NAMES if not name.endswith(".zarr")]
BANNER = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC_BANNER = BANNER.replace("general", "symmetric")


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    folder, written = tmp_path_factory.mktemp("samples"), {}
    return lambda name: written.get(name) or written.setdefault(name, write_sample(folder, name))


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.mtx"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", NAMES)
def test_every_format_gives_the_matrix_that_was_saved(sample, name):
    path, matrix = sample(name)
    assert_same(read_matrix(path), matrix)
    assert describe_matrix(path).shape == matrix.shape


@pytest.mark.parametrize("name", NAMES)
def test_every_format_streams_into_a_store_in_small_pieces(sample, name, tmp_path, monkeypatch):
    path, matrix = sample(name)
    monkeypatch.setattr(_source, "BATCH_ENTRIES", 29)
    monkeypatch.setattr(_decoding, "_BLOCK_CHARACTERS", 150)
    monkeypatch.setattr(_assemble, "RUN_ENTRIES", 40)
    monkeypatch.setattr(_assemble._SortedRuns, "STRIDE", 7)
    assert_same(convert_matrix(path, tmp_path / "a.zarr").read(), matrix)
    assert [entry.name for entry in tmp_path.iterdir()] == ["a.zarr"]


@pytest.mark.parametrize(
    "name", ["a.mtx.gz", "a.tar.gz", "zipped.mat", "csr.npz", "a.cool", "a.hic"]
)
def test_a_file_is_known_by_its_content_and_read_from_a_url(sample, name):
    path, matrix = sample(name)
    with fsspec.open(f"memory://formats/{name}.download", "wb") as file:
        file.write(path.read_bytes())
    assert_same(read_matrix(f"memory://formats/{name}.download"), matrix)


@pytest.mark.parametrize("name", [n for n in FILES if not n.endswith(("csv", "txt", "ix", "ed"))])
def test_a_truncated_file_is_refused_by_name(sample, name, saved):
    content = sample(name)[0].read_bytes()
    for share in (0, 0.01, 0.3, 0.7):
        with pytest.raises(InputError, match=name):
            read_matrix(saved(content[: int(share * len(content))], name))


@pytest.mark.parametrize("name", [name for name in GENERAL if name != "a.rb"])
def test_nan_is_refused_in_every_format(name, tmp_path):
    matrix = random_matrix()
    matrix.data[11] = np.nan
    GENERAL[name](tmp_path / name, matrix)
    with pytest.raises(InputError, match=f"{name}.*(NaN|not a finite number)"):
        read_matrix(tmp_path / name)


@pytest.mark.parametrize("name", ["a.mtx", "a.tar.gz", "a.mat", "v73.mat", "csr.npz", "a.npy"])
def test_complex_entries_are_refused(name, tmp_path):
    GENERAL[name](tmp_path / name, random_matrix() * 1j)
    with pytest.raises(InputError, match="entries are complex"):
        read_matrix(tmp_path / name)


# HDF5 and hictk are compiled libraries, whose own faults on damaged files no test can catch.
@pytest.mark.parametrize(
    "name", [n for n in FILES if not n.endswith(("cool", "hic", "ad", "3.mat"))]
)
def test_a_damaged_file_is_read_soundly_or_refused_by_name(sample, name):
    path, matrix = sample(name)
    results = fuzz(path, lambda: read_soundly(path), rounds=30)
    assert len(results) < 30
    if name in ("a.mtx.gz", "a.tar.gz", "zipped.mat", "csr.npz"):  # These have checksums.
        for found in results:
            assert_same(found, matrix)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (BANNER + "2 2 3\n1 1 1\n1 1 2\n2 1 0\n", [[3, 0], [0, 0]]),
        (SYMMETRIC_BANNER + "2 2 2\n1 2 5\n2 2 1\n", [[0, 5], [5, 1]]),
        (SYMMETRIC_BANNER + "2 2 3\n1 2 5\n2 1 5\n1 1 7\n", [[7, 5], [5, 0]]),
        (SYMMETRIC_BANNER + "3 3 2\n1 2 5\n3 1 4\n", [[0, 5, 4], [5, 0, 0], [4, 0, 0]]),
        (BANNER.replace("general", "skew-symmetric") + "2 2 1\n2 1 3\n", [[0, -3], [3, 0]]),
        ("%%MatrixMarket matrix array real skew-symmetric\n2 2\n3\n", [[0, -3], [3, 0]]),
        (BANNER.replace("real", "pattern") + "1 2 1\n1 2\n", [[0, 1]]),
        (BANNER.upper() + "\n% é\n 1 2 2\n\n1\t1\t−2\n% more\n1 2 1.5D1", [[-2, 15]]),
        (BANNER + "2 1 0\n", [[0], [0]]),
    ],
)
def test_matrix_market_entries_mean_what_the_header_says(saved, text, expected):
    assert_same(read_matrix(saved(text)), expected)


def test_values_under_a_pattern_header_are_ignored_with_a_warning(saved):
    with pytest.warns(UserWarning, match="values are ignored"):
        matrix = read_matrix(saved(BANNER.replace("real", "pattern") + "1 2 2\n1 2 7\n1 1 8\n"))
    assert_same(matrix, [[1, 1]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a finite number"),
        (BANNER + "2 2 2\n1 1 1\n\n3 1 1\n", "line 5: row 3 is not one of 1 to 2"),
        (BANNER + "2 2 1\n1 0 1\n", "line 3: column 0 is not"),
        (BANNER + "2 2 1\n1.5 1 1\n", "line 3: row 1.5 is not"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4: more entries than the 1"),
        (BANNER + "2 2 2\n1 1 1\n2 2", "line 4: the file is truncated"),
        (BANNER + "2 2 999999999999\n1 1 1\n", "ends after 1 entries"),
        (BANNER + f"{10**12} {10**12} 1\n1 1 1\n", "line 2: claims a size of 1,000,000,000,000"),
        (BANNER + "2 2 2\n1 1 1e308\n1 1 1e308\n", "row 1, column 1 .* is infinite"),
        (SYMMETRIC_BANNER + "2 3 0\n", "2 x 3 cannot be symmetric"),
        (SYMMETRIC_BANNER + "2 2 2\n1 2 5\n2 1 6\n", "should hold one triangle"),
        (BANNER.replace("general", "skew-symmetric") + "2 2 1\n1 1 3\n", "is not zero"),
        ("2 2 1\n1 1 1\n", "line 1: expected '%%MatrixMarket"),
    ],
)
def test_a_faulty_matrix_market_file_is_refused_with_its_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(saved(text))


@pytest.mark.parametrize("fault", ["1.5.3", "2e", "3-4", "1,5", "-", "7x"])
def test_a_fault_deep_in_a_large_file_is_not_skipped(saved, fault):
    matrix = random_matrix((200, 200))
    lines = market_bytes(matrix).decode().splitlines(keepends=True)
    assert_same(read_matrix(saved("".join(lines))), matrix)
    lines[9000] = f"1 1 {fault}\n"
    with pytest.raises(InputError, match="line 9001"):
        read_matrix(saved("".join(lines)))


def test_rutherford_boeing_fields_may_touch_and_use_fortran_exponents(saved):
    text = (
        "\n 3 1 1 1 1\nRSA 2 2 3 0\n(3I1)           (3I1)           (1P,3D10.3)  (3E9.2)\nF 1 0\n"
        "134\n122\n-1.000D+00-2.500D-01 3.000-100\n 9.9\n"
    )
    assert_same(read_matrix(saved(text, "a.rsa")), [[-1, -0.25], [-0.25, 3e-100]])
    with pytest.raises(InputError, match="truncated"):
        read_matrix(saved(text.partition("-100")[0], "a.rsa"))


def test_one_of_several_matrices_is_chosen_by_name(saved, tmp_path):
    a, b = random_matrix(seed=1), random_matrix(seed=2)
    scipy.io.savemat(tmp_path / "two.mat", {"first": a, "second": b})
    np.savez(tmp_path / "two.npz", first=a.toarray(), second=b.toarray())
    saved(archive_bytes({"first.mtx": market_bytes(a), "second.mtx": market_bytes(b)}), "two.tgz")
    for name, part in [("two.mat", "second"), ("two.npz", "second"), ("two.tgz", "second.mtx")]:
        with pytest.raises(InputError, match=r"several matrices.*first.*second"):
            read_matrix(tmp_path / name)
        assert_same(read_matrix(f"{tmp_path / name}::{part}"), b)


def test_matlab_labels_logicals_and_big_endian_files_are_read(tmp_path, saved):
    names = np.array(["ab", "é"])
    problem = {"A": sparse.eye_array(2, dtype=bool), "aux": {"nodename": names}}
    scipy.io.savemat(tmp_path / "a.mat", {"Problem": problem})
    loaded = load_matrix(tmp_path / "a.mat")
    assert loaded.labels == ("ab", "é")
    assert_same(loaded.matrix, np.eye(2))
    body = struct.pack(">4I4IHH4s2I2d", 6, 8, 6, 0, 5, 8, 1, 2, 1, 1, b"A", 9, 16, 1.5, -2)
    head = b"MATLAB 5.0 MAT-file".ljust(124) + b"\1\0MI" + struct.pack(">2I", 14, len(body))
    assert scipy.io.loadmat(saved(head + body, "b.mat"))["A"].tolist() == [[1.5, -2]]
    assert_same(read_matrix(tmp_path / "b.mat"), [[1.5, -2]])


def test_a_pickled_array_is_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, 1]], dtype=object))
    with pytest.raises(InputError, match="pickled objects"):
        read_matrix(tmp_path / "a.npy")


@pytest.mark.parametrize(("side", "message"), [(10**11, "claims a size"), (10**5, "truncated")])
def test_an_npy_header_alone_allocates_nothing(tmp_path, side, message):
    with open(tmp_path / "a.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "a.npy")


def test_three_columns_of_text_must_be_declared_as_triplets_or_dense(saved):
    matrix = sparse.csr_array(np.triu(np.arange(1.0, 17).reshape(4, 4)))
    path = saved("i,j,weight\n" + triplet_text(matrix, base=1, separator=","), "edges.csv")
    with pytest.raises(InputError, match="FILE::triplets"):
        read_matrix(path)
    assert_same(read_matrix(f"{path}::triplets"), matrix)
    assert_same(read_matrix(f"{path}::triangle"), matrix + sparse.triu(matrix, 1).T)
    assert read_matrix(f"{path}::dense").shape == (10, 3)


def test_a_labelled_matrix_keeps_its_names_in_a_store(saved, tmp_path):
    store = convert_matrix(saved(";x;y\nü;1,5;0\nb;2;3\n", "a.csv"), tmp_path / "a.zarr")
    assert (store.labels, store.column_labels) == (("ü", "b"), ("x", "y"))
    assert_same(store.read(), [[1.5, 0], [2, 3]])


def test_anndata_brings_the_names_of_its_observations(sample):
    assert load_matrix(sample("a.h5ad")[0]).labels == tuple(map(str, range(23)))


@pytest.mark.parametrize("index", [True, False])
def test_the_numbers_that_pandas_adds_to_rows_and_columns_are_not_entries(tmp_path, index):
    import pandas as pd

    matrix = random_matrix((5, 5), density=0.8)
    pd.DataFrame(matrix.toarray()).to_csv(tmp_path / "a.csv", index=index)
    assert_same(read_matrix(tmp_path / "a.csv"), matrix)


@pytest.mark.parametrize("name", ["a.mtx", "a.npy", "a.mat", "csr.npz", "a.cool", "a.csv"])
def test_a_matrix_larger_than_memory_is_refused_but_can_be_converted(sample, name, monkeypatch):
    path, matrix = sample(name)
    monkeypatch.setattr(_source, "BATCH_ENTRIES", 29)
    monkeypatch.setattr(_limits, "_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(_limits, "available_memory", lambda: 1700)
    with pytest.raises(InputError, match=r"GB of memory.*convert_matrix"):
        read_matrix(path)
    assert convert_matrix(path, "memory://large.zarr").nnz == matrix.nnz


def test_a_gzip_bomb_of_one_endless_line_is_refused(saved):
    with pytest.raises(InputError, match="a line may have at most"):
        read_matrix(saved(gzip.compress(b"1" * 17_000_000, 1), "a.csv.gz"))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nothing.mtx", "no such file"),
        ("HB/494_bus", "write suitesparse:HB/494_bus"),
        (".", "no matrix store"),
        ("a.mtx::x", "holds one matrix"),
        ("unknown://a.mtx", "cannot read"),
    ],
)
def test_a_source_that_names_no_matrix_is_refused(saved, tmp_path, monkeypatch, source, message):
    saved(BANNER + "1 1 0\n")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        read_matrix(source)


def test_a_folder_is_searched_for_matrices_but_not_their_companions(tmp_path):
    (tmp_path / "sub").mkdir()
    matrices = ["A.MTX", "b.matrix", "c.rb", "sub/chr1_5kb.RAWobserved.gz"]
    for name in [*matrices, "b.bed", "c.txt", "README.txt", "._A.mtx", "sub/chr1_5kb.KRnorm"]:
        (tmp_path / name).touch()
    write_store(tmp_path / "sub" / "store", np.eye(2))
    assert find_matrices(tmp_path) == [str(tmp_path / name) for name in [*matrices, "sub/store"]]


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#VALUE!"])
@pytest.mark.parametrize("format", ["triplets", "dense"])
def test_a_row_that_starts_with_a_spreadsheets_error_is_no_comment(tmp_path, error, format):
    path = tmp_path / "cells.txt"
    path.write_text(f"# a comment\n1\t1\t2\n{error}\t2\t3\n2\t2\t4\n")
    with pytest.raises(InputError, match="line 3"):
        read_matrix(path, format=format)
