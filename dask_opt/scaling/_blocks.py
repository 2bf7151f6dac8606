"""A matrix as blocks of rows, wherever they are kept.

The solvers hold vectors only. They reach the matrix by handing a ``BlockOperator`` a task,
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
from dask_opt.scaling._lazy_kernels import kernels
from dask_opt.scaling._matrix import as_weights

#: ``task(block, *args)``, such as the functions of `_block_tasks`.
BlockTask = Callable[..., Any]

WEIGHT_RANGE = (1e-25, 1e25)


@dataclass(frozen=True)
class MatrixView:
    """Which stored entries count, and how they are read. It travels with every task.

    Rows and columns are the nodes of a graph. With `symmetric`, row i and column i are one node;
    otherwise the columns are numbered after the rows.
    """

    shape: tuple[int, int]
    symmetric: bool = False
    absolute: bool = False
    #: The value for diagonal entries that are missing. 0 only adds them to the pattern.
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


class CsrRows(NamedTuple):
    """Whole rows in CSR form; `indptr` starts at 0 and `inv_w2` is 1/W² or None."""

    indptr: IntArray
    indices: IntArray
    values: FloatArray
    inv_w2: FloatArray | None

    @staticmethod
    def from_csr(matrix: sp.csr_array, start: int = 0, stop: int | None = None) -> "CsrRows":
        """Rows of a canonical CSR matrix in the kernels' types, copied only if need be."""
        indptr = matrix.indptr[start : None if stop is None else stop + 1].astype(np.int64)
        entries = slice(indptr[0], indptr[-1])
        # Unsigned indices spare the loops a test for negative ones.
        indices = np.require(matrix.indices[entries], np.int32, ["C", "W"]).view(np.uint32)
        values = np.require(matrix.data[entries], np.float64, ["C", "W"])
        return CsrRows(indptr - indptr[0], indices, values, None)

    @staticmethod
    def stack(parts: Sequence["CsrRows"], columns: int) -> sp.csr_array:
        """Consecutive rows as one matrix."""
        indptr, indices, values, _ = parts[0]
        if len(parts) > 1:
            indptr = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)]).cumsum()
            indices = np.concatenate([part.indices for part in parts])
            values = np.concatenate([part.values for part in parts])
        if values.size < 2**31:
            indptr = indptr.astype(np.int32)
        matrix = sp.csr_array((values, indices.view(np.int32), indptr), (indptr.size - 1, columns))
        matrix.has_canonical_format = True
        return matrix

    def node_sums(self, first: int, view: MatrixView) -> FloatArray:
        """What these rows, which start at row `first`, add to the sum of each node."""
        out = np.zeros(view.nodes)
        rows, own = CsrRows.stack([self], view.shape[1]), slice(first, first + self.indptr.size - 1)
        out[own] = rows @ np.ones(view.shape[1])
        if not view.symmetric:
            out[view.offset :] = rows.T @ np.ones(rows.shape[0])
        return out


class EdgeList(NamedTuple):
    """A block's entries as the edges of a graph, in the order that `_kernels` takes them."""

    first: int
    offset: int
    begin: IntArray
    end: IntArray
    indices: IntArray
    values: FloatArray | None
    inv_w2: FloatArray | None
    size: int


class ActiveSet(NamedTuple):
    """The positive off-diagonal entries of X(u)."""

    view: MatrixView
    u: FloatArray
    edges: EdgeList
    #: The row of each entry, if rows are short; see `_kernels.multiply_pairs`.
    rows: IntArray | None

    @property
    def nbytes(self) -> int:
        return self.edges.indices.nbytes * (1 if self.rows is None else 2)

    def compacted(self) -> "ActiveSet":
        """A copy that does not hold on to the buffers, which have room for all edges."""
        edges = self.edges._replace(indices=self.edges.indices.copy())
        return self._replace(edges=edges, rows=None if self.rows is None else self.rows.copy())


@dataclass
class ScreenedEdges:
    """The few edges that can be positive for any u ≤ `ceiling`, when X is very sparse."""

    view: MatrixView | None = None
    ceiling: FloatArray | None = None
    edges: EdgeList | None = None
    #: How far the next ceiling lies above u, relative to u.
    margin: float = 0.25


class RowBlock:
    """Consecutive rows from row `first` on. It calls `read` when needed, and caches the result."""

    def __init__(self, first: int, read: Callable[[], CsrRows], weights: Any = None) -> None:
        self.first = first
        self._read, self._weights = read, weights
        self._rows: dict[tuple[Any, ...], CsrRows] = {}
        self._diagonal: dict[tuple[Any, ...], tuple[IntArray, BoolArray]] = {}
        self._edges: tuple[MatrixView, EdgeList] | None = None
        #: From the last evaluation of X(u), for the products with the Hessian that follow it.
        self.active: ActiveSet | None = None
        #: None where there is no room to keep a second list of edges.
        self.screen: ScreenedEdges | None = ScreenedEdges()

    def release_rows(self) -> None:
        self._rows = {}

    def rows(self, view: MatrixView) -> CsrRows:
        key = rows_key(view)
        if key not in self._rows:
            rows = _apply_view(self.first, self._read(), view)
            if self._weights is not None:
                rows = rows._replace(
                    inv_w2=_inverse_squared_weights(self.first, rows, self._weights)
                )
            self._rows = {key: rows}
        return self._rows[key]

    def diagonal(self, view: MatrixView) -> tuple[IntArray, BoolArray]:
        """Where each row's diagonal entry is, or would be, and whether it is there."""
        key = rows_key(view)
        if key not in self._diagonal:
            self._diagonal = {key: kernels.diagonal_positions(self.first, *self.rows(view)[:2])}
        return self._diagonal[key]

    def edges(self, view: MatrixView) -> EdgeList:
        if self._edges is None or self._edges[0] is not view:
            indptr, indices, values, inv_w2 = self.rows(view)
            begin = self.diagonal(view)[0] if view.symmetric else indptr[:-1]
            size = int((indptr[1:] - begin).sum())
            edges = EdgeList(
                self.first, view.offset, begin, indptr[1:], indices, values, inv_w2, size
            )
            self._edges = view, edges
        return self._edges[1]

    def half_rows(self, view: MatrixView) -> CsrRows:
        """Of a symmetric matrix, a copy of the rows with one of each two mirrored entries."""
        halved = kernels.halve(self.first, *self.rows(view)[:3], self.diagonal(view)[0])
        return CsrRows(halved[0], halved[1], halved[2], None)


def rows_key(view: MatrixView) -> tuple[Any, ...]:
    """Views with the same key have the same entries."""
    return view.absolute, view.diagonal, view.ignore_diags, view.contacts, view.bounds


def _apply_view(first: int, rows: CsrRows, view: MatrixView) -> CsrRows:
    indptr, indices, values, _ = rows
    if view.absolute:
        values = np.abs(values)
    filtered = view.ignore_diags or view.contacts != "all" or (values == 0).any()
    if not filtered and view.diagonal is None:
        return CsrRows(indptr, indices, values, None)
    bounds = np.array(view.bounds if view.contacts != "all" else (0, max(view.shape)))
    chromosome = np.searchsorted(bounds, first + np.arange(indptr.size - 1), side="right")
    rewritten = kernels.filter_rows(
        first, indptr, indices, values,
        view.ignore_diags, bounds[chromosome - 1], bounds[chromosome], view.contacts != "trans",
        0 if view.diagonal is None else min(view.shape), view.diagonal or 0.0,
    )  # fmt: skip
    return CsrRows(rewritten[0], rewritten[1], rewritten[2], None)


def row_numbers(first: int, indptr: IntArray) -> IntArray:
    """The row of each entry."""
    return np.repeat(np.arange(first, first + indptr.size - 1), np.diff(indptr))


def _inverse_squared_weights(first: int, rows: CsrRows, weights: Any) -> FloatArray:
    row = row_numbers(first, rows.indptr)
    if not row.size:
        return np.empty(0)
    found = np.array(weights[row, rows.indices.astype(np.int64)], dtype=float).ravel()
    found[(rows.values == 0) & (found == 0)] = 1.0  # an entry that add_diagonal added
    bad = np.flatnonzero(~((found >= WEIGHT_RANGE[0]) & (found <= WEIGHT_RANGE[1])))
    if bad.size:
        raise InputError(
            f"weights: the weight in row {row[bad[0]]}, column {rows.indices[bad[0]]} is "
            f"{found[bad[0]]:g}; each nonzero of the matrix needs a weight between "
            f"{WEIGHT_RANGE[0]:g} and {WEIGHT_RANGE[1]:g}"
        )
    return found**-2.0


class BlockOperator(Protocol):
    """Runs ``task(block, *args)`` on every block of a matrix."""

    def each(self, task: BlockTask, *args: Any) -> list[Any]:
        """The task's results, in the order of the blocks."""

    def total(self, task: BlockTask, *args: Any) -> FloatArray:
        """The sum of the task's results, added up by `PairwiseSum`."""


class PairwiseSum:
    """Adds the blocks' vectors along one fixed binary tree.

    Rounding then does not depend on which thread or worker had which blocks, so a run that
    loses a worker gives the same bits as one that does not. Consecutive blocks collapse into a
    few `partial` sums, keyed by (level, index) in the tree, which another tree can `add`.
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


class InMemoryOperator:
    """The blocks of a matrix in this process."""

    def __init__(self, blocks: Sequence[RowBlock], map: Map = map) -> None:
        self.blocks, self._map = blocks, map

    def _run(self, task: BlockTask, args: tuple[Any, ...]) -> Iterable[Any]:
        return self._map(lambda block: task(block, *args), self.blocks)

    def each(self, task: BlockTask, *args: Any) -> list[Any]:
        return list(self._run(task, args))

    def total(self, task: BlockTask, *args: Any) -> FloatArray:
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
def in_memory_operator(
    matrix: sp.csr_array, weights: Any = None, threads: int | None = None
) -> Iterator[InMemoryOperator]:
    """An operator over `matrix`. Its blocks depend on the matrix alone, never on `threads`."""
    weights = as_weights(weights, matrix.shape)
    if threads is not None:
        threads = check_count(threads, "threads", least=1)
    # Every block returns a vector of all nodes, which must stay cheap beside its entries.
    parts = int(np.clip(matrix.nnz // max(1_000_000, 8 * sum(matrix.shape)), 1, 64))
    blocks = [
        RowBlock(start, partial(CsrRows.from_csr, matrix, start, stop), weights)
        for start, stop in split_evenly(matrix.indptr, parts)
    ]
    threads = min(threads or _default_threads(), len(blocks))
    if threads == 1:
        yield InMemoryOperator(blocks)
        return
    with ThreadPoolExecutor(threads) as pool:
        yield InMemoryOperator(blocks, pool.map)


def _default_threads() -> int:
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdecimal():
            return max(1, int(os.environ[name]))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
