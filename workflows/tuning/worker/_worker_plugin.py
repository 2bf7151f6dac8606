"""The Dask plugins and the task that run trials on a worker."""

import asyncio
import json
import logging
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin, get_worker

from dask_opt.storage.runs import Curve, Trial
from dask_opt.workflows.tuning.worker._objective import PackedObjective
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule
from dask_opt.workflows.tuning.worker._trial_folders import ReturnedFile, take_files
from dask_opt.workflows.tuning.worker._trial_process import (
    ProcessOptions,
    TrialInterrupted,
    TrialProcess,
    with_warnings,
)


@dataclass(frozen=True)
class TrialOutcome:
    """What a trial's task sends back."""

    trial: Trial
    #: Its own files, if the worker cannot write to the driver's disk.
    files: tuple[ReturnedFile, ...] = ()
    warnings: tuple[str, ...] = ()


class TrialProcessPool(WorkerPlugin):
    """Holds the objective, sent once to each worker, and a warm process for each task slot."""

    def __init__(self, objective: PackedObjective) -> None:
        self._objective = objective

    def setup(self, worker: Any) -> None:
        self._home = worker.local_directory
        self._scratch: str | None = None
        self._shared_folder: Path | None = None
        self._options: ProcessOptions | None = None
        self._idle: list[TrialProcess] = []
        self._busy: set[TrialProcess] = set()
        self._change = threading.Condition()
        self._closed = False

    async def teardown(self, worker: Any) -> None:
        with self._change:
            self._closed = True
            for process in self._busy:
                process.abort()
        await asyncio.to_thread(self._clean_up)

    def run(
        self,
        trial: Trial,
        seed: int,
        rule: StoppingRule | None,
        on_progress: Callable[[float, Curve], None],
    ) -> TrialOutcome:
        process = self._acquire()
        try:
            # A trial of no batch only checks that the objective still works, and leaves no files.
            is_check = trial.batch is None
            if self._shared_folder and not is_check:
                trial = process.run(trial, seed, rule, on_progress, str(self._shared_folder))
                return TrialOutcome(trial, (), tuple(process.warnings))
            trial = process.run(trial, seed, rule, on_progress)
            assert self._options and self._options.trials_folder
            folder = Path(self._options.trials_folder, str(trial.number))
            if is_check:
                shutil.rmtree(folder, ignore_errors=True)
                return TrialOutcome(trial)
            files, warning = take_files(folder, keep_in=Path(self._home).parent)
            more = [warning] if warning else []
            trial = replace(trial, output=with_warnings(trial.output, more))
            return TrialOutcome(trial, files, (*process.warnings, *more))
        finally:
            self._release(process)

    def _acquire(self) -> TrialProcess:
        with self._change:
            if self._closed:
                raise TrialInterrupted("the worker left the run")
            if self._options is None:
                self._scratch = tempfile.mkdtemp(prefix="dask-opt-", dir=self._home)
                self._options = self._objective.prepare(Path(self._scratch))
                if folders := self._objective.folders:
                    self._shared_folder = folders.shared_root()
            process = self._idle.pop() if self._idle else TrialProcess(self._options)
            self._busy.add(process)
            return process

    def _release(self, process: TrialProcess) -> None:
        with self._change:
            self._busy.remove(process)
            self._idle.append(process)
            self._change.notify()

    def _clean_up(self) -> None:
        with self._change:
            self._change.wait_for(lambda: not self._busy, timeout=10)
            idle = list(self._idle)
        with ThreadPoolExecutor(len(idle) or 1) as threads:
            list(threads.map(_close, idle))
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)


def _close(process: TrialProcess) -> None:
    process.warnings = []
    process.close()
    for text in process.warnings:
        logging.getLogger("dask_opt").warning("Warning: the last trial of a worker: %s.", text)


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

    def execute(self) -> TrialOutcome:
        """The finished trial, or the pending one if its turn came after the deadline."""
        if time.time() >= self.deadline:
            return TrialOutcome(self.trial)
        worker = get_worker()
        pool = worker.plugins.get(self.run_name)
        if not isinstance(pool, TrialProcessPool):
            raise TrialInterrupted("the worker left the run")
        trial = replace(self.trial, worker=str(worker.name))
        return pool.run(trial, self.seed, self.rule, self._send_progress)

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
