"""The one path from a posed problem to a checked answer, whatever the method or the operator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_opt import REMEDIES, FloatArray, IntArray, Status
from dask_opt.scaling._blocks import Task
from dask_opt.scaling._control import Control, Outcome
from dask_opt.scaling._feasibility import Obstacle, find_obstacle
from dask_opt.scaling._problem import Namer, Problem


@dataclass(frozen=True)
class Plan:
    """A problem and a method for it."""

    problem: Problem
    iterate: Callable[[Problem, Control], Outcome]
    #: The task that turns the method's vector into a block's rows of the answer.
    form: Task
    #: Turns that vector into the multipliers or weights that users see.
    publish: Callable[[FloatArray], FloatArray]
    #: What to suggest for an infeasible pattern.
    remedy: Callable[[Obstacle], str]


@dataclass(frozen=True)
class Solution:
    #: What `realise` made of the answer; None if the problem is infeasible.
    answer: Any
    status: Status
    message: str
    objective: float
    residual: float
    iterations: int
    vector: FloatArray
    infeasible_rows: IntArray


#: Forms the answer. Returns it, its distance from C, and the node sums of its very entries.
Realise = Callable[[Plan, Outcome], tuple[Any, float, FloatArray]]


def realise_in_memory(plan: Plan, outcome: Outcome) -> tuple[Any, float, FloatArray]:
    matrix, objective = outcome.formed or plan.problem.form(plan.form, outcome.vector)
    return matrix, objective, plan.problem.sums(matrix)


class _InfeasibleError(Exception):
    pass


class _FeasibilityTest:
    """The matching or flow, run once at most. It can cost more than a solve that spares it."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self._problem, self._tol, self._done = problem, tol, False
        self._target = problem.targets.max()

    def __call__(self) -> None:
        if not self._done and (obstacle := find_obstacle(self._problem, self._tol)):
            raise _InfeasibleError(obstacle)
        self._done = True

    def can_wait(self) -> bool:
        """Whether all targets are equal, and nothing is plainly amiss."""
        rows, columns = self._problem.sides(self._problem.targets)
        return bool(
            ((self._problem.targets == self._target) | (self._problem.targets == 0)).all()
            and np.count_nonzero(rows) == np.count_nonzero(columns) > 0
            and not rows[self._problem.survey.counts == 0].any()
        )

    def is_settled_by(self, sums: FloatArray) -> bool:
        """Without a perfect matching, some k + 1 rows share k columns (Hall's theorem).

        The errors of their sums then add up to a whole target. A node can be among both.
        """
        return bool(2 * np.abs(sums - self._problem.targets).sum() < 0.9 * self._target)


def carry_out(
    plan: Plan, control: Control, realise: Realise = realise_in_memory, namer: Namer = str
) -> Solution:
    """Iterate, form the answer and check it, or prove that there is none."""
    problem = plan.problem
    test = _FeasibilityTest(problem, control.tol)
    try:
        if not test.can_wait():
            test()
        outcome = plan.iterate(problem, replace(control, doubt=test))
        answer, objective, sums = realise(plan, outcome)
        if not test.is_settled_by(sums):
            test()
    except _InfeasibleError as error:
        (obstacle,) = error.args
        message = obstacle.describe(namer, remedy=plan.remedy(obstacle))
        unknown = np.full(problem.view.nodes, np.nan)
        return Solution(None, Status.INFEASIBLE, message, np.inf, np.inf, 0, unknown, obstacle.rows)
    residual, status, message = problem.residual(sums), outcome.status, outcome.message
    if status == Status.OPTIMAL and not residual <= control.tol:
        status = Status.STALLED
    if status != Status.OPTIMAL:
        summary = (
            f"Stopped after {outcome.iterations} iterations with sums off by up to {residual:.2g} "
            f"of their target, where tol is {control.tol:g}."
        )
        message = " ".join(filter(None, [summary, REMEDIES.get(status), message]))
    vector, nothing = plan.publish(outcome.vector), np.empty(0, np.int64)
    return Solution(
        answer, status, message, objective, residual, outcome.iterations, vector, nothing
    )
