"""The solutions of Ax = b, and the subproblem restricted to them (§6.2.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from dask_opt import FloatArray
from dask_opt.quadratic._linalg import Matrix, dense, norm, unit_rows

#: A unit row this close to the span of others depends on them.
DEPENDENCE_TOL = 1e-11
#: Up to this many sparse rows are factored as dense ones.
_FEW_ROWS = 50


@dataclass(frozen=True)
class AffineSet:
    """The least-squares solution of least norm, and the null space of A."""

    origin: FloatArray
    project: Callable[[FloatArray], FloatArray]
    #: Orthonormal columns that span the null space, where they were asked for.
    basis: FloatArray | None = None


def affine_set(A: Matrix, b: FloatArray, *, with_basis: bool) -> AffineSet:
    """Describe {x : Ax = b}. Rows may depend on each other."""
    if A.shape[0] == 0:
        return AffineSet(np.zeros(A.shape[1]), lambda v: v)
    A, norms = unit_rows(A)
    if sp.issparse(A) and A.shape[0] > _FEW_ROWS and not with_basis:
        return _sparse_affine_set(A, b / norms)
    Q, R, order = la.qr(dense(A).T, mode="full" if with_basis else "economic", pivoting=True)
    rank = int((np.abs(np.diag(R)) > DEPENDENCE_TOL).sum())
    Y = Q[:, :rank]
    origin = Y @ la.solve_triangular(R[:rank, :rank], (b / norms)[order[:rank]], trans="T")
    return AffineSet(origin, lambda v: v - Y @ (v @ Y), Q[:, rank:] if with_basis else None)


def _sparse_affine_set(A: Matrix, b: FloatArray) -> AffineSet:
    m, n = A.shape
    # The small shift lets dependent rows through; refinement removes its effect.
    system = sp.block_array([[sp.eye_array(n), A.T], [A, -1e-13 * sp.eye_array(m)]], format="csc")
    factor = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)

    def nearest(v: FloatArray, rhs: FloatArray | float) -> FloatArray:
        for _ in range(8):
            residual = rhs - A @ v
            if norm(residual) <= 1e-15 * norm(v):
                break
            v = v + factor.solve(np.concatenate([np.zeros(n), residual]))[:n]
        return v

    return AffineSet(nearest(np.zeros(n), b), lambda v: nearest(v, 0.0))


class ReducedTRS:
    """Problem (6.8), known through products alone, which it counts."""

    def __init__(self, P: Matrix, q: FloatArray, radius: float, affine: AffineSet, ball: bool):
        self.P, self.radius, self.ball, self.project = P, radius, ball, affine.project
        self.q = self.project(self.project(q + P @ affine.origin))
        self.products = 0
        self._random = np.random.default_rng(0)

    def multiply(self, v: FloatArray) -> FloatArray:
        """Pv, not yet projected."""
        self.products += 1
        return np.array(self.P @ v, dtype=float)

    def random_vector(self) -> FloatArray:
        """A random vector of the null space."""
        return self.project(self.project(self._random.standard_normal(self.q.size)))
