"""Matrix balancing: x > 0 with x ∘ Cx = r.

Knight and Ruiz apply Newton's method, with an inner CG that may change no weight by too large a
factor. Here their step is taken in log x, where the potential ½ xᵀCx − rᵀ log x is convex. If it
fails to lower the potential, a Sinkhorn step, which always does, takes its place.
"""

from typing import NamedTuple

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.scaling import _block_tasks, _linear
from dask_opt.scaling._control import MethodResult, SolveControl, SolverState
from dask_opt.scaling._feasibility import FeasibilityTest
from dask_opt.scaling._linear import plain_dot
from dask_opt.scaling._problem import ScalingProblem, reciprocal

#: The range of one step in log x.
BOX = (-8.0, 8.0)
#: Products of two weights must not overflow.
LARGEST_WEIGHT = 1e140
#: Sinkhorn steps are cheap and fix orders of magnitude, so they go first.
SINKHORN_STEPS = 4
#: Most patterns that can be balanced need fewer steps than this.
STEPS_BEFORE_FEASIBILITY_TEST = 8

DIVERGING = (
    "Some weights are still changing by large factors: the pattern lacks total support, or "
    "nearly, so entries that lie in no perfect matching only tend to 0."
)


class _BalancePoint(NamedTuple):
    x: FloatArray
    sums: FloatArray
    residual: float


def initial_state(problem: ScalingProblem, iteration: int = 0) -> SolverState:
    """Equal weights. A solve that starts again goes on counting from `iteration`."""
    x = (problem.targets > 0) * 1.0
    return SolverState(iteration, {"x": x, "change": 0.0, "start": iteration})


def solve_knight_ruiz(
    problem: ScalingProblem, control: SolveControl, test: FeasibilityTest, *, newton: bool = True
) -> MethodResult:
    """Weights for a feasible problem; 0 where the target is."""
    state = control.resume or initial_state(problem)
    point, change = _evaluate(problem, state.variables["x"]), state.variables["change"]
    iteration, start = state.iteration, state.variables.get("start", 0)
    while True:
        control.save_state(iteration, x=point.x, change=change, start=start)
        steps = iteration - start
        status = control.stop_status(iteration, point.residual)
        if status is None and steps and change < 1e-15:
            status = Status.STALLED
        if status is None and point.x.max() > LARGEST_WEIGHT:
            status = Status.NUMERICAL_ERROR
        if status is not None:
            drifting = change > 0.2 and steps > SINKHORN_STEPS + 1
            return MethodResult(status, point.x, iteration, DIVERGING if drifting else "")
        if steps >= STEPS_BEFORE_FEASIBILITY_TEST:
            test.check_feasibility()
        following = None
        if newton and (steps >= SINKHORN_STEPS or point.residual < 0.3):
            following = _newton_step(problem, control, point)
        following = following or _sinkhorn_step(problem, point)
        change = float(np.abs((following.x - point.x) * reciprocal(point.x)).max())
        point, iteration = following, iteration + 1


def _evaluate(problem: ScalingProblem, x: FloatArray) -> _BalancePoint:
    sums = x * problem.operator.total(_block_tasks.multiply, problem.view, x)
    return _BalancePoint(x, sums, problem.residual(sums))


def _sinkhorn_step(problem: ScalingProblem, point: _BalancePoint) -> _BalancePoint:
    # Rows and columns move at once, so each takes the square root of its correction.
    return _evaluate(problem, point.x * np.sqrt(problem.targets * reciprocal(point.sums)))


def _newton_step(
    problem: ScalingProblem, control: SolveControl, point: _BalancePoint
) -> _BalancePoint | None:
    x, sums, residual = point
    step, _ = _linear.conjugate_gradients(
        lambda v: x * problem.operator.total(_block_tasks.multiply, problem.view, x * v),
        np.where(sums > 0, sums * (1 + 1e-13), 1.0),
        problem.targets - sums,
        reduction=min(0.1, residual**0.5),
        scale=reciprocal(problem.targets),
        floor=0.01 * control.tol,
        limit=5000,
        interrupted=control.out_of_time,
        box=BOX,
        compiled=False,  # The products take nearly all the time, and may need no numba.
    )
    for length in (1.0, 0.3, 0.1, 0.01):
        trial = _evaluate(problem, x * np.exp(length * step))
        change = (trial.sums - sums).sum() / 2 - length * plain_dot(problem.targets, step)
        if change < 0 or (change < 1e-13 * sums.sum() and trial.residual < residual):
            return trial
    return None
