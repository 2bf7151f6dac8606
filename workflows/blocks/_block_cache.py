"""The worker's side of a matrix in blocks: it keeps its blocks between tasks.

This is a cache and no more: a worker that lacks a block reads it from the store, so any task can
run anywhere. A block is held as its edges, in memory while they fit a share of the worker's
limit, and beyond that uncompressed in a scratch file.
"""

import mmap
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import psutil

from dask_opt import FloatArray, InputError
from dask_opt.scaling import CsrRows, EdgeList, MatrixView, PairwiseSum, RowBlock
from dask_opt.storage import MatrixStore, is_store
from dask_opt.workflows.blocks._kept_vectors import KeptVectors

#: Of a worker's memory limit. The rest is for Python itself and for the block being read.
MEMORY_SHARE = 0.3
#: A cache unused for this long is freed when another matrix arrives. Its driver may have died.
_IDLE_SECONDS = 60.0

#: The `partial` of a `PairwiseSum`.
PartialSums = dict[tuple[int, int], FloatArray]


@dataclass(frozen=True)
class StorePartition:
    """A store cut into blocks: block k has the rows ``cuts[k]:cuts[k + 1]``."""

    store: MatrixStore
    cuts: tuple[int, ...]

    @property
    def key(self) -> tuple[str, int]:
        return self.store.id, hash(self.cuts)

    def read(self, start: int, stop: int) -> CsrRows:
        try:
            return CsrRows.from_csr(self.store.read_rows(start, stop))
        except InputError:
            if is_store(self.store.url):
                raise
            raise InputError(
                f"{self.store.url}: a worker cannot see this store. A matrix in blocks must be on "
                "a shared disk or at a URL, and so must its result (--store). Each worker needs "
                "credentials of its own for a URL."
            ) from None


class BlockCache:
    """The blocks of one partition on this worker, and the room that they take."""

    def __init__(self, partition: StorePartition, budget: int, folder: str | None) -> None:
        self.partition, self.budget, self._folder = partition, budget, folder
        self.blocks: dict[int, _CachedBlock] = {}
        self.vectors = KeptVectors()
        self.lock, self.used_at = threading.Lock(), time.monotonic()
        self._scratch: IO[bytes] | None = None
        self._scratch_lock = threading.Lock()

    def assign(self, numbers: range) -> None:
        """Make these the worker's blocks, and drop any others."""
        self.blocks = {k: self.blocks.get(k) or _CachedBlock(self, k) for k in numbers}
        if not any(block.spilled for block in self.blocks.values()):
            self.close_scratch()

    def close_scratch(self) -> None:
        if self._scratch is not None:
            self._scratch.close()
            self._scratch = None

    def has_room(self, size: int) -> bool:
        return sum(block.size for block in self.blocks.values()) + size <= self.budget

    def has_room_for_edges(self, size: int, count: int) -> bool:
        """Whether a block's `count` edges, of `size` bytes in all, may stay in memory.

        Active sets are read more often, so room for them is set aside first: 4 bytes an edge.
        """
        reserved = 4 * count * len(self.blocks)
        held = sum(block.edge_bytes for block in self.blocks.values())
        return reserved + held + size <= self.budget

    def spill(self, array: Any) -> "_SpilledArray":
        with self._scratch_lock:
            # The file has no name, so a killed worker leaves nothing behind.
            self._scratch = self._scratch or tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            granule = mmap.ALLOCATIONGRANULARITY
            offset = self._scratch.seek(-(-self._scratch.seek(0, 2) // granule) * granule)
            array.tofile(self._scratch)
            return _SpilledArray(self._scratch, offset, array.dtype, array.size)


@dataclass(frozen=True)
class _SpilledArray:
    file: IO[bytes]
    offset: int
    dtype: Any
    size: int

    def load(self) -> Any:
        length = self.size * self.dtype.itemsize
        mapped = mmap.mmap(self.file.fileno(), length, access=mmap.ACCESS_COPY, offset=self.offset)
        return np.frombuffer(mapped, self.dtype)


class _CachedBlock(RowBlock):
    """A block that keeps only its edges and its active set between tasks."""

    def __init__(self, cache: BlockCache, number: int) -> None:
        start, stop = cache.partition.cuts[number : number + 2]
        super().__init__(start, lambda: cache.partition.read(start, stop))
        self._cache, self.screen = cache, None
        self._view: MatrixView | None = None
        self._arrays: tuple[Any, ...] = ()
        self.edge_bytes = self._active_bytes = 0
        self._compacted: object = None

    @property
    def size(self) -> int:
        return self.edge_bytes + self._active_bytes

    @property
    def spilled(self) -> bool:
        return any(isinstance(item, _SpilledArray) for item in self._arrays)

    def edges(self, view: MatrixView) -> EdgeList:
        arrays = self._arrays if view == self._view else self._load(view)
        indptr, indices, values = (a.load() if isinstance(a, _SpilledArray) else a for a in arrays)
        return EdgeList(
            self.first, view.offset, indptr[:-1], indptr[1:], indices, values, None, indices.size
        )

    def _load(self, view: MatrixView) -> tuple[Any, ...]:
        self._view, self._arrays, self.edge_bytes = None, (), 0
        indptr, indices, values, _ = self.half_rows(view) if view.symmetric else self.rows(view)
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float32)  # Exact for counts, at half the size.
        values = narrow if np.array_equal(narrow, values) else values.copy()
        size = indices.nbytes + values.nbytes
        if not size or self._cache.has_room_for_edges(size, indices.size):
            self._arrays, self.edge_bytes = (indptr, indices.copy(), values), size
        else:
            try:
                self._arrays = indptr, self._cache.spill(indices), self._cache.spill(values)
            except OSError:  # With no disk either, each pass reads the store.
                return indptr, indices, values
        self._view = view
        return self._arrays

    def run(self, task: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """Run a task, then free the rows that it read."""
        try:
            return task(self, *args)
        finally:
            self.release_rows()
            self._compact_active_set()

    def _compact_active_set(self) -> None:
        """Keep a new active set if there is room. Otherwise the next task computes it again."""
        active = self.active
        if active is None or active is self._compacted:
            return
        self.active, self._compacted, self._active_bytes = None, None, 0
        if self._cache.has_room(active.nbytes):
            self.active = self._compacted = active.compacted()
            self._active_bytes = active.nbytes


_CACHES: dict[tuple[str, int], BlockCache] = {}
_LOCK = threading.Lock()


@contextmanager
def _cache_for(partition: StorePartition, worker: Any) -> Iterator[BlockCache]:
    with _LOCK:
        for key, other in list(_CACHES.items()):
            idle = time.monotonic() - other.used_at > _IDLE_SECONDS and not other.lock.locked()
            if idle and key != partition.key:
                release(key)
        if partition.key not in _CACHES:
            limit = worker.memory_manager.memory_limit or psutil.virtual_memory().available / 4
            budget = int(MEMORY_SHARE * limit)
            _CACHES[partition.key] = BlockCache(partition, budget, worker.local_directory)
        cache = _CACHES[partition.key]
    with cache.lock:
        try:
            yield cache
        finally:
            cache.used_at = time.monotonic()


def release(key: tuple[str, int]) -> None:
    """Forget a partition. A task that is still at work on it keeps its own references."""
    if (cache := _CACHES.pop(key, None)) is not None:
        cache.blocks = {}
        if not cache.lock.locked():
            cache.close_scratch()


def map_blocks(
    numbers: range, partition: StorePartition, task: Callable[..., Any], args: tuple[Any, ...]
) -> list[Any] | None:
    """The task's result for each of these blocks, or None if the worker lacks a vector."""
    with _run_task(numbers, partition, task, args) as results:
        return None if results is None else list(results)


def sum_blocks(
    numbers: range, partition: StorePartition, task: Callable[..., Any], args: tuple[Any, ...]
) -> PartialSums | None:
    """The sums of the task's vectors for these blocks, or None if the worker lacks a vector."""
    tree = PairwiseSum()
    with _run_task(numbers, partition, task, args) as vectors:
        if vectors is None:
            return None
        for number, vector in zip(numbers, vectors, strict=True):
            tree.add(number, vector)
    return _sums_of(tree, len(partition.cuts) - 1)


def add_sums(*shares: PartialSums | None, blocks: int) -> PartialSums | None:
    """Add the sums of several workers, for a matrix of this many blocks."""
    tree = PairwiseSum()
    for share in shares:
        if share is None:
            return None
        for (level, index), vector in share.items():
            tree.add(index, vector, level)
    return _sums_of(tree, blocks)


def _sums_of(tree: PairwiseSum, blocks: int) -> PartialSums:
    """A tree that has all the blocks gives one vector, as its root."""
    if sum(2**level for level, _ in tree.partial) < blocks:
        return tree.partial
    return {((blocks - 1).bit_length(), 0): tree.result()}


@contextmanager
def _run_task(
    numbers: range, partition: StorePartition, task: Callable[..., Any], args: tuple[Any, ...]
) -> Iterator[Iterator[Any] | None]:
    """The task's results one by one, while this worker's cache is locked."""
    from distributed import get_worker

    worker = get_worker()
    with _cache_for(partition, worker) as cache:
        if (whole := cache.vectors.unpack(args)) is None:
            yield None
            return
        cache.assign(numbers)
        yield _in_threads(list(cache.blocks.values()), task, whole, worker.state.nthreads)


def _in_threads(
    blocks: Sequence[_CachedBlock], task: Callable[..., Any], args: tuple[Any, ...], threads: int
) -> Iterator[Any]:
    if threads == 1:
        yield from (block.run(task, args) for block in blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(lambda block: block.run(task, args), blocks)
