"""Scaling one large matrix, from store to store. The driver holds vectors only."""

import bisect
import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dask_opt import FloatArray, InputError, IntArray, Status
from dask_opt.scaling import (
    Block,
    Outcome,
    Plan,
    Rows,
    Task,
    View,
    as_csr,
    carry_out,
    check_shape,
    node_sums,
)
from dask_opt.storage import (
    MatrixStore,
    StoreWriter,
    convert_matrix,
    create_store,
    describe_matrix,
    is_store,
    open_store,
)
from dask_opt.storage.matrix import Annotations, folder_at
from dask_opt.workflows.blocks import ClusterOperator, Partition
from dask_opt.workflows.jobs import JobContext, fingerprint
from dask_opt.workflows.scaling._checkpoint import Checkpoint
from dask_opt.workflows.scaling._in_memory import show
from dask_opt.workflows.scaling._pictures import Window, choose_window
from dask_opt.workflows.scaling._results import Item, Names, Scaled, naming, save, summarise
from dask_opt.workflows.scaling._settings import Settings

#: The settings that a checkpoint outlives, since they do not steer the solver.
_NOT_IN_KEY = ("max_iterations", "time_limit", "export", "region", "plot")


@dataclass(frozen=True)
class _Recipe:
    """How any rows of the answer follow from the same rows of C."""

    form: Task
    view: View
    vector: FloatArray


@dataclass(frozen=True)
class _Answer:
    """An answer that has been formed and checked block by block, and not kept."""

    recipe: _Recipe
    indptr: IntArray
    images: dict[str, FloatArray]


def scale_in_blocks(
    context: JobContext, item: Item, settings: Settings, block_size: int
) -> dict[str, Any]:
    store, converted = _as_store(context, item)
    names = Names(store.bins, store.labels, store.column_labels)
    steering = {"store": store.id, "block_size": block_size, **settings.values(*_NOT_IN_KEY)}
    checkpoint = Checkpoint(item.file("checkpoint.npz"), fingerprint([], steering))
    resume = checkpoint.load()
    operator = ClusterOperator(context.client, store, block_size)
    try:
        context.note(f"solving in {operator.blocks} blocks")
        control = settings.control(
            callback=lambda k, residual: context.report(k, residual=residual),
            resume=resume,
            checkpoint=checkpoint.save,
        )
        with naming(item.name):
            window = choose_window(check_shape(store.shape), names.bins, settings.region)
            plan = settings.plan(operator, store.shape, names.bins)
            found = carry_out(plan, control, partial(_realise, window=window), names.namer())
    finally:
        operator.release()
    answer: _Answer | None = found.answer
    images = {} if answer is None else answer.images
    show(context, images)
    nonzeros = None if answer is None else int(answer.indptr[-1])
    scaled = Scaled(
        *summarise(settings, plan.problem, found, names, nonzeros), names, window, images
    )
    context.note("writing")
    fields = save(item, settings, scaled, lambda *a: _write(operator, found.answer, *a))
    if found.status in (Status.OPTIMAL, Status.INFEASIBLE):
        checkpoint.remove()
        if converted:
            folder_at(store.url).remove()
    return fields | {
        "blocks": operator.blocks,
        "passes": operator.passes,
        "traffic": operator.traffic,
        "resumed_at": resume and resume["iteration"],
    }


def _as_store(context: JobContext, item: Item) -> tuple[MatrixStore, bool]:
    """The input as a store, and whether that is a copy, which a resumed run finds again."""
    if not any(item.selection.values()) and is_store(item.source):
        return open_store(item.source), False
    files = describe_matrix(item.source, **item.selection).files
    mark = fingerprint(files, {"source": item.source, **item.selection})
    url = f"{item.store_stem}.input-{hashlib.sha256(mark.encode()).hexdigest()[:8]}.zarr"
    with suppress(InputError):
        return open_store(url), True
    context.note("converting to a store")
    return convert_matrix(item.source, url, **item.selection), True


def check_block(block: Block, recipe: _Recipe, window: Window) -> FloatArray:
    """Form a block's rows; return node sums, row lengths, the objective and both images."""
    view = recipe.view
    rows, objective = recipe.form(block, view, recipe.vector)
    lengths = np.zeros(view.shape[0])
    lengths[block.first : block.first + rows.indptr.size - 1] = np.diff(rows.indptr)
    unfiltered = block.rows(replace(view, ignore_diags=0, contacts="all"))
    images = (window.paint(block.first, r, view.shape[1]).ravel() for r in (unfiltered, rows))
    sums = node_sums(block.first, rows, view)
    return np.concatenate([sums, lengths, [objective], *images])


def _realise(plan: Plan, outcome: Outcome, window: Window) -> tuple[_Answer, float, FloatArray]:
    view = plan.problem.view
    recipe = _Recipe(plan.form, view, outcome.vector)
    total = plan.problem.operator.total(check_block, recipe, window)
    sums, lengths, objective, pixels = np.split(total, np.cumsum([view.nodes, view.shape[0], 1]))
    indptr = np.concatenate([[0], lengths.astype(np.int64).cumsum()])
    before, after = pixels.reshape(2, *window.shape)
    return _Answer(recipe, indptr, {"before": before, "after": after}), float(objective[0]), sums


def _write(
    operator: ClusterOperator, answer: _Answer, url: str, annotations: Annotations
) -> MatrixStore:
    writer = create_store(url, answer.recipe.view.shape, answer.indptr)
    try:
        arguments = writer, operator.partition, answer.recipe
        operator.deal("write", len(writer.parts), _write_parts, *arguments)
        return writer.commit(**annotations)
    except BaseException:
        writer.abort()
        raise


def _write_parts(
    numbers: range, writer: StoreWriter, partition: Partition, recipe: _Recipe
) -> None:
    cuts = partition.cuts
    for number in numbers:
        first, last = writer.parts[number]
        # A sparse answer's part can span many blocks of C, so those are formed one by one.
        inner = cuts[bisect.bisect_right(cuts, first) : bisect.bisect_left(cuts, last)]
        pieces = [_form_rows(partition, recipe, *span) for span in pairwise([first, *inner, last])]
        writer.write(number, as_csr(pieces, recipe.view.shape[1]))


def _form_rows(partition: Partition, recipe: _Recipe, start: int, stop: int) -> Rows:
    block = Block(start, lambda: partition.read(start, stop))
    return recipe.form(block, recipe.view, recipe.vector).rows
