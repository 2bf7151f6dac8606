"""Scaling one large matrix, from store to store. The driver holds vectors only."""

import hashlib
from contextlib import suppress
from typing import Any

from dask_opt import InputError, Status
from dask_opt.scaling import check_shape
from dask_opt.storage import (
    MatrixStore,
    convert_and_describe,
    describe_matrix,
    is_store,
    open_store,
)
from dask_opt.storage.matrix import folder_at
from dask_opt.workflows.blocks import ClusterOperator
from dask_opt.workflows.jobs import JobContext, fingerprint
from dask_opt.workflows.scaling._blocked_answer import measure_answer, write_answer
from dask_opt.workflows.scaling._checkpoint import Checkpoint
from dask_opt.workflows.scaling._heatmaps import Heatmaps, choose_window
from dask_opt.workflows.scaling._inputs import MatrixInput
from dask_opt.workflows.scaling._messages import prefix_errors
from dask_opt.workflows.scaling._names import match_targets
from dask_opt.workflows.scaling._results import destination, write_report
from dask_opt.workflows.scaling._settings import ScaleSettings
from dask_opt.workflows.scaling._summary import AxisLabels, show_heatmaps, summarise

#: These settings do not change the iterates, so a checkpoint stays valid when they change.
_NOT_IN_KEY = ("max_iterations", "time_limit", "export", "region", "plot")


def scale_in_blocks(
    context: JobContext, item: MatrixInput, settings: ScaleSettings, block_size: int
) -> dict[str, Any]:
    """The job for one matrix. It runs in the driver, and returns the job's fields."""
    store, is_copy, reading = _open_as_store(context, item, settings.absolute)
    axes = AxisLabels(store.bins, store.labels, store.column_labels)
    with prefix_errors(item.name):
        settings, matched = match_targets(settings, axes)
    checkpoint = _checkpoint_for(item, store, settings, block_size)
    resume = checkpoint.load()
    operator = ClusterOperator(context.client, store, block_size)

    context.note(f"solving in {operator.blocks} blocks")
    control = settings.control(context, checkpoint, resume)
    with operator.cached_blocks(), prefix_errors(item.name):
        window = choose_window(check_shape(store.shape), axes.bins, settings.region)
        solver = settings.solver(operator, store.shape, axes.bins)
        candidate = solver.iterate(control)
        measured = measure_answer(operator, candidate.formula, window)
        solution = solver.check(candidate, measured, axes.name_row)
    answer = solution.answer
    heatmaps = Heatmaps(window, {}) if answer is None else answer.heatmaps
    show_heatmaps(context, heatmaps)
    summary = summarise(settings, solution, axes, heatmaps)

    context.note("writing")
    written = None if answer is None else write_answer(operator, answer, destination(item, summary))
    fields = write_report(item, settings, summary, written)
    if solution.status in (Status.OPTIMAL, Status.INFEASIBLE):
        checkpoint.remove()
        if is_copy:
            folder_at(store.url).remove()
    return fields | {
        "reading": reading + matched,
        "blocks": operator.blocks,
        "passes": operator.passes,
        "traffic": operator.traffic,
        "resumed_at": None if resume is None else resume.iteration,
    }


def _open_as_store(
    context: JobContext, item: MatrixInput, absolute: bool
) -> tuple[MatrixStore, bool, str]:
    """The input as a store, whether that is a copy, which a resumed run finds again, and how it
    was read."""
    if not any(item.selection.values()) and is_store(item.source):
        store = open_store(item.source)
        return store, False, f"read {store.shape[0]:,} x {store.shape[1]:,} from store"
    files = describe_matrix(item.source, **item.selection).files
    digest = fingerprint(files, {"source": item.source, **item.selection})
    url = f"{item.store_stem}.input-{hashlib.sha256(digest.encode()).hexdigest()[:8]}.zarr"
    with suppress(InputError):
        store = open_store(url)
        return store, True, f"read {store.shape[0]:,} x {store.shape[1]:,} as the earlier run did"
    context.note("converting to a store")
    store, reading = convert_and_describe(
        item.source, url, complex_as_absolute=absolute, **item.selection
    )
    return store, True, reading


def _checkpoint_for(
    item: MatrixInput, store: MatrixStore, settings: ScaleSettings, block_size: int
) -> Checkpoint:
    key = {"store": store.id, "block_size": block_size, **settings.as_dict(without=_NOT_IN_KEY)}
    return Checkpoint(item.file("checkpoint.npz"), fingerprint([], key))
