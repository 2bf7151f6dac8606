"""Telling the user of failed trials, and noticing an objective that does not work, or no longer.

A streak of failures may be an outage, or a search that has wandered into a failing region. To
tell which, points that have worked are run again. If they fail too, it is an outage.
"""

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from dask_opt.storage.runs import Trial, TrialState

_SHOWN_FAILURES = 10
#: A streak is looked into once chance would give it this rarely, at the rate of failures so far.
_UNLIKELY = 1e-4
#: So many checks must fail, since an objective may also fail at random.
_CHECKS = 2


@dataclass(frozen=True)
class Breakdown:
    """Why a run cannot go on."""

    message: str
    #: The numbers of the trials that failed through no fault of their parameters.
    lost: tuple[int, ...] = ()


class FailureMonitor:
    """Follows a run's trials, after the `earlier` ones of its study. `show` prints a line."""

    def __init__(
        self, give_up_after: int, show: Callable[[str], None], earlier: Iterable[Trial] = ()
    ) -> None:
        self._give_up_after, self._show = give_up_after, show
        #: The first trials to be submitted. The first to end would be those that fail at once.
        self._first: set[int] = set()
        self._first_failures = self._shown = self._checks_made = self._submissions = 0
        #: The turn in which each running trial was submitted, by its number.
        self._turns: dict[int, int] = {}
        #: The counts before the streak.
        self._failures = self._successes = 0
        #: The turns of the failed trials after which no submitted trial has worked yet. One that
        #: began before an outage and ends well during it does not end the streak.
        self._streak: dict[int, int] = {}
        self._last: Trial | None = None
        self._worked: deque[Trial] = deque(maxlen=_CHECKS)
        self._failed_checks, self._is_checking = 0, False
        for trial in earlier:
            if trial.state == TrialState.FAILED:
                self._failures += trial.batch is not None
            elif trial.state.finished and trial.batch is not None:
                self._on_success(trial)

    @property
    def suspects_outage(self) -> bool:
        """While it does, no trial should be started but a check."""
        if not self._successes or len(self._streak) < self._give_up_after:
            return False
        rate = (self._failures + 1) / (self._failures + self._successes + 2)
        return rate ** len(self._streak) < _UNLIKELY or not self._failures

    def cannot_load(self, error: Exception) -> Breakdown:
        """An outage may take the objective's imports too, and then the streak is its work."""
        lost = tuple(self._streak) if self._successes else ()
        return Breakdown(f"the objective cannot be loaded: {error}", lost)

    def breakdown(self, *, at_end: bool = False) -> Breakdown | None:
        """Why the run must stop, if it must. At its end, one success is enough."""
        if self._failed_checks >= _CHECKS:
            message = (
                f"{len(self._streak)} trials in a row failed, and so do points that worked before, "
                "so the run has stopped. Mend the cause and run the same command again: those "
                f"trials will run again, at no cost to the budget. {_describe(self._last)}"
            )
            return Breakdown(message, tuple(self._streak))
        first_all_failed = at_end or self._first_failures >= self._give_up_after
        if self._last and not self._successes and first_all_failed:
            start = "the first trials all failed, so the run has stopped."
            return Breakdown(f"{start} {_describe(self._last)}")
        return None

    def next_check(self) -> tuple[Trial, int] | None:
        """If it is time: a point to run again outside the study, and the trial that had it."""
        if self._is_checking or self._failed_checks >= _CHECKS or not self.suspects_outage:
            return None
        good = self._worked[-1 - self._failed_checks % len(self._worked)]
        if not self._failed_checks:
            self._show(
                f"{len(self._streak)} trials in a row have failed. Running the point of trial "
                f"{good.number} again, to see whether the objective still works."
            )
        self._checks_made, self._is_checking = self._checks_made + 1, True
        # It borrows the number of a failed trial, whose files nobody will miss. Its count of
        # attempts is one that no trial has, so that its task is a new one.
        check = Trial(number=max(self._streak), params=good.params, attempts=-self._checks_made)
        return check, good.number

    def on_check(self, check: Trial) -> None:
        self._is_checking = False
        if check.state == TrialState.FAILED:
            self._failed_checks += self.suspects_outage
        elif check.state.finished:
            self._show("It does, so the search goes on.")
            self._end_streak(self._submissions)

    def on_submit(self, trial: Trial) -> None:
        self._submissions += 1
        self._turns[trial.number] = self._submissions
        if len(self._first) < self._give_up_after:
            self._first.add(trial.number)

    def on_finish(self, trial: Trial) -> None:
        if trial.state != TrialState.FAILED:
            return self._on_success(trial)
        self._last = trial
        self._streak[trial.number] = self._turns.pop(trial.number)
        self._first_failures += trial.number in self._first
        self._shown += 1
        if self._shown <= _SHOWN_FAILURES:
            more = " ('dask-opt show' lists any more)" * (self._shown == _SHOWN_FAILURES)
            self._show(f"Trial {trial.number} failed: {trial.reason}{more}")

    def _on_success(self, trial: Trial) -> None:
        self._successes += 1
        # A trial that was stopped early might have failed later, had it gone on.
        if trial.state == TrialState.COMPLETED or not self._worked:
            self._worked.append(trial)
        turn = self._turns.pop(trial.number, 0)
        # What failed before anything had worked is no sign that something has broken since.
        self._end_streak(turn if self._successes > 1 else self._submissions)

    def _end_streak(self, up_to: int) -> None:
        later = {number: turn for number, turn in self._streak.items() if turn > up_to}
        self._failures += len(self._streak) - len(later)
        self._streak = later
        if not self.suspects_outage:
            self._failed_checks = 0


def _describe(trial: Trial | None) -> str:
    assert trial
    return f"Trial {trial.number}, with {trial.params}: {trial.reason}\n\n{trial.output}".rstrip()
