"""Certificates of infeasibility (Theorem 3.2.1), found in the iterates and verified.

Each equation of a certificate is measured against the sizes of its own terms. So no scaling of
rows or variables can make a feasible problem pass: one that passes is infeasible, or becomes so
when its entries change by a relative `MAX_RESIDUAL`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.conic._admm import ADMMIterate
from dask_opt.conic._anderson import Anderson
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
    start, usually converges linearly.
    """

    def __init__(self, iterate: ADMMIterate, out_of_time: Callable[[], bool]) -> None:
        self._iterate, self._out_of_time = iterate, out_of_time
        self._last_x = iterate.x_tilde
        self._next_try = 0.0

    def find(self, iteration: int) -> Certificate | None:
        """A verified certificate from the present iterate, if it leads to one."""
        iterate = self._iterate
        dx, self._last_x = iterate.x_tilde - self._last_x, iterate.x_tilde
        if iteration < self._next_try:
            return None
        self._next_try = 1.4 * iteration
        for start, verify in self._starts(dx):
            if found := self._polish(start, verify, steps=50 + iteration // 4):
                return found
        return None

    def _starts(self, dx: FloatArray) -> Iterator[tuple[ADMMIterate, _Verify]]:
        iterate = self._iterate
        for y in (-iterate.residual(), iterate.s - iterate.v):
            if _nearly_primal_certificate(iterate, y):
                yield iterate.homogeneous(0 * dx, -y / norm(y)), _primal_certificate
                break
        for x in (dx, iterate.x_tilde):
            if _nearly_dual_certificate(iterate, x):
                x = x / norm(x * iterate.lengths)
                yield iterate.homogeneous(x, -(iterate.A @ x)), _dual_certificate
                break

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


def _nearly_primal_certificate(iterate: ADMMIterate, y: FloatArray) -> bool:
    """Whether the scaled y nearly proves primal infeasibility.

    It must show that any feasible x is far larger than the size of b suggests.
    """
    problem, unscaled = iterate.problem, y * iterate.scales
    bounds = _active_bounds(problem, y) * iterate.scales[: problem.cones.scalars]
    reach = norm(iterate.A.T @ y / iterate.lengths) * (norm(iterate.b) + norm(bounds))
    if not reach < -SCREENING_TOL * _support(problem, unscaled):
        return False
    return norm(problem.cones.project_recession(-y, iterate.scales)) < 0.1 * norm(y)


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


def _primal_certificate(iterate: ADMMIterate) -> Certificate | None:
    problem, cones = iterate.problem, iterate.problem.cones
    scaled = iterate.s - iterate.v
    # Project onto the dual cone again, so that rounding is relative to y and not to s.
    scaled += cones.project_recession(-scaled, iterate.scales)
    sizes = cones.node_sizes(scaled)
    for cut in NOISE_CUTOFFS:
        # Setting a node's rows to zero is a scaling, so y stays in any symmetric cone.
        y = scaled * cones.row_scales(iterate.node_scales * (sizes > cut * sizes.max()))
        if proves_primal_infeasible(problem, y):
            return Certificate(Status.PRIMAL_INFEASIBLE, y / -_support(problem, y))
    return None


def _dual_certificate(iterate: ADMMIterate) -> Certificate | None:
    sizes = np.abs(iterate.x_tilde) * iterate.lengths
    for cut in NOISE_CUTOFFS:
        x = iterate.x_tilde * (sizes > cut * sizes.max())
        if proves_dual_infeasible(iterate.problem, x):
            return Certificate(Status.DUAL_INFEASIBLE, x / -dot(iterate.problem.q, x))
    return None
