"""Reading the zarr matrix store."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dask_opt import InputError, IntArray
from dask_opt.storage import (
    PathLike,
    check_memory,
    check_size,
    describe_error,
    hide_secrets,
    is_url,
)
from dask_opt.storage.matrix._arrays import TEXT, DamagedStoreError, ZarrArray
from dask_opt.storage.matrix._bins import Bins
from dask_opt.storage.matrix._csr import BLOCK_ENTRIES, canonical_csr, cut_rows
from dask_opt.storage.matrix._folder import Folder, folder_at
from dask_opt.storage.matrix._store_replacement import find_store, read_manifest

#: What may name an array inside a store.
ARRAY_NAME = r"[A-Za-z0-9][\w.+-]{0,99}"
_DTYPES = ("float64", "int64", "int32", "bool", TEXT)
_MAX_CHUNK = 1 << 24


class MatrixStore:
    """A sparse matrix on disk, read by row block. Get one from `open_store`.

    It holds no open file and pickles to under a kilobyte plus its `attrs`, so it can be sent to
    workers, which then read their own rows.

    Attributes
    ----------
    url : str
    shape : (int, int)
    nnz : int
        The number of stored entries.
    id : str
        Differs for every store written, even at the same `url`.
    attrs : dict
        Settings, convergence and whatever else the writer kept.

    Examples
    --------
    >>> from scipy.sparse import eye_array
    >>> from dask_opt.storage import write_store
    >>> store = write_store("memory://eye.zarr", eye_array(3))
    >>> store.read_rows(1, 3).toarray()
    array([[0., 1., 0.],
           [0., 0., 1.]])
    """

    def __init__(self, url: str, folder: Folder, manifest: dict[str, Any]) -> None:
        self.url = url
        self._folder = folder
        try:
            self.id = str(manifest["id"])
            rows, columns = map(int, manifest["shape"])
            self.shape = (rows, columns)
            self.nnz = int(manifest["nnz"])
            self.attrs: dict[str, Any] = dict(manifest["attrs"])
            self._genome = manifest["genome"] and dict(manifest["genome"])
            self._arrays = {key: _parse(key, *spec) for key, spec in manifest["arrays"].items()}
            found = [self._arrays[key][:2] for key in ("data", "indices", "indptr")]
            if found != [("float64", self.nnz), ("int32", self.nnz), ("int64", rows + 1)]:
                raise ValueError
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
            raise InputError(f"{url}: this store is damaged: its zarr.json is not valid") from None
        check_size(url, self.shape, self.nnz)

    def __repr__(self) -> str:
        return f"MatrixStore({self.url!r}, shape={self.shape}, nnz={self.nnz})"

    def __getstate__(self) -> dict[str, Any]:
        cached = ("indptr", "bins", "labels", "column_labels", "vectors")
        return {key: value for key, value in vars(self).items() if key not in cached}

    @cached_property
    def indptr(self) -> IntArray:
        """Where each row's entries start, and last `nnz`; 64-bit."""
        with self._reading():
            return self._offsets(0, self.shape[0])

    @cached_property
    def bins(self) -> Bins | None:
        """The genomic bins of a contact map."""
        if not self._genome:
            return None
        with self._reading():
            names, offsets, start, end = (
                self._read(f"bins/{key}") for key in ("names", "offsets", "start", "end")
            )
            resolution, assembly = self._genome.get("resolution"), self._genome.get("assembly")
            return Bins(tuple(names), offsets, start, end, resolution, assembly)

    @cached_property
    def labels(self) -> tuple[str, ...] | None:
        """The names of the rows."""
        return self._names("labels")

    @cached_property
    def column_labels(self) -> tuple[str, ...] | None:
        """The names of the columns."""
        return self._names("column_labels")

    @cached_property
    def vectors(self) -> dict[str, NDArray[Any]]:
        """Weights, multipliers and the like, by name."""
        keys = [key for key in self._arrays if key.startswith("vectors/")]
        with self._reading():
            return {key.removeprefix("vectors/"): self._read(key) for key in keys}

    def row_blocks(self, nnz: int = BLOCK_ENTRIES) -> list[tuple[int, int]]:
        """Ranges of rows that cover the matrix, each with about `nnz` entries."""
        return cut_rows(self.indptr, nnz)

    def read(self) -> csr_array:
        """The whole matrix."""
        return self.read_rows(0, self.shape[0])

    def read_rows(self, start: int, stop: int) -> csr_array:
        """The rows from `start` up to `stop`, with all columns."""
        start, stop = int(start), int(stop)
        if not 0 <= start <= stop <= self.shape[0]:
            raise InputError(f"{self.url}: no rows {start} to {stop} among {self.shape[0]}")
        with self._reading():
            offsets = self._offsets(start, stop)
            low, high = int(offsets[0]), int(offsets[-1])
            what = f"{high - low:,} entries"
            check_memory(self.url, what, 12 * (high - low), "Read fewer rows at a time.")
            indices = self._array("indices").read(low, high)
            # Compiled loops trust these indices with memory.
            if high > low and indices.view(np.uint32).max() >= self.shape[1]:
                raise DamagedStoreError("a column index is out of range")
            data = self._array("data").read(low, high)
        return canonical_csr(data, indices, offsets - low, (stop - start, self.shape[1]))

    def _offsets(self, start: int, stop: int) -> IntArray:
        if "indptr" in vars(self):
            return self.indptr[start : stop + 1]
        check_memory(self.url, f"the offsets of {stop - start:,} rows", 16 * (stop - start))
        offsets = self._array("indptr").read(start, stop + 1)
        if offsets[0] < 0 or offsets[-1] > self.nnz or (offsets[1:] < offsets[:-1]).any():
            raise DamagedStoreError("its row offsets are out of order")
        return offsets

    def _names(self, key: str) -> tuple[str, ...] | None:
        if key not in self._arrays:
            return None
        with self._reading():
            return tuple(self._read(key))

    def _array(self, key: str) -> ZarrArray:
        if key not in self._arrays:
            raise DamagedStoreError(f"it lacks the array {key!r}")
        return ZarrArray(self._folder.child(key), *self._arrays[key])

    def _read(self, key: str) -> NDArray[Any]:
        array = self._array(key)
        check_memory(self.url, f"the array {key!r}", 8 * array.length)
        return array.read()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Turn faults into errors, and never hand out pieces of two stores as one."""
        try:
            try:
                yield
            except (DamagedStoreError, RuntimeError) as error:
                self._check_unchanged()
                raise InputError(f"{self.url}: this store is damaged: {error}") from None
            self._check_unchanged()
        except OSError as error:
            raise InputError(
                f"{self.url}: cannot read this store: {describe_error(error)}"
            ) from None

    def _check_unchanged(self) -> None:
        if (read_manifest(self._folder, self.url) or {}).get("id") != self.id:
            raise InputError(f"{self.url}: this store was replaced or removed while in use")


def _parse(key: str, dtype: str, length: int, chunk: int) -> tuple[str, int, int]:
    named = re.fullmatch(f"(bins/|vectors/)?{ARRAY_NAME}", key)
    if not named or dtype not in _DTYPES or length < 0 or not 0 < chunk <= _MAX_CHUNK:
        raise ValueError
    return dtype, int(length), int(chunk)


def absolute_location(url: PathLike) -> str:
    """A path or URL that means the same in any working directory."""
    return hide_secrets(os.fspath(url)) if is_url(url) else os.path.abspath(url)


def open_store(url: PathLike) -> MatrixStore:
    """Open the matrix store at a path or an fsspec URL.

    Raises
    ------
    InputError
        If nothing is there, or only an unfinished store, or one of a newer format.

    Examples
    --------
    >>> from dask_opt.storage import write_store
    >>> _ = write_store("memory://a.zarr", [[1, 0], [2, 3]], attrs={"tol": 1e-6})
    >>> store = open_store("memory://a.zarr")
    >>> store.shape, store.nnz, store.attrs
    ((2, 2), 3, {'tol': 1e-06})
    """
    url = hide_secrets(os.fspath(url))
    try:
        found = find_store(folder_at(url), url)
    except OSError as error:
        raise InputError(f"{url}: cannot read this store: {describe_error(error)}") from None
    if found is None:
        raise InputError(f"{url}: no matrix store is here, or only an incomplete one")
    return MatrixStore(absolute_location(url), *found)


def is_store(url: PathLike) -> bool:
    """Whether a whole matrix store, of any format version, is at a path or URL.

    Examples
    --------
    >>> is_store("memory://nothing.zarr")
    False
    """
    folder = folder_at(url)
    try:
        return find_store(folder, str(url)) is not None
    except InputError:
        return True
    except OSError:
        return False
