"""Dense constraint matrices of rank one, such as graph partitioning's matrix of ones.

Each matrix vvᵀ gets one row of its own after the block's other rows. There s holds its weight in S,
and y holds vᵀYv. So S stays sparse but for these terms, and vᵀYv · vᵀZv, which may be tiny, is not
lost in a sum of n² terms.
"""

import math

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm, dtrmm, dtrsm

from dask_opt import FloatArray, IntArray
from dask_opt.conic._cones import triangle
from dask_opt.conic._interior_psd import LargeBlock

#: A matrix of rank one is set apart if it fills this share of the block.
FILLED_SHARE = 0.1


def split_rank_ones(A: sp.csr_array, order: int) -> tuple[sp.csr_array, sp.csr_array, FloatArray]:
    """A block's rows without its dense matrices of rank one, a row for each of those, and the v."""
    counts = np.bincount(A.indices, minlength=A.shape[1])
    dense = np.flatnonzero(counts > FILLED_SHARE * A.shape[0])
    found = {}
    if len(dense):
        columns, (row, column) = A.tocsc(), triangle(order)
        for j in dense:
            own = slice(columns.indptr[j], columns.indptr[j + 1])
            at = columns.indices[own]
            if (factor := _rank_one(order, row[at], column[at], columns.data[own])) is not None:
                found[int(j)] = factor
    variables = np.array(list(found), dtype=np.int64)
    entries = [weight for weight, _ in found.values()], (np.arange(len(found)), variables)
    rest = A.copy()
    rest.data[np.isin(rest.indices, variables)] = 0
    rest.eliminate_zeros()
    vectors = np.array([v for _, v in found.values()]).reshape(-1, order)
    return rest, sp.csr_array(entries, shape=(len(found), A.shape[1])), vectors


def _rank_one(
    order: int, row: IntArray, column: IntArray, packed: FloatArray
) -> tuple[float, FloatArray] | None:
    """The weight and the unit vector v, if these packed entries are those of weight · vvᵀ."""
    diagonal = np.flatnonzero(row == column)
    if 2 * len(row) != len(diagonal) * (len(diagonal) + 1):
        return None
    values = np.where(row == column, packed, packed / math.sqrt(2))
    pivot = diagonal[np.abs(values[diagonal]).argmax()]
    index, v = row[pivot], np.zeros(order)
    line = (row == index) | (column == index)
    v[row[line] + column[line] - index] = values[line] / values[pivot]
    if np.any(np.abs(values[pivot] * v[row] * v[column] - values) > 1e-14 * np.abs(values)):
        return None
    squares = float(np.sum(v * v))
    return values[pivot] * squares, v / math.sqrt(squares)


class BlockWithRankOnes(LargeBlock):
    """A large block whose rows are those of `A`, and then `extra`, which go with `vectors`."""

    def __init__(
        self, A: sp.csr_array, kept: IntArray, extra: sp.csr_array, vectors: FloatArray
    ) -> None:
        super().__init__(A, vectors.shape[1], kept)
        self._V, self._variables, self._factors = vectors, extra.indices, extra.data

    def _apply(self, stack: FloatArray) -> FloatArray:
        """vᵀ · stack for each v."""
        return np.asarray(dgemm(1.0, stack[0].T, self._V.T).T)

    def _identity(self) -> FloatArray:
        return np.append(super()._identity(), np.zeros(len(self._V)))

    def _unpack(self, v: FloatArray) -> FloatArray:
        stack, weighted = self._scatter(v), self._V.T * v[len(self._kept) :]
        dgemm(1.0, weighted, self._V.T, 1.0, stack[0].T, trans_b=True, overwrite_c=True)
        return stack

    def _pack(self, stack: FloatArray) -> FloatArray:
        return np.append(super()._pack(stack), np.sum(self._apply(stack) * self._V, axis=1))

    def _times(self, ds: FloatArray, stack: FloatArray, plus: FloatArray | None) -> FloatArray:
        # Each term's vᵀ · stack is a further row, to meet the accurate Zv in a column of `_left`.
        out = super()._times(ds, stack, plus)
        out[0, self.degree :] += ds[len(self._kept) :, None] * self._apply(stack)
        return out

    def _sparse_product(self, T: FloatArray) -> FloatArray:
        extra = np.sum(dgemm(1.0, T[0].T, self._V_left.T).T * self._V, axis=1)
        return np.append(super()._sparse_product(T), extra)

    def linearize(self, M: FloatArray) -> None:
        super().linearize(M)
        # Through the factors, since v may be nearly orthogonal to all that is large in Y and Z.
        S_root, Y_root, factors = self._S_root[0], self._Y_root[0], self._factors
        self._halves = left, right = (
            dtrsm(1.0, S_root, self._V.T, lower=True),
            dtrmm(1.0, Y_root, self._V.T, lower=True, trans_a=True),
        )
        ZV = dtrsm(1.0, S_root, left, lower=True, trans_a=True).T
        YV = dtrmm(1.0, Y_root, right, lower=True).T
        for variable, factor, Yv, Zv in zip(self._variables, factors, YV, ZV, strict=True):
            entries = Yv[self._row] * Zv[self._column] + Zv[self._row] * Yv[self._column]
            mixed = factor / 2 * (self._A.T @ (entries * self._weight))
            M[variable] += mixed
            M[:, variable] += mixed
        VZV = dgemm(1.0, left, left, trans_a=True)
        self._left, self._V_left = np.hstack([self._Z[0], ZV.T]), np.hstack([ZV, VZV])
        pairs = VZV * dgemm(1.0, right, right, trans_a=True) * np.outer(factors, factors)
        M[np.ix_(self._variables, self._variables)] += pairs

    def root(self) -> FloatArray:
        root = super().root()
        left, right = (half.T for half in self._halves)
        for variable, factor, u, v in zip(self._variables, self._factors, left, right, strict=True):
            root[:, variable] += factor * np.outer(u, v).ravel()
        return root

    def whole(self) -> tuple[FloatArray, FloatArray]:
        return self._svec(self._unpack(self.s)), self._svec(self._Y)
