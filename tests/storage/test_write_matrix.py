import os

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from dask_opt import InputError
from dask_opt.storage import _write, read_matrix, write_matrix, write_store
from dask_opt.storage.matrix import _store_writer
from tests.storage.samples import assert_same, random_matrix


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(_store_writer, "CHUNK", 32)


@pytest.mark.parametrize("matrix", [random_matrix(), sparse.csr_array((3, 2))])
@pytest.mark.parametrize("name", ["a.mtx", "a.MTX.gz", "a.npz", "b.zarr"])
def test_scipy_reads_exactly_what_was_written(tmp_path, monkeypatch, name, matrix):
    monkeypatch.setattr(_write, "_BLOCK_ENTRIES", 20)
    read = {"npz": sparse.load_npz, "zarr": read_matrix}.get(name[2:], scipy.io.mmread)
    for given in (matrix, write_store(tmp_path / "a.zarr", matrix)):
        write_matrix(tmp_path / name, given)
        assert_same(sparse.csr_array(read(tmp_path / name)), matrix)


def test_a_failed_export_leaves_the_old_file(tmp_path):
    write_matrix(tmp_path / "a.mtx", np.eye(2))
    store = write_store(tmp_path / "a.zarr", random_matrix())
    (tmp_path / "a.zarr/data/c.2").unlink()
    with pytest.raises(InputError, match="chunk 2 of 'data' is missing"):
        write_matrix(tmp_path / "a.mtx", store)
    assert_same(read_matrix(tmp_path / "a.mtx"), np.eye(2))
    assert sorted(os.listdir(tmp_path)) == ["a.mtx", "a.zarr"]
