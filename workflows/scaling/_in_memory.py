"""Scaling a matrix that fits in one process."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from scipy.sparse import csr_array

from dask_opt.scaling import BlockOperator, CsrRows, SciPyOperator, check_shape, in_memory_operator
from dask_opt.storage import check_vectors, load_matrix, write_store
from dask_opt.workflows.jobs import JobContext
from dask_opt.workflows.scaling._heatmaps import Heatmaps, HeatmapWindow, choose_window
from dask_opt.workflows.scaling._inputs import MatrixInput
from dask_opt.workflows.scaling._messages import prefix_errors
from dask_opt.workflows.scaling._names import match_targets, match_weights
from dask_opt.workflows.scaling._results import destination, write_report
from dask_opt.workflows.scaling._settings import ScaleSettings
from dask_opt.workflows.scaling._summary import AxisLabels, SolveSummary, show_heatmaps, summarise

#: A solve keeps at least this many numbers for each row and each column.
_VECTORS = 8
#: Up to this many nonzeros, SciPy has balanced a matrix before numba has loaded its loops.
UNCOMPILED_ENTRIES = 4_000_000


@dataclass(frozen=True)
class LoadedMatrix:
    matrix: csr_array
    axes: AxisLabels
    weights: csr_array | None
    reading: str


@dataclass(frozen=True)
class ScaledMatrix:
    #: None if the problem is infeasible.
    matrix: csr_array | None
    summary: SolveSummary
    reading: str


@dataclass(frozen=True)
class InMemoryJob:
    """Read, solve and write. If workers may not see the disk, only `solve` runs on them."""

    item: MatrixInput
    settings: ScaleSettings

    def run(self, context: JobContext) -> dict[str, Any]:
        context.note("reading")
        scaled = self.solve(context, self.read())
        context.note("writing")
        return self.write(scaled)

    def read(self) -> LoadedMatrix:
        item, path = self.item, self.settings.weights
        source = load_matrix(
            item.source, complex_as_absolute=self.settings.absolute, **item.selection
        )
        axes = AxisLabels(source.bins, source.labels, source.column_labels)
        if path is None:
            return LoadedMatrix(source.matrix, axes, None, source.reading)
        weights = load_matrix(path)
        reading = f"{source.reading}. {path}: {weights.reading}"
        return LoadedMatrix(source.matrix, axes, match_weights(path, weights, axes), reading)

    def solve(self, context: JobContext, loaded: LoadedMatrix) -> ScaledMatrix:
        context.note("solving")
        settings, axes = self.settings, loaded.axes
        control = settings.control(context)
        check_vectors(self.item.name, sum(loaded.matrix.shape), _VECTORS)
        with prefix_errors(self.item.name):
            shape = check_shape(loaded.matrix.shape)
            settings, matched = match_targets(settings, axes)
            window = choose_window(shape, axes.bins, settings.region)
            with self._operator(loaded) as operator:
                solver = settings.solver(operator, shape, axes.bins)
                solution = solver.solve(control, axes.name_row)
        matrix = None if solution.answer is None else solution.answer.matrix
        heatmaps = _paint(window, before=loaded.matrix, after=matrix)
        show_heatmaps(context, heatmaps)
        return ScaledMatrix(
            matrix, summarise(settings, solution, axes, heatmaps), loaded.reading + matched
        )

    def _operator(self, loaded: LoadedMatrix) -> AbstractContextManager[BlockOperator]:
        if self.settings.method == "balance" and loaded.matrix.nnz <= UNCOMPILED_ENTRIES:
            return nullcontext(SciPyOperator(loaded.matrix))
        return in_memory_operator(loaded.matrix, loaded.weights)

    def write(self, scaled: ScaledMatrix) -> dict[str, Any]:
        store = None
        if scaled.matrix is not None:
            to = destination(self.item, scaled.summary)
            store = write_store(to.url, scaled.matrix, **to.annotations)
        fields = write_report(self.item, self.settings, scaled.summary, store)
        return fields | {"reading": scaled.reading}


def _paint(window: HeatmapWindow, **matrices: csr_array | None) -> Heatmaps:
    images = {
        title: window.paint(0, CsrRows.from_csr(matrix), matrix.shape[1])
        for title, matrix in matrices.items()
        if matrix is not None
    }
    return Heatmaps(window, images)
