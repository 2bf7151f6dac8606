"""Second-order information on one face: subproblem (SP), curvature and Newton steps."""

import numpy as np

from dask_opt import FloatArray
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._problem import NormQP
from dask_opt.quadratic._secular_equation import solve_diagonal
from dask_opt.quadratic._working_set import WorkingSet


class Face:
    """The null space of the working set, in the eigenbasis of the reduced Hessian."""

    def __init__(self, problem: NormQP, working: WorkingSet):
        Z = working.Z
        self.version = working.version
        self.values, vectors = np.linalg.eigh(Z.T @ (problem.P @ Z))
        self.basis = Z @ vectors
        #: Curvature below this may be rounding error.
        self.noise = 1e-14 * float(problem.magnitudes.sum(axis=1).max())

    def minimisers(self, x: FloatArray, gradient: FloatArray) -> list[FloatArray]:
        """The minimisers of (SP) on the sphere through x, the global one first."""
        y = x @ self.basis
        found = solve_diagonal(self.values, gradient @ self.basis - self.values * y, norm(y))
        points = [point.x for point in (found.best, found.local) if point]
        if found.hard_case:
            points.append(np.concatenate([-points[0][:1], points[0][1:]]))
        return [x + self.basis @ (point - y) for point in points]

    def descent(self, residual: FloatArray, mu: float, x: FloatArray | None) -> FloatArray:
        """Newton's direction with every curvature made positive; tangent to x if that is given."""
        curvatures = np.maximum(np.abs(self.values + mu), self.noise or 1.0)
        step = -(residual @ self.basis) / curvatures
        if x is not None:
            y = x @ self.basis
            step -= y / curvatures * (y @ step) / (y @ (y / curvatures))
        return self.basis @ step

    def newton(
        self, residual: FloatArray, mu: float, x: FloatArray, growth: float | None
    ) -> FloatArray:
        """Newton's step on the optimality conditions; it changes ½‖x‖² by `growth` if given."""
        curvatures, r = self.values + mu, residual @ self.basis
        flat = np.abs(curvatures) <= 0.1 * self.noise
        inverse = np.where(flat, 0.0, 1 / np.where(flat, 1.0, curvatures))
        if growth is None:
            return self.basis @ (-inverse * r)
        y = x @ self.basis
        if norm(y[flat]) > 1e-6 * norm(y):
            # The hard case: μ stays, and a flat direction sets the length at no cost.
            step = -inverse * r
            step[flat] = y[flat] * (growth - y @ step) / (y[flat] @ y[flat])
            return self.basis @ step
        weight = y @ (inverse * y)
        change = -(growth + y @ (inverse * r)) / weight if weight else 0.0
        return self.basis @ (-inverse * (r + change * y))

    def negative_curvature(self, mu: float, x: FloatArray | None) -> FloatArray | None:
        """A unit direction in which P + μI curves down, tangent to x if that is given; or None."""
        curvatures = self.values + mu
        threshold = -100 * (self.noise + 1e-14 * abs(mu))
        if curvatures.min(initial=0.0) >= threshold:
            return None
        if x is None:
            return self.basis[:, 0]
        y = x @ self.basis
        tangent = np.eye(y.size) - np.outer(y, y) / (y @ y or 1.0)
        values, vectors = np.linalg.eigh((tangent * curvatures) @ tangent)
        return self.basis @ vectors[:, 0] if values[0] < threshold else None
