"""One pass as a Dask graph: a tree that spreads the call, a task a worker, and a tree of sums.

Every task is pure and only prefers its worker, so Dask computes again whatever a lost worker had.
"""

import uuid
import warnings
from collections.abc import Sequence
from typing import Any

from dask_opt.workflows.blocks._shares import Share
from dask_opt.workflows.cluster import PickledCall

#: The scheduler sends the call to this many workers, and each worker hands it on to `_FAN_OUT`.
_FIRST, _FAN_OUT = 2, 3

Key = tuple[str, int]


class PassGraph:
    """Runs `call` on each worker's blocks. With no addresses, it waits for any one worker."""

    def __init__(
        self, name: str, call: PickledCall, share: Share, addresses: Sequence[str]
    ) -> None:
        self._share, self._addresses, self._run = share, addresses, uuid.uuid4().hex
        self._tasks: dict[Key, tuple[Any, ...]] = {}
        self._places: dict[Key, list[str]] = {}
        sources = self._broadcast(call)
        #: The tasks whose results go to the driver.
        self._outputs = [
            self._add(name, worker, PickledCall.run, sources[worker], blocks)
            for worker, blocks in enumerate(share.of_each_worker())
        ]

    @property
    def keys(self) -> list[Key]:
        return list(self._tasks)

    def reduce(self, combine: PickledCall) -> None:
        """Have the workers combine their results, those of neighbours first, until one is left."""

        def result_of(share: Share) -> Key:
            if not share.parts:
                return self._outputs[share.workers[0]]
            # The last worker, since the first ones do the most of the broadcast.
            return self._add("sum", share.workers[-1], combine.run, *map(result_of, share.parts))

        self._outputs = [result_of(self._share)]

    def submit(self, client: Any) -> list[Any]:
        """The futures of the results. As one message, the graph holds the call only once."""
        from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

        places = {"workers": self._places.get, "allow_other_workers": True}
        layer = MaterializedLayer(self._tasks, annotations=places if self._addresses else None)
        graph = HighLevelGraph({self._run: layer}, {self._run: set()})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return list(client.get(graph, self._outputs, sync=False))

    def _broadcast(self, call: PickledCall) -> list[PickledCall | Key]:
        """Where each worker finds the call.

        A worker that hands it on has a copy under a key of its own. With one key for all, Dask
        would send every worker to the first that had it.
        """
        count = len(self._share.workers)
        sources: list[PickledCall | Key] = [call] * _FIRST
        hand_on, worker = PickledCall(_identity), 0
        while len(sources) < count:
            # Its own blocks wait for the copy, which thus never queues behind them.
            sources[worker] = self._add("broadcast", worker, hand_on.run, sources[worker])
            sources += [sources[worker]] * _FAN_OUT
            worker += 1
        return sources

    def _add(self, name: str, worker: int, *task: Any) -> Key:
        key = f"{name}-{self._run}", len(self._tasks)
        self._tasks[key], self._places[key] = task, list(self._addresses[worker : worker + 1])
        return key


def _identity(call: PickledCall) -> PickledCall:
    return call
