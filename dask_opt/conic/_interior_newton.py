"""The linear system of an interior-point step: M·dx + Eᵀdz = u and E·dx = v, with M = P + AᵀWA."""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dgemqrt, dgeqrt, dpotrf

from dask_opt import FloatArray
from dask_opt.conic._interior_form import InteriorForm
from dask_opt.conic._interior_schur import WeightedGram, add_gram

#: Shares of its own diagonal that are added in turn to a matrix, until it has a Cholesky factor.
#: The first outweighs rounding, since a pivot that is only noise spoils the step.
SHIFTS = (3e-15, 3e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)
#: The share that is added where the factor comes from QR, for dependent columns.
ROOT_SHIFT = 1e-26


def _positive_diagonal(M: FloatArray) -> FloatArray:
    diagonal = M.diagonal()
    return np.where(diagonal > 0, diagonal, 1e-20 * diagonal.max(initial=0) or 1.0)


def _cholesky(M: FloatArray) -> FloatArray:
    """The Fortran-ordered lower factor of a matrix of which the upper triangle is given."""
    diagonal = _positive_diagonal(M)
    for shift in SHIFTS:
        np.fill_diagonal(M, diagonal * (1 + shift))
        factor, failed = dpotrf(M.T, lower=True, clean=False)
        if not failed:
            return np.asarray(factor)
    raise np.linalg.LinAlgError


def _solve(L: FloatArray, right: FloatArray) -> FloatArray:
    return np.asarray(dtrsv(L, dtrsv(L, right, lower=True), lower=True, trans=1))


class NewtonSystem:
    """Factorises M, and solves for a step and for corrections of it.

    M alone is singular if a variable is in no cone, so a multiple of EᵀE is added to it.
    """

    def __init__(self, form: InteriorForm) -> None:
        self._form, self._P = form, form.P.tocoo()
        self._M = np.empty((len(form.q), len(form.q)))
        self._gram, self._Et = WeightedGram(form.E), form.E.T.tocsr()
        self._weight = 0.0
        #: Q in LAPACK's form, after `factor_root`.
        self._reflectors: tuple[FloatArray, FloatArray] | None = None

    def linearize(self) -> None:
        """Linearise the cones at their iterate, and form M."""
        M, equalities = self._M, len(self._form.f)
        M.fill(0.0)
        M[self._P.row, self._P.col] = self._P.data
        for cones in self._form.cones:
            cones.linearize(M)
        if equalities:
            positive = M.diagonal()[M.diagonal() > 0]
            self._weight = float(np.exp(np.log(positive).mean())) if len(positive) else 1.0
            self._gram.add(M, np.full(equalities, self._weight))

    def factor(self) -> None:
        """Factorise M by Cholesky's method."""
        self._L, self._reflectors = _cholesky(self._M), None
        self._factor_equalities()

    def factor_root(self) -> None:
        """Factorise M = BᵀB by the QR factorisation of B, which loses half as many digits."""
        roots = [cones.root() for cones in self._form.cones]
        self._root_ends = np.cumsum([len(root) for root in roots], dtype=np.int64)
        shift = np.diag(np.sqrt(ROOT_SHIFT * _positive_diagonal(self._M)))
        others = self._weight**0.5 * self._form.E.toarray(), self._P_root, shift
        B = np.concatenate([part.T for part in (*roots, *others)], axis=1).T
        B, T, _ = dgeqrt(min(32, len(shift)), B, overwrite_a=True)
        self._L, self._reflectors = np.asfortranarray(B[: len(shift)].T), (B, T)
        self._factor_equalities()

    @cached_property
    def _P_root(self) -> FloatArray:
        if not self._P.nnz:
            return self._M[:0]
        values, vectors = scipy.linalg.eigh(self._P.toarray())
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0))).T

    def _factor_equalities(self) -> None:
        E = self._form.E
        if E.shape[0]:
            reduced = np.zeros((E.shape[0], E.shape[0]))
            add_gram(reduced, dtrsm(1.0, self._L, E.toarray().T, lower=True, overwrite_b=True))
            self._reduced_L = _cholesky(reduced)

    def solve(self, u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """dx and dz."""
        dz = v
        if len(v):
            u = u + self._weight * (self._Et @ v)
            dz = _solve(self._reduced_L, self._form.E @ _solve(self._L, u) - v)
            u = u - self._Et @ dz
        self._halfway = dtrsv(self._L, u, lower=True)
        return dtrsv(self._L, self._halfway, lower=True, trans=1), dz

    def correct(self, u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`solve`, and add what follows from it to the cones' steps."""
        form = self._form
        dx, dz = self.solve(u, v)
        changes = form.split(-(form.A @ dx))
        if self._reflectors is None:
            for cones, change in zip(form.cones, changes, strict=True):
                cones.correct_step(change)
            return dx, dz
        # B·dx by way of Q, since multiplying by B would cancel the digits that QR has saved.
        padded = np.zeros((len(self._reflectors[0]), 1))
        padded[: len(dx), 0] = self._halfway
        parts = np.split(dgemqrt(*self._reflectors, padded)[0][:, 0], self._root_ends)
        for cones, change, part in zip(form.cones, changes, parts, strict=False):
            cones.correct_by_root(change, part)
        return dx, dz
