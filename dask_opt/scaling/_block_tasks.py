"""What the solvers ask of one block. Each task is pure: it may run twice, or anywhere."""

from typing import Any, NamedTuple

import numpy as np

from dask_opt import LARGEST_ENTRY, BoolArray, FloatArray, InputError, IntArray
from dask_opt.scaling._blocks import (
    ActiveSet,
    BlockTask,
    CsrRows,
    EdgeList,
    MatrixView,
    RowBlock,
    row_numbers,
)
from dask_opt.scaling._lazy_kernels import kernels

#: Below this many edges a row, the Hessian is applied edge by edge.
SHORT_ROW = 10


class BlockStats(NamedTuple):
    """A block's share of `MatrixStats`. The vectors have one item per row."""

    #: Checksums of the values and the weights. Over all blocks, those of mirrored entries cancel.
    asymmetry: tuple[int, int]
    smallest: float
    largest: float
    sums: FloatArray
    counts: IntArray
    has_diagonal: BoolArray


def measure_rows(first: int, rows: CsrRows) -> tuple[float, float, FloatArray]:
    """The smallest and the largest entry, which must be finite, and the row sums of |C|."""
    indptr, indices, values, _ = rows
    smallest, largest = float(values.min(initial=np.inf)), float(values.max(initial=-np.inf))
    if not (smallest >= -LARGEST_ENTRY and largest <= LARGEST_ENTRY):
        at = int(np.argmin(np.abs(values) <= LARGEST_ENTRY))
        raise InputError(
            f"the entry in row {row_numbers(first, indptr)[at]}, column {indices[at]} "
            f"(counting from 0) is {values[at]:g}; entries must be finite and at most "
            f"{LARGEST_ENTRY:g} in size"
        )
    counts = np.diff(indptr)
    filled = counts > 0
    sums = np.zeros(counts.size)
    if values.size:
        sizes = values if smallest >= 0 else np.abs(values)
        sums[filled] = np.add.reduceat(sizes, indptr[:-1][filled])
    return smallest, largest, sums


def block_stats(block: RowBlock, view: MatrixView) -> BlockStats:
    indptr, indices, values, inv_w2 = block.rows(view)
    smallest, largest, sums = measure_rows(block.first, block.rows(view))

    def checksum(array: FloatArray | None) -> int:
        if array is None or view.shape[0] != view.shape[1]:
            return 0
        return int(kernels.asymmetry(block.first, indptr, indices, array.view(np.uint64)))

    return BlockStats(
        (checksum(values), checksum(inv_w2)), smallest, largest,
        sums, np.diff(indptr), block.diagonal(view)[1],
    )  # fmt: skip


def count_columns(block: RowBlock, view: MatrixView) -> FloatArray:
    """The nonzeros of each column."""
    _, indices, values, _ = block.rows(view)
    return np.bincount(indices[values != 0], minlength=view.shape[1]).astype(float)


def smallest_positive(block: RowBlock, view: MatrixView) -> float:
    values = block.rows(view).values
    return float(values.min(initial=np.inf, where=values > 0))


def _multiply(edges: EdgeList, values: FloatArray | None, v: FloatArray) -> FloatArray:
    out = np.zeros(v.size)
    kernels.multiply(*edges[:5], values, v, out)
    return out


def multiply(block: RowBlock, view: MatrixView, v: FloatArray) -> FloatArray:
    """C·v."""
    edges = block.edges(view)
    return _multiply(edges, edges.values, v)


def multiply_pattern(block: RowBlock, view: MatrixView, v: FloatArray) -> FloatArray:
    """S·v for the 0/1 pattern S of C."""
    return _multiply(block.edges(view), None, v)


def multiply_inv_w2(block: RowBlock, view: MatrixView, v: FloatArray) -> FloatArray:
    """(S/W²)·v."""
    edges = block.edges(view)
    return _multiply(edges, edges.inv_w2, v)


def _base_and_rest(u: FloatArray) -> tuple[FloatArray | None, FloatArray]:
    """Multipliers come as one vector, or as a coarse and a fine one that add up to them."""
    return (None, u) if u.ndim == 1 else (u[0], u[1])


def _screened_edges(block: RowBlock, view: MatrixView, u: FloatArray) -> EdgeList:
    """The edges that can be positive at `u`: a short list if X is very sparse, or else all."""
    edges, screen = block.edges(view), block.screen
    if screen is None or block.active is None or u.ndim > 1 or edges.inv_w2 is not None:
        return edges
    if screen.view == view and screen.edges is not None:
        assert screen.ceiling is not None
        if (u <= screen.ceiling).all():
            return screen.edges
    size = edges.size
    if size < 16 * max(block.active.edges.size, u.size) or screen.margin < 1e-3:
        return edges
    sizes = np.abs(u, where=u > -np.inf, out=np.zeros(u.size))
    screen.view, screen.ceiling = view, u + screen.margin * (sizes + sizes.mean())
    indptr = np.zeros(edges.begin.size + 1, np.int64)
    indices, values = np.empty(size // 4, np.uint32), np.empty(size // 4)
    if kernels.screen(*edges[:6], screen.ceiling, indptr, indices, values):
        screen.edges = EdgeList(
            *edges[:2], indptr[:-1], indptr[1:], indices, values, None, indptr[-1]
        )
    else:
        screen.edges, screen.margin = None, screen.margin / 3
    return screen.edges or edges


def _evaluate(block: RowBlock, view: MatrixView, u: FloatArray) -> tuple[FloatArray, ActiveSet]:
    edges = _screened_edges(block, view, u)
    size = edges.size + 1
    out, indptr = np.zeros(2 * view.nodes + 1), np.zeros(edges.begin.size + 1, np.int64)
    indices, inv_w2 = np.empty(size, np.uint32), None if edges.inv_w2 is None else np.empty(size)
    short = inv_w2 is None and size < SHORT_ROW * edges.begin.size
    rows = np.empty(size, np.uint32) if short else None
    kernels.evaluate(*edges[:7], *_base_and_rest(u), out, indptr, indices, inv_w2, rows)
    size = int(indptr[-1])
    kept = EdgeList(*edges[:2], indptr[:-1], indptr[1:], indices[:size], None, inv_w2, size)
    block.active = ActiveSet(view, u, kept, None if rows is None else rows[:size])
    return out, block.active


def evaluate(block: RowBlock, view: MatrixView, u: FloatArray) -> FloatArray:
    """The row sums of X(u) and the Hessian's diagonal, interleaved, then ¼ Σ W²X²."""
    return _evaluate(block, view, u)[0]


def _active_set(block: RowBlock, view: MatrixView, u: FloatArray) -> ActiveSet:
    known = block.active
    if known is not None and known.u is u:
        return known
    if known is not None and known.view == view and np.array_equal(known.u, u):
        return known
    return _evaluate(block, view, u)[1]


def multiply_active(block: RowBlock, view: MatrixView, u: FloatArray, v: FloatArray) -> FloatArray:
    """The off-diagonal part of the Hessian at `u`, times `v`."""
    _, _, edges, rows = _active_set(block, view, u)
    if rows is None:
        return _multiply(edges, edges.inv_w2, v)
    out = np.zeros(v.size)
    kernels.multiply_pairs(edges.offset, rows, edges.indices, v, out)
    return out


def list_active(
    block: RowBlock, view: MatrixView, u: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """Both nodes and 1/W² of each positive edge."""
    edges = _active_set(block, view, u).edges
    near = row_numbers(edges.first, np.concatenate([[0], edges.end]))
    inv_w2 = np.ones(near.size) if edges.inv_w2 is None else edges.inv_w2[: near.size]
    return near, edges.indices[: near.size].astype(np.int64) + edges.offset, inv_w2


def count_active(block: RowBlock, view: MatrixView, u: FloatArray) -> int:
    return _active_set(block, view, u).edges.size


def sample_edges(
    block: RowBlock, view: MatrixView, chance: FloatArray, wanted: BoolArray, seed: int
) -> IntArray:
    return kernels.sample_edges(*block.edges(view)[:5], chance, wanted, seed)


class AnswerRows(NamedTuple):
    """Rows of the answer X, and their share of the objective."""

    rows: CsrRows
    objective: float


def _form(block: RowBlock, view: MatrixView, kernel: BlockTask, *args: Any) -> AnswerRows:
    rows = block.rows(view)
    indptr = np.zeros(rows.indptr.size, np.int64)
    indices, values = np.empty(rows.values.size + 1, np.uint32), np.empty(rows.values.size + 1)
    objective = kernel(block.first, view.offset, *rows[:3], *args, indptr, indices, values)
    for array in (indices, values):
        array.resize(indptr[-1], refcheck=False)
    return AnswerRows(CsrRows(indptr, indices, values, None), objective)


def form_nearest(block: RowBlock, view: MatrixView, u: FloatArray) -> AnswerRows:
    """The block's rows of X = max(0, C + (uᵢ + uⱼ)/W²)."""
    return _form(block, view, kernels.form, block.rows(view).inv_w2, *_base_and_rest(u))


def form_balanced(block: RowBlock, view: MatrixView, x: FloatArray) -> AnswerRows:
    """The block's rows of diag(x) C diag(x), without those whose weight is 0."""
    return _form(block, view, kernels.rescale, x)
