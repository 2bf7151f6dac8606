"""The iterates of Algorithm 3.1.

Rows are scaled so that ρ = 1. Then the point that gets projected, v = s − y, holds both s = Π(v)
and y = s − v, and an iteration is v ← v + α(b − Ax̃ − s).
"""

import copy
from typing import Self

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray
from dask_opt.conic import _kernels
from dask_opt.conic._linear_system import conjugate_gradients, factorize
from dask_opt.conic._optimality import PrimalDualPoint, dot
from dask_opt.conic._problem import ConicProblem

#: The over-relaxation α.
ALPHA = 1.6
#: σ as a share of each diagonal entry of the linear system, so the columns need no scaling.
SIGMA = 1e-7


class ADMMIterate:
    """The state (x, v). An iteration is `project`, `solve`, `relax`."""

    def __init__(self, problem: ConicProblem, node_scales: FloatArray, *, direct: bool) -> None:
        self.problem, self._direct = problem, direct
        A = problem.A
        # In a sparse SDP nearly all rows are empty, and the linear system leaves them out.
        rows = A.tocsr()
        self._used = np.flatnonzero(np.diff(rows.indptr))
        self._used_rows = rows[self._used]
        # Unsigned, so that the kernels need not test for indices that count from the end.
        self._pattern = A.indptr.astype(np.uint64), A.indices.astype(np.uint32)
        self.x, self.x_tilde = np.zeros(A.shape[1]), np.zeros(A.shape[1])
        self.v, self.s = np.zeros(A.shape[0]), np.zeros(A.shape[0])
        self._set_scales(node_scales)

    def _set_scales(self, node_scales: FloatArray) -> None:
        problem, cones = self.problem, self.problem.cones
        self.node_scales, self.scales = node_scales, cones.row_scales(node_scales)
        self.A = problem.A.copy()
        self.A.data *= self.scales[self.A.indices]
        self.b = problem.b * self.scales
        head = self.scales[: cones.scalars]
        self.bounds = cones.lower * head, cones.upper * head
        self._constant = self.A.T @ self.b - problem.q
        rows = self._used_rows.copy()
        rows.data *= np.repeat(self.scales[self._used], np.diff(rows.indptr))
        squares = np.bincount(rows.indices, rows.data**2, len(self.x))
        diagonal = problem.P.diagonal() + squares
        diagonal[diagonal <= 0] = 1
        #: The length of each column, which turns a change in x into one in s.
        self.lengths = np.sqrt(diagonal)
        self._sigma = SIGMA * diagonal
        H = problem.P + sp.diags_array(self._sigma, format="csc")
        self._solve = (factorize if self._direct else conjugate_gradients)(H, rows)

    def start_from(self, point: PrimalDualPoint) -> None:
        """Go on from an unscaled point."""
        self.x, self.x_tilde = point.x.copy(), point.x.copy()
        self.s[:] = point.s * self.scales
        self.v[:] = self.s - point.y / self.scales

    def rescale(self, node_scales: FloatArray) -> None:
        """Change the scales, and keep the unscaled s and y as they are."""
        point = self.point()
        self.problem.cones.rescale(node_scales / self.node_scales)
        self._set_scales(node_scales)
        self.start_from(point)

    def homogeneous(self, x: FloatArray, v: FloatArray) -> Self:
        """Iterates from (x, v) for b = 0 and q = 0, which share this factorisation."""
        other = copy.copy(self)
        other.x, other.x_tilde, other.v, other.s = x, x.copy(), v, np.empty_like(v)
        other.b, other._constant = np.zeros(len(v)), np.zeros(len(x))
        other.bounds = self.problem.cones.recession_bounds()
        return other

    def shift(self, dx: FloatArray) -> None:
        """Move x by `dx`, and s with it, which must stay in the cones."""
        ds = self.A @ dx
        self.x += dx
        self.s -= ds
        self.v -= ds

    def project(self, tol: float) -> None:
        """s ← Π(v), to `tol`."""
        self.problem.cones.project(self.v, self.s, self.bounds, tol, self.scales)

    def solve(self, tol: float) -> None:
        """x̃ ← the minimiser of the augmented Lagrangian at the present s and y, to `tol`."""
        right = self._constant + self._sigma * self.x
        _kernels.subtract_reflection(*self._pattern, self.A.data, self.s, self.v, right)
        self.x_tilde = self._solve(right, self.x_tilde, tol)

    def relax(self) -> float:
        """Move x and v, overwriting s as scratch space. Returns the norm of `residual`."""
        self.x += ALPHA * (self.x_tilde - self.x)
        _kernels.add_product(*self._pattern, self.A.data, self.x_tilde, self.s)
        return float(_kernels.relax(self.v, ALPHA, self.b, self.s))

    def residual(self) -> FloatArray:
        """The fixed-point residual b − Ax̃ − s, between `solve` and `relax`."""
        return self.b - self.A @ self.x_tilde - self.s

    def split_residual(self) -> tuple[float, float]:
        """The norms of the residual's part that no x can remove, and of the rest.

        The first is the primal infeasibility of s, and the second the dual infeasibility of y.
        """
        residual = self.residual()
        gradient = self.A.T @ residual
        dual = max(dot(gradient, self._solve(gradient, np.zeros_like(gradient), np.inf)), 0.0)
        return max(dot(residual, residual) - dual, 0.0) ** 0.5, dual**0.5

    def point(self) -> PrimalDualPoint:
        """The unscaled point, between `solve` and `relax`."""
        y = self.s - self.v
        y *= self.scales
        return PrimalDualPoint(self.x_tilde.copy(), self.s / self.scales, y)
