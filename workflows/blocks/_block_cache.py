"""The blocks that a worker holds between tasks.

This is a cache and no more: a worker that lacks a block reads it from the store, so any task can
run anywhere. A block is held as its edges, in memory while they fit a share of the worker's
limit, and beyond that uncompressed in a scratch file.
"""

import mmap
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import psutil

from dask_opt import InputError
from dask_opt.scaling import (
    Active,
    Array,
    Block,
    Edges,
    PairwiseSum,
    Rows,
    Task,
    View,
    as_rows,
    compiled,
)
from dask_opt.storage import MatrixStore, is_store

#: Of a worker's memory limit. The rest is for Python itself and for the rows in hand.
MEMORY_SHARE = 0.3
#: The blocks of a run whose driver has been silent for this long make way for another's.
_IDLE_SECONDS = 60.0


@dataclass(frozen=True)
class Partition:
    """A store cut into blocks: block k has the rows ``cuts[k]:cuts[k + 1]``."""

    store: MatrixStore
    cuts: tuple[int, ...]

    @property
    def key(self) -> tuple[str, int]:
        return self.store.id, hash(self.cuts)

    def read(self, start: int, stop: int) -> Rows:
        try:
            return as_rows(self.store.read_rows(start, stop))
        except InputError:
            if is_store(self.store.url):
                raise
            raise InputError(
                f"{self.store.url}: a worker cannot see this store. A matrix in blocks must be on "
                "a shared disk or at a URL, and so must its result (--store)."
            ) from None


@compiled
def _halve(first: int, indptr: Array, indices: Array, values: Array, diagonal: Array) -> Any:
    """One of each two mirrored entries, after the diagonal one.

    Parity decides which, so that all blocks keep half. The upper triangle would leave most of
    the work to the first blocks.
    """
    new_indptr = np.zeros(indptr.size, np.int64)
    new_indices, new_values = np.empty(values.size + 1, np.uint32), np.empty(values.size + 1)
    kept = np.uint64(0)
    for i in range(indptr.size - 1):
        row, middle, end = np.uint64(first + i), np.uint64(diagonal[i]), np.uint64(indptr[i + 1])
        for k in range(middle, end):
            new_indices[kept], new_values[kept] = indices[k], values[k]
            kept += ~(row ^ indices[k]) & np.uint64(1)
        for k in range(np.uint64(indptr[i]), middle):
            new_indices[kept], new_values[kept] = indices[k], values[k]
            kept += (row ^ indices[k]) & np.uint64(1)
        new_indptr[i + 1] = kept
    return new_indptr, new_indices[:kept], new_values[:kept]


class _Shelf:
    """The blocks of one partition on this worker, and the room that they take."""

    def __init__(self, partition: Partition, budget: int, folder: str | None) -> None:
        self.partition, self.budget, self._folder = partition, budget, folder
        self.blocks: dict[int, _HeldBlock] = {}
        self.lock, self.used_at = threading.Lock(), time.monotonic()
        self._scratch: IO[bytes] | None = None
        self._scratch_lock = threading.Lock()

    def keep_only(self, numbers: range) -> None:
        self.blocks = {k: self.blocks.get(k) or _HeldBlock(self, k) for k in numbers}
        if not any(block.spilled for block in self.blocks.values()):
            self.close_scratch()

    def close_scratch(self) -> None:
        if self._scratch is not None:
            self._scratch.close()
            self._scratch = None

    def has_room(self, size: int) -> bool:
        return sum(block.size for block in self.blocks.values()) + size <= self.budget

    def has_room_for_edges(self, size: int, count: int) -> bool:
        """The lists of positive entries are used most, so they get their room first."""
        reserved = 4 * count * len(self.blocks)
        held = sum(block.edge_bytes for block in self.blocks.values())
        return reserved + held + size <= self.budget

    def spill(self, array: Any) -> "_Spilled":
        with self._scratch_lock:
            # The file has no name, so a killed worker leaves nothing behind.
            self._scratch = self._scratch or tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            granule = mmap.ALLOCATIONGRANULARITY
            at = self._scratch.seek(-(-self._scratch.seek(0, 2) // granule) * granule)
            array.tofile(self._scratch)
            return _Spilled(self._scratch, at, array.dtype, array.size)


@dataclass(frozen=True)
class _Spilled:
    file: IO[bytes]
    at: int
    dtype: Any
    size: int

    def load(self) -> Any:
        length = self.size * self.dtype.itemsize
        mapped = mmap.mmap(self.file.fileno(), length, access=mmap.ACCESS_COPY, offset=self.at)
        return np.frombuffer(mapped, self.dtype)


class _HeldBlock(Block):
    def __init__(self, shelf: _Shelf, number: int) -> None:
        start, stop = shelf.partition.cuts[number : number + 2]
        super().__init__(start, lambda: shelf.partition.read(start, stop))
        self._shelf, self.screen = shelf, None
        self._view: View | None = None
        self._held: tuple[Any, ...] = ()
        self.edge_bytes = self._active_bytes = 0
        self._trimmed: Active | None = None

    @property
    def size(self) -> int:
        return self.edge_bytes + self._active_bytes

    @property
    def spilled(self) -> bool:
        return any(isinstance(item, _Spilled) for item in self._held)

    def edges(self, view: View) -> Edges:
        arrays = self._held if view == self._view else self._load(view)
        indptr, indices, values = (a.load() if isinstance(a, _Spilled) else a for a in arrays)
        return Edges(
            self.first, view.offset, indptr[:-1], indptr[1:], indices, values, None, indices.size
        )

    def _load(self, view: View) -> tuple[Any, ...]:
        self._view, self._held, self.edge_bytes = None, (), 0
        indptr, indices, values, _ = self.rows(view)
        if view.symmetric:
            diagonal = self.diagonal(view)[0]
            indptr, indices, values = _halve(self.first, indptr, indices, values, diagonal)
        with np.errstate(over="ignore"):
            narrow = values.astype(np.float32)  # Counts lose nothing.
        values = narrow if np.array_equal(narrow, values) else values.copy()
        size = indices.nbytes + values.nbytes
        if not size or self._shelf.has_room_for_edges(size, indices.size):
            self._held, self.edge_bytes = (indptr, indices.copy(), values), size
        else:
            try:
                self._held = indptr, self._shelf.spill(indices), self._shelf.spill(values)
            except OSError:  # With no disk either, each pass reads the store.
                return indptr, indices, values
        self._view = view
        return self._held

    def run(self, task: Task, args: tuple[Any, ...]) -> Any:
        """Run a task, and keep of its leavings only what there is room for."""
        try:
            return task(self, *args)
        finally:
            self.forget_rows()
            if self.active is not None and self.active is not self._trimmed:
                self._trim(self.active)

    def _trim(self, active: Active) -> None:
        """Copy the lists out of their oversized buffers, or drop them."""
        edges, rows = active.edges, active.rows
        size = edges.indices.nbytes * (1 if rows is None else 2)
        self.active, self._trimmed, self._active_bytes = None, None, 0
        if self._shelf.has_room(size):
            self.active = self._trimmed = active._replace(
                edges=edges._replace(indices=edges.indices.copy()),
                rows=None if rows is None else rows.copy(),
            )
            self._active_bytes = size


_SHELVES: dict[tuple[str, int], _Shelf] = {}
_LOCK = threading.Lock()


@contextmanager
def _shelf_of(partition: Partition, worker: Any) -> Iterator[_Shelf]:
    with _LOCK:
        for key, other in list(_SHELVES.items()):
            idle = time.monotonic() - other.used_at > _IDLE_SECONDS and not other.lock.locked()
            if idle and key != partition.key:
                release(key)
        if partition.key not in _SHELVES:
            limit = worker.memory_manager.memory_limit or psutil.virtual_memory().available / 4
            budget = int(MEMORY_SHARE * limit)
            _SHELVES[partition.key] = _Shelf(partition, budget, worker.local_directory)
        shelf = _SHELVES[partition.key]
    with shelf.lock:
        try:
            yield shelf
        finally:
            shelf.used_at = time.monotonic()


def release(key: tuple[str, int]) -> None:
    """Forget a partition. A task that is still at work on it keeps its own references."""
    if (shelf := _SHELVES.pop(key, None)) is not None:
        shelf.blocks = {}
        if not shelf.lock.locked():
            shelf.close_scratch()


def run_blocks(
    numbers: range, partition: Partition, task: Task, args: tuple[Any, ...], summed: bool
) -> Any:
    """A task's results on a run of blocks: a list, or their partial sums."""
    from distributed import get_worker

    worker = get_worker()
    with _shelf_of(partition, worker) as shelf:
        shelf.keep_only(numbers)
        results = _in_threads(list(shelf.blocks.values()), task, args, worker.state.nthreads)
        if not summed:
            return list(results)
        tree = PairwiseSum()
        for number, vector in zip(numbers, results, strict=True):
            tree.add(number, vector)
        return tree.partial


def _in_threads(
    blocks: Sequence[_HeldBlock], task: Task, args: tuple[Any, ...], threads: int
) -> Iterator[Any]:
    if threads == 1:
        yield from (block.run(task, args) for block in blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(lambda block: block.run(task, args), blocks)
