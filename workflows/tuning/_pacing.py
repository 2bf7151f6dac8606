"""How many trials to have on the cluster, and how many points to ask the optimiser for."""

import math
import statistics
from collections import deque

from dask_opt.workflows.tuning._runner import TrialRunner
from dask_opt.workflows.tuning._settings import SearchSettings

#: Points are proposed ahead of need once an ask takes this fraction of a trial's time.
_SLOW_ASK = 0.01


class Pacing:
    """In batches, the next one is asked for when all have ended. Else each slot is refilled."""

    def __init__(self, settings: SearchSettings, runner: TrialRunner) -> None:
        self._settings, self._runner = settings, runner
        self.ask_seconds: deque[float] = deque(maxlen=5)
        self.trial_seconds: deque[float] = deque(maxlen=25)
        #: How many trials could run at once when the present batch began, or last grew.
        #: None for a batch that an earlier run began.
        self._batch_capacity: int | None = None

    def request_workers(self, trials_left: int) -> None:
        """Have an adaptive cluster grow to the largest batch, given the trials not yet on it."""
        wanted = min(self._settings.largest_batch, len(self._runner) + trials_left)
        self._runner.demand.ask_for(wanted)

    def to_submit(self, waiting: int) -> int:
        """How many of the trials that wait in the driver should go to the cluster now."""
        if not self._settings.asynchronous:
            return waiting
        return min(waiting, self._capacity() - self._runner.occupied)

    def to_ask(self, waiting: int) -> int:
        """How many new points are needed, beside the trials that wait in the driver."""
        runner = self._runner
        # An ask competes for a core with trials that are just starting. While there are still
        # points in reserve, it can wait until they have started.
        if waiting and runner.started < len(runner):
            return 0
        unfinished = len(runner) + waiting
        if not self._settings.asynchronous:
            return self._to_ask_in_batches(unfinished)
        return self._capacity() + self._reserve() - unfinished

    def _to_ask_in_batches(self, unfinished: int) -> int:
        """A whole batch once the last has ended.

        A batch of the default size also grows with the cluster, until its first trial ends.
        Otherwise a cluster that starts empty would run the first trial alone.
        """
        if self._settings.batch_size:
            return 0 if unfinished else self._settings.batch_size
        capacity = self._capacity()
        if not unfinished:
            self._batch_capacity = 0
        elif self._batch_capacity is None or unfinished < self._batch_capacity:
            return 0
        growth = max(0, capacity - self._batch_capacity)
        self._batch_capacity += growth
        return growth

    def _capacity(self) -> int:
        """How many trials can run at once. An empty cluster gets some, so that it may scale up."""
        slots = self._runner.slots() or self._settings.batch_size or 1
        return min(slots, self._settings.largest_batch)

    def _reserve(self) -> int:
        """Enough points to refill the workers that come free during an ask.

        A point chosen ahead misses the newest results. So when trials are long, and the wait for
        an ask costs little, there is no reserve.
        """
        if not self.trial_seconds or not self.ask_seconds:
            return 0
        trial = max(statistics.mean(self.trial_seconds), 1e-3)
        share = statistics.median(self.ask_seconds) / trial
        if share < _SLOW_ASK:
            return 0
        # The number that come free is about Poisson, so cover its mean and two deviations.
        mean = share * self._capacity()
        return min(self._capacity(), math.ceil(mean + 2 * math.sqrt(mean) + 0.5))
