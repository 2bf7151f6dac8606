"""Keeping a cluster busy with jobs, and bringing their news and outcomes to the driver."""

from __future__ import annotations

import queue
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask_opt.storage.runs import JobRecord
from dask_opt.workflows.cluster import PickledCall, ensure_connected, worker_count
from dask_opt.workflows.jobs._job import Job, Outcome, describe_failure, run_on_worker

if TYPE_CHECKING:
    from distributed import Client, Future

_CRASH = "its worker died each time that it ran. It may have crashed, or run out of memory."

Hear = Callable[[dict[str, Any]], None]
Finish = Callable[[Job, Outcome], None]


def fan_out(client: Client, jobs: list[Job], hear: Hear, finish: Finish) -> None:
    """Run `jobs` on the workers. `hear` and `finish` are called in this thread."""
    if not jobs:
        return
    dispatcher = _Dispatcher(client, hear, finish)
    client.subscribe_topic(dispatcher.topic, lambda event: dispatcher.inbox.put(event[1]))
    try:
        crashed = dispatcher.run(jobs)
        # Dask also blames the tasks that only waited on a dying worker, so try each alone.
        if len(crashed) > 1:
            crashed = [job for job in crashed if dispatcher.run([job])]
        for job in crashed:
            finish(job, Outcome(JobRecord(job.name, "failed", error=_CRASH)))
    finally:
        if client.status == "running":
            for future in dispatcher.running:
                future.release()
            client.unsubscribe_topic(dispatcher.topic)


class _Dispatcher:
    def __init__(self, client: Client, hear: Hear, finish: Finish) -> None:
        self.topic = f"dask-opt-{uuid.uuid4().hex}"
        #: News from jobs, and futures that have ended.
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.running: dict[Future[Outcome], Job] = {}
        self._client, self._hear, self._finish = client, hear, finish

    def run(self, jobs: Iterable[Job]) -> list[Job]:
        """Run jobs to their end, and return those that lost their workers."""
        waiting = deque(jobs)
        crashed: list[Job] = []
        while waiting or self.running:
            # One job a slot: inputs are loaded late, and no job queues behind a long one.
            slots = max(1, worker_count(self._client))
            while waiting and len(self.running) < slots:
                self._submit(waiting.popleft())
            with suppress(queue.Empty):
                message = self.inbox.get(timeout=0.5 if self.running else 0)
                if isinstance(message, dict):
                    self._hear(message)
                else:
                    self._collect(message, crashed)
        return crashed

    def _submit(self, job: Job) -> None:
        try:
            call = PickledCall(job.function, *(job.load() if job.load else job.args))
        except Exception as error:
            self._finish(job, Outcome(JobRecord(job.name, **describe_failure(error))))
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(
                partial(run_on_worker, job.name, self.topic, call),
                key=f"{Path(job.name).name}-{uuid.uuid4().hex}",
                resources=job.resources,
            )
        self.running[future] = job
        future.add_done_callback(self.inbox.put)

    def _collect(self, future: Future[Outcome], crashed: list[Job]) -> None:
        from distributed import KilledWorker

        job = self.running[future]
        try:
            outcome = future.result(timeout=1)
        except TimeoutError:  # The result was lost with its worker, and is computed again.
            future.add_done_callback(self.inbox.put)
            return
        except Exception as error:
            outcome = Outcome(JobRecord(job.name, **describe_failure(error)))
            lost_worker = isinstance(error, KilledWorker)
        else:
            lost_worker = False
        if outcome.record.state == "failed":
            ensure_connected(self._client, force=True)
        del self.running[future]
        future.release()
        if lost_worker:
            crashed.append(job)
        else:
            self._finish(job, outcome)
