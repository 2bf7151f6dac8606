"""The driver's side of a matrix whose blocks the workers read from a store."""

import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.scaling import PairwiseSum, Task, split_evenly
from dask_opt.storage import MatrixStore
from dask_opt.workflows.blocks import _block_cache
from dask_opt.workflows.cluster import PickledCall, ensure_connected, gather

BLOCK_SIZE = 4_000_000


class ClusterOperator:
    """Runs each task as one Dask task a worker, on that worker's run of blocks.

    The blocks are dealt out anew for every pass, among the workers that are there. They are cut
    by the matrix alone and summed along a fixed tree, so who gets which changes no bit.
    """

    def __init__(self, client: Any, store: MatrixStore, block_size: int) -> None:
        blocks = split_evenly(store.indptr, min(max(1, -(-store.nnz // block_size)), 2**16))
        self.partition = _block_cache.Partition(store, (0, *(stop for _, stop in blocks)))
        self.blocks = len(blocks)
        self._client = client
        #: Passes over the matrix so far, and the bytes of their arguments and summed results.
        self.passes = self.traffic = 0

    def each(self, task: Task, *args: Any) -> list[Any]:
        return [result for share in self._on_blocks(task, args, False) for result in share]

    def total(self, task: Task, *args: Any) -> FloatArray:
        tree = PairwiseSum()
        for share in self._on_blocks(task, args, True):
            for (level, index), vector in share.items():
                tree.add(index, vector, level)
                self.traffic += vector.nbytes
        return tree.result()

    def _on_blocks(self, task: Task, args: tuple[Any, ...], summed: bool) -> list[Any]:
        arguments = self.partition, task, args, summed
        return self.deal(task.__name__, self.blocks, _block_cache.run_blocks, *arguments)

    def deal(self, name: str, count: int, function: Callable[..., Any], *args: Any) -> list[Any]:
        """Call ``function(numbers, *args)`` on each worker, with a share of ``range(count)``."""
        ensure_connected(self._client)
        call = PickledCall(function, *args)
        try:
            workers = sorted(self._client.nthreads().items())
        except Exception:
            ensure_connected(self._client, force=True)
            raise
        # With no worker at the moment, one task waits for the first to join.
        workers = workers[:count] or [(None, 1)]
        threads = np.cumsum([0, *(threads for _, threads in workers)])
        cuts = (threads * count // threads[-1]).tolist()
        run = uuid.uuid4().hex
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = [
                self._client.submit(
                    call.run, range(start, stop), key=(f"{name}-{run}", start),
                    workers=address and [address], allow_other_workers=address is not None,
                )
                for (address, _), start, stop in zip(workers, cuts, cuts[1:], strict=False)
                if start < stop
            ]  # fmt: skip
        self.passes, self.traffic = self.passes + 1, self.traffic + call.nbytes * len(futures)
        return gather(self._client, futures)

    def release(self) -> None:
        """Free the workers' memory. One that does not answer does so by itself, later."""
        if self._client.status == "running":
            call = PickledCall(_block_cache.release, self.partition.key)
            with suppress(Exception):
                self._client.run(call.run, on_error="ignore", callback_timeout=5)
