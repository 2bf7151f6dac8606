"""Running trials as Dask tasks, from the driver's side. Each comes back finished exactly once."""

import asyncio
import math
import operator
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
from dask_opt.workflows.cluster import (
    ClusterError,
    Demand,
    OutlivedWorkers,
    RestartLimit,
    ensure_connected,
    worker_count,
)
from dask_opt.workflows.tuning._throttle import Throttle
from dask_opt.workflows.tuning.worker import (
    EXIT_SECONDS,
    CleanupPlugin,
    ObjectiveLoadError,
    OutcomeReceiver,
    PackedObjective,
    StoppingRule,
    TrialInterrupted,
    TrialOutcome,
    TrialProcessPool,
    TrialProgress,
    TrialTask,
    count_slots,
)

#: A trial is submitted this often at most. Dask itself moves each submission off dying workers.
_MOST_SUBMISSIONS = 8
#: A trial fails if this many workers have died while they ran it.
_MOST_STARTS = 4
#: Progress alone is passed on this often, since each write to the study waits for the disk.
_PROGRESS_SECONDS = 0.25
#: While trials queue for the workers, results are fetched this often at most. Those that come
#: together share one request to the scheduler, and one commit.
_FETCH_SECONDS = 0.05
#: Errors of a task that another try may not meet.
_TRANSIENT = (
    KilledWorker
    | TrialInterrupted
    | ObjectiveLoadError
    | CancelledError
    | asyncio.CancelledError
    | OSError
)


@dataclass
class _SubmittedTrial:
    task: TrialTask
    #: The same for all its submissions.
    name: str
    future: Any = None
    submissions: int = 0
    starts: int = 0
    #: Its task has ended, and its result may still be on the way.
    ended: bool = False


@dataclass(frozen=True)
class _TaskError:
    """A trial's task raised, which is the fault of the cluster or of the objective's import."""

    number: int
    error: BaseException


#: What the client's thread passes to the driver's. None only ends a wait.
_Event = TrialProgress | TrialOutcome | Trial | _TaskError | None


class TrialRunner:
    """Sends trials to the workers, and gives back what becomes of them.

    No trial starts after `deadline`, in seconds since 1970.
    """

    def __init__(
        self,
        client: Client,
        objective: PackedObjective,
        resources: Mapping[str, float],
        deadline: float = math.inf,
    ) -> None:
        self._client, self._objective = client, objective
        self._resources, self._deadline = dict(resources), deadline
        self._token = uuid.uuid4().hex
        self._name = f"dask-opt-{self._token}"
        self._submitted: dict[int, _SubmittedTrial] = {}
        self._unsent: list[_SubmittedTrial] = []
        self._events: queue.SimpleQueue[_Event] = queue.SimpleQueue()
        self._errors: list[_TaskError] = []
        self._slots, self._counted_at = 1, -math.inf
        self._has_loaded = False
        self._restarts = RestartLimit(client)
        #: How many trials an adaptive cluster should make room for.
        self.demand = Demand(client, resources)
        self._changed: dict[int, Trial] = {}
        self._collected_at = -math.inf
        #: The tasks that have not ended. Only the client's loop changes it.
        self._tasks = 0
        self._fetches = Throttle(_FETCH_SECONDS)
        self._outcomes = OutcomeReceiver(objective.folders)

    def __enter__(self) -> Self:
        try:
            self._client.register_plugin(CleanupPlugin(self._name, self._client.id))
            self._client.subscribe_topic(self._name, partial(_on_progress, self._events))
            self._register_pool()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._client.status != "running":
            return
        self.demand.withdraw()
        for submitted in self._submitted.values():
            self._restarts.forget(submitted.name)
            if submitted.future is not None:
                submitted.future.release()
        # A worker that is cut off must not hold up the end. It cleans up when it notices.
        # After a whole run, the trials' processes get their time to exit.
        patience = 15 + (0 if self._submitted else EXIT_SECONDS)
        with suppress(Exception):
            self._client.sync(self._unregister, callback_timeout=patience)

    def __len__(self) -> int:
        """How many trials are running or queued on the cluster."""
        return len(self._submitted)

    @property
    def occupied(self) -> int:
        """How many of them hold a task slot, or wait for one."""
        return sum(not submitted.ended for submitted in self._submitted.values())

    @property
    def started(self) -> int:
        """How many of them a worker has begun."""
        return sum(each.ended or each.starts > 0 for each in self._submitted.values())

    def slots(self) -> int:
        """How many trials the cluster can run at once, as of the last second."""
        if not self._resources:
            self._slots = worker_count(self._client)
        elif time.monotonic() - self._counted_at >= 1:
            slots = self._client.run_on_scheduler(count_slots, self._resources)
            if self._slots and not slots:
                print_message(
                    f"No worker has the resources {self._resources}. Waiting for one to join."
                )
            self._slots, self._counted_at = slots, time.monotonic()
        return self._slots

    def submit(self, trial: Trial, seed: int, rule: StoppingRule | None) -> None:
        """Take on a trial. It goes to the cluster with the next `send`."""
        task = TrialTask(self._name, trial, seed, rule, self._deadline)
        name = f"{self._name}-{trial.number}-{trial.attempts}"
        self._submitted[trial.number] = submitted = _SubmittedTrial(task, name)
        self._unsent.append(submitted)

    def send(self) -> None:
        """Send the new trials as one graph, which costs Dask far less than one each."""
        batch, self._unsent = self._unsent, []
        if not batch:
            return
        for submitted in batch:
            submitted.submissions, submitted.ended = submitted.submissions + 1, False
        futures = self._client.map(
            operator.call,
            [self._restarts.guard(each.name, each.task.execute) for each in batch],
            key=[self._key(each) for each in batch],
            resources=self._resources or None,
            fifo_timeout="0 ms",
            pure=False,
        )
        assert self._client.loop is not None
        for submitted, future in zip(batch, futures, strict=True):
            submitted.future = future
            self._client.loop.add_callback(self._fetch, submitted)

    def wake(self) -> None:
        """End a wait in `collect`. Any thread may call it."""
        self._events.put(None)

    def collect(self, seconds: float) -> list[Trial]:
        """Wait up to `seconds` for a trial to change, and return each one that has.

        A trial is then running, finished, or pending again if the deadline came before its turn.
        """
        with suppress(queue.Empty):
            event = self._events.get(timeout=seconds)
            while True:
                if trial := self._apply(event):
                    self._changed[trial.number] = trial
                event = self._events.get_nowait()
        only_progress = all(t.state == TrialState.RUNNING for t in self._changed.values())
        if seconds and only_progress and time.monotonic() - self._collected_at < _PROGRESS_SECONDS:
            return []
        changed, self._changed, self._collected_at = self._changed, {}, time.monotonic()
        return list(changed.values())

    def resubmit_lost(self) -> None:
        """Send again the trials that the cluster lost, or raise if the run cannot go on.

        It is apart from `collect` so that what has arrived is saved before anything is raised.
        """
        ensure_connected(self._client, force=bool(self._errors))
        self.slots()
        while self._errors:
            lost = self._errors.pop()
            submitted, error = self._submitted[lost.number], lost.error
            last_try = submitted.submissions >= _MOST_SUBMISSIONS
            if isinstance(error, KilledWorker) and (last_try or submitted.starts >= _MOST_STARTS):
                self._fail(submitted, "crashed: its worker died each time that it ran")
            elif isinstance(error, OutlivedWorkers):
                self._fail(submitted, str(error))
            elif isinstance(error, ObjectiveLoadError) and (last_try or not self._has_loaded):
                raise error
            elif last_try or not isinstance(error, _TRANSIENT):
                message = f"the cluster cannot run trial {lost.number}: {error!r}"
                raise ClusterError(message) from error
            else:
                self._unsent.append(submitted)
        self.send()

    def _fail(self, submitted: _SubmittedTrial, reason: str) -> None:
        self._events.put(replace(submitted.task.trial, state=TrialState.FAILED, reason=reason))

    def _apply(self, event: _Event) -> Trial | None:
        """The trial as an event leaves it, if the event changes one."""
        if isinstance(event, TrialOutcome):
            event = self._outcomes.receive(event)
        if event is None or event.number not in self._submitted:
            return None
        if isinstance(event, _TaskError):
            self._errors.append(event)
            return None
        if isinstance(event, Trial):
            submitted = self._submitted.pop(event.number)
            submitted.future.release()
            self._restarts.forget(submitted.name)
            self._has_loaded |= event.state.finished
            return event
        submitted = self._submitted[event.number]
        if not event.curve:
            submitted.starts += 1
            self._restarts.on_start(submitted.name)
        return replace(
            submitted.task.trial,
            state=TrialState.RUNNING,
            worker=event.worker,
            started=event.started,
            curve=event.curve,
        )

    def _key(self, submitted: _SubmittedTrial) -> tuple[str, int, int, int]:
        trial = submitted.task.trial
        return f"trial-{self._token}", trial.number, trial.attempts, submitted.submissions

    async def _fetch(self, submitted: _SubmittedTrial) -> None:
        """Runs on the client's loop, so that a result lost with its worker blocks no other."""
        future = submitted.future
        try:
            await self._wait_for_end(future)
            submitted.ended = True
            if is_slot_free := self._tasks < self._slots:
                self.wake()  # It can be refilled now, a round trip before the result is here.
            await self._fetches.wait(urgent=is_slot_free)
            self._events.put(await future)
        except (Exception, asyncio.CancelledError) as error:
            self._events.put(_TaskError(submitted.task.trial.number, error))

    async def _wait_for_end(self, future: Any) -> None:
        self._tasks += 1
        try:
            await future.exception()
        finally:
            self._tasks -= 1

    def _register_pool(self) -> None:
        for last in (False, False, True):
            try:
                self._client.register_plugin(TrialProcessPool(self._objective), name=self._name)
                return
            except OSError:  # A worker died just then.
                if last:
                    raise
                ensure_connected(self._client, force=True)

    async def _unregister(self) -> None:
        with suppress(ValueError):
            self._client.unsubscribe_topic(self._name)
        await self._client.unregister_scheduler_plugin(self._name)
        await self._client.unregister_worker_plugin(self._name)


def _on_progress(events: "queue.SimpleQueue[_Event]", event: tuple[float, str]) -> None:
    """Not a method, since a client keeps its handlers, and would keep the objective with them."""
    events.put(TrialProgress.from_json(event[1]))
