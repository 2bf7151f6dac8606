"""How good the finished trials are, and whether that ends the run."""

from bisect import bisect_right, insort
from dataclasses import replace

from dask_opt.bayes import Goal
from dask_opt.storage.runs import Trial, TrialState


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
        #: The losses of the feasible trials that none dominates, by number.
        self._front: dict[int, list[float]] = {}
        self._finished: list[int] = []
        self._completed = 0

    def add(self, trial: Trial) -> None:
        if self._patience and trial.batch is not None:
            insort(self._finished, trial.number)
        self._completed += trial.state == TrialState.COMPLETED
        if not trial.feasible:
            return
        new = trial.number, self._goal.losses(trial.metrics)
        if not any(_beats(old, new) for old in self._front.items()):
            self._front = dict(old for old in self._front.items() if not _beats(new, old))
            self._front[trial.number] = new[1]

    @property
    def best_number(self) -> int | None:
        """With one objective, the number of the best feasible trial."""
        return next(iter(self._front), None) if self._goal.has_one_objective else None

    @property
    def reason_to_stop(self) -> str | None:
        """``target``, ``patience`` or None. Patience counts from the first feasible trial on."""
        for losses in self._front.values() if self._target else ():
            # An objective without a target has NaN for it, which no loss exceeds.
            if not any(a > b for a, b in zip(losses, self._target or (), strict=True)):
                return "target"
        if self._patience and self._front:
            since = len(self._finished) - bisect_right(self._finished, max(self._front))
            return "patience" if since >= self._patience else None
        return None

    def describe(self) -> str | None:
        """A few words for the progress display."""
        if not self._front:
            return "none feasible yet" if self._completed else None
        if self.best_number is None:
            return f"{len(self._front)} on the Pareto front"
        return f"best {self._goal.signs[0] * self._front[self.best_number][0]:.6g}"


def _beats(first: tuple[int, list[float]], second: tuple[int, list[float]]) -> bool:
    """Of two trials with equal losses, the earlier wins."""
    if first[1] == second[1]:
        return first[0] < second[0]
    return all(a <= b for a, b in zip(first[1], second[1], strict=True))
