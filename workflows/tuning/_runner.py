"""Running trials as Dask tasks, from the driver's side. Each comes back finished exactly once."""

import asyncio
import json
import math
import queue
import time
import uuid
from collections.abc import Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from distributed import Client, KilledWorker

from dask_opt.storage.runs import Trial, TrialState
from dask_opt.workflows import print_message
from dask_opt.workflows.cluster import ClusterError, ensure_connected, worker_count
from dask_opt.workflows.tuning.worker import (
    Interrupted,
    LoadError,
    Objective,
    Order,
    Station,
    StoppingRule,
    Sweeper,
    count_slots,
)

#: A trial is submitted this often at most. Dask itself moves each submission off dying workers.
_MOST_SUBMISSIONS = 8
#: A trial fails if this many workers have died while they ran it.
_MOST_STARTS = 4
#: Errors of a task that another try may not meet.
_TRANSIENT = (
    KilledWorker | Interrupted | LoadError | CancelledError | asyncio.CancelledError | OSError
)


@dataclass
class _Flight:
    trial: Trial
    order: Order
    future: Any = None
    submissions: int = 0
    starts: int = 0
    #: Its task has ended, and its result may still be on the way.
    ended: bool = False


class TrialRunner:
    """Sends trials to the workers, and gives back what becomes of them.

    No trial starts after `deadline`, in seconds since 1970.
    """

    def __init__(
        self,
        client: Client,
        objective: Objective,
        resources: Mapping[str, float],
        deadline: float = math.inf,
    ) -> None:
        self._client, self._objective = client, objective
        self._resources, self._deadline = dict(resources), deadline
        self._token = uuid.uuid4().hex
        self._name = f"dask-opt-{self._token}"
        self._flights: dict[int, _Flight] = {}
        #: Pairs of a trial's number and its news, result or error. None only wakes the reader.
        self._inbox: queue.SimpleQueue[tuple[int, Any] | None] = queue.SimpleQueue()
        self._errors: list[tuple[int, BaseException]] = []
        self._slots, self._counted_at = 1, -math.inf
        self._has_loaded = False

    def __enter__(self) -> Self:
        try:
            self._client.register_plugin(Sweeper(self._name, self._client.id))
            self._client.subscribe_topic(self._name, partial(_hear, self._inbox))
            self._install_station()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._client.status != "running":
            return
        for flight in self._flights.values():
            if flight.future is not None:
                flight.future.release()
        # A worker that is cut off must not hold up the end. It cleans up when it notices.
        with suppress(Exception):
            self._client.sync(self._leave, callback_timeout=15)

    def __len__(self) -> int:
        """How many trials are running or queued on the cluster."""
        return len(self._flights)

    @property
    def occupied(self) -> int:
        """How many of them hold a task slot, or wait for one."""
        return sum(not flight.ended for flight in self._flights.values())

    @property
    def started(self) -> int:
        """How many of them a worker has begun."""
        return sum(flight.starts > 0 for flight in self._flights.values())

    def slots(self) -> int:
        """How many trials the cluster can run at once, as of the last second."""
        if not self._resources:
            return worker_count(self._client)
        if time.monotonic() - self._counted_at >= 1:
            slots = self._client.run_on_scheduler(count_slots, self._resources)
            if self._slots and not slots:
                print_message(
                    f"No worker has the resources {self._resources}. Waiting for one to join."
                )
            self._slots, self._counted_at = slots, time.monotonic()
        return self._slots

    def submit(self, trial: Trial, seed: int, rule: StoppingRule | None) -> None:
        order = Order(self._name, trial, seed, rule, self._deadline)
        self._flights[trial.number] = flight = _Flight(trial, order)
        self._launch(flight)

    def wake(self) -> None:
        """End a wait in `collect`. Any thread may call it."""
        self._inbox.put(None)

    def collect(self, seconds: float) -> list[Trial]:
        """Wait up to `seconds` for news, and return the latest record of each trial with some.

        A record is running, finished, or pending again if the deadline came before its turn.
        """
        changed: dict[int, Trial] = {}
        with suppress(queue.Empty):
            message = self._inbox.get(timeout=seconds)
            while True:
                if message and message[0] in self._flights and (trial := self._read(*message)):
                    changed[trial.number] = trial
                message = self._inbox.get_nowait()
        return list(changed.values())

    def mend(self) -> None:
        """Send again the trials that the cluster lost, or raise if the run cannot go on.

        It is apart from `collect` so that what has arrived is saved before anything is raised.
        """
        ensure_connected(self._client, force=bool(self._errors))
        self.slots()
        while self._errors:
            number, error = self._errors.pop()
            flight = self._flights[number]
            spent = flight.submissions >= _MOST_SUBMISSIONS
            if isinstance(error, KilledWorker) and (spent or flight.starts >= _MOST_STARTS):
                reason = "crashed: its worker died each time that it ran"
                failed = replace(flight.trial, state=TrialState.FAILED, reason=reason)
                self._inbox.put((number, failed))
            elif isinstance(error, LoadError) and (spent or not self._has_loaded):
                raise error
            elif spent or not isinstance(error, _TRANSIENT):
                raise ClusterError(f"the cluster cannot run trial {number}: {error!r}") from error
            else:
                self._launch(flight)

    def _read(self, number: int, content: Any) -> Trial | None:
        flight = self._flights[number]
        if isinstance(content, BaseException):
            self._errors.append((number, content))
            return None
        if isinstance(content, Trial):
            self._flights.pop(number).future.release()
            self._has_loaded |= content.state.finished
            return content
        worker, started, curve = content
        flight.starts += not curve
        running = TrialState.RUNNING
        return replace(flight.trial, state=running, worker=worker, started=started, curve=curve)

    def _launch(self, flight: _Flight) -> None:
        flight.submissions, flight.ended = flight.submissions + 1, False
        flight.future = self._client.submit(
            flight.order.execute,
            key=(f"trial-{self._token}", flight.trial.number, flight.submissions),
            resources=self._resources or None,
            fifo_timeout="0 ms",
        )
        assert self._client.loop is not None
        self._client.loop.add_callback(self._fetch, flight)

    async def _fetch(self, flight: _Flight) -> None:
        """Runs on the client's loop, so that a result lost with its worker blocks no other."""
        number, future = flight.trial.number, flight.future
        try:
            await future.exception()
            # The worker can be refilled now, a round trip before the result is here.
            flight.ended = True
            self.wake()
            self._inbox.put((number, await future))
        except (Exception, asyncio.CancelledError) as error:
            self._inbox.put((number, error))

    def _install_station(self) -> None:
        for last in (False, False, True):
            try:
                self._client.register_plugin(Station(self._objective), name=self._name)
                return
            except OSError:  # A worker died just then.
                if last:
                    raise
                ensure_connected(self._client, force=True)

    async def _leave(self) -> None:
        with suppress(ValueError):
            self._client.unsubscribe_topic(self._name)
        await self._client.unregister_scheduler_plugin(self._name)
        await self._client.unregister_worker_plugin(self._name)


def _hear(inbox: "queue.SimpleQueue[Any]", event: tuple[float, str]) -> None:
    """Not a method, since a client keeps its handlers, and would keep the objective with them."""
    number, *news = json.loads(event[1])
    inbox.put((number, news))
