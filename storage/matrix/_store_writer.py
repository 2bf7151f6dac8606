"""Writing the zarr matrix store, from one process or from many."""

import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dask_opt import InputError, IntArray
from dask_opt.storage import PathLike, check_size, describe_error
from dask_opt.storage.matrix import _store_replacement as replacement
from dask_opt.storage.matrix._arrays import TEXT, DamagedStoreError, ZarrArray, write_group
from dask_opt.storage.matrix._bins import Bins
from dask_opt.storage.matrix._csr import as_csr
from dask_opt.storage.matrix._folder import folder_at
from dask_opt.storage.matrix._store import ARRAY_NAME, MatrixStore, absolute_location

#: Items in a chunk. Small enough that a row block decodes little beyond its own entries.
CHUNK = 1 << 18
_CHUNKS_IN_PART = 8


class Annotations(TypedDict, total=False):
    """What a store can keep beside its matrix."""

    bins: Bins | None
    labels: Sequence[str] | None
    column_labels: Sequence[str] | None
    attrs: Mapping[str, Any] | None
    vectors: Mapping[str, ArrayLike] | None


class _Staging:
    """A store that readers cannot see yet."""

    def __init__(self, url: PathLike, shape: tuple[int, int]) -> None:
        self.url = absolute_location(url)
        self.shape = (int(shape[0]), int(shape[1]))
        self.chunk = CHUNK
        check_size(self.url, self.shape)
        self._place = folder_at(url)
        with self.writing():
            self._folder = replacement.begin_staging(self._place, self.url)
            for key in ("data", "indices"):
                self._folder.child(key).make()

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except (FileNotFoundError, DamagedStoreError):
            raise InputError(
                f"{self.url}: the unfinished store has vanished. Another writer may have taken "
                "its place, or this machine may not see that folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.url}: cannot write this store: {describe_error(error)}"
            ) from None

    def array(self, key: str, dtype: str, length: int) -> ZarrArray:
        return ZarrArray(self._folder.child(key), dtype, length, max(1, min(self.chunk, length)))

    def entries(self, nnz: int) -> tuple[ZarrArray, ZarrArray]:
        return self.array("data", "float64", nnz), self.array("indices", "int32", nnz)

    def put(self, key: str, values: NDArray[Any]) -> ZarrArray:
        dtype = TEXT if values.dtype == object else values.dtype.name
        array = self.array(key, dtype, len(values))
        array.folder.make()
        array.write(0, values)
        array.write_metadata()
        return array

    def commit(self, nnz: int, annotations: Annotations) -> MatrixStore:
        extras = _annotation_arrays(self.url, self.shape, annotations)
        bins = annotations.get("bins")
        attrs = json_value(annotations.get("attrs") or {}, self.url)
        arrays = dict(zip(("data", "indices"), self.entries(nnz), strict=True))
        arrays["indptr"] = self.array("indptr", "int64", self.shape[0] + 1)
        with self.writing():
            if arrays["indptr"].missing():
                raise DamagedStoreError
            for key in ("data", "indices"):
                if missing := arrays[key].missing():
                    part = missing[0] // _CHUNKS_IN_PART
                    raise InputError(f"{self.url}: part {part} of this store was never written")
                arrays[key].write_metadata()
            arrays |= {key: self.put(key, values) for key, values in extras.items()}
            for group in {key.partition("/")[0] for key in extras if "/" in key}:
                encoding = {"encoding-type": "dict", "encoding-version": "0.1.0"}
                write_group(self._folder.child(group), encoding)
            manifest = {
                "kind": "matrix",
                "format_version": replacement.FORMAT_VERSION,
                "id": uuid.uuid4().hex,
                "shape": self.shape,
                "nnz": nnz,
                "arrays": {key: (a.dtype, a.length, a.chunk) for key, a in arrays.items()},
                "genome": None if bins is None else json_value(_genome(bins), self.url),
                "attrs": attrs,
            }
            encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
            write_group(
                self._folder, {**encoding, "shape": self.shape, replacement.MANIFEST_KEY: manifest}
            )
            replacement.publish(self._folder, self._place, self.url)
        return MatrixStore(self.url, self._place, manifest)

    def abort(self) -> None:
        with suppress(OSError):
            replacement.discard_staging(self._folder, self._place)


class StoreWriter:
    """A store that workers fill in parts. Get one from `create_store`; it can be pickled.

    Attributes
    ----------
    parts : list of (int, int)
        The range of rows that each part needs. Parts own whole chunks, so two neighbours may
        need the same row.
    """

    def __init__(self, staging: _Staging, indptr: IntArray) -> None:
        self._staging = staging
        self._nnz = int(indptr[-1])
        self._step = staging.chunk * _CHUNKS_IN_PART
        starts = np.arange(0, self._nnz, self._step)
        first = np.searchsorted(indptr, starts, side="right") - 1
        last = np.searchsorted(indptr, np.minimum(starts + self._step, self._nnz), side="left")
        self.parts: list[tuple[int, int]] = list(zip(first.tolist(), last.tolist(), strict=True))

    def write(self, part: int, rows: Any) -> None:
        """Write a part, given the rows in ``parts[part]``. Writing it again does no harm."""
        staging = self._staging
        if not 0 <= part < len(self.parts):
            raise InputError(f"{staging.url}: no part {part} among {len(self.parts)}")
        first, last = self.parts[part]
        rows = as_csr(rows, staging.url, first)
        with staging.writing():
            offsets = staging.array("indptr", "int64", staging.shape[0] + 1).read(first, last + 1)
            shape = (last - first, staging.shape[1])
            if rows.shape != shape or (rows.indptr != offsets - offsets[0]).any():
                raise InputError(
                    f"{staging.url}: part {part} needs rows of shape {shape} with the announced "
                    f"{offsets[-1] - offsets[0]} entries, row by row, but got {rows.shape} with "
                    f"{rows.nnz}"
                )
            start = part * self._step
            own = slice(start - offsets[0], start - offsets[0] + self._step)
            data, indices = staging.entries(self._nnz)
            data.write(start, rows.data[own])
            indices.write(start, rows.indices[own])

    def commit(self, **annotations: Unpack[Annotations]) -> MatrixStore:
        """Check that all parts are there, and put the store in place. Options as `write_store`."""
        return self._staging.commit(self._nnz, annotations)

    def abort(self) -> None:
        """Remove what was written. After `commit`, this does nothing."""
        self._staging.abort()


def create_store(url: PathLike, shape: tuple[int, int], indptr: ArrayLike) -> StoreWriter:
    """Begin a store whose row lengths are known, for workers to fill in parallel.

    A store already at `url` stays until `StoreWriter.commit`.

    Examples
    --------
    >>> from scipy.sparse import csr_array
    >>> matrix = csr_array([[1.0, 0.0], [2.0, 3.0]])
    >>> writer = create_store("memory://parts.zarr", matrix.shape, matrix.indptr)
    >>> for part, (start, stop) in enumerate(writer.parts):
    ...     writer.write(part, matrix[start:stop])
    >>> writer.commit().nnz
    3
    """
    offsets = np.asarray(indptr, dtype=np.int64)
    if offsets.shape != (shape[0] + 1,) or offsets[0] != 0 or (np.diff(offsets) < 0).any():
        raise InputError(f"{url}: indptr must be {shape[0] + 1} offsets that rise from 0")
    check_size(str(url), shape, int(offsets[-1]))
    staging = _Staging(url, shape)
    with staging.writing():
        staging.put("indptr", offsets)
    return StoreWriter(staging, offsets)


def write_store(
    url: PathLike,
    matrix: Any,
    *,
    shape: tuple[int, int] | None = None,
    **annotations: Unpack[Annotations],
) -> MatrixStore:
    """Write a matrix store. One already at `url` stays until the new one is whole.

    Parameters
    ----------
    url : str or path
        A path, or any URL that fsspec can write to.
    matrix : sparse or dense matrix, or an iterable of row blocks
    shape : (int, int), optional
        If given, `matrix` is an iterable of row blocks, and one at a time is in memory.
    bins : Bins, optional
    labels, column_labels : sequence of str, optional
    attrs : dict, optional
        Anything that JSON can hold. NaN and infinity are kept as None.
    vectors : dict of one-dimensional arrays, optional

    Examples
    --------
    >>> store = write_store("memory://b.zarr", [[1, 0], [2, 3]], labels=["a", "b"])
    >>> store.nnz, store.labels
    (3, ('a', 'b'))
    """
    if shape is None:
        matrix = [as_csr(matrix, str(url))]
        shape = matrix[0].shape
    _annotation_arrays(str(url), shape, annotations)  # Fail before the long part.
    staging = _Staging(url, shape)
    try:
        return staging.commit(_write_blocks(staging, matrix), annotations)
    except BaseException:
        staging.abort()
        raise


def _write_blocks(staging: _Staging, blocks: Iterable[Any]) -> int:
    rows, columns = staging.shape
    indptr = np.zeros(rows + 1, dtype=np.int64)
    row = nnz = 0
    tails: list[NDArray[Any]] = [np.empty(0), np.empty(0, dtype=np.int32)]
    for block in blocks:
        block = as_csr(block, staging.url, row)
        if block.shape[1] != columns or row + block.shape[0] > rows:
            raise InputError(
                f"{staging.url}: a block of shape {block.shape} at row {row} does not fit a "
                f"matrix of shape {staging.shape}"
            )
        indptr[row + 1 : row + 1 + block.shape[0]] = block.indptr[1:].astype(np.int64) + nnz
        with staging.writing():
            arrays = staging.entries(nnz + block.nnz)
            pieces = zip(arrays, tails, (block.data, block.indices), strict=True)
            tails = [_append(a, nnz, tail, new, staging.chunk) for a, tail, new in pieces]
        row, nnz = row + block.shape[0], nnz + int(block.nnz)
    if row != rows:
        raise InputError(f"{staging.url}: the blocks hold {row} rows of {rows}")
    with staging.writing():
        for array, tail in zip(staging.entries(nnz), tails, strict=True):
            array.write(nnz - len(tail), tail)
        staging.put("indptr", indptr)
    return nnz


def _append(
    array: ZarrArray, count: int, tail: NDArray[Any], new: NDArray[Any], chunk: int
) -> NDArray[Any]:
    """Write the chunks that `new` completes after `count` items, and return what is left over."""
    need = chunk - len(tail)
    head = np.concatenate([tail, new[:need]])
    if len(head) < chunk:
        return head
    stop = need + (len(new) - need) // chunk * chunk
    array.write(count - len(tail), head)
    array.write(count + need, new[need:stop])
    return new[stop:].copy()


def _annotation_arrays(
    name: str, shape: tuple[int, int], annotations: Annotations
) -> dict[str, NDArray[Any]]:
    if unknown := annotations.keys() - Annotations.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    bins, labels = annotations.get("bins"), annotations.get("labels")
    column_labels = annotations.get("column_labels")
    sized = (("bins", bins, 0), ("labels", labels, 0), ("column_labels", column_labels, 1))
    arrays: dict[str, NDArray[Any]] = {}
    for key, items, axis in sized:
        if items is not None and len(items) != shape[axis]:
            raise InputError(f"{name}: {len(items)} {key} for a matrix of shape {shape}")
        if isinstance(items, Bins):
            arrays["bins/names"] = _texts(items.names)
            arrays |= {f"bins/{key}": getattr(items, key) for key in ("offsets", "start", "end")}
        elif items is not None:
            arrays[key] = _texts(items)
    for key, vector in (annotations.get("vectors") or {}).items():
        values = np.asarray(vector)
        named = re.fullmatch(ARRAY_NAME, key) and key != "zarr.json"
        if not named or values.ndim != 1 or values.dtype.kind not in "biuf":
            raise InputError(
                f"{name}: the vector {key!r} must be one-dimensional and real, and be named with "
                "letters, digits and underscores"
            )
        dtype = {"b": "bool", "f": "float64"}.get(values.dtype.kind, "int64")
        arrays[f"vectors/{key}"] = values.astype(dtype, copy=False)
    return arrays


def _texts(items: Iterable[object]) -> NDArray[Any]:
    return np.array([str(item).encode(errors="replace").decode() for item in items], dtype=object)


def _genome(bins: Bins) -> dict[str, Any]:
    return {"resolution": bins.resolution, "assembly": bins.assembly}


def json_value(value: Any, name: str) -> Any:
    """`value` in the types of strict JSON."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): json_value(item, name) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(item, name) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, str | os.PathLike):
        return str(value)
    if value is None or isinstance(value, int):
        return value
    raise InputError(f"{name}: attrs can hold what JSON can, not a {type(value).__name__}")
