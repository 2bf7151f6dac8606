"""What is kept of a solve besides the entries of its answer."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_opt import IntArray, Status
from dask_opt.scaling import ScalingSolution
from dask_opt.storage import Bins
from dask_opt.workflows.jobs import JobContext
from dask_opt.workflows.scaling._heatmaps import Heatmaps
from dask_opt.workflows.scaling._settings import ScaleSettings


@dataclass(frozen=True)
class AxisLabels:
    """The genomic bins or the labels of a matrix's rows and columns, if it has any."""

    bins: Bins | None
    labels: tuple[str, ...] | None
    column_labels: tuple[str, ...] | None

    def name_row(self, k: int) -> str:
        """Row or column `k` as a message shows it, such as "7 (chr1:700-800)"."""
        if (bins := self.bins) is not None:
            return f"{k} ({bins.names[bins.chrom[k]]}:{bins.start[k]}-{bins.end[k]})"
        if self.labels is not None and self.column_labels == self.labels:
            return f"{k} ({self.labels[k]})"
        return str(k)


@dataclass(frozen=True, kw_only=True)
class ResultFields:
    """The keys that ``--json``, the report and the store's attributes share, in their order."""

    status: str
    objective: float | None
    relative_objective: float | None
    residual: float | None
    iterations: int
    method: str
    #: None if the rows have different targets.
    target: float | None
    shape: list[int]
    nonzeros: int | None
    symmetric: bool
    masked: int
    message: str


@dataclass(frozen=True, kw_only=True)
class SolveSummary:
    """A solved matrix without its entries. It is small enough to go back to the driver."""

    fields: ResultFields
    masked_rows: IntArray
    masked_columns: IntArray
    infeasible_rows: IntArray
    masked_for_balance: Mapping[str, IntArray]
    #: Whether the answer has its sums. Under cis_only it may, though a chromosome is infeasible.
    converged: bool
    #: The settings that held for this matrix, as JSON values.
    settings: dict[str, Any]
    #: The vectors for the store, by name.
    vectors: dict[str, Any]
    axes: AxisLabels
    heatmaps: Heatmaps


def summarise(
    settings: ScaleSettings, solution: ScalingSolution[Any], axes: AxisLabels, heatmaps: Heatmaps
) -> SolveSummary:
    problem = solution.problem
    masked_rows, masked_columns = map(np.flatnonzero, problem.split_nodes(problem.masked))
    vectors = {}
    kind = "weight" if settings.method == "balance" else "multiplier"
    for name, vector in ((kind, solution.vector), ("masked", problem.masked)):
        vectors[name], columns = problem.split_nodes(vector)
        if not problem.view.symmetric:
            vectors[f"column_{name}"] = columns
    return SolveSummary(
        fields=_result_fields(settings, solution, masked_rows.size),
        masked_rows=masked_rows,
        masked_columns=masked_columns,
        infeasible_rows=solution.infeasible_rows,
        masked_for_balance=solution.masked_for_balance,
        converged=solution.answer is not None
        and solution.status in (Status.OPTIMAL, Status.INFEASIBLE),
        settings=_reported_settings(settings, axes.bins),
        vectors=vectors,
        axes=axes,
        heatmaps=heatmaps,
    )


def show_heatmaps(context: JobContext, heatmaps: Heatmaps) -> None:
    """Send the images to the dashboard."""
    for title, image in heatmaps.images.items():
        context.heatmap(title, image)


def _result_fields(
    settings: ScaleSettings, solution: ScalingSolution[Any], masked: int
) -> ResultFields:
    problem, answer = solution.problem, solution.answer
    targets = problem.split_nodes(problem.targets)[0]
    target, solved = float(targets.max()), answer is not None
    uniform = bool(((targets == target) | (targets == 0)).all())
    return ResultFields(
        status=solution.status.value,
        objective=solution.objective if solved else None,
        relative_objective=solution.objective / target / target if solved and uniform else None,
        residual=solution.residual if solved else None,
        iterations=solution.iterations,
        method=settings.method,
        target=target if uniform else None,
        shape=list(problem.view.shape),
        nonzeros=None if answer is None else answer.nnz,
        symmetric=problem.view.symmetric,
        masked=masked,
        message=solution.message or _low_target_warning(settings, solution),
    )


def _low_target_warning(settings: ScaleSettings, solution: ScalingSolution[Any]) -> str:
    problem, nonzeros = solution.problem, solution.answer and solution.answer.nnz
    if settings.method == "balance" or not nonzeros:
        return ""
    entries = problem.stats.counts.sum()
    if nonzeros > entries / 10 or problem.stats.total < 100 * problem.targets.sum():
        return ""
    return (
        f"The target is far below the matrix's own sums, so only {nonzeros:,} of {entries:,} "
        "entries stay positive. --target mean keeps its scale."
    )


def _reported_settings(settings: ScaleSettings, bins: Bins | None) -> dict[str, Any]:
    values = settings.as_dict(
        without=("export", "region", "plot", "filters", "blacklist", "target_names")
    )
    for name in ("target", "column_target"):
        values[name] = "vector" if np.ndim(values[name]) else values[name]
    if settings.method == "balance":
        values |= dataclasses.asdict(settings.filters_for(bins))
        values["mask_infeasible"] = settings.masks_infeasible(bins)
    return values
