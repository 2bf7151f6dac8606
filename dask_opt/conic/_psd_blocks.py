"""Projection of packed PSD blocks: small ones in batches, large ones by LOBPCG or LAPACK."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs

from dask_opt import FloatArray
from dask_opt.conic import _kernels
from dask_opt.conic._cones import packed_index, triangle
from dask_opt.conic._lanczos import lanczos
from dask_opt.conic._lobpcg import (
    RitzPairs,
    join,
    lobpcg,
    orthonormalize,
    random_block,
    spare_columns,
)

#: Blocks up to this order are projected together with the others of their order.
BATCH_ORDER = 24
#: Below this order, or past this share of the columns, LAPACK is cheaper than LOBPCG.
LOBPCG_ORDER = 80
LOBPCG_SHARE = 0.25
#: LOBPCG works in single precision while the error allowed is above this share of the norm.
SINGLE_PRECISION = 2e-5
#: So many first projections are cut off at the rank that `start_at_rank` was given.
TRUNCATED_CALLS = 30
#: Lanczos looks for eigenvalues that LOBPCG has not seen once in so many projections.
LANCZOS_INTERVAL = 10
LANCZOS_STEPS = 15
LANCZOS_ROUNDS = 4


class SmallPSDBlocks:
    """All blocks of one small order, which lie one after another."""

    def __init__(self, order: int) -> None:
        self._row, self._column = triangle(order)
        self._factor = np.where(self._row == self._column, 1.0, math.sqrt(2))
        i, j = np.indices((order, order))
        self._place = packed_index(np.minimum(i, j), np.maximum(i, j))

    def project(self, v: FloatArray, out: FloatArray, tol: float) -> None:
        """out ← Π(v), exactly."""
        entries = v.reshape(-1, len(self._factor)) / self._factor
        values, vectors = np.linalg.eigh(entries[:, self._place])
        projected = (vectors * np.maximum(values, 0)[:, None]) @ vectors.transpose(0, 2, 1)
        out[:] = (projected[:, self._row, self._column] * self._factor).ravel()


class LargePSDBlock:
    """One block. It keeps its positive or negative eigenvectors, the fewer, as a warm start."""

    def __init__(self, order: int, rng: np.random.Generator) -> None:
        self._order, self._rng = order, rng
        self._max_width = int(LOBPCG_SHARE * order) if order >= LOBPCG_ORDER else 0
        self._storage = np.zeros(order * order)
        #: +1 while the positive eigenpairs are the fewer, −1 while the negative ones are.
        self._side = 1.0
        self._rank = order
        self._block: FloatArray | None = None
        self._orthonormal = False
        self._norm = np.inf
        self._truncated_width = 0
        self._calls = 0
        self.approximate_calls = 0
        #: Whether the last projection was exact.
        self.exact = True

    def project(self, v: FloatArray, out: FloatArray, tol: float) -> None:
        """out ← Π(v), to about `tol` in the Frobenius norm; exactly if `tol` is 0."""
        pairs = self._approximate_pairs(v, tol) if tol > 0 else None
        self.exact = pairs is None
        self.approximate_calls += not self.exact
        pairs = pairs or self._exact_pairs(v)
        self._rank = len(pairs.values)
        fits = self._rank < self._max_width and pairs.block.shape[1] <= self._max_width
        self._block, self._orthonormal = pairs.block if fits else None, True
        # On the negative side Π(V) = V + Π(−V), by Moreau's decomposition.
        keep = float(self._side < 0)
        if self._rank == 0:
            np.multiply(v, keep, out=out)
            return
        root = pairs.vectors * np.sqrt(pairs.values)
        syrk = get_blas_funcs("syrk", dtype=root.dtype)
        dense = syrk(1.0, root, c=self._dense(root.dtype.type), overwrite_c=True)
        _kernels.pack(dense.T, v, keep, out)

    def start_at_rank(self, side: float, rank: int) -> None:
        """Begin from a random block, given that some solution has at most this rank on this side.

        ADMM's first iterates have full rank, and their exact projections would cost more than all
        the rest of the solve. So the first `TRUNCATED_CALLS` projections are cut off at this rank.
        Finitely many errors are summable, whatever their size.
        """
        width = rank + spare_columns(0)
        if width < self._max_width:
            self._side, self._truncated_width = side, width
            self._block = random_block(self._order, width, self._rng)

    def rescale(self, factors: FloatArray) -> None:
        """Follow a change of scaling that takes S to DSD and Y to D⁻¹YD⁻¹, with D² = `factors`."""
        if self._block is not None:
            self._block = self._block * factors[:, None] ** (self._side / 2)
            self._orthonormal = False

    def _dense(self, dtype: type[np.floating[Any]]) -> FloatArray:
        n = self._order
        return self._storage.view(dtype)[: n * n].reshape(n, n).T

    def _unpack(self, v: FloatArray, dtype: type[np.floating[Any]] = np.float64) -> FloatArray:
        dense = self._dense(dtype)
        self._norm = _kernels.unpack(v, self._side, dense.T)
        return dense

    def _approximate_pairs(self, v: FloatArray, tol: float) -> RitzPairs | None:
        """Ritz pairs that meet `tol`, or None where LAPACK has to take over."""
        if self._block is None:
            return None
        single = 1e-8 < self._norm < 1e12 and tol > SINGLE_PRECISION * self._norm
        A = self._unpack(v, np.float32 if single else np.float64)
        X = self._block.astype(A.dtype, copy=False)
        self._calls += 1
        # Rounding wears orthogonality away slowly, except where the precision has just risen.
        if not self._orthonormal or self._block.dtype != A.dtype or self._calls % 4 == 0:
            X = orthonormalize(X)
        if self._truncated_width and self._calls <= TRUNCATED_CALLS:
            return lobpcg(
                A, X, tol=tol, max_steps=1, max_width=self._truncated_width, rng=self._rng
            )
        # By Corollary 4.2.2, the error is at most √2‖R‖ while no eigenvalue has been missed.
        limits = {"max_steps": max(10, len(A) // X.shape[1]), "max_width": self._max_width}
        for _ in range(LANCZOS_ROUNDS):
            pairs = lobpcg(A, X, tol=tol / math.sqrt(2), rng=self._rng, **limits)
            if not pairs.converged:
                return None
            if self._calls % LANCZOS_INTERVAL:
                return pairs
            outside = lanczos(A, pairs.vectors, steps=LANCZOS_STEPS, rng=self._rng)
            if outside.largest <= tol:
                return pairs
            X = orthonormalize(join(pairs.block, outside.vector[:, None]))
        return None

    def _exact_pairs(self, v: FloatArray) -> RitzPairs:
        values, vectors = self._largest_pairs(v)
        if np.count_nonzero(values > 0) > self._order // 2:
            self._side, values, vectors = -self._side, -values[::-1], vectors[:, ::-1]
        count = int(np.count_nonzero(values > 0))
        block = vectors[:, : count + spare_columns(count)].copy(order="F")
        return RitzPairs(values[:count], block, converged=True)

    def _largest_pairs(self, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Eigenpairs of the tracked side, largest first: all, or at least the positive ones."""
        n = self._order
        options = {"lower": False, "overwrite_a": True, "check_finite": False}
        width = self._rank + 2 * spare_columns(self._rank)
        if width <= n // 8:
            top = (n - width, n - 1)
            values, vectors = scipy.linalg.eigh(self._unpack(v), subset_by_index=top, **options)
            if len(values) == width and values[0] <= 0:
                return values[::-1], vectors[:, ::-1]
        values, vectors = scipy.linalg.eigh(self._unpack(v), driver="evd", **options)
        return values[::-1], vectors[:, ::-1]
