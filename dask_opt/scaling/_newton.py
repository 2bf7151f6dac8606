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
from dask_opt.scaling import _linear, _tasks
from dask_opt.scaling._control import Control, Outcome
from dask_opt.scaling._linear import dot
from dask_opt.scaling._problem import Problem, reciprocal

EPSILON = float(np.finfo(float).eps)
#: θ falls by this factor whenever the residual for θr is below `STAGE_TOLERANCE`.
STAGE_FACTOR = 8.0
STAGE_TOLERANCE = 0.3
#: CG steps after which a factorisation is considered.
PATIENCE = 150


@dataclass
class Iterate:
    """All that the next step depends on, so a checkpoint of it resumes to the same bits."""

    u: FloatArray
    #: The leading digits of the multipliers, once `u` alone is too coarse; else empty.
    base: FloatArray
    inflation: float
    damping: float = 0.1
    iteration: int = 0
    #: Steps since the residual last halved, and its value then.
    idle: int = 0
    milestone: float = np.inf
    #: Set once steps are cut short or slow, which calls for more accurate directions.
    rough: bool = False
    factorising: bool = False


class Point(NamedTuple):
    """X(u) in summary. `multipliers` is u as the blocks take it."""

    multipliers: FloatArray
    sums: FloatArray
    degrees: FloatArray
    energy: float
    #: The largest and the smallest sum, relative to its target.
    high: float
    low: float

    def residual(self, inflation: float = 1.0) -> float:
        return max(self.high / inflation - 1, 1 - self.low / inflation)


def solve_dual(problem: Problem, control: Control) -> Outcome:
    """Multipliers whose X has the target sums, for a feasible problem."""
    dual = _Dual(problem, control)
    state = Iterate(**control.resume) if control.resume else dual.start()
    point = dual.evaluate(state, state.u)
    while True:
        if control.checkpoint is not None:
            control.checkpoint(vars(state))
        residual = point.residual()
        status = control.verdict(state.iteration, residual)
        if status is None and state.idle > 10 and state.milestone < 1e3 * EPSILON:
            status = Status.STALLED
        if status is not None:
            return Outcome(status, point.multipliers, state.iteration)
        if state.inflation > 1 and point.residual(state.inflation) < STAGE_TOLERANCE:
            state.inflation = max(1.0, state.inflation / STAGE_FACTOR)
            state.milestone = np.inf
        if not state.base.size and dual.lacks_digits(state, point):
            state.base, state.u = state.u, np.zeros(state.u.size)
            point = dual.evaluate(state, state.u)
        following = dual.step(state, point)
        if following is None:
            return Outcome(Status.STALLED, point.multipliers, state.iteration)
        point = following


class _Dual:
    """φ and the steps on it."""

    def __init__(self, problem: Problem, control: Control) -> None:
        self.operator, self.view, self.control = problem.operator, problem.view, control
        self.problem = problem
        self.targets, self.scale = problem.targets, reciprocal(problem.targets)
        self.mass = problem.survey.total / problem.sides(problem.targets)[0].sum()
        # A multiplier of -∞ empties a row whose target is 0.
        self.mask = None if self.targets.all() else np.where(self.targets > 0, 0.0, -np.inf)
        self.live = slice(None) if self.mask is None else np.flatnonzero(self.targets)
        #: What one positive entry adds to a node's curvature.
        self.unit: FloatArray | float = 1.0
        if problem.weighted:
            ones = np.ones(self.view.nodes)
            counts = self.operator.total(_tasks.multiply_pattern, self.view, ones)
            total = self.operator.total(_tasks.multiply_ease, self.view, ones)
            self.unit = np.where(counts > 0, total * reciprocal(counts), 1.0)

    def start(self) -> Iterate:
        """Each row and column makes up half of its own error."""
        inflation = self.mass if self.mass > STAGE_FACTOR else 1.0
        state = Iterate(np.zeros(self.view.nodes), np.empty(0), inflation, rough=inflation > 1)
        if self.problem.weighted or not self.view.symmetric or self.problem.survey.smallest < 0:
            _, sums, degrees, *_ = self.evaluate(state, state.u)
        else:
            sums, degrees = self.problem.survey.sums, self.problem.survey.counts.astype(float)
        state.u = (inflation * self.targets - sums) / np.maximum(degrees, self.unit) / 2
        return state

    def evaluate(self, state: Iterate, u: FloatArray) -> Point:
        u = u if self.mask is None else u + self.mask
        u = np.stack([state.base, u]) if state.base.size else u
        out = self.operator.total(_tasks.evaluate, self.view, u)
        sums, degrees = out[0:-1:2].copy(), out[1:-1:2].copy()
        ratios = (sums * self.scale)[self.live]
        return Point(u, sums, degrees, float(out[-1]), float(ratios.max()), float(ratios.min()))

    def lacks_digits(self, state: Iterate, point: Point) -> bool:
        """Whether cancellation in C + uᵢ + uⱼ is about to hide the residual."""
        if not (state.rough or self.control.tol < 1e-8):
            return False
        noise = EPSILON * float(np.abs(state.u * point.degrees * self.scale).max())
        error = state.inflation * point.residual(state.inflation)
        return 1e4 * noise > error and 100 * noise > self.control.tol

    def step(self, state: Iterate, point: Point) -> Point | None:
        """Move `state` along a Newton direction, or return None if φ cannot be lowered."""
        residual = point.residual(state.inflation)
        state.iteration += 1
        state.idle += 1
        if residual < state.milestone / 2:
            state.idle, state.milestone = 0, residual
        state.rough |= state.idle > 1
        if state.idle > 4:
            self.control.doubt()
        descent = state.inflation * self.targets - point.sums
        direction = self._direction(state, point, descent, residual)
        return self._search(state, point, direction, -dot(descent, direction))

    def _direction(
        self, state: Iterate, point: Point, descent: FloatArray, residual: float
    ) -> FloatArray:
        shift = state.damping * min(residual, 1.0)
        diagonal = point.degrees * (1 + 1e-13) + shift * self.unit
        # A row with no positive entry has no curvature, and would leap.
        least = min(1.0, 10 * state.damping) * self.unit
        np.maximum(diagonal, least, out=diagonal, where=point.degrees == 0)
        if state.factorising and (solve := self._factorise(point, diagonal)):
            return solve(descent)

        def iterate(limit: int) -> tuple[FloatArray, bool]:
            return _linear.conjugate_gradients(
                lambda v: self.operator.total(
                    _tasks.multiply_active, self.view, point.multipliers, v
                ),
                diagonal,
                descent,
                reduction=min(0.02 if state.rough else 0.1, residual**0.5),
                scale=self.scale,
                floor=0.3 * self.control.tol,
                limit=limit,
                interrupted=self.control.out_of_time,
            )

        direction, converged = iterate(PATIENCE)
        if not converged:
            self.control.doubt()
        solve = None if converged else self._factorise(point, diagonal)
        state.factorising = solve is not None
        if solve is not None:
            return solve(descent)
        return direction if converged else iterate(20 * PATIENCE)[0]

    def _factorise(self, point: Point, diagonal: FloatArray) -> _linear.Solve | None:
        """Long chains defeat CG, but have few entries a row and factorise with little fill."""
        arguments = self.view, point.multipliers
        if sum(self.operator.each(_tasks.count_active, *arguments)) > 8 * diagonal.size + 10**5:
            return None
        parts = zip(*self.operator.each(_tasks.list_active, *arguments), strict=True)
        near, far, ease = (np.concatenate(part) for part in parts)
        upper = _linear.upper_triangle(near, far, ease, diagonal)
        return _linear.factorise(upper) if _linear.factorises_cheaply(upper) else None

    def _search(
        self, state: Iterate, point: Point, direction: FloatArray, slope: float
    ) -> Point | None:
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
                change = length * (slope + new_slope) / 2  # slopes keep the digits that φ has lost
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
