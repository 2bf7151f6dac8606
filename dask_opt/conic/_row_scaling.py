"""How ADMM scales the rows, at the start and during a solve.

There is one scale for each node of the cones, as `_cone_product` defines them. Multiplying a row by
c acts like multiplying its ρ by c², so there is no separate ρ.
"""

import numpy as np

from dask_opt import FloatArray
from dask_opt.conic._admm import ADMMIterate
from dask_opt.conic._optimality import OptimalityErrors, PrimalDualPoint, dot, norm
from dask_opt.conic._problem import ConicProblem

RUIZ_PASSES = 10
#: Equalities are always active, so their rows are scaled up by this, and their ρ by its square.
EQUALITY_SCALE = 30.0
#: The first ρ, and the ρ aimed at, as multiples of the one that balances s and y.
FIRST_RHO_BIAS = 5.0
RHO_BIAS = 2.0
#: Scales change at intervals that grow by this factor, and then never again, so that the
#: convergence theorem for a fixed metric applies.
INTERVAL_GROWTH = 1.5
LONGEST_INTERVAL = 1000
LAST_CHANGE = 100_000
#: How far a scale may move from where it began.
MAX_SCALE_CHANGE = 1e5
#: A node's scale follows this power of its ratio of y to s, where each is first divided by its mean
#: and raised by the floor.
NODE_POWER = 0.25
NODE_FLOOR = 0.1
#: How often a variable that costs nothing may be doubled.
MAX_DOUBLINGS = 20


def equilibrate(problem: ConicProblem) -> FloatArray:
    """Node scales from Ruiz's iteration, times a first ρ from the sizes of b and q."""
    A, cones = problem.A, problem.cones
    left, right = cones.left[A.indices], cones.right[A.indices]
    columns = np.repeat(np.arange(A.shape[1]), np.diff(A.indptr))
    nodes, variables = np.ones(len(cones.node_rows)), np.ones(A.shape[1])
    for _ in range(RUIZ_PASSES):
        sizes = np.abs(A.data) * np.sqrt(nodes[left] * nodes[right]) * variables[columns]
        node_size, variable_size = np.zeros(len(nodes)), np.zeros(len(variables))
        np.maximum.at(variable_size, columns, sizes)
        np.maximum.at(node_size, left, sizes)
        np.maximum.at(node_size, right, sizes)
        node_size[node_size == 0] = variable_size[variable_size == 0] = 1
        nodes /= np.sqrt(node_size)
        variables /= np.sqrt(variable_size)
        if np.abs(np.log(np.concatenate([node_size, variable_size]))).max() < 0.1:
            break
    nodes *= np.sqrt(_first_rho(problem, nodes))
    nodes[: cones.scalars][cones.lower == cones.upper] *= EQUALITY_SCALE
    return nodes


def _first_rho(problem: ConicProblem, nodes: FloatArray) -> float:
    cones = problem.cones
    scales = cones.row_scales(nodes)
    squares = problem.A.power(2).T @ scales**2
    used = squares > 0
    bounds = np.concatenate([side * scales[: cones.scalars] for side in (cones.lower, cones.upper)])
    s_size = np.hypot(norm(problem.b * scales), norm(bounds[np.isfinite(bounds)]))
    y_size = norm(problem.q[used] / np.sqrt(squares[used]))
    if y_size > 0 and s_size > 0:
        return float(FIRST_RHO_BIAS * y_size / s_size)
    curvature = problem.P.diagonal()[used] / squares[used]
    return float(curvature.mean()) if curvature.any() else 1.0


class AdaptiveScaling:
    """Changes to the scales, and long steps in variables that cost nothing, during a solve."""

    def __init__(self, iterate: ADMMIterate, *, warm: bool) -> None:
        self._iterate = iterate
        self._first_scales = iterate.node_scales
        self._next_change = 60.0 if warm else 10.0
        #: How far doubling has moved each variable, how often, and whether it may with each sign.
        self._doubled_by = np.zeros(len(iterate.x))
        self._doublings = np.zeros(len(iterate.x), dtype=np.int64)
        self._is_free: dict[tuple[int, float], bool] = {}

    def update(self, iteration: int, point: PrimalDualPoint, errors: OptimalityErrors) -> bool:
        """Adapt to this point of the iterates. Returns whether they were changed."""
        changed = False
        if self._next_change <= iteration <= LAST_CHANGE:
            self._next_change = min(INTERVAL_GROWTH * iteration, iteration + LONGEST_INTERVAL)
            changed = self._rebalance()
        if iteration >= 20 and errors.dual > max(errors.primal, errors.gap):
            changed |= self._double_costless_variable(errors.worst_variable, point)
        return changed

    def _slack(self) -> FloatArray:
        """s without what doubling added, and with each scalar row as its distance from a bound."""
        iterate = self._iterate
        slack = iterate.s + iterate.A @ self._doubled_by
        lower, upper = iterate.bounds
        head = slack[: len(lower)]
        distance = np.minimum(head - lower, upper - head)
        head[:] = np.where(np.isfinite(distance), distance, 0.0)
        return slack

    def _rebalance(self) -> bool:
        """Move ρ towards equal relative residuals, and each node towards s and y of equal size."""
        iterate, cones = self._iterate, self._iterate.problem.cones
        s, y = self._slack(), iterate.s - iterate.v
        primal, dual = iterate.split_residual()
        up, down = RHO_BIAS * primal * norm(y), dual * norm(s)
        ratio = 1.0 if up == down else 100.0 if up > 100 * down else max(up / down, 0.01)
        factors = np.full(len(cones.node_rows), ratio**0.25)
        inequality = np.ones(len(factors), dtype=bool)
        inequality[: cones.scalars] = cones.lower < cones.upper
        s, y = (cones.node_sizes(vector)[inequality] for vector in (s, y))
        if s.any() and y.any():
            # Complementarity makes one of the two zero, so each has a floor.
            balance = (y / y.mean() + NODE_FLOOR) / (s / s.mean() + NODE_FLOOR)
            factors[inequality] *= balance**NODE_POWER
        first = self._first_scales
        scales = np.clip(
            iterate.node_scales * factors, first / MAX_SCALE_CHANGE, first * MAX_SCALE_CHANGE
        )
        if not np.abs(np.log(scales / iterate.node_scales)).max(initial=0) > 0.1:
            return False
        iterate.rescale(scales)
        return True

    def _double_costless_variable(self, j: int, point: PrimalDualPoint) -> bool:
        """Double a variable that costs nothing and only loosens the constraints.

        Such a variable leaves the dual with no interior point, and ADMM would send it to infinity
        at a crawl. A constraint like eᵀYe = 0 makes one.
        """
        iterate, problem = self._iterate, self._iterate.problem
        if problem.q[j] != 0 or problem.P[j, j] != 0 or self._doublings[j] >= MAX_DOUBLINGS:
            return False
        direction = np.zeros(len(problem.q))
        direction[j] = 1.0
        column = problem.A @ direction
        sign = -float(np.sign(dot(column, point.y)))
        if (j, sign) not in self._is_free:
            self._is_free[j, sign] = sign != 0 and self._is_recession(-sign * column)
        if not self._is_free[j, sign]:
            return False
        direction[j] = sign * max(
            abs(self._doubled_by[j]), norm(self._slack()) / iterate.lengths[j]
        )
        self._doubled_by += direction
        self._doublings[j] += 1
        iterate.shift(direction)
        return True

    def _is_recession(self, ds: FloatArray) -> bool:
        cones = self._iterate.problem.cones
        diagonal = cones.node_sizes(ds)
        rows = np.flatnonzero(ds)
        # The cheap test first: a PSD matrix is zero in any row whose diagonal entry is zero.
        if not (diagonal[cones.left[rows]] * diagonal[cones.right[rows]]).all():
            return False
        return norm(cones.project_recession(ds) - ds) <= 1e-12 * norm(ds)
