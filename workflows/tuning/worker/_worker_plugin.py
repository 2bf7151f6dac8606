"""The Dask plugins and the task that run trials on a worker."""

import asyncio
import json
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin, get_worker

from dask_opt.storage.runs import Curve, Trial
from dask_opt.workflows.tuning.worker._objective import PackedObjective
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule
from dask_opt.workflows.tuning.worker._trial_process import (
    ProcessOptions,
    TrialInterrupted,
    TrialProcess,
)


class TrialProcessPool(WorkerPlugin):
    """Holds the objective, sent once to each worker, and a warm process for each task slot."""

    def __init__(self, objective: PackedObjective) -> None:
        self._objective = objective

    def setup(self, worker: Any) -> None:
        self._home = worker.local_directory
        self._scratch: str | None = None
        self._options: ProcessOptions | None = None
        self._idle: list[TrialProcess] = []
        self._busy: set[TrialProcess] = set()
        self._change = threading.Condition()
        self._closed = False

    async def teardown(self, worker: Any) -> None:
        with self._change:
            self._closed = True
            for process in [*self._idle, *self._busy]:
                process.abort()
        await asyncio.to_thread(self._clean_up)

    def acquire(self) -> TrialProcess:
        with self._change:
            if self._closed:
                raise TrialInterrupted("the worker left the run")
            if self._options is None:
                self._scratch = tempfile.mkdtemp(prefix="dask-opt-", dir=self._home)
                self._options = self._objective.prepare(Path(self._scratch))
            process = self._idle.pop() if self._idle else TrialProcess(self._options)
            self._busy.add(process)
            return process

    def release(self, process: TrialProcess) -> None:
        with self._change:
            self._busy.remove(process)
            self._idle.append(process)
            self._change.notify()

    def _clean_up(self) -> None:
        with self._change:
            self._change.wait_for(lambda: not self._busy, timeout=10)
            for process in self._idle:
                process.close()
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)


class CleanupPlugin(SchedulerPlugin):
    """When the driver dies, removes its pool from the workers, which ends its trials."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.loop.add_callback(self._remove_plugins, scheduler)

    async def _remove_plugins(self, scheduler: Any) -> None:
        with suppress(ValueError, OSError):
            scheduler.remove_plugin(name=self.name)
            await scheduler.unregister_worker_plugin(None, self.name)


@dataclass(frozen=True)
class TrialProgress:
    """Tells the driver that a trial has started, and later how far its curve has come."""

    number: int
    worker: str
    started: float
    curve: Curve

    def to_json(self) -> str:
        # The scheduler keeps the last thousand events, and text takes the least memory.
        return json.dumps([self.number, self.worker, self.started, self.curve])

    @classmethod
    def from_json(cls, text: str) -> "TrialProgress":
        number, worker, started, curve = json.loads(text)
        return cls(number, worker, started, tuple(map(tuple, curve)))


@dataclass(frozen=True)
class TrialTask:
    """One trial as a Dask task. `run_name` names the run's plugins and its topic of events."""

    run_name: str
    trial: Trial
    seed: int
    rule: StoppingRule | None
    #: In seconds since 1970.
    deadline: float

    def execute(self) -> Trial:
        """The finished trial, or the pending one if its turn came after the deadline."""
        if time.time() >= self.deadline:
            return self.trial
        worker = get_worker()
        pool = worker.plugins.get(self.run_name)
        if not isinstance(pool, TrialProcessPool):
            raise TrialInterrupted("the worker left the run")
        trial = replace(self.trial, worker=str(worker.name))
        process = pool.acquire()
        try:
            return process.run(trial, self.seed, self.rule, self._send_progress)
        finally:
            pool.release(process)

    def _send_progress(self, started: float, curve: Curve) -> None:
        worker = get_worker()
        progress = TrialProgress(self.trial.number, str(worker.name), started, curve)
        worker.log_event(self.run_name, progress.to_json())


def count_slots(needs: dict[str, float], dask_scheduler: Any) -> int:
    """How many trials that each hold `needs` the cluster can run at once."""
    return sum(
        min(
            worker.nthreads, *(int(worker.resources.get(k, 0) / v + 1e-9) for k, v in needs.items())
        )
        for worker in dask_scheduler.workers.values()
    )
