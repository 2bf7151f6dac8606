"""Fits on a Dask cluster, one task each."""

import queue
import uuid
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker

from dask_opt.workflows.cluster import PickledCall, ensure_connected, worker_count
from dask_opt.workflows.sklearn._fits import CrossValidation, Fit, FitResult
from dask_opt.workflows.sklearn._packed import PackedValidation
from dask_opt.workflows.tuning.worker import CleanupPlugin

#: A plugin travels inside one message, which cannot pass 2 GiB. More than this is scattered.
MOST_PLUGIN_BYTES = 1_500_000_000


class ValidationPlugin(WorkerPlugin):
    """Holds the data. Unlike scattered data, it reaches new workers and outlives the old ones."""

    def __init__(self, packed: PackedValidation) -> None:
        self.packed = packed


class ClusterRunner:
    """Sends the data when it is entered, and takes everything off the cluster when it is left."""

    def __init__(self, client: Client, validation: CrossValidation) -> None:
        self._client, self._validation = client, validation
        self._name = f"dask-opt-search-{uuid.uuid4().hex}"
        self._scattered: Future[Any] | None = None
        self._running: dict[Future[FitResult], Fit] = {}
        self._ended: queue.SimpleQueue[Future[FitResult]] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        ensure_connected(self._client, force=True)
        packed = PackedValidation(self._validation)
        try:
            if packed.nbytes > MOST_PLUGIN_BYTES:
                self._scattered = self._client.scatter(packed, broadcast=True, hash=False)
            else:
                self._client.register_plugin(CleanupPlugin(self._name, self._client.id))
                self._client.register_plugin(ValidationPlugin(packed), name=self._name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        # The cluster may be gone, and then the error that says so is the one to show.
        with suppress(Exception):
            self._client.cancel([*self._running, *filter(None, [self._scattered])])
            if self._scattered is None:
                self._client.sync(self._unregister, callback_timeout=30)

    async def _unregister(self) -> None:
        await self._client.unregister_scheduler_plugin(self._name)
        await self._client.unregister_worker_plugin(self._name)

    def slots(self) -> int:
        return worker_count(self._client)

    def submit(self, fit: Fit) -> None:
        future = self._client.submit(
            partial(_run_fit, PickledCall(PackedValidation.run, fit), self._name),
            self._scattered,
            key=f"fit-{uuid.uuid4().hex}",
            fifo_timeout=0,  # The earlier batch goes first, since the optimiser waits for it.
        )
        self._running[future] = fit
        future.add_done_callback(self._ended.put)

    def next_result(self) -> FitResult:
        while True:
            ensure_connected(self._client)
            with suppress(queue.Empty):
                future = self._ended.get(timeout=1)
                break
        fit = self._running.pop(future)
        try:
            return future.result()
        except Exception as error:
            ensure_connected(self._client, force=True)
            if isinstance(error, KilledWorker) and self._validation.error_score != "raise":
                return self._validation.lost(fit, "Each worker that tried this fit died.")
            raise


def _run_fit(call: PickledCall, name: str, scattered: PackedValidation | None) -> FitResult:
    worker: Any = get_worker()
    result = call.run(scattered or worker.plugins[name].packed)
    return replace(result, worker=worker.address)
