"""An answer too large for one process. Workers form it twice: to measure it, and to write it.

The first pass gives the length of each row. That fixes each row's place in the store, so in the
second pass all workers can write at once.
"""

import bisect
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from dask_opt import FloatArray, IntArray
from dask_opt.scaling import AnswerFormula, BlockOperator, CsrRows, RowBlock
from dask_opt.storage import MatrixStore, StoreWriter, create_store
from dask_opt.workflows.blocks import ClusterOperator, StorePartition
from dask_opt.workflows.scaling._heatmaps import Heatmaps, HeatmapWindow
from dask_opt.workflows.scaling._results import Destination


@dataclass(frozen=True)
class BlockedAnswer:
    """The measurements of an answer, and the formula that gives its entries again."""

    formula: AnswerFormula
    objective: float
    node_sums: FloatArray
    indptr: IntArray
    heatmaps: Heatmaps

    @property
    def nnz(self) -> int:
        return int(self.indptr[-1])


def measure_answer(
    operator: BlockOperator, formula: AnswerFormula | None, window: HeatmapWindow
) -> BlockedAnswer | None:
    """One pass over the blocks. An infeasible problem has no formula, and so no answer."""
    if formula is None:
        return None
    view, total = formula.view, operator.total(measure_block, formula, window)
    sums, lengths, objective, pixels = np.split(total, np.cumsum([view.nodes, view.shape[0], 1]))
    indptr = np.concatenate([[0], lengths.astype(np.int64).cumsum()])
    before, after = pixels.reshape(2, *window.shape)
    heatmaps = Heatmaps(window, {"before": before, "after": after})
    return BlockedAnswer(formula, float(objective[0]), sums, indptr, heatmaps)


def measure_block(block: RowBlock, formula: AnswerFormula, window: HeatmapWindow) -> FloatArray:
    """A block's node sums, row lengths, objective and two images, as one vector to be summed."""
    view = formula.view
    rows, objective = formula.apply(block)
    lengths = np.zeros(view.shape[0])
    lengths[block.first : block.first + rows.indptr.size - 1] = np.diff(rows.indptr)
    unfiltered = block.rows(replace(view, ignore_diags=0, contacts="all"))
    images = (window.paint(block.first, r, view.shape[1]).ravel() for r in (unfiltered, rows))
    return np.concatenate([rows.node_sums(block.first, view), lengths, [objective], *images])


def write_answer(operator: ClusterOperator, answer: BlockedAnswer, to: Destination) -> MatrixStore:
    """Have the workers write the entries. The store appears only once all of them have."""
    writer = create_store(to.url, answer.formula.view.shape, answer.indptr)
    try:
        arguments = writer, operator.partition, answer.formula
        operator.map_ranges("write", len(writer.parts), _write_parts, *arguments)
        return writer.commit(**to.annotations)
    except BaseException:
        writer.abort()
        raise


def _write_parts(
    numbers: range, writer: StoreWriter, partition: StorePartition, formula: AnswerFormula
) -> None:
    cuts = partition.cuts
    for number in numbers:
        first, last = writer.parts[number]
        # A sparse answer's part can span many blocks of C, so those are formed one by one.
        inner = cuts[bisect.bisect_right(cuts, first) : bisect.bisect_left(cuts, last)]
        pieces = [
            formula.apply(RowBlock(start, partial(partition.read, start, stop))).rows
            for start, stop in pairwise([first, *inner, last])
        ]
        writer.write(number, CsrRows.stack(pieces, formula.view.shape[1]))
