"""Telling an adaptive cluster how many tasks a run could have going at once.

Dask sizes such a cluster by the tasks that it holds and by how long it expects them to take. A run
holds its work back until a worker is free, so Dask alone would never see a reason to grow.
"""

import math
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

from distributed import Client, SchedulerPlugin

_PLUGIN_NAME = "dask-opt-demand"
_UPDATE_SECONDS = 1.0


class Demand:
    """While it is open, an adaptive cluster grows to the size asked for, or to its maximum.

    Each task holds `resources`. Any other cluster is not affected.
    """

    def __init__(self, client: Client, resources: Mapping[str, float] | None = None) -> None:
        self._client, self._resources = client, dict(resources or {})
        self._token = uuid.uuid4().hex
        self._tasks, self._sent_at = 0, -math.inf

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.withdraw()

    def ask_for(self, tasks: int) -> None:
        """Ask for room for this many tasks. It is sent once a second at most, so call it freely."""
        if tasks != self._tasks and time.monotonic() - self._sent_at >= _UPDATE_SECONDS:
            self._send(tasks)

    def withdraw(self) -> None:
        if self._tasks:
            self._send(0)

    def _send(self, tasks: int) -> None:
        self._tasks, self._sent_at = tasks, time.monotonic()
        if self._client.status != "running":
            return
        message = (self._client.id, self._token, tasks, self._resources)
        # If this fails, the run goes on with the workers that Dask gives it.
        with suppress(Exception):
            self._client.sync(
                self._client.run_on_scheduler, _set_demand, *message, callback_timeout=10
            )


def _set_demand(
    client: str, token: str, tasks: int, resources: dict[str, float], dask_scheduler: Any
) -> None:
    plugin = dask_scheduler.plugins.get(_PLUGIN_NAME) or _DemandPlugin(dask_scheduler)
    plugin.demands[client, token] = tasks, resources
    plugin.keep(lambda key: plugin.demands[key][0] > 0)


class _DemandPlugin(SchedulerPlugin):
    """Raises the scheduler's ``adaptive_target``, which every kind of adaptive cluster asks for.

    Dask has no hook for that, so the method is wrapped for as long as any run has a demand.
    """

    def __init__(self, scheduler: Any) -> None:
        #: The tasks that each run wants room for and their resources, by its client and token.
        self.demands: dict[tuple[str, str], tuple[int, dict[str, float]]] = {}
        self._scheduler, self._dask_target = scheduler, scheduler.adaptive_target
        self._answer_with(self._target)
        scheduler.add_plugin(self, name=_PLUGIN_NAME)

    def remove_client(self, scheduler: Any, client: str) -> None:
        self.keep(lambda key: key[0] != client)

    def keep(self, wanted: Any) -> None:
        self.demands = {key: demand for key, demand in self.demands.items() if wanted(key)}
        if not self.demands:
            self._answer_with(self._dask_target)
            self._scheduler.remove_plugin(_PLUGIN_NAME)

    def _answer_with(self, target: Any) -> None:
        self._scheduler.handlers["adaptive_target"] = self._scheduler.adaptive_target = target

    def _target(self, *args: Any, **options: Any) -> int:
        wanted = sum(self._workers_for(*demand) for demand in self.demands.values())
        return max(int(self._dask_target(*args, **options)), wanted)

    def _workers_for(self, tasks: int, resources: dict[str, float]) -> int:
        """New workers are taken to be like the present ones, or else to run one task each."""
        workers = self._scheduler.workers.values()
        if not workers:
            return tasks
        slots = sum(
            min([w.nthreads, *(w.resources.get(k, 0) // (v - 1e-9) for k, v in resources.items())])
            for w in workers
        )
        return math.ceil(tasks * len(workers) / slots) if slots else 0
