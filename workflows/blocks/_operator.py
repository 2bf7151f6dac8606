"""The driver's side of a matrix whose blocks the workers read from a store."""

import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.scaling import PairwiseSum, split_evenly
from dask_opt.storage import MatrixStore
from dask_opt.workflows.blocks import _block_cache
from dask_opt.workflows.cluster import PickledCall, ensure_connected, gather

#: Nonzeros in a block, by default.
BLOCK_SIZE = 4_000_000


class ClusterOperator:
    """A `BlockOperator` on a cluster. A pass over the matrix is one Dask task per worker.

    Each pass divides the blocks among the workers that are there at the time. The blocks depend
    on the matrix alone and are summed along a fixed tree, so the division changes no bit.
    """

    def __init__(self, client: Any, store: MatrixStore, block_size: int) -> None:
        blocks = split_evenly(store.indptr, min(max(1, -(-store.nnz // block_size)), 2**16))
        self.partition = _block_cache.StorePartition(store, (0, *(stop for _, stop in blocks)))
        self.blocks = len(blocks)
        self._client = client
        #: Passes over the matrix so far, and the bytes of their arguments and summed results.
        self.passes = self.traffic = 0

    def each(self, task: Callable[..., Any], *args: Any) -> list[Any]:
        shares = self._run_pass(_block_cache.map_blocks, task, args)
        return [result for share in shares for result in share]

    def total(self, task: Callable[..., Any], *args: Any) -> FloatArray:
        tree = PairwiseSum()
        for share in self._run_pass(_block_cache.sum_blocks, task, args):
            for (level, index), vector in share.items():
                tree.add(index, vector, level)
                self.traffic += vector.nbytes
        return tree.result()

    def _run_pass(
        self, on_worker: Callable[..., Any], task: Callable[..., Any], args: tuple[Any, ...]
    ) -> list[Any]:
        return self.map_ranges(task.__name__, self.blocks, on_worker, self.partition, task, args)

    def map_ranges(
        self, name: str, count: int, function: Callable[..., Any], *args: Any
    ) -> list[Any]:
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

    @contextmanager
    def cached_blocks(self) -> Iterator[None]:
        """Ask for a worker thread for each block, and free the workers' caches on leaving.

        A worker that does not answer frees its cache later.
        """
        from dask_opt.workflows.cluster import Demand

        try:
            with Demand(self._client) as demand:
                demand.ask_for(self.blocks)
                yield
        finally:
            self._release()

    def _release(self) -> None:
        if self._client.status == "running":
            call = PickledCall(_block_cache.release, self.partition.key)
            with suppress(Exception):
                self._client.run(call.run, on_error="ignore", callback_timeout=5)
