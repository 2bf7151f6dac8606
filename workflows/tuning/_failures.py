"""Telling the user of failed trials, and noticing an objective that never works."""

from collections.abc import Callable

from dask_opt.storage.runs import Trial, TrialState

_SHOWN_FAILURES = 10


class FailureMonitor:
    """Follows the trials of one run. `show` prints a line."""

    def __init__(self, give_up_after: int, show: Callable[[str], None]) -> None:
        self._give_up_after, self._show = give_up_after, show
        #: The first trials to be submitted. The first to end would be those that fail at once.
        self._first: set[int] = set()
        self._first_failures = self._failures = self._successes = 0
        self.last: Trial | None = None

    @property
    def first_all_failed(self) -> bool:
        """Whether the first trials have all failed, and no later one has worked."""
        return not self._successes and self._first_failures >= self._give_up_after

    def on_submit(self, trial: Trial) -> None:
        if len(self._first) < self._give_up_after:
            self._first.add(trial.number)

    def on_finish(self, trial: Trial) -> None:
        if trial.state != TrialState.FAILED:
            self._successes += 1
            return
        self.last = trial
        self._failures += 1
        self._first_failures += trial.number in self._first
        if self._failures <= _SHOWN_FAILURES:
            more = " ('dask-opt show' lists any more)" * (self._failures == _SHOWN_FAILURES)
            self._show(f"Trial {trial.number} failed: {trial.reason}{more}")
