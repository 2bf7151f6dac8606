"""What each kind of cone adds to the Schur complement AᵀWA. Only the upper triangle counts."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk

from dask_opt import FloatArray, IntArray
from dask_opt.conic import _interior_kernels as kernels

#: Rows with more than this share of their entries filled are multiplied as dense ones.
DENSE_SHARE = 0.1


def add_gram(M: FloatArray, rows: FloatArray, weight: float = 1.0) -> None:
    """M ← M + weight · rowsᵀ · rows."""
    if rows.size:
        trans = rows.flags.f_contiguous
        dsyrk(
            weight, rows if trans else rows.T, 1.0, M.T, trans=trans, lower=True, overwrite_c=True
        )


class WeightedGram:
    """Adds Aᵀ diag(w) A for a fixed sparse A."""

    def __init__(self, A: sp.csr_array) -> None:
        self._full = np.diff(A.indptr) > 30 + DENSE_SHARE * A.shape[1]
        self._dense, self._sparse = A[self._full].toarray(), A[~self._full]
        self._sparse.sort_indices()

    def add(self, M: FloatArray, weights: FloatArray) -> None:
        """M ← M + Aᵀ diag(weights) A."""
        A, dense = self._sparse, weights[self._full]
        kernels.add_sparse_gram(A.indptr, A.indices, A.data, weights[~self._full], M)
        for sign in (1.0, -1.0):
            if (own := sign * dense > 0).any():
                add_gram(M, self._dense[own] * np.sqrt(sign * dense[own])[:, None], sign)


class SparseSchur:
    """Adds tr(AᵢYAⱼZ) over a stack of blocks, in time that follows the matrices' sparsity.

    A *piece* is one variable's matrix in one block. It is written B + Bᵀ, where B has as few rows
    with entries as is easy to find; those are its *lines*. A matrix that fills one row and column,
    as in a Lyapunov inequality, has one line. Then YAᵢZ has a rank of two for each line, and is
    needed only at the *places* where a later piece has an entry.
    """

    def __init__(
        self, order: int, variable: IntArray, entry: tuple[IntArray, ...], value: FloatArray
    ) -> None:
        """`entry` holds the block, the row and the column of each value of the upper triangles."""
        block, row, column = entry
        variables = int(variable.max(initial=0)) + 1
        keys, piece = np.unique(block * variables + variable, return_inverse=True)
        line, other = _choose_lines(piece * order, row, column)
        by_line = np.argsort(piece * order + line, kind="stable")
        piece, line, block = piece[by_line], line[by_line], block[by_line]
        places, last_piece, where = _number_places(
            (block * order + row[by_line]) * order + column[by_line], piece
        )
        line_starts = np.flatnonzero(np.diff(piece * order + line, prepend=-1))
        every, piece_block = np.arange(len(keys) + 1), np.append(keys // variables, 0)
        pieces = [
            piece_block,
            np.append(keys % variables, 0),
            np.searchsorted(piece[line_starts], every),
            np.searchsorted(piece, every),
            np.searchsorted(piece_block[:-1], piece_block, side="right"),
            np.searchsorted(last_piece, every),
        ]
        lines = [np.append(line[line_starts], 0), np.append(line_starts, len(line))]
        self._plan = (
            # A row for each piece: its block, variable, first line and first entry, the next
            # block's first piece, and the first place that it needs. A row for each line: its
            # index and first entry.
            np.column_stack(pieces).astype(np.uint32),
            np.column_stack(lines).astype(np.uint32),
            other[by_line].astype(np.uint32),
            np.where(row == column, value / 2, value)[by_line],
            places.astype(np.uint32),
            (where // order % order).astype(np.uint32),
            (where % order).astype(np.uint32),
        )

    def add(self, M: FloatArray, Y: FloatArray, Z: FloatArray) -> None:
        """Y and Z are stacks of symmetric matrices."""
        kernels.add_schur_rows(Y, Z, *self._plan, M)


def _choose_lines(offset: IntArray, row: IntArray, column: IntArray) -> tuple[IntArray, IntArray]:
    """Give each entry to whichever of its two indices has more entries in its piece."""
    ends = np.concatenate([offset + row, offset + column])
    _, index, counts = np.unique(ends, return_inverse=True, return_counts=True)
    by_row = counts[index[: len(row)]] >= counts[index[len(row) :]]
    return np.where(by_row, row, column), np.where(by_row, column, row)


def _number_places(keys: IntArray, piece: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Each entry's place, and each place's last piece and key, in the order of the last pieces."""
    distinct, index = np.unique(keys, return_inverse=True)
    last = np.zeros(len(distinct), dtype=np.int64)
    np.maximum.at(last, index, piece)
    order = np.argsort(last, kind="stable")
    number = np.empty_like(order)
    number[order] = np.arange(len(order))
    return number[index], last[order], distinct[order]
