import json
import os
import pickle
import shutil
import uuid
from pathlib import Path

import numpy as np
import pytest
import zarr
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import (
    convert_matrix,
    create_store,
    is_store,
    open_store,
    read_matrix,
    write_store,
)
from dask_opt.storage.matrix import _assemble, _folder, _store_writer
from dask_opt.storage.matrix._assemble import Mirror, assemble_csr, assemble_row_blocks
from tests.storage.fuzz import fuzz, read_soundly
from tests.storage.samples import BINS, assert_same, contact_map, random_matrix

VERSION_1 = Path(__file__).parent / "fixtures" / "matrix_v1.zarr"


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_store_writer, "CHUNK", 32)
    monkeypatch.setattr(_store_writer, "_CHUNKS_IN_PART", 2)


@pytest.fixture(params=["disk", "url"])
def url(request, tmp_path):
    folder = tmp_path if request.param == "disk" else f"memory://{uuid.uuid4().hex}"
    return f"{folder}/a [1]*.zarr"


def leftovers(url):
    place = _folder.folder_at(url)
    return set(place.parent.names()) - {place.name}


def test_any_range_of_rows_reads_back(url):
    matrix = random_matrix()
    store = pickle.loads(pickle.dumps(write_store(url, matrix)))
    for start in range(0, 24, 3):
        for stop in range(start, 24, 2):
            assert_same(store.read_rows(start, stop), matrix[start:stop])
    assert store.indptr.dtype == np.int64
    blocks = [store.read_rows(*rows) for rows in store.row_blocks(20)]
    assert max(block.nnz for block in blocks) <= 20 + 17
    assert_same(sparse.vstack(blocks, format="csr"), matrix)
    assert not leftovers(url)


@pytest.mark.parametrize("nnz", [0, 1, 31, 32, 33, 64, 100])
@pytest.mark.parametrize("step", [1, 40, 100])
def test_blocks_of_any_size_fill_chunks_exactly(nnz, step):
    matrix = sparse.csr_array(np.diag((np.arange(100) < nnz) * np.arange(1.0, 101)))
    blocks = (matrix[at : at + step] for at in range(0, 100, step))
    assert_same(write_store("memory://blocks.zarr", blocks, shape=(100, 100)).read(), matrix)


def test_a_store_keeps_bins_labels_settings_and_vectors(url):
    labels = [f"ü{k}\n" for k in range(23)]
    attrs = {"tol": np.float32(0.5), "history": np.array([1.0, np.nan]), "status": "optimal"}
    vectors = {"weight": [np.nan, 2.0], "mask": np.array([True, False]), "none": []}
    write_store(url, contact_map(), bins=BINS, labels=labels, attrs=attrs, vectors=vectors)
    store = open_store(url)
    assert (store.labels, store.column_labels) == (tuple(labels), None)
    assert store.attrs == {"tol": 0.5, "history": [1.0, None], "status": "optimal"}
    np.testing.assert_equal(store.vectors, vectors)
    assert (store.bins.names, store.bins.resolution) == (BINS.names, 1000)
    np.testing.assert_array_equal(store.bins.end, BINS.end)


def test_zarr_and_anndata_open_a_store(tmp_path):
    anndata = pytest.importorskip("anndata")
    labels, vectors = [f"é{k}" for k in range(23)], {"u": np.arange(40.0)}
    write_store(tmp_path / "a.zarr", contact_map(), bins=BINS, labels=labels, vectors=vectors)
    group = zarr.open_group(tmp_path / "a.zarr", mode="r")
    assert_same(sparse.csr_array(anndata.io.read_elem(group)), contact_map())
    assert_same(sparse.csr_array(anndata.io.sparse_dataset(group)[3:9]), contact_map()[3:9])
    assert list(anndata.io.read_elem(group["labels"])) == labels
    assert list(anndata.io.read_elem(group["bins"])["names"]) == list(BINS.names)
    np.testing.assert_array_equal(group["vectors/u"][:], vectors["u"])


def test_a_store_of_format_version_1_still_opens():
    store = open_store(VERSION_1)
    assert_same(store.read(), [[0.5, 0.5, 0, 0], [0.5, 0.25, 0.25, 0], [0, 0.25, 0.75, 0], [0] * 4])
    assert store.labels == store.column_labels == ("a", "b", "ç", "d")
    assert store.attrs == {"status": "optimal", "tol": 1e-6}
    np.testing.assert_array_equal(store.vectors["weight"], [1, 2, 3, np.nan])
    assert (store.bins.names, store.bins.assembly) == (("chr1", "chr2"), "hg38")
    assert store.bins.end.tolist() == [100, 200, 250, 80]


def test_a_newer_format_is_refused_by_name_and_not_overwritten(tmp_path):
    path = shutil.copytree(VERSION_1, tmp_path / "a.zarr")
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["dask_opt"]["format_version"] = 2
    (path / "zarr.json").write_text(json.dumps(root))
    for attempt in (open_store, read_matrix, lambda path: write_store(path, np.eye(2))):
        with pytest.raises(InputError, match="format version 2"):
            attempt(path)


def test_workers_read_and_write_their_own_rows(client, tmp_path, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(_store_writer, "CHUNK", 4)
    matrix = random_matrix()
    source = write_store(tmp_path / "in.zarr", matrix)
    writer = create_store(tmp_path / "out.zarr", source.shape, source.indptr)

    def double(part):
        writer.write(part, 2 * source.read_rows(*writer.parts[part]))

    assert len(writer.parts) > 2
    client.gather(client.map(double, [*range(len(writer.parts))] * 2, pure=False))
    assert_same(writer.commit().read(), 2 * matrix)


def test_a_store_with_a_part_missing_is_not_committed_and_the_old_one_stays(url):
    write_store(url, np.eye(2))
    dense = np.zeros((6, 200))
    dense[1], dense[4, :9] = 1, 2  # One row spans several parts, and others are empty.
    matrix = sparse.csr_array(dense)
    writer = create_store(url, matrix.shape, matrix.indptr)
    for part, (start, stop) in list(enumerate(writer.parts))[1:]:
        writer.write(part, matrix[start:stop])
    with pytest.raises(InputError, match="part 0 of this store was never written"):
        writer.commit()
    with pytest.raises(InputError, match="announced 200 entries"):
        writer.write(0, matrix[4:5])
    assert_same(read_matrix(url), np.eye(2))
    writer.write(0, matrix[slice(*writer.parts[0])])
    writer.commit()
    writer.abort()
    assert_same(read_matrix(url), matrix)


class Killed(BaseException):
    pass


def test_a_writer_killed_at_any_step_leaves_the_old_store_or_the_new(url, monkeypatch):
    old, new = np.eye(2), np.ones((3, 3))
    steps = [(os, "rename"), (os, "replace"), (os, "unlink")]
    if "://" in url:
        filesystem = type(_folder.folder_at(url).filesystem)
        steps = [(filesystem, name) for name in ("pipe_file", "cp_file", "rm_file")]
    left, outcomes = [0], []

    def mortal(function):
        def step(*args, **options):
            if left[0] <= 0:  # Once dead, it cannot tidy up either.
                raise Killed
            left[0] -= 1
            return function(*args, **options)

        return step

    write_store(url, old)
    for allowed in range(100):
        left[0] = allowed
        with monkeypatch.context() as patch:
            for owner, name in steps:
                patch.setattr(owner, name, mortal(getattr(owner, name)))
            try:
                write_store(url, new)
                break
            except Killed:
                pass
        outcomes.append(read_matrix(url).nnz)
        create_store(url, (1, 1), [0, 0]).abort()  # The next writer tidies, and fails too.
        assert_same(read_matrix(url), new if outcomes[-1] == 9 else old)
        assert not leftovers(url)
        write_store(url, old)
    assert outcomes == sorted(outcomes) and set(outcomes) == {2, 9}
    assert_same(read_matrix(url), new)


def test_a_bad_file_leaves_the_old_result_and_no_litter(tmp_path):
    write_store(tmp_path / "out" / "a.zarr", np.eye(2))
    (tmp_path / "a.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 2\n1 1 1\n")
    with pytest.raises(InputError, match="truncated"):
        convert_matrix(tmp_path / "a.mtx", tmp_path / "out" / "a.zarr")
    assert_same(read_matrix(tmp_path / "out" / "a.zarr"), np.eye(2))
    assert os.listdir(tmp_path / "out") == ["a.zarr"]


def test_a_store_can_be_converted_onto_itself(url):
    write_store(url, contact_map(), bins=BINS)
    assert_same(convert_matrix(url, url, chromosome="chr1").read(), contact_map()[:12, :12])


@pytest.mark.parametrize("name", ["data/thesis.tex", "zarr.json", ""])
def test_what_is_not_a_store_is_never_overwritten(tmp_path, name):
    precious = tmp_path / "place" / name
    precious.parent.mkdir(parents=True, exist_ok=True)
    precious.write_text("{}")
    with pytest.raises(InputError, match="left alone"):
        write_store(tmp_path / "place", np.eye(2))
    assert precious.read_text() == "{}" and not is_store(tmp_path / "place")


def test_a_handle_notices_that_its_store_was_replaced(url):
    handle = write_store(url, np.eye(3))
    assert write_store(url, 2 * np.eye(3)).id != handle.id
    with pytest.raises(InputError, match="replaced or removed"):
        handle.read_rows(0, 1)


@pytest.mark.parametrize("lost", ["data/c.1", "indices/c.0", "indptr/c.0", "zarr.json"])
def test_a_store_that_lacks_a_file_never_passes_for_whole(tmp_path, lost):
    write_store(tmp_path / "a.zarr", random_matrix())
    (tmp_path / "a.zarr" / lost).unlink()
    with pytest.raises(InputError, match=r"is missing|incomplete"):
        read_matrix(tmp_path / "a.zarr")
    assert_same(write_store(tmp_path / "a.zarr", np.eye(2)).read(), np.eye(2))


@pytest.mark.parametrize("key", ["data/c.0", "indptr/c.0", "labels/c.0", "zarr.json"])
def test_a_damaged_store_is_refused_or_gives_the_same_entries(tmp_path, key):
    path = shutil.copytree(VERSION_1, tmp_path / "a.zarr")
    results = fuzz(path / key, lambda: read_soundly(path), rounds=60)
    assert len(results) < 60
    for matrix in results:
        np.testing.assert_array_equal(matrix.data, open_store(VERSION_1).read().data)


@pytest.mark.parametrize(
    ("matrix", "options", "message"),
    [
        ([[1, np.nan]], {}, "row 1, column 2 .* is NaN"),
        ([[1j]], {}, "expected a real matrix"),
        ([[1]], {"labels": ["a", "b"]}, "2 labels for a matrix of shape"),
        ([[1]], {"vectors": {"../x": [1]}}, "be named with"),
        ([[1]], {"attrs": {"x": object()}}, "what JSON can"),
        ([np.eye(2)], {"shape": (3, 2)}, "2 rows of 3"),
    ],
)
def test_what_a_store_cannot_hold_is_refused(tmp_path, matrix, options, message):
    with pytest.raises(InputError, match=message):
        write_store(tmp_path / "a.zarr", matrix, **options)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("mirror", list(Mirror))
@pytest.mark.parametrize("seed", range(8))
def test_the_external_sort_agrees_with_dense_arithmetic(monkeypatch, mirror, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(_assemble, "RUN_ENTRIES", int(rng.integers(5, 80)))
    monkeypatch.setattr(_assemble._SortedRuns, "STRIDE", int(rng.integers(1, 9)))
    n, count = int(rng.integers(2, 30)), int(rng.integers(0, 300))
    rows, columns = rng.integers(0, n, (2, count))
    values = rng.integers(-2, 3, count) * ((rows != columns) | (mirror is not Mirror.SKEW))
    if mirror:  # Each pair of places is stored on one side, but not all on the same.
        flip = (rows + columns) % 3 == 0
        rows, columns = np.sort([rows, columns], axis=0)
        rows, columns = np.where(flip, [columns, rows], [rows, columns])
    dense = np.zeros((n, n))
    np.add.at(dense, (rows, columns), values)
    dense += mirror * (dense.T - np.diag(np.diag(dense)))
    batches = [
        (rows[part], columns[part], values[part]) for part in np.array_split(range(count), 9)
    ]
    assert_same(assemble_csr(batches, (n, n), name="x", mirror=mirror), dense)
    blocks = list(assemble_row_blocks(batches, (n, n), name="x", mirror=mirror))
    assert_same(sparse.vstack(blocks, format="csr"), dense)
