"""How good the finished trials are, and whether that ends the run."""

import math
from bisect import bisect_right, insort
from dataclasses import replace

from dask_opt.bayes import Goal
from dask_opt.storage.runs import Trial, TrialState

_Losses = tuple[float, ...]


def judge(goal: Goal, trial: Trial) -> Trial:
    """A trial from a worker, with its value and feasibility, or failed if it lacks a metric."""
    if trial.state != TrialState.COMPLETED:
        return trial
    metrics = goal.rename_bare_value(trial.metrics)
    if reason := goal.explain_failure(metrics):
        return replace(trial, state=TrialState.FAILED, value=None, metrics=metrics, reason=reason)
    feasible = not goal.broken(trial.params, metrics)
    return replace(trial, value=goal.value(metrics), metrics=metrics, feasible=feasible)


class Standing:
    """Follows the Pareto front, which for one objective is the best trial.

    The order in which trials are added changes nothing, so one seed still gives one run.
    """

    def __init__(self, goal: Goal, target: dict[str, float], patience: int | None) -> None:
        self._goal, self._patience = goal, patience
        self._target = goal.losses(target) if target else None
        #: The numbers of the feasible trials that none dominates, in order, by their losses.
        self._front: dict[_Losses, list[int]] = {}
        self._finished: list[int] = []
        self._completed = 0

    def add(self, trial: Trial) -> None:
        if self._patience and trial.batch is not None:
            insort(self._finished, trial.number)
        self._completed += trial.state == TrialState.COMPLETED
        if not trial.feasible:
            return
        new = tuple(self._goal.losses(trial.metrics))
        if not any(_dominates(old, new) for old in self._front):
            self._front = {
                old: ties for old, ties in self._front.items() if not _dominates(new, old)
            }
            insort(self._front.setdefault(new, []), trial.number)

    @property
    def best_number(self) -> int | None:
        """With one objective, the number of the best feasible trial: of equals, the first."""
        return min(self._improvements(), default=None) if self._goal.has_one_objective else None

    @property
    def reason_to_stop(self) -> str | None:
        """``target``, ``patience`` or None. Patience counts from the first feasible trial on."""
        for losses in self._front if self._target else ():
            # An objective without a target has NaN for it, which no loss exceeds.
            if not any(a > b for a, b in zip(losses, self._target or (), strict=True)):
                return "target"
        return "patience" if self.patience_left <= 0 else None

    @property
    def patience_left(self) -> float:
        """How many more trials may finish without an improvement."""
        if not self._patience or not self._front:
            return math.inf
        since = len(self._finished) - bisect_right(self._finished, max(self._improvements()))
        return self._patience - since

    def describe(self) -> str | None:
        """A few words for the progress display."""
        if not self._front:
            return "none feasible yet" if self._completed else None
        if self.best_number is None:
            return f"{sum(map(len, self._front.values()))} on the Pareto front"
        return f"best {self._goal.signs[0] * min(self._front)[0]:.6g}"

    def _improvements(self) -> list[int]:
        """A trial that only equals an earlier one is on the front, but has not improved it."""
        return [ties[0] for ties in self._front.values()]


def _dominates(first: _Losses, second: _Losses) -> bool:
    return first != second and all(a <= b for a, b in zip(first, second, strict=True))
