"""Small helpers for compressed sparse rows."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from dask_opt import FloatArray, InputError, IntArray

#: The entries of a row block: 48 MB.
BLOCK_ENTRIES = 4_000_000


def canonical_csr(
    data: FloatArray, indices: IntArray, indptr: IntArray, shape: tuple[int, int]
) -> csr_array:
    """Wrap arrays known to be sorted and free of duplicates, with 32-bit indices if they fit."""
    kind = np.int32 if len(data) < 2**31 else np.int64
    arrays = (data, indices.astype(kind, copy=False), indptr.astype(kind, copy=False))
    matrix = csr_array(arrays, shape=shape, copy=False)
    matrix.has_canonical_format = True
    return matrix


def as_csr(matrix: Any, name: str, first_row: int = 0) -> csr_array:
    """A caller's matrix as finite, sorted float64 rows. The caller's arrays stay as they are."""
    if not issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"{name}: expected a real matrix, not {matrix.dtype} of shape {matrix.shape}"
        )
    rows = csr_array(matrix, dtype=np.float64)
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    check_finite(rows, name, first_row)
    return rows


def check_finite(rows: csr_array, name: str, first_row: int = 0) -> None:
    finite = np.isfinite(rows.data)
    if not finite.all():
        at = int(finite.argmin())
        row = first_row + int(np.searchsorted(rows.indptr, at, side="right")) - 1
        raise not_finite_error(name, row, rows.indices[at], rows.data[at])


def not_finite_error(name: str, row: int, column: int, value: float) -> InputError:
    word = "NaN" if np.isnan(value) else "infinite"
    return InputError(f"{name}: the entry in {describe_entry(row, column)} is {word}")


def describe_entry(row: int, column: int) -> str:
    """An entry's place for a message, given from 0."""
    return f"row {int(row) + 1}, column {int(column) + 1} (counting from 1)"


def cut_rows(indptr: IntArray, entries: int) -> list[tuple[int, int]]:
    """Ranges of rows that cover all, each with at most `entries` entries plus one row's."""
    if entries < 1:
        raise InputError(f"a row block must have room for an entry, not {entries}")
    rows = len(indptr) - 1
    cuts = np.searchsorted(indptr, np.arange(entries, indptr[-1], entries))
    return list(pairwise(sorted({0, *cuts.tolist(), rows})))


def expand_offsets(indptr: IntArray, start: int, stop: int) -> IntArray:
    """The row of each of the entries from `start` up to `stop`."""
    first = int(np.searchsorted(indptr, start, side="right")) - 1
    last = int(np.searchsorted(indptr, stop, side="left"))
    counts = np.diff(np.clip(indptr[first : last + 1], start, stop))
    return np.repeat(np.arange(first, last, dtype=np.int32), counts)
