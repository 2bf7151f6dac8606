"""From entries in any order to sorted rows: in memory, or through a scratch file in blocks."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from dask_opt import InputError, IntArray
from dask_opt.storage import check_memory, check_size, describe_error
from dask_opt.storage.matrix._csr import (
    canonical_csr,
    check_finite,
    cut_rows,
    describe_entry,
    not_finite_error,
)

#: Rows, columns (both from 0) and values.
EntryBatch = tuple[NDArray[Any], NDArray[Any], NDArray[Any]]

#: Entries that are sorted at once, which bounds the memory of `assemble_row_blocks`.
RUN_ENTRIES = 1 << 21
#: The peak while entries become rows in memory, for each entry of the result.
BYTES_PER_ENTRY = 36
TOO_LARGE_ADVICE = "Write it to a store with convert_matrix, and read that in row blocks."

_RECORD = np.dtype([("row", np.int32), ("column", np.int32), ("value", np.float64)])


class Mirror(IntEnum):
    """The factor from a stored entry (i, j) to the entry (j, i) that it implies, if any."""

    NONE = 0
    SYMMETRIC = 1
    SKEW = -1


def assemble_csr(
    batches: Iterable[EntryBatch],
    shape: tuple[int, int],
    *,
    name: str,
    mirror: Mirror = Mirror.NONE,
) -> csr_array:
    """The matrix of these entries. Repeated entries add up, and zeros are dropped."""
    _check_shape(name, shape, mirror)
    kept, count = [], 0
    for batch in _checked_batches(batches, shape, name, mirror):
        kept.append(batch)
        count += len(batch[0])
        # What is kept so far is in memory already.
        need = count * (BYTES_PER_ENTRY * (2 if mirror else 1) - 16)
        check_memory(name, f"its first {count:,} entries", need, TOO_LARGE_ADVICE)
    return add_mirror_entries(_to_rows(_join(kept), shape), name, mirror)


def add_mirror_entries(stored: csr_array, name: str, mirror: Mirror) -> csr_array:
    """The whole matrix, given its stored entries as sorted rows, which this may change."""
    if mirror:
        image = stored.T.tocsr()
        if mirror is Mirror.SKEW:
            image.data *= -1
        stored = _merge_mirror_image(stored, image, name, 0)
    return _finish_rows(stored, name, 0)


def assemble_row_blocks(
    batches: Iterable[EntryBatch],
    shape: tuple[int, int],
    *,
    name: str,
    mirror: Mirror = Mirror.NONE,
    scratch: str | None = None,
) -> Iterator[csr_array]:
    """The same matrix as `assemble` gives, as consecutive row blocks, in bounded memory.

    Beyond some millions of entries this is an external sort, with 16 bytes for each entry of the
    result in a nameless file in the folder `scratch`.
    """
    _check_shape(name, shape, mirror)
    runs = _runs(_checked_batches(batches, shape, name, mirror))
    run = next(runs)
    if len(run[0]) < RUN_ENTRIES:
        yield add_mirror_entries(_to_rows(run, shape), name, mirror)
        return
    try:
        with tempfile.TemporaryFile(dir=scratch) as file:
            counts = np.zeros(shape[0] + 1, dtype=np.int64)
            stored, images = _SortedRuns(file, counts[1:]), _SortedRuns(file, counts[1:])
            while len(run[0]):
                stored.add(*run)
                if mirror:
                    images.add(run[1], run[0], run[2] * mirror.value)
                run = next(runs, _join([]))
            for start, stop in cut_rows(np.cumsum(counts, out=counts), RUN_ENTRIES):
                block = stored.take(start, stop, shape[1])
                if mirror:
                    block = _merge_mirror_image(
                        block, images.take(start, stop, shape[1]), name, start
                    )
                yield _finish_rows(block, name, start)
    except OSError as error:
        folder = scratch or tempfile.gettempdir()
        raise InputError(f"{name}: cannot sort it in {folder}: {describe_error(error)}") from None


class _SortedRuns:
    """Runs of entries in a file, each sorted by row, to be taken out in rising ranges of rows."""

    #: One in this many entries has its row kept in memory, as an index into the file.
    STRIDE = 1024

    def __init__(self, file: IO[bytes], counts: NDArray[np.int64]) -> None:
        self._file = file
        self._counts = counts
        self._runs: list[tuple[int, int, NDArray[Any]]] = []

    def add(self, rows: IntArray, columns: IntArray, values: NDArray[Any]) -> None:
        low = int(rows.min())
        rows = rows - np.int32(low)
        counts = np.bincount(rows)
        self._counts[low : low + len(counts)] += counts
        # SciPy's change from rows to columns is a counting sort, here of a single row.
        ends = np.array([0, len(rows)], dtype=np.int32)
        records = np.empty(len(rows), dtype=_RECORD)
        for field, content in (("column", columns), ("value", values)):
            records[field] = csr_array((content, rows, ends), shape=(1, len(counts))).tocsc().data
        records["row"] = np.repeat(np.arange(low, low + len(counts), dtype=np.int32), counts)
        position = self._file.seek(0, os.SEEK_END)
        self._file.write(records.data)
        self._runs.append((position, len(records), records["row"][:: self.STRIDE].copy()))

    def take(self, start: int, stop: int, width: int) -> csr_array:
        pieces = []
        for position, count, marks in self._runs:
            first, last = np.searchsorted(marks, np.array([start, stop], dtype=np.int32)).tolist()
            first, last = max(first - 1, 0) * self.STRIDE, min(last * self.STRIDE, count)
            if last > first:
                self._file.seek(position + first * _RECORD.itemsize)
                content = self._file.read((last - first) * _RECORD.itemsize)
                records: NDArray[Any] = np.frombuffer(content, _RECORD)
                records = records[slice(*np.searchsorted(records["row"], [start, stop]))]
                pieces.append((records["row"] - start, records["column"], records["value"]))
        return _to_rows(_join(pieces), (stop - start, width))


def _check_shape(name: str, shape: tuple[int, int], mirror: Mirror) -> None:
    check_size(name, shape)
    check_memory(name, f"the offsets of its {shape[0]:,} rows", 24 * shape[0])
    if mirror and shape[0] != shape[1]:
        raise InputError(f"{name}: a matrix of {shape[0]} x {shape[1]} cannot be symmetric")


def _checked_batches(
    batches: Iterable[EntryBatch], shape: tuple[int, int], name: str, mirror: Mirror
) -> Iterator[EntryBatch]:
    for rows, columns, values in batches:
        if not len(values):
            continue
        if values.dtype.kind not in "biuf":
            raise not_real_error(name, values.dtype)
        if (
            min(rows.min(), columns.min()) < 0
            or rows.max() >= shape[0]
            or columns.max() >= shape[1]
        ):
            at = ((rows < 0) | (columns < 0) | (rows >= shape[0]) | (columns >= shape[1])).argmax()
            where = describe_entry(rows[at], columns[at])
            raise InputError(f"{name}: {where} lies outside its {shape[0]} x {shape[1]}")
        values = values.astype(np.float64, copy=False)
        if not (finite := np.isfinite(values)).all():
            at = finite.argmin()
            raise not_finite_error(name, rows[at], columns[at], values[at])
        if not (nonzero := values != 0).all():
            rows, columns, values = rows[nonzero], columns[nonzero], values[nonzero]
        if mirror is Mirror.SKEW and (bad := rows == columns).any():
            where = describe_entry(rows[bad.argmax()], rows[bad.argmax()])
            raise InputError(f"{name}: it claims to be skew-symmetric, but {where} is not zero")
        # Copies, so that a view does not keep a reader's larger buffer alive.
        yield rows.astype(np.int32), columns.astype(np.int32), np.ascontiguousarray(values)


def not_real_error(name: str, dtype: object = "complex") -> InputError:
    """The error for entries that are complex, or no numbers at all."""
    if "complex" in str(dtype) or "imag" in str(dtype):
        return InputError(
            f"{name}: the entries are complex, and only real matrices are supported. "
            "Scale their absolute values with --abs, or save those or the real parts instead."
        )
    return InputError(f"{name}: the entries are not numbers, but {dtype}")


def _runs(batches: Iterable[EntryBatch]) -> Iterator[EntryBatch]:
    """Batches joined to `RUN_ENTRIES` or more, but for the last, which may be empty."""
    kept, count = [], 0
    for batch in batches:
        kept.append(batch)
        if (count := count + len(batch[0])) >= RUN_ENTRIES:
            count = 0
            yield _join(kept)
    yield _join(kept)


def _join(batches: list[EntryBatch]) -> EntryBatch:
    """All batches as one. Empties the list, to free its memory."""
    batches.append((np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)))
    rows, columns, values = (np.concatenate(part) for part in zip(*batches, strict=True))
    batches.clear()
    return rows, columns, values


def _to_rows(batch: EntryBatch, shape: tuple[int, int]) -> csr_array:
    return coo_array((batch[2], batch[:2]), shape=shape).tocsr()


def _merge_mirror_image(
    stored: csr_array, image: csr_array, name: str, first_row: int
) -> csr_array:
    """Stored entries and mirror images together. An entry that is given as both counts once."""
    for side in (1, -1):
        if _within_triangle(stored, first_row, side) and _within_triangle(image, first_row, -side):
            rows, inner = _innermost(image, -side)
            image.data[inner[image.indices[inner] == rows + first_row]] = 0
            return stored + image
    both = stored.multiply(image.astype(bool))
    if not both.nnz:
        return stored + image
    both = both.tocoo()
    others = np.asarray(image[both.row, both.col]).ravel()
    differ = both.data != others
    if differ.any():
        at = differ.argmax()
        raise InputError(
            f"{name}: it should hold one triangle, but gives {both.data[at]:.17g} for "
            f"{describe_entry(first_row + both.row[at], both.col[at])}, "
            f"and its mirror image makes that {others[at]:.17g}"
        )
    return stored + (image - both.tocsr())


def _innermost(rows: csr_array, side: int) -> tuple[IntArray, IntArray]:
    """The rows with entries, and in each the first (`side` 1) or the last (-1) entry."""
    filled = np.flatnonzero(np.diff(rows.indptr))
    return filled, rows.indptr[filled] if side > 0 else rows.indptr[filled + 1] - 1


def _within_triangle(rows: csr_array, first_row: int, side: int) -> bool:
    """Whether all entries are in the upper (`side` 1) or the lower (-1) triangle."""
    filled, inner = _innermost(rows, side)
    return bool((side * (rows.indices[inner] - filled - first_row) >= 0).all())


def _finish_rows(rows: csr_array, name: str, first_row: int) -> csr_array:
    if (rows.data == 0).any():
        rows.eliminate_zeros()
    check_finite(rows, name, first_row)  # Sums of repeated entries can overflow.
    data = rows.data.astype(np.float64, copy=False)
    return canonical_csr(data, rows.indices, rows.indptr, rows.shape)
