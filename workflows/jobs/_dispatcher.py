"""Keeping a cluster busy with jobs, and bringing their progress and outcomes to the driver."""

from __future__ import annotations

import queue
import uuid
import warnings
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask_opt.storage.runs import JobRecord
from dask_opt.workflows.cluster import PickledCall, ensure_connected, worker_count
from dask_opt.workflows.jobs._job import Job, JobOutcome, JobProgress, run_on_worker
from dask_opt.workflows.jobs._recorder import JobRecorder

if TYPE_CHECKING:
    from distributed import Client, Future

_CRASH = "its worker died each time that it ran. It may have crashed, or run out of memory."


def run_on_cluster(client: Client, jobs: list[Job], recorder: JobRecorder) -> None:
    """Run `jobs` on the workers. The recorder is called only in this thread."""
    if not jobs:
        return
    dispatcher = _Dispatcher(client, recorder)
    client.subscribe_topic(dispatcher.topic, dispatcher.on_event)
    try:
        crashed = dispatcher.run(jobs)
        # Dask also blames the tasks that only waited on a dying worker, so try each alone.
        if len(crashed) > 1:
            crashed = [job for job in crashed if dispatcher.run([job])]
        for job in crashed:
            record = JobRecord(name=job.name, state="failed", error=_CRASH)
            recorder.on_outcome(job, JobOutcome(record))
    finally:
        if client.status == "running":
            dispatcher.close()
            client.unsubscribe_topic(dispatcher.topic)


class _Dispatcher:
    def __init__(self, client: Client, recorder: JobRecorder) -> None:
        from dask_opt.workflows.cluster import Demand, RestartLimit

        self._demand, self._restarts = Demand(client), RestartLimit(client)
        self.topic = f"dask-opt-{uuid.uuid4().hex}"
        self.running: dict[Future[JobOutcome], Job] = {}
        self._client, self._recorder = client, recorder
        #: Dask's threads put the keys of started tasks, progress and ended futures here.
        self._inbox: queue.SimpleQueue[str | JobProgress | Future[JobOutcome]] = queue.SimpleQueue()

    def on_event(self, event: tuple[float, dict[str, Any]]) -> None:
        """Take the time and the message that `run_on_worker` published under `topic`."""
        self._inbox.put(event[1].get("started") or JobProgress(**event[1]))

    def close(self) -> None:
        self._demand.withdraw()
        for future in self.running:
            self._release(future)

    def run(self, jobs: Iterable[Job]) -> list[Job]:
        """Run jobs to their end, and return those that lost their workers."""
        waiting = deque(jobs)
        crashed: list[Job] = []
        while waiting or self.running:
            # No more jobs than workers, so that an input is loaded only when a worker is free,
            # and no job queues behind a long one.
            slots = max(1, worker_count(self._client))
            while waiting and len(self.running) < slots:
                self._submit(waiting.popleft())
            self._demand.ask_for(len(waiting) + len(self.running))
            with suppress(queue.Empty):
                message = self._inbox.get(timeout=0.5 if self.running else 0)
                if isinstance(message, str):
                    self._restarts.on_start(message)
                elif isinstance(message, JobProgress):
                    self._recorder.on_progress(message)
                else:
                    self._collect(message, crashed)
        return crashed

    def _submit(self, job: Job) -> None:
        try:
            call = PickledCall(job.function, *job.arguments())
        except Exception as error:
            self._recorder.on_outcome(job, JobOutcome.from_error(job.name, error))
            return
        key = f"{Path(job.name).name}-{uuid.uuid4().hex}"
        task = self._restarts.guard(key, partial(run_on_worker, job.name, self.topic, key, call))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(task, key=key, resources=job.resources)
        self.running[future] = job
        future.add_done_callback(self._inbox.put)

    def _release(self, future: Future[JobOutcome]) -> None:
        self._restarts.forget(str(future.key))
        future.release()

    def _collect(self, future: Future[JobOutcome], crashed: list[Job]) -> None:
        from distributed import KilledWorker

        from dask_opt.workflows.cluster import OutlivedWorkers

        job = self.running[future]
        try:
            outcome = future.result(timeout=1)
        except TimeoutError:  # The result was lost with its worker, and is computed again.
            future.add_done_callback(self._inbox.put)
            return
        except OutlivedWorkers as error:
            outcome = JobOutcome(JobRecord(name=job.name, state="failed", error=f"it {error}"))
            lost_worker = False
        except Exception as error:
            outcome = JobOutcome.from_error(job.name, error)
            lost_worker = isinstance(error, KilledWorker)
        else:
            lost_worker = False
        if outcome.record.state == "failed":
            ensure_connected(self._client, force=True)
        del self.running[future]
        self._release(future)
        if lost_worker:
            crashed.append(job)
        else:
            self._recorder.on_outcome(job, outcome)
