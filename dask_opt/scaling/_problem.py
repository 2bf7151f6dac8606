"""A scaling problem in terms of nodes: the pattern's symmetry, the masks and the target sums."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_opt import (
    LARGEST_ENTRY,
    BoolArray,
    FloatArray,
    InputError,
    IntArray,
    check_choice,
    check_real,
)
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._blocks import BlockOperator, MatrixView

#: Turns the number of a row or column into the name that a message shows.
RowNamer = Callable[[int], str]


@dataclass(frozen=True)
class MatrixStats:
    """What one pass over the matrix shows. Vectors have one item per row; `sums` are of |C|."""

    symmetric: bool
    smallest: float
    largest: float
    sums: FloatArray
    counts: IntArray
    has_diagonal: BoolArray

    @property
    def total(self) -> float:
        return float(self.sums.sum())


def matrix_stats(operator: BlockOperator, view: MatrixView) -> MatrixStats:
    blocks = operator.each(_block_tasks.block_stats, view)
    asymmetry, smallest, largest, *vectors = zip(*blocks, strict=True)
    mirrored = all(sum(checksums) % 2**64 == 0 for checksums in zip(*asymmetry, strict=True))
    symmetric = mirrored and view.shape[0] == view.shape[1]
    return MatrixStats(symmetric, min(smallest), max(largest), *map(np.concatenate, vectors))


@dataclass(frozen=True)
class ScalingProblem:
    """Find a matrix on the operator's pattern whose node sums are `targets`."""

    operator: BlockOperator
    view: MatrixView
    stats: MatrixStats
    #: Zero for a node that is left out.
    targets: FloatArray
    masked: BoolArray
    weighted: bool = False

    def residual(self, sums: FloatArray) -> float:
        """The largest error of a sum, relative to its target."""
        return float((np.abs(sums - self.targets) * reciprocal(self.targets)).max())

    def split_nodes(self, vector: Any) -> tuple[Any, Any]:
        """The rows' and the columns' parts of a vector of nodes."""
        return vector[: self.view.shape[0]], vector[self.view.offset :]


def reciprocal(vector: FloatArray) -> FloatArray:
    """1/vector, and 0 where that is 0."""
    return np.divide(1.0, vector, out=np.zeros(vector.size), where=vector != 0)


def nearest_problem(
    operator: BlockOperator,
    view: MatrixView,
    *,
    target: Any,
    column_target: Any = None,
    mask_empty: bool = False,
    weighted: bool = False,
) -> ScalingProblem:
    """Look at the matrix and work out what each row and column must sum to."""
    stats = matrix_stats(operator, view)
    live_rows, live_columns = np.ones(view.shape[0], bool), np.ones(view.shape[1], bool)
    if mask_empty:
        live_rows = live_columns = stats.sums > 0
        if not stats.symmetric:
            live_columns = operator.total(_block_tasks.count_columns, view) > 0
    rows, columns = target_sums(target, column_target, stats, live_rows, live_columns)
    if stats.symmetric and np.array_equal(rows, columns):
        view = dataclasses.replace(view, symmetric=True)
        return ScalingProblem(operator, view, stats, rows, ~live_rows, weighted)
    masked = ~np.concatenate([live_rows, live_columns])
    return ScalingProblem(operator, view, stats, np.concatenate([rows, columns]), masked, weighted)


def target_sums(
    target: Any,
    column_target: Any,
    stats: MatrixStats,
    live_rows: BoolArray,
    live_columns: BoolArray,
) -> tuple[FloatArray, FloatArray]:
    """The sums of rows and of columns. Unless told, columns share the rows' total."""
    if not live_rows.any():
        return np.zeros(live_rows.size), np.zeros(live_columns.size)
    if isinstance(target, str):
        check_choice(target, "a target that is no number", ("max", "mean"))
        value = stats.largest if target == "max" else stats.total / max(live_rows.sum(), 1)
        if not value > 0:
            raise InputError(f"the target {target!r} needs a matrix with a positive entry")
        target = value
    rows = _target_vector(target, live_rows, "target", "rows")
    if column_target is not None:
        return rows, _target_vector(column_target, live_columns, "column_target", "columns")
    if np.ndim(target) == 0:
        return rows, live_columns * (rows.max() * (live_rows.sum() / max(live_columns.sum(), 1)))
    if rows.size == live_columns.size:
        return rows, _target_vector(target, live_columns, "target", "columns")
    return rows, live_columns * (rows.sum() / max(live_columns.sum(), 1))


def _target_vector(target: Any, live: BoolArray, name: str, side: str) -> FloatArray:
    sums = check_real(target, name)
    if sums.shape not in ((), live.shape):
        raise InputError(f"{name} has shape {sums.shape}, but the matrix has {live.size} {side}")
    fine = (sums == 0) | ((sums >= 1 / LARGEST_ENTRY) & (sums <= LARGEST_ENTRY))
    if not fine.all() or not sums.any():
        at = int(np.argmin(fine))
        raise InputError(
            f"{name}{f'[{at}]' if sums.ndim else ''} is {sums.flat[at]:g}; sums must lie between "
            f"{1 / LARGEST_ENTRY:g} and {LARGEST_ENTRY:g}, though some of a vector's may be 0"
        )
    return live * sums


def list_names(numbers: IntArray, side: str, name_row: RowNamer = str) -> str:
    """For instance "rows 3, 7 and 12", or "rows 3, 7, … (40 in all)"."""
    names = [name_row(int(number)) for number in numbers[:8]]
    if len(names) == 1:
        return f"{side} {names[0]}"
    if len(names) < numbers.size:
        return f"{side}s {', '.join(names)}, … ({numbers.size:,} in all)"
    return f"{side}s {', '.join(names[:-1])} and {names[-1]}"
