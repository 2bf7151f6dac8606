"""Certificates of infeasibility (Theorem 3.2.1), found in the iterates and verified.

Each equation of a certificate is measured against the sizes of its own terms. So no scaling of
rows or variables can make a feasible problem pass: one that passes is infeasible, or becomes so
when its entries change by a relative `RESIDUAL`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dask_opt._status import Status
from dask_opt._typing import FloatArray
from dask_opt.conic._admm import Iterate
from dask_opt.conic._problem import Problem
from dask_opt.conic._verify import dot

#: The relative error allowed in the equations, by itself and as a share of the strict inequality.
RESIDUAL = 1e-8
RESIDUAL_TO_MARGIN = 1e-6
#: Only a direction that is this near in the scaled problem is worth an eigendecomposition.
SCREEN = 1e-4
#: Entries that should be zero are noise in the iterates. Each of these cuts is tried on them.
CUTS = (1e-10, 1e-5)


@dataclass(frozen=True)
class Certificate:
    """A verified direction: y for `primal_infeasible`, x for `dual_infeasible`."""

    status: Status
    direction: FloatArray


def _passes(residual: float, margin: float) -> bool:
    return residual <= RESIDUAL and max(residual, 1e-16) <= RESIDUAL_TO_MARGIN * margin


def _largest_share(parts: FloatArray, wholes: FloatArray) -> float:
    return float(np.max(np.abs(parts) / np.where(wholes > 0, wholes, 1.0), initial=0))


def _active_bounds(problem: Problem, y: FloatArray) -> FloatArray:
    """The bound that each scalar row's multiplier presses on; 0 for an infinite one."""
    cones = problem.cones
    bounds = np.where(y[: cones.scalars] > 0, cones.lower, cones.upper)
    return np.where(np.isfinite(bounds), bounds, 0.0)


def _support(problem: Problem, y: FloatArray) -> float:
    """The largest yᵀ(b − s) over the cones, for y in the dual of their recession cone."""
    return dot(problem.b, y) - dot(_active_bounds(problem, y), y[: problem.cones.scalars])


def proves_primal_infeasible(problem: Problem, y: FloatArray) -> bool:
    """Whether y, which must lie in the dual cone, has Aᵀy = 0 and a negative support (3.2)."""
    cones = problem.cones
    sizes = cones.row_scales(np.abs(y[cones.node_rows]))
    terms = dot(np.abs(problem.b), sizes)
    terms += dot(np.abs(_active_bounds(problem, y)), sizes[: cones.scalars])
    residual = _largest_share(problem.A.T @ y, abs(problem.A).T @ sizes)
    return terms > 0 and _passes(residual, -_support(problem, y) / terms)


def proves_dual_infeasible(problem: Problem, x: FloatArray) -> bool:
    """Whether Px = 0, qᵀx < 0 and −Ax is a direction of recession of the cones (3.3)."""
    cones, slope = problem.cones, dot(problem.q, x)
    if not slope < 0:
        return False
    terms = abs(problem.A) @ np.abs(x)
    sizes = np.maximum(terms[cones.node_rows], 1e-8 * cones.group_norms(terms)[cones.node_group])
    ds = -(problem.A @ x) / cones.row_scales(np.where(sizes > 0, sizes, 1.0))
    outside = float(np.abs(ds - cones.project_recession(ds)).max(initial=0))
    curvature = _largest_share(problem.P @ x, abs(problem.P) @ np.abs(x))
    return _passes(max(outside, curvature), -slope / dot(np.abs(problem.q), np.abs(x)))


class CertificateSearch:
    """Tries the differences of the iterates, and the iterates themselves, which grow along them."""

    def __init__(self, iterate: Iterate) -> None:
        self._iterate = iterate
        self._last_x = iterate.x_tilde
        self._next_try = 0.0
        #: Whether the last try came near, so that inexact projections would now be in the way.
        self.promising = False

    def look(self, iteration: int) -> Certificate | None:
        """A verified certificate from the present iterate, if it holds one."""
        dx, self._last_x = self._iterate.x_tilde - self._last_x, self._iterate.x_tilde
        if iteration < self._next_try:
            return None
        self._next_try, self.promising = 1.15 * iteration, False
        problem = self._iterate.problem
        for y in self._primal_candidates():
            if proves_primal_infeasible(problem, y):
                return Certificate(Status.PRIMAL_INFEASIBLE, y / -_support(problem, y))
        for x in self._dual_candidates(dx):
            if proves_dual_infeasible(problem, x):
                return Certificate(Status.DUAL_INFEASIBLE, x / -dot(problem.q, x))
        return None

    def _primal_candidates(self) -> Iterator[FloatArray]:
        iterate, problem = self._iterate, self._iterate.problem
        cones = problem.cones
        for y in (-iterate.residual(), iterate.s - iterate.v):
            error = np.abs(iterate.A.T @ y / iterate.lengths).max()
            if not (
                error < SCREEN * dot(y, y) ** 0.5 and _support(problem, y * iterate.scales) < 0
            ):
                continue
            self.promising = True
            # Onto the dual cone, by Moreau's decomposition.
            y += cones.project_recession(-y)
            sizes = np.abs(y[cones.node_rows])
            for cut in CUTS:
                # Setting a node's rows to zero is a scaling, so y stays in the cone.
                yield y * cones.row_scales(iterate.node_scales * (sizes > cut * sizes.max()))

    def _dual_candidates(self, dx: FloatArray) -> Iterator[FloatArray]:
        iterate, problem = self._iterate, self._iterate.problem
        for x in (dx, iterate.x_tilde):
            sizes = np.abs(x) * iterate.lengths
            if dot(problem.q, x) < 0 and self._recedes(x, SCREEN * sizes.max()):
                self.promising = True
                for cut in CUTS:
                    yield x * (sizes > cut * sizes.max())

    def _recedes(self, x: FloatArray, tol: float) -> bool:
        iterate, cones = self._iterate, self._iterate.problem.cones
        if np.abs(iterate.problem.P @ x / iterate.lengths).max() > tol:
            return False
        ds = -(iterate.A @ x)
        if ds[cones.node_rows[cones.scalars :]].min(initial=0) < -tol:
            return False
        return bool(np.abs(ds - cones.project_recession(ds)).max(initial=0) <= tol)
