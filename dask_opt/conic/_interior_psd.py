"""PSD blocks in the interior-point method, with the direction of Helmberg, Kojima and Monteiro.

With Z = S⁻¹ and sym for the symmetric part, W·dS = sym(Z·dS·Y). S and dS have entries only where
the data has, or on the diagonal. So the vectors s, y, ds and dy hold only those rows, and the dense
Y and dY stay here.
"""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dpotrf, dpotri

from dask_opt import FloatArray, IntArray
from dask_opt.conic import _interior_kernels as kernels
from dask_opt.conic._cones import triangle
from dask_opt.conic._interior_cones import InteriorCones
from dask_opt.conic._interior_schur import SparseSchur, add_gram

#: Blocks up to this order are stacked, so that one call serves all of the same order.
STACK_ORDER = 24
#: Past this share of entries, a matrix is multiplied as a dense one.
SPARSE_SHARE = 0.2
#: Past this share of entries in all of a stack's matrices, its Schur complement is formed densely.
DENSE_SCHUR_SHARE = 0.25


class _PSDBlocks(InteriorCones):
    """`count` blocks of one order. `kept` lists the packed rows that A has."""

    def __init__(self, A: sp.csr_array, order: int, count: int, kept: IntArray) -> None:
        self.degree, self._shape, self._kept = count * order, (count, order, order), kept
        self._block, packed = np.divmod(kept, order * (order + 1) // 2)
        self._row, self._column = (index[packed].astype(np.int64) for index in triangle(order))
        self._upper = (self._block * order + self._row) * order + self._column
        self._lower = (self._block * order + self._column) * order + self._row
        self._weight = np.where(self._row == self._column, 1.0, math.sqrt(2))
        self._A = A
        self._schur: SparseSchur | None = None
        if A.nnz <= DENSE_SCHUR_SHARE * A.shape[1] * count * order * (order + 1) / 2:
            entries = A.tocoo()
            at = entries.row
            entry = self._block[at], self._row[at], self._column[at]
            self._schur = SparseSchur(order, entries.col, entry, entries.data / self._weight[at])

    @cached_property
    def _matrices(self) -> FloatArray:
        """A dense stack for each variable."""
        entries = self._A.tocoo()
        at, flat = entries.row, np.zeros((self._A.shape[1], math.prod(self._shape)))
        values = entries.data / self._weight[at]
        flat[entries.col, self._upper[at]] = flat[entries.col, self._lower[at]] = values
        return flat.reshape(-1, *self._shape)

    def _identity(self) -> FloatArray:
        return np.asarray(self._row == self._column, dtype=np.float64)

    def _scatter(self, v: FloatArray) -> FloatArray:
        """The symmetric matrices that have the first entries of v in the rows `kept`."""
        flat = np.zeros(math.prod(self._shape))
        flat[self._upper] = flat[self._lower] = v[: len(self._kept)] / self._weight
        return flat.reshape(self._shape)

    def _unpack(self, v: FloatArray) -> FloatArray:
        return self._scatter(v)

    def _pack(self, stack: FloatArray) -> FloatArray:
        return stack.take(self._upper) * self._weight

    def start(self, s_size: float, y_size: float) -> None:
        self.s, self._Y = s_size * self._identity(), self._scatter(y_size * self._identity())
        self.y = self._pack(self._Y)
        self._is_inside()

    def linearize(self, M: FloatArray) -> None:
        self._s, self._Y_before, self._Z = self.s, self._Y, self._invert()
        self._target = 0.0
        #: dS·dY of the predictor, once there is one.
        self._second_order: FloatArray | None = None
        if self._schur is None:
            add_gram(M, self._scaled_matrices())
        else:
            self._schur.add(M, self._Y, self._Z)

    def root(self) -> FloatArray:
        return self._scaled_matrices()

    def _scaled_matrices(self) -> FloatArray:
        self._inverse_root = kernels.invert_lower(np.ascontiguousarray(self._S_root))
        scaled = self._inverse_root @ self._matrices @ self._Y_root
        return np.asarray(scaled.reshape(len(scaled), -1).T)

    def correct_by_root(self, change: FloatArray, v: FloatArray) -> None:
        V = v.reshape(self._shape).swapaxes(1, 2)
        half = self._Y_root @ V @ self._inverse_root / 2
        self._dY += half + half.swapaxes(1, 2)
        self.ds, self.dy = self.ds + change, self._pack(self._dY)

    def aim(self, target: float, curvature: float) -> None:
        self._target = target
        self._second_order = self._times(curvature * self.ds, self._dY, None)

    def set_step(self, ds: FloatArray) -> None:
        self._dY = self._symmetric_product(self._times(ds, self._Y, self._second_order), -1.0)
        self._dY -= self._Y
        if self._target:
            self._dY += self._target * self._Z
        self.ds, self.dy = ds, self._pack(self._dY)

    def correct_step(self, change: FloatArray) -> None:
        self._dY -= self._symmetric_product(self._times(change, self._Y, None), 1.0)
        self.ds, self.dy = self.ds + change, self._pack(self._dY)

    def preview(self, ds: FloatArray) -> FloatArray:
        h = self._target * self._pack(self._Z) - self.y
        if ds.any():
            return h - self._packed_product(self._times(ds, self._Y, self._second_order))
        return h if self._second_order is None else h - self._packed_product(self._second_order)

    def weigh(self, ds: FloatArray) -> FloatArray:
        return self._packed_product(self._times(ds, self._Y, None))

    def move(self, primal: float, dual: float) -> bool:
        self.s, self._Y = self._s + primal * self.ds, dual * self._dY
        self._Y += self._Y_before
        self.y = self._pack(self._Y)
        return self._is_inside()

    def _is_inside(self) -> bool:
        try:
            self._S_root = self._cholesky(self._unpack(self.s))
            self._Y_root = self._cholesky(self._Y)
        except np.linalg.LinAlgError:
            return False
        return True

    def whole(self) -> tuple[FloatArray, FloatArray]:
        y = self._svec(self._Y)
        s = np.zeros(len(y))
        s[self._kept] = self.s
        return s, y

    def _svec(self, stack: FloatArray) -> FloatArray:
        count, order, _ = self._shape
        packed = np.empty((count, order * (order + 1) // 2))
        kernels.pack_stack(stack, packed)
        return packed.ravel()

    def _packed_product(self, T: FloatArray) -> FloatArray:
        """sym(Z·T), at least on the rows where A has entries."""
        return self._pack(self._symmetric_product(T, 1.0))

    @abstractmethod
    def _cholesky(self, stack: FloatArray) -> FloatArray:
        """The lower triangular factors."""

    @abstractmethod
    def _invert(self) -> FloatArray:
        """S⁻¹."""

    @abstractmethod
    def _times(self, ds: FloatArray, stack: FloatArray, plus: FloatArray | None) -> FloatArray:
        """dS · stack + plus."""

    @abstractmethod
    def _symmetric_product(self, T: FloatArray, weight: float) -> FloatArray:
        """weight · sym(Z·T)."""


class StackedBlocks(_PSDBlocks):
    """Small blocks of one order."""

    def _cholesky(self, stack: FloatArray) -> FloatArray:
        return np.linalg.cholesky(stack)

    def _invert(self) -> FloatArray:
        self._inverse_roots = kernels.invert_lower(np.concatenate([self._S_root, self._Y_root]))
        inverse = self._inverse_roots[: len(self._S_root)]
        return inverse.swapaxes(1, 2) @ inverse

    def _times(self, ds: FloatArray, stack: FloatArray, plus: FloatArray | None) -> FloatArray:
        product = self._unpack(ds) @ stack
        return product if plus is None else product + plus

    def _symmetric_product(self, T: FloatArray, weight: float) -> FloatArray:
        product = self._Z @ T
        return weight / 2 * (product + product.swapaxes(1, 2))

    def shrinkage(self, tol: float) -> tuple[float, float]:
        steps, inverse = np.concatenate([self._unpack(self.ds), self._dY]), self._inverse_roots
        least = np.linalg.eigvalsh(inverse @ steps @ inverse.swapaxes(1, 2))[:, 0]
        primal, dual = -least.reshape(2, -1).min(axis=1)
        return primal, dual


class LargeBlock(_PSDBlocks):
    """One block, large enough for sparse products and Lanczos's method to pay."""

    def __init__(self, A: sp.csr_array, order: int, kept: IntArray) -> None:
        super().__init__(A, order, 1, kept)
        self._rng = np.random.default_rng(0)
        self._used = np.flatnonzero(np.diff(A.indptr))
        #: dS in CSR form, but with the row of ds in place of each value.
        self._layout: sp.csr_array | None = None
        if 2 * len(kept) < SPARSE_SHARE * order**2:
            below = np.flatnonzero(self._row != self._column)
            i = np.concatenate([self._row, self._column[below]])
            j = np.concatenate([self._column, self._row[below]])
            self._layout = sp.csr_array((np.append(np.arange(len(kept)), below), (i, j)))

    def _cholesky(self, stack: FloatArray) -> FloatArray:
        factor, failed = dpotrf(stack[0].T, lower=True)
        if failed:
            raise np.linalg.LinAlgError
        return np.asarray(factor[None])

    def _invert(self) -> FloatArray:
        Z: FloatArray = dpotri(self._S_root[0], lower=True)[0].T
        kernels.add_transpose(Z, 1.0, 1.0)
        #: What the result of `_times` is multiplied by.
        self._left = Z
        return Z[None]

    def _times(self, ds: FloatArray, stack: FloatArray, plus: FloatArray | None) -> FloatArray:
        out = np.zeros((1, *self._left.T.shape)) if plus is None else plus.copy()
        square = out[0, : self.degree]
        if (layout := self._layout) is None:
            dgemm(1.0, stack[0].T, self._scatter(ds)[0].T, 1.0, square.T, overwrite_c=True)
        else:
            values = (ds[: len(self._kept)] / self._weight)[layout.data]
            kernels.add_sparse_product(layout.indptr, layout.indices, values, stack[0], square)
        return out

    def _symmetric_product(self, T: FloatArray, weight: float) -> FloatArray:
        product: FloatArray = dgemm(1.0, T[0].T, self._left.T).T
        kernels.add_transpose(product, weight / 2, weight)
        return product[None]

    def _packed_product(self, T: FloatArray) -> FloatArray:
        if 2.5 * len(self._used) > SPARSE_SHARE * T.size:
            return super()._packed_product(T)
        return self._sparse_product(T)

    def _sparse_product(self, T: FloatArray) -> FloatArray:
        out, used = np.zeros(len(self._kept)), self._used
        transpose = np.ascontiguousarray(T[0].T)
        out[used] = kernels.product_entries(
            self._left, transpose, self._row[used], self._column[used]
        )
        return out * self._weight

    def shrinkage(self, tol: float) -> tuple[float, float]:
        start = self._rng.standard_normal(self.degree)
        primal = kernels.least_eigenvalue(self._S_root[0].T, self._unpack(self.ds)[0], start, tol)
        return -primal, -kernels.least_eigenvalue(self._Y_root[0].T, self._dY[0], start, tol)
