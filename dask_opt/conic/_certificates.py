"""Certificates of infeasibility (Theorem 3.2.1), found in the iterates and verified.

Each equation of a certificate is measured against the sizes of its own terms. So no scaling of
rows or variables can make a feasible problem pass: one that passes is infeasible, or becomes so
when its entries change by a relative `MAX_RESIDUAL`.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.conic._admm import ADMMIterate
from dask_opt.conic._anderson import Anderson
from dask_opt.conic._certificate_newton import directions, multipliers, step_costs
from dask_opt.conic._optimality import dot, norm
from dask_opt.conic._problem import ConicProblem

#: The relative error allowed in the equations, by itself and as a share of the strict inequality.
MAX_RESIDUAL = 1e-8
RESIDUAL_TO_MARGIN = 1e-6
#: Polishing costs eigendecompositions, so a direction must first pass this rough tolerance.
SCREENING_TOL = 1e-2
#: The iterates hold noise where a certificate has zeros. Entries below each of these shares of
#: the largest are set to zero in turn.
NOISE_CUTOFFS = (1e-10, 1e-5)
#: Newton's method is also tried on a multiplier that fails the screening, if it has twice in a row
#: come closer by this factor. That of a feasible problem settles.
APPROACH = 1.15
#: What successive tries of Newton's method trim from the multiplier.
TRIMS = (0.1, 0.3, 0.0)


@dataclass(frozen=True)
class Certificate:
    """A verified direction: y for `primal_infeasible`, x for `dual_infeasible`."""

    status: Status
    direction: FloatArray


_Verify = Callable[[ADMMIterate], Certificate | None]


def _passes(residual: float, margin: float) -> bool:
    return residual <= MAX_RESIDUAL and max(residual, 1e-16) <= RESIDUAL_TO_MARGIN * margin


def _largest_share(parts: FloatArray, wholes: FloatArray) -> float:
    return float(np.max(np.abs(parts) / np.where(wholes > 0, wholes, 1.0), initial=0))


def _active_bounds(problem: ConicProblem, y: FloatArray) -> FloatArray:
    """For each scalar row, the lower bound if y > 0 and else the upper; 0 if it is infinite."""
    cones = problem.cones
    bounds = np.where(y[: cones.scalars] > 0, cones.lower, cones.upper)
    return np.where(np.isfinite(bounds), bounds, 0.0)


def _support(problem: ConicProblem, y: FloatArray) -> float:
    """The largest yᵀ(b − s) over the cones, for y in the dual of their recession cone."""
    return dot(problem.b, y) - dot(_active_bounds(problem, y), y[: problem.cones.scalars])


def proves_primal_infeasible(problem: ConicProblem, y: FloatArray) -> bool:
    """Whether y, which must lie in the dual cone, has Aᵀy = 0 and a negative support (3.2)."""
    cones = problem.cones
    if not cones.nonsymmetric.in_dual(y[cones.nonsymmetric_rows], MAX_RESIDUAL):
        return False
    sizes = cones.row_scales(cones.node_sizes(y))
    terms = dot(np.abs(problem.b), sizes)
    terms += dot(np.abs(_active_bounds(problem, y)), sizes[: cones.scalars])
    residual = _largest_share(problem.A.T @ y, abs(problem.A).T @ sizes)
    return terms > 0 and _passes(residual, -_support(problem, y) / terms)


def proves_dual_infeasible(problem: ConicProblem, x: FloatArray) -> bool:
    """Whether Px = 0, qᵀx < 0 and −Ax is a direction of recession of the cones (3.3)."""
    cones, slope = problem.cones, dot(problem.q, x)
    if not slope < 0:
        return False
    terms = abs(problem.A) @ np.abs(x)
    sizes = np.maximum(cones.node_sizes(terms), 1e-8 * cones.group_norms(terms)[cones.node_group])
    scales = 1 / cones.row_scales(np.where(sizes > 0, sizes, 1.0))
    ds = -(problem.A @ x) * scales
    outside = float(np.abs(ds - cones.project_recession(ds, scales)).max(initial=0))
    curvature = _largest_share(problem.P @ x, abs(problem.P) @ np.abs(x))
    return _passes(max(outside, curvature), -slope / dot(np.abs(problem.q), np.abs(x)))


class CertificateSearch:
    """Watches the differences of the iterates, and polishes one that is nearly a certificate.

    On curved cones the differences converge only like a power of the iteration count. But a
    certificate solves the problem with b = 0 and q = 0, and ADMM on that problem, from so near a
    start, usually converges linearly. Where it does not, Newton's method takes over.
    """

    def __init__(self, iterate: ADMMIterate, out_of_time: Callable[[], bool]) -> None:
        self._iterate, self._out_of_time = iterate, out_of_time
        self._last_x = iterate.x_tilde
        self._next_try = 0.0
        self._distances = 0.0, 0.0
        self._trims = itertools.cycle(TRIMS)
        self._primal_cost, self._dual_cost = step_costs(iterate)
        self._newton_work = 0.0

    def find(self, iteration: int) -> Certificate | None:
        """A verified certificate from the present iterate, if it leads to one."""
        iterate = self._iterate
        dx, self._last_x = iterate.x_tilde - self._last_x, iterate.x_tilde
        if iteration < self._next_try:
            return None
        self._next_try = 1.4 * iteration
        steps = 50 + iteration // 4
        return self._find_primal(iteration, steps) or self._find_dual(dx, iteration, steps)

    def _find_primal(self, iteration: int, steps: int) -> Certificate | None:
        iterate = self._iterate
        multiplier = iterate.s - iterate.v
        for y in (-iterate.residual(), multiplier):
            if _nearly_primal_certificate(iterate, y):
                start = iterate.homogeneous(np.zeros(len(iterate.x)), -y / norm(y))
                if found := self._polish(
                    start, lambda at: _primal_certificate(at, at.s - at.v), steps=steps
                ):
                    return found
                break
        if self._primal_cost == np.inf:
            return None
        before, last, now = *self._distances, _primal_distance(iterate, multiplier)
        self._distances = last, now
        if not (now < SCREENING_TOL or APPROACH**2 * now < APPROACH * last < before < 1):
            return None
        points = partial(multipliers, iterate, multiplier)
        return self._newton(points, _primal_certificate, iteration, self._primal_cost)

    def _find_dual(self, dx: FloatArray, iteration: int, steps: int) -> Certificate | None:
        iterate = self._iterate
        for x in (dx, iterate.x_tilde):
            if _nearly_dual_certificate(iterate, x):
                x = x / norm(x * iterate.lengths)
                start, points = (
                    iterate.homogeneous(x, -(iterate.A @ x)),
                    partial(directions, iterate, x.copy()),
                )
                found = self._polish(
                    start, lambda at: _dual_certificate(at, at.x_tilde), steps=steps
                )
                return found or self._newton(points, _dual_certificate, iteration, self._dual_cost)
        return None

    def _newton(
        self,
        points: Callable[[float], Iterator[FloatArray]],
        verify: Callable[[ADMMIterate, FloatArray], Certificate | None],
        iteration: int,
        step_cost: float,
    ) -> Certificate | None:
        # The steps wait for iterations that cost as much, so that they cannot swamp a solve.
        if iteration < self._newton_work + 2 * step_cost:
            return None
        for point in points(next(self._trims)):
            self._newton_work += step_cost
            if (found := verify(self._iterate, point)) or self._out_of_time():
                return found
        return None

    def _polish(self, iterate: ADMMIterate, verify: _Verify, *, steps: int) -> Certificate | None:
        anderson = Anderson(iterate.v)
        residual = checked = np.inf
        for step in range(steps):
            iterate.project(0.0)
            iterate.solve(0.0)
            if step % 10 == 0:
                if found := verify(iterate):
                    return found
                if residual > 0.9 * checked:
                    break
                checked = residual
            if self._out_of_time():
                break
            residual = iterate.relax()
            anderson.advance(iterate.v)
        return None


def _primal_distance(iterate: ADMMIterate, y: FloatArray) -> float:
    """The size of x that b suggests, over the least size that the scaled y allows a feasible x."""
    problem = iterate.problem
    bounds = _active_bounds(problem, y) * iterate.scales[: problem.cones.scalars]
    reach = norm(iterate.A.T @ y / iterate.lengths) * (norm(iterate.b) + norm(bounds))
    margin = -_support(problem, y * iterate.scales)
    return reach / margin if margin > 0 else np.inf


def _nearly_primal_certificate(iterate: ADMMIterate, y: FloatArray) -> bool:
    """Whether the scaled y nearly proves primal infeasibility."""
    if not _primal_distance(iterate, y) < SCREENING_TOL:
        return False
    return norm(iterate.problem.cones.project_recession(-y, iterate.scales)) < 0.1 * norm(y)


def _nearly_dual_certificate(iterate: ADMMIterate, x: FloatArray) -> bool:
    """Whether x nearly proves dual infeasibility.

    It must show that any dual feasible y is far larger than the size of q suggests.
    """
    problem, cones = iterate.problem, iterate.problem.cones
    slope = dot(problem.q, x)
    if not slope < 0:
        return False
    tol = -SCREENING_TOL * slope / norm(problem.q / iterate.lengths)
    ds = -(iterate.A @ x)
    diagonal = np.minimum(ds[cones.node_rows], 0)
    diagonal[: cones.scalars] = diagonal[cones.nonsymmetric_nodes] = 0
    if max(norm(problem.P @ x / iterate.lengths), norm(diagonal)) > tol:
        return False
    return norm(ds - cones.project_recession(ds, iterate.scales)) <= tol


def _cutoffs(problem: ConicProblem) -> tuple[float, ...]:
    # In a power cone with α = 1/4, noise of 1e-8 in one row allows 1e-2 in another.
    return (*NOISE_CUTOFFS, 0.1) if problem.cones.nonsymmetric else NOISE_CUTOFFS


def _primal_certificate(iterate: ADMMIterate, y: FloatArray) -> Certificate | None:
    """The certificate that the scaled y gives without its noise."""
    problem, cones = iterate.problem, iterate.problem.cones
    # Project onto the dual cone again, so that rounding is relative to y and not to s.
    scaled = y + cones.project_recession(-y, iterate.scales)
    return primal_certificate(problem, scaled * iterate.scales, iterate.node_scales)


def _dual_certificate(iterate: ADMMIterate, direction: FloatArray) -> Certificate | None:
    return dual_certificate(iterate.problem, direction, np.abs(direction) * iterate.lengths)


def primal_certificate(
    problem: ConicProblem, y: FloatArray, node_scales: FloatArray
) -> Certificate | None:
    """The certificate that a y in the dual cones gives without its noise at these scales."""
    cones = problem.cones
    sizes = cones.node_sizes(y / cones.row_scales(node_scales))
    for cut in _cutoffs(problem):
        # Setting a node's rows to zero is a scaling, so y stays in any symmetric cone.
        clean = y * cones.row_scales(1.0 * (sizes > cut * sizes.max()))
        if proves_primal_infeasible(problem, clean):
            return Certificate(Status.PRIMAL_INFEASIBLE, clean / -_support(problem, clean))
    return None


def dual_certificate(
    problem: ConicProblem, direction: FloatArray, sizes: FloatArray
) -> Certificate | None:
    """The certificate that a direction gives without those entries whose `sizes` are noise."""
    for cut in _cutoffs(problem):
        x = direction * (sizes > cut * sizes.max())
        if proves_dual_infeasible(problem, x):
            return Certificate(Status.DUAL_INFEASIBLE, x / -dot(problem.q, x))
    return None
