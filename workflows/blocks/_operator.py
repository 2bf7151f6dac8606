"""The driver's side of a matrix whose blocks the workers read from a store."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from dask_opt import FloatArray
from dask_opt.scaling import split_evenly
from dask_opt.storage import MatrixStore
from dask_opt.workflows.blocks import _block_cache
from dask_opt.workflows.blocks._kept_vectors import SentVectors
from dask_opt.workflows.blocks._pass_graph import PassGraph
from dask_opt.workflows.blocks._shares import deal
from dask_opt.workflows.cluster import PickledCall, ensure_connected, gather

#: Nonzeros in a block, by default.
BLOCK_SIZE = 4_000_000


class ClusterOperator:
    """A `BlockOperator` on a cluster. A pass over the matrix is one `PassGraph`.

    Each pass divides the blocks among the workers that are there at the time. The blocks depend
    on the matrix alone and are summed along a fixed tree, so the division changes no bit.
    """

    def __init__(self, client: Any, store: MatrixStore, block_size: int) -> None:
        blocks = split_evenly(store.indptr, min(max(1, -(-store.nnz // block_size)), 2**16))
        self.partition = _block_cache.StorePartition(store, (0, *(stop for _, stop in blocks)))
        self.blocks = len(blocks)
        self._client, self._sent = client, SentVectors()
        #: The threads of each worker, at the last look.
        self._workers: dict[str, int] = {}
        self._last_sum: list[Any] = []
        #: Passes over the matrix so far, and the bytes of their arguments and summed results.
        self.passes = self.traffic = 0

    def each(self, task: Callable[..., Any], *args: Any) -> list[Any]:
        shares = self._run_pass(_block_cache.map_blocks, task, args)
        return [result for share in shares for result in share]

    def total(self, task: Callable[..., Any], *args: Any) -> FloatArray:
        add = PickledCall(partial(_block_cache.add_sums, blocks=self.blocks))
        (root,) = self._run_pass(_block_cache.sum_blocks, task, args, add)
        vector: FloatArray
        (vector,) = root.values()
        self.traffic += vector.nbytes
        return vector

    def map_ranges(
        self, name: str, count: int, function: Callable[..., Any], *args: Any
    ) -> list[Any]:
        """Call ``function(numbers, *args)`` on each worker, with a share of ``range(count)``."""
        self.passes += 1
        self._find_workers()
        return self._run_graph(name, count, PickledCall(function, *args)) if count else []

    def _run_pass(
        self,
        on_worker: Callable[..., Any],
        task: Callable[..., Any],
        args: tuple[Any, ...],
        combine: PickledCall | None = None,
    ) -> list[Any]:
        def attempt() -> list[Any]:
            call = PickledCall(on_worker, self.partition, task, self._sent.pack(args))
            return self._run_graph(task.__name__, self.blocks, call, combine)

        self.passes += 1
        self._find_workers()
        results = attempt()
        if any(result is None for result in results):  # A task ran where a vector was not kept.
            self._sent.forget()
            results = attempt()
        return results

    def _find_workers(self) -> None:
        ensure_connected(self._client)
        try:
            workers = self._client.nthreads()
        except Exception:
            ensure_connected(self._client, force=True)
            raise
        if workers != self._workers:
            self._workers = workers
            self._sent.forget()

    def _run_graph(
        self, name: str, count: int, call: PickledCall, combine: PickledCall | None = None
    ) -> list[Any]:
        from dask_opt.workflows.cluster import RestartWatch, StrandedTasks

        restarts = RestartWatch(self._client)
        while True:
            workers = dict(sorted(self._workers.items())[:count])
            shares = deal(count, tuple(workers.values()) or (1,))
            graph = PassGraph(name, call, shares, list(workers))
            if combine is not None:
                graph.reduce(combine)
            self.traffic += call.nbytes
            futures = graph.submit(self._client)
            # Dask's client waits 10 ms between messages. So the last sum is let go only now, or
            # the message that frees it would delay this graph.
            self._last_sum = [] if combine is None else futures
            restarts.follow(graph.keys, preferred=workers)
            with suppress(StrandedTasks):
                return gather(self._client, futures, restarts)
            self._find_workers()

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
        self._last_sum = []
        if self._client.status == "running":
            call = PickledCall(_block_cache.release, self.partition.key)
            with suppress(Exception):
                self._client.run(call.run, on_error="ignore", callback_timeout=5)
