"""A matrix as blocks of rows, wherever they are kept.

The solvers hold vectors only. They reach the matrix by handing an ``Operator`` a task,
``task(block, view, *vectors)``, so one loop serves memory, threads and a cluster.
"""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray, InputError, IntArray, Map, check_count
from dask_opt.scaling import _kernels

Task = Callable[..., Any]

WEIGHT_RANGE = (1e-25, 1e25)


@dataclass(frozen=True)
class View:
    """How the stored entries are read. It is small, since it travels with every task."""

    shape: tuple[int, int]
    symmetric: bool = False
    absolute: bool = False
    #: The value put in the diagonal's gaps. Zero adds a place to the pattern and no more.
    diagonal: float | None = None
    ignore_diags: int = 0
    #: "all", or "cis" or "trans" with respect to the chromosomes that start at `bounds`.
    contacts: str = "all"
    bounds: tuple[int, ...] = ()

    @property
    def offset(self) -> int:
        """The node of column 0."""
        return 0 if self.symmetric else self.shape[0]

    @property
    def nodes(self) -> int:
        return self.offset + self.shape[1]


class Rows(NamedTuple):
    """Whole rows in CSR form; `indptr` starts at 0 and `ease` is 1/W² or None."""

    indptr: IntArray
    indices: IntArray
    values: FloatArray
    ease: FloatArray | None


class Edges(NamedTuple):
    """The leading arguments of the loops in `_kernels`, and the number of edges."""

    first: int
    offset: int
    begin: IntArray
    end: IntArray
    indices: IntArray
    values: FloatArray | None
    ease: FloatArray | None
    size: int


class Active(NamedTuple):
    """The positive off-diagonal entries of X(u). Short rows also list each entry's row."""

    view: View
    u: FloatArray
    edges: Edges
    rows: IntArray | None


@dataclass
class Screen:
    """The few edges that can be positive for any u ≤ `ceiling`, when X is very sparse."""

    view: View | None = None
    ceiling: FloatArray | None = None
    edges: Edges | None = None
    #: How far the next ceiling lies above u, relative to u.
    margin: float = 0.25


class Block:
    """The rows from `first` on that `read` returns, and what is derived from them."""

    def __init__(self, first: int, read: Callable[[], Rows], weights: Any = None) -> None:
        self.first = first
        self._read, self._weights = read, weights
        self._rows: dict[tuple[Any, ...], Rows] = {}
        self._diagonal: dict[tuple[Any, ...], tuple[IntArray, BoolArray]] = {}
        self._edges: tuple[View, Edges] | None = None
        #: What the last evaluation left behind.
        self.active: Active | None = None
        #: None where there is no room to keep a second list of edges.
        self.screen: Screen | None = Screen()

    def forget_rows(self) -> None:
        self._rows = {}

    def rows(self, view: View) -> Rows:
        key = _reading(view)
        if key not in self._rows:
            rows = _prepare(self.first, self._read(), view)
            if self._weights is not None:
                rows = rows._replace(ease=_ease(self.first, rows, self._weights))
            self._rows = {key: rows}
        return self._rows[key]

    def diagonal(self, view: View) -> tuple[IntArray, BoolArray]:
        """Where each row's diagonal entry is, or would be, and whether it is there."""
        key = _reading(view)
        if key not in self._diagonal:
            self._diagonal = {key: _kernels.diagonal_positions(self.first, *self.rows(view)[:2])}
        return self._diagonal[key]

    def edges(self, view: View) -> Edges:
        if self._edges is None or self._edges[0] is not view:
            indptr, indices, values, ease = self.rows(view)
            begin = self.diagonal(view)[0] if view.symmetric else indptr[:-1]
            size = int((indptr[1:] - begin).sum())
            edges = Edges(self.first, view.offset, begin, indptr[1:], indices, values, ease, size)
            self._edges = view, edges
        return self._edges[1]


def _reading(view: View) -> tuple[Any, ...]:
    return view.absolute, view.diagonal, view.ignore_diags, view.contacts, view.bounds


def as_rows(matrix: sp.csr_array, start: int = 0, stop: int | None = None) -> Rows:
    """Rows of a canonical CSR matrix in the loops' types, without a copy where they are."""
    indptr = matrix.indptr[start : None if stop is None else stop + 1].astype(np.int64)
    entries = slice(indptr[0], indptr[-1])
    # Unsigned indices spare the loops a test for negative ones.
    indices = np.require(matrix.indices[entries], np.int32, ["C", "W"]).view(np.uint32)
    values = np.require(matrix.data[entries], np.float64, ["C", "W"])
    return Rows(indptr - indptr[0], indices, values, None)


def _prepare(first: int, rows: Rows, view: View) -> Rows:
    indptr, indices, values, _ = rows
    if view.absolute:
        values = np.abs(values)
    filtered = view.ignore_diags or view.contacts != "all" or (values == 0).any()
    if not filtered and view.diagonal is None:
        return Rows(indptr, indices, values, None)
    bounds = np.array(view.bounds if view.contacts != "all" else (0, max(view.shape)))
    chromosome = np.searchsorted(bounds, first + np.arange(indptr.size - 1), side="right")
    rewritten = _kernels.rewrite(
        first, indptr, indices, values,
        view.ignore_diags, bounds[chromosome - 1], bounds[chromosome], view.contacts != "trans",
        0 if view.diagonal is None else min(view.shape), view.diagonal or 0.0,
    )  # fmt: skip
    return Rows(rewritten[0], rewritten[1], rewritten[2], None)


def row_numbers(first: int, indptr: IntArray) -> IntArray:
    """The row of each entry."""
    return np.repeat(np.arange(first, first + indptr.size - 1), np.diff(indptr))


def _ease(first: int, rows: Rows, weights: Any) -> FloatArray:
    row = row_numbers(first, rows.indptr)
    if not row.size:
        return np.empty(0)
    found = np.array(weights[row, rows.indices.astype(np.int64)], dtype=float).ravel()
    found[(rows.values == 0) & (found == 0)] = 1.0  # a place that add_diagonal made
    bad = np.flatnonzero(~((found >= WEIGHT_RANGE[0]) & (found <= WEIGHT_RANGE[1])))
    if bad.size:
        raise InputError(
            f"weights: the weight in row {row[bad[0]]}, column {rows.indices[bad[0]]} is "
            f"{found[bad[0]]:g}; each nonzero of the matrix needs a weight between "
            f"{WEIGHT_RANGE[0]:g} and {WEIGHT_RANGE[1]:g}"
        )
    return found**-2.0


class Operator(Protocol):
    """Runs a task on every block of a matrix."""

    def each(self, task: Task, *args: Any) -> list[Any]:
        """The task's results, in the order of the blocks."""

    def total(self, task: Task, *args: Any) -> FloatArray:
        """The sum of the task's results, added up by `PairwiseSum`."""


class PairwiseSum:
    """Adds the blocks' vectors along one fixed binary tree.

    Rounding then does not depend on which thread or worker had which blocks, so a run that
    loses a worker gives the same bits as a quiet one. A run of blocks leaves few `partial` sums.
    """

    def __init__(self) -> None:
        self.partial: dict[tuple[int, int], FloatArray] = {}

    def add(self, index: int, vector: FloatArray, level: int = 0) -> None:
        while (level, index ^ 1) in self.partial:
            vector = vector + self.partial.pop((level, index ^ 1))
            level, index = level + 1, index >> 1
        self.partial[level, index] = vector

    def result(self) -> FloatArray:
        first, *others = (self.partial[key] for key in sorted(self.partial))
        return sum(others, first)


class MemoryOperator:
    """The blocks of a matrix in this process."""

    def __init__(self, blocks: Sequence[Block], map: Map = map) -> None:
        self.blocks, self._map = blocks, map

    def _run(self, task: Task, args: tuple[Any, ...]) -> Iterable[Any]:
        return self._map(lambda block: task(block, *args), self.blocks)

    def each(self, task: Task, *args: Any) -> list[Any]:
        return list(self._run(task, args))

    def total(self, task: Task, *args: Any) -> FloatArray:
        if len(self.blocks) == 1:
            return task(self.blocks[0], *args)
        tree = PairwiseSum()
        for index, vector in enumerate(self._run(task, args)):
            tree.add(index, vector)
        return tree.result()


def split_evenly(cumulative: IntArray, parts: int) -> list[tuple[int, int]]:
    """At most `parts` runs of items of about equal size, given the items' offsets."""
    inner = np.searchsorted(cumulative, np.arange(1, parts) * (cumulative[-1] / parts))
    cuts = np.unique(np.concatenate([[0], inner, [cumulative.size - 1]]))
    return list(itertools.pairwise(cuts.tolist()))


@contextmanager
def in_memory(
    matrix: sp.csr_array, weights: Any = None, threads: int | None = None
) -> Iterator[MemoryOperator]:
    """An operator over `matrix`. Its blocks depend on the matrix alone, never on `threads`."""
    if threads is not None:
        threads = check_count(threads, "threads", least=1)
    # Every block returns a vector of all nodes, which must stay cheap beside its entries.
    parts = int(np.clip(matrix.nnz // max(1_000_000, 8 * sum(matrix.shape)), 1, 64))
    blocks = [
        Block(start, partial(as_rows, matrix, start, stop), weights)
        for start, stop in split_evenly(matrix.indptr, parts)
    ]
    threads = min(threads or _default_threads(), len(blocks))
    if threads == 1:
        yield MemoryOperator(blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield MemoryOperator(blocks, pool.map)


def _default_threads() -> int:
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(1, int(os.environ[name]))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
