"""The nearest matrix with given sums, by a semismooth Newton method on the dual.

The optimum is X = max(0, C + (uᵢ + uⱼ)/W²) on the pattern of C, where u minimises the convex

    φ(u) = ¼ Σ W²X² − rᵀu,        ∇φ = X1 − r.

Its generalised Hessian is diag(S1) + S, where S is 1/W² on the positive entries of X. That is
singular on every bipartite component, so it gets a shift, which shrinks with the residual.

When the entries are far larger than r, X is nearly a matching and φ is nearly piecewise linear.
The method then follows the solutions for θr, from the θ that C itself suggests down to 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.scaling import _block_tasks, _linear
from dask_opt.scaling._control import MethodResult, SolveControl
from dask_opt.scaling._feasibility import FeasibilityTest
from dask_opt.scaling._linear import dot
from dask_opt.scaling._problem import ScalingProblem, reciprocal

EPSILON = float(np.finfo(float).eps)
#: θ falls by this factor whenever the residual for θr is below `STAGE_TOLERANCE`.
STAGE_FACTOR = 8.0
STAGE_TOLERANCE = 0.3
#: After this many CG steps, a factorisation is considered.
CG_STEPS = 150


@dataclass
class NewtonState:
    """All that the next step depends on, so a checkpoint of it resumes to the same bits.

    Checkpoints store the fields by name, so renaming one changes their format.
    """

    u: FloatArray
    #: The leading digits of the multipliers, once `u` alone is too coarse; else empty.
    base: FloatArray
    #: θ: the method aims for θ times the targets.
    inflation: float
    #: The Hessian's shift, relative to the residual.
    damping: float = 0.1
    iteration: int = 0
    #: Steps since the residual last halved, and its value then.
    idle: int = 0
    milestone: float = np.inf
    #: Set once steps are cut short or slow, which calls for more accurate directions.
    rough: bool = False
    #: Set while CG is too slow, and the Hessian is factorised instead.
    factorising: bool = False


class DualPoint(NamedTuple):
    """What one pass over X(u) gives. `multipliers` is u, or `base` and u stacked."""

    multipliers: FloatArray
    sums: FloatArray
    #: The Hessian's diagonal, and ¼ Σ W²X².
    degrees: FloatArray
    energy: float
    #: The largest and the smallest sum, relative to its target.
    high: float
    low: float

    def residual(self, inflation: float = 1.0) -> float:
        return max(self.high / inflation - 1, 1 - self.low / inflation)


def solve_newton(
    problem: ScalingProblem, control: SolveControl, test: FeasibilityTest
) -> MethodResult:
    """Multipliers whose X has the target sums, for a feasible problem."""
    dual = _DualObjective(problem, control, test)
    saved = control.resume
    state = NewtonState(iteration=saved.iteration, **saved.variables) if saved else dual.start()
    point = dual.evaluate(state, state.u)
    while True:
        control.save_state(**vars(state))
        residual = point.residual()
        status = control.stop_status(state.iteration, residual)
        if status is None and state.idle > 10 and state.milestone < 1e3 * EPSILON:
            status = Status.STALLED
        if status is not None:
            return MethodResult(status, point.multipliers, state.iteration)
        if state.inflation > 1 and point.residual(state.inflation) < STAGE_TOLERANCE:
            state.inflation = max(1.0, state.inflation / STAGE_FACTOR)
            state.milestone = np.inf
        if not state.base.size and dual.needs_more_precision(state, point):
            state.base, state.u = state.u, np.zeros(state.u.size)
            point = dual.evaluate(state, state.u)
        following = dual.step(state, point)
        if following is None:
            return MethodResult(Status.STALLED, point.multipliers, state.iteration)
        point = following


class _DualObjective:
    """φ and the steps on it."""

    def __init__(
        self, problem: ScalingProblem, control: SolveControl, test: FeasibilityTest
    ) -> None:
        self.operator, self.view, self.control = problem.operator, problem.view, control
        self.problem, self.test = problem, test
        self.targets, self.scale = problem.targets, reciprocal(problem.targets)
        #: The sum of |C| over that of the targets.
        self.mass = problem.stats.total / problem.split_nodes(problem.targets)[0].sum()
        # A multiplier of -∞ empties a row whose target is 0.
        self.mask = None if self.targets.all() else np.where(self.targets > 0, 0.0, -np.inf)
        self.live = slice(None) if self.mask is None else np.flatnonzero(self.targets)
        #: What one positive entry adds to a node's curvature.
        self.unit: FloatArray | float = 1.0
        if problem.weighted:
            ones = np.ones(self.view.nodes)
            counts = self.operator.total(_block_tasks.multiply_pattern, self.view, ones)
            total = self.operator.total(_block_tasks.multiply_inv_w2, self.view, ones)
            self.unit = np.where(counts > 0, total * reciprocal(counts), 1.0)

    def start(self) -> NewtonState:
        """Multipliers that correct half of each row's error; its columns correct the rest."""
        inflation = self.mass if self.mass > STAGE_FACTOR else 1.0
        state = NewtonState(np.zeros(self.view.nodes), np.empty(0), inflation, rough=inflation > 1)
        if self.problem.weighted or not self.view.symmetric or self.problem.stats.smallest < 0:
            _, sums, degrees, *_ = self.evaluate(state, state.u)
        else:
            sums, degrees = self.problem.stats.sums, self.problem.stats.counts.astype(float)
        state.u = (inflation * self.targets - sums) / np.maximum(degrees, self.unit) / 2
        return state

    def evaluate(self, state: NewtonState, u: FloatArray) -> DualPoint:
        u = u if self.mask is None else u + self.mask
        u = np.stack([state.base, u]) if state.base.size else u
        out = self.operator.total(_block_tasks.evaluate, self.view, u)
        sums, degrees = out[0:-1:2].copy(), out[1:-1:2].copy()
        ratios = (sums * self.scale)[self.live]
        return DualPoint(u, sums, degrees, float(out[-1]), float(ratios.max()), float(ratios.min()))

    def needs_more_precision(self, state: NewtonState, point: DualPoint) -> bool:
        """Whether cancellation in C + uᵢ + uⱼ is about to hide the residual."""
        if not (state.rough or self.control.tol < 1e-8):
            return False
        noise = EPSILON * float(np.abs(state.u * point.degrees * self.scale).max())
        error = state.inflation * point.residual(state.inflation)
        return 1e4 * noise > error and 100 * noise > self.control.tol

    def step(self, state: NewtonState, point: DualPoint) -> DualPoint | None:
        """Move `state` along a Newton direction, or return None if φ cannot be lowered."""
        residual = point.residual(state.inflation)
        state.iteration += 1
        state.idle += 1
        if residual < state.milestone / 2:
            state.idle, state.milestone = 0, residual
        state.rough |= state.idle > 1
        if state.idle > 4:
            self.test.check_feasibility()
        descent = state.inflation * self.targets - point.sums
        direction = self._direction(state, point, descent, residual)
        return self._line_search(state, point, direction, -dot(descent, direction))

    def _direction(
        self, state: NewtonState, point: DualPoint, descent: FloatArray, residual: float
    ) -> FloatArray:
        shift = state.damping * min(residual, 1.0)
        diagonal = point.degrees * (1 + 1e-13) + shift * self.unit
        # A row with no positive entry has no curvature, so its step needs another bound.
        least = min(1.0, 10 * state.damping) * self.unit
        np.maximum(diagonal, least, out=diagonal, where=point.degrees == 0)
        if state.factorising and (solve := self._factorise(point, diagonal)):
            return solve(descent)

        def run_cg(limit: int) -> tuple[FloatArray, bool]:
            return _linear.conjugate_gradients(
                lambda v: self.operator.total(
                    _block_tasks.multiply_active, self.view, point.multipliers, v
                ),
                diagonal,
                descent,
                reduction=min(0.02 if state.rough else 0.1, residual**0.5),
                scale=self.scale,
                floor=0.3 * self.control.tol,
                limit=limit,
                interrupted=self.control.out_of_time,
            )

        direction, converged = run_cg(CG_STEPS)
        if not converged:
            self.test.check_feasibility()
        solve = None if converged else self._factorise(point, diagonal)
        state.factorising = solve is not None
        if solve is not None:
            return solve(descent)
        return direction if converged else run_cg(20 * CG_STEPS)[0]

    def _factorise(self, point: DualPoint, diagonal: FloatArray) -> _linear.LinearMap | None:
        """Factorise the Hessian if that is cheap, as it is for the long chains that slow CG."""
        arguments = self.view, point.multipliers
        entries = sum(self.operator.each(_block_tasks.count_active, *arguments))
        if entries > 8 * diagonal.size + 10**5:
            return None
        parts = zip(*self.operator.each(_block_tasks.list_active, *arguments), strict=True)
        near, far, inv_w2 = (np.concatenate(part) for part in parts)
        upper = _linear.upper_triangle(near, far, inv_w2, diagonal)
        return _linear.factorise(upper) if _linear.factorises_cheaply(upper) else None

    def _line_search(
        self, state: NewtonState, point: DualPoint, direction: FloatArray, slope: float
    ) -> DualPoint | None:
        """Backtrack until φ falls enough (Armijo), and adapt the damping to what that took."""
        length = 1.0
        for _ in range(50 if slope < 0 else 0):
            u = state.u + length * direction
            trial = self.evaluate(state, u)
            new_slope = slope + dot(trial.sums - point.sums, direction)
            if new_slope <= 0:  # By convexity, φ has fallen all the way.
                break
            change = (
                trial.energy
                - point.energy
                - length * state.inflation * dot(self.targets, direction)
            )
            size = point.energy + state.inflation * dot(self.targets, np.abs(u))
            if max(abs(change), -length * slope) < 1e-11 * size:
                # Rounding hides the change in φ, so estimate it from the slopes.
                change = length * (slope + new_slope) / 2
            if change <= 1e-4 * length * slope:
                break
            length *= min(0.7, max(0.1, slope / (slope - new_slope)))
        else:
            return None
        if length < 1:
            state.damping, state.rough = min(2 * state.damping / length**0.5, 10.0), True
        elif new_slope < 0.1 * slope or state.damping > 0.05:
            state.damping = max(state.damping / 2, 1e-12)
        state.u = u
        return trial
