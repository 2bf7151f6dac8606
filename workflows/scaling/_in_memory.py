"""Scaling a matrix that fits in one process."""

from typing import Any

from scipy.sparse import csr_array

from dask_opt.scaling import as_rows, as_weights, carry_out, check_shape, in_memory
from dask_opt.storage import LabelledMatrix, load_matrix, read_matrix, write_store
from dask_opt.workflows.jobs import JobContext
from dask_opt.workflows.scaling._pictures import choose_window
from dask_opt.workflows.scaling._results import Item, Names, Scaled, naming, save, summarise
from dask_opt.workflows.scaling._settings import Settings


def load(item: Item, settings: Settings) -> tuple[Item, Settings, LabelledMatrix, csr_array | None]:
    """The arguments of `solve`."""
    weights = None if settings.weights is None else read_matrix(settings.weights)
    return item, settings, load_matrix(item.source, **item.selection), weights


def solve(
    context: JobContext,
    item: Item,
    settings: Settings,
    loaded: LabelledMatrix,
    weights: csr_array | None,
) -> tuple[Scaled, csr_array | None]:
    context.note("solving")
    matrix, names = loaded.matrix, Names(loaded.bins, loaded.labels, loaded.column_labels)
    control = settings.control(callback=lambda k, residual: context.report(k, residual=residual))
    with naming(item.name):
        shape = check_shape(matrix.shape)
        window = choose_window(shape, names.bins, settings.region)
        with in_memory(matrix, as_weights(weights, shape)) as operator:
            plan = settings.plan(operator, shape, names.bins)
            found = carry_out(plan, control, namer=names.namer())
    images = {
        title: window.paint(0, as_rows(shown), shape[1])
        for title, shown in (("before", matrix), ("after", found.answer))
        if shown is not None
    }
    show(context, images)
    nonzeros = None if found.answer is None else int(found.answer.nnz)
    summary = summarise(settings, plan.problem, found, names, nonzeros)
    return Scaled(*summary, names, window, images), found.answer


def show(context: JobContext, images: dict[str, Any]) -> None:
    for title, image in images.items():
        context.heatmap(title, image)


def finish(
    item: Item, settings: Settings, value: tuple[Scaled, csr_array | None]
) -> dict[str, Any]:
    scaled, matrix = value
    return save(item, settings, scaled, lambda url, notes: write_store(url, matrix, **notes))


def scale_whole(context: JobContext, item: Item, settings: Settings) -> dict[str, Any]:
    """Read, solve and write where the job runs."""
    context.note("reading")
    value = solve(context, *load(item, settings))
    context.note("writing")
    return finish(item, settings, value)
