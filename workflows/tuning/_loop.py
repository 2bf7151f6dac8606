"""The loop of a tuning run: propose, submit, record, until the budget is spent."""

import math
import statistics
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

from dask_opt import Map
from dask_opt.storage.runs import Trial, TrialState
from dask_opt.workflows import Progress
from dask_opt.workflows.tuning._runner import TrialRunner
from dask_opt.workflows.tuning._search import Proposal, Search
from dask_opt.workflows.tuning._settings import trial_seed

_SHOWN_FAILURES = 10
#: Points are proposed ahead of need once an ask takes this fraction of a trial's time.
_WORTH_HIDING = 0.01
#: How long after the deadline word may still come that a trial began before it.
_LATE_NEWS_SECONDS = 2.0


class Loop:
    """Runs a search. The optimiser works in another thread, so results are saved as they come."""

    def __init__(
        self, search: Search, runner: TrialRunner, bar: Progress, cluster_map: Map, deadline: float
    ) -> None:
        self._search, self._runner, self._bar = search, runner, bar
        self._settings, self._deadline = search.settings, deadline
        # Asynchronous workers are never idle, so the acquisition's tasks would wait for trials.
        self._map = None if self._settings.asynchronous else cluster_map
        self._threads = ThreadPoolExecutor(2, thread_name_prefix="optimizer")
        self._asking: Future[Proposal] | None = None
        self._asked_at = 0.0
        self._ask_seconds: deque[float] = deque(maxlen=5)
        self._trial_seconds: deque[float] = deque(maxlen=25)
        #: The first trials submitted. The earliest to end would be those that fail at once.
        self._first: set[int] = set()
        self._first_failures = self._failures = self._successes = 0
        self._last_failure: Trial | None = None

    def run(self) -> Trial | None:
        """Run to the end. If the first trials, or all, have failed, return one of them."""
        try:
            self._advance()
            self._threads.submit(self._search.optimizer.prepare)
            while self._busy():
                self._record(self._runner.collect(0.25))
                if not self._successes and self._first_failures >= self._settings.give_up_after:
                    return self._last_failure
                self._runner.mend()
                self._advance()
            return None if self._search.has_worked else self._last_failure
        finally:
            self._threads.shutdown(wait=False, cancel_futures=True)
            self._record(self._runner.collect(0))

    def _busy(self) -> bool:
        late = time.time() > self._deadline + _LATE_NEWS_SECONDS
        return bool(self._asking or (self._runner.started if late else len(self._runner)))

    def _advance(self) -> None:
        """Take in a proposal, submit what there is room for, and ask for what will be needed."""
        search, runner = self._search, self._runner
        if self._asking and self._asking.done():
            search.accept(self._asking.result())
            self._asking = None
            self._ask_seconds.append(time.monotonic() - self._asked_at)
        if time.time() >= self._deadline:
            return
        room = self._room() if self._settings.asynchronous else math.inf
        for _ in range(int(min(len(search.waiting), room - runner.occupied))):
            trial = search.waiting.popleft()
            runner.submit(trial, trial_seed(search.seed, trial.number), search.stopper.rule())
            if len(self._first) < self._settings.give_up_after:
                self._first.add(trial.number)
        # While spares last, an ask waits for trials to start: it would take the core they need.
        if self._asking or (search.waiting and runner.started < len(runner)):
            return
        if (count := min(self._wanted(), search.unproposed)) > 0:
            self._asked_at = time.monotonic()
            self._asking = self._threads.submit(search.asker(count, self._map))
            self._asking.add_done_callback(lambda _: runner.wake())

    def _room(self) -> int:
        """How many trials can run at once. An empty cluster gets some, so that it may scale up."""
        slots = self._runner.slots() or self._settings.batch_size or 1
        return min(slots, self._settings.largest_batch)

    def _wanted(self) -> int:
        held = len(self._runner) + len(self._search.waiting)
        if not self._settings.asynchronous:
            return 0 if held else self._settings.batch_size or self._room()
        return self._room() + self._spares() - held

    def _spares(self) -> int:
        """Enough points to refill the workers that come free during an ask.

        A spare point misses the newest result, so long trials, which can afford the wait, get none.
        """
        if not self._trial_seconds or not self._ask_seconds:
            return 0
        share = statistics.median(self._ask_seconds) / max(
            statistics.mean(self._trial_seconds), 1e-3
        )
        if share < _WORTH_HIDING:
            return 0
        freed = share * self._room()  # The mean of a Poisson count, which seldom passes this:
        return min(self._room(), math.ceil(freed + 2 * math.sqrt(freed) + 0.5))

    def _record(self, trials: list[Trial]) -> None:
        if trials:
            self._search.record(trials)
        for trial in trials:
            if trial.state == TrialState.FAILED:
                self._note_failure(trial)
            elif trial.state.finished:
                self._successes += 1
                self._trial_seconds.append(trial.seconds or 0)
        counts, best = self._search.counts, self._search.best
        notes = [] if best is None else [f"best {best:.6g}"]
        notes += [f"{counts[s]} {s}" for s in (TrialState.FAILED, TrialState.STOPPED) if counts[s]]
        self._bar.update(completed=counts.total(), note=", ".join(notes))

    def _note_failure(self, trial: Trial) -> None:
        self._last_failure = trial
        self._failures += 1
        self._first_failures += trial.number in self._first
        if self._failures <= _SHOWN_FAILURES:
            more = " ('dask-opt show' lists any more)" * (self._failures == _SHOWN_FAILURES)
            self._bar.print(f"Trial {trial.number} failed: {trial.reason}{more}")
