"""A run's presence on the cluster: the objective on each worker, for as long as the run lasts."""

import asyncio
import json
import shutil
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin, get_worker

from dask_opt.storage.runs import Curve, Trial
from dask_opt.workflows.tuning.worker._objective import Objective
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule
from dask_opt.workflows.tuning.worker._trial_process import Interrupted, Launch, TrialProcess


class Station(WorkerPlugin):
    """Holds the objective, sent once to each worker, and a warm process for each task slot."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def setup(self, worker: Any) -> None:
        self._home = worker.local_directory
        self._scratch: str | None = None
        self._launch: Launch | None = None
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
                raise Interrupted("the worker left the run")
            if self._launch is None:
                self._scratch = tempfile.mkdtemp(prefix="dask-opt-", dir=self._home)
                self._launch = self._objective.launch(Path(self._scratch))
            process = self._idle.pop() if self._idle else TrialProcess(self._launch)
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


class Sweeper(SchedulerPlugin):
    """Takes the station off the workers when the driver dies, which ends its trials."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.loop.add_callback(self._sweep, scheduler)

    async def _sweep(self, scheduler: Any) -> None:
        with suppress(ValueError, OSError):
            scheduler.remove_plugin(name=self.name)
            await scheduler.unregister_worker_plugin(None, self.name)


class Order:
    """One trial on its way to a worker. `run` names the station, and the topic of its news."""

    def __init__(
        self, run: str, trial: Trial, seed: int, rule: StoppingRule | None, deadline: float
    ) -> None:
        self._run, self._trial, self._seed = run, trial, seed
        self._rule, self._deadline = rule, deadline

    def execute(self) -> Trial:
        """The finished trial, or the pending one if its turn came after the deadline."""
        if time.time() >= self._deadline:
            return self._trial
        worker = get_worker()
        station = worker.plugins.get(self._run)
        if not isinstance(station, Station):
            raise Interrupted("the worker left the run")
        trial = replace(self._trial, worker=str(worker.name))

        def tell_driver(started: float, curve: Curve) -> None:
            # As text, the last thousand events that the scheduler keeps take little memory.
            worker.log_event(self._run, json.dumps([trial.number, trial.worker, started, curve]))

        process = station.acquire()
        try:
            return process.run(trial, self._seed, self._rule, tell_driver)
        finally:
            station.release(process)


def count_slots(needs: dict[str, float], dask_scheduler: Any) -> int:
    """How many trials that each hold `needs` the cluster can run at once."""
    return sum(
        min(
            worker.nthreads, *(int(worker.resources.get(k, 0) / v + 1e-9) for k, v in needs.items())
        )
        for worker in dask_scheduler.workers.values()
    )
