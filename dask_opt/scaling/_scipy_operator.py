"""Balancing's tasks in NumPy and SciPy, for a command that has only a small matrix to solve.

They take about twice as long as the compiled loops, but those need half a second to load in each
new process, and several to compile in the first. Any other task runs compiled.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._block_tasks import AnswerRows, BlockStats
from dask_opt.scaling._blocks import BlockTask, CsrRows, MatrixView, RowBlock, rows_key


class _WholeMatrix(RowBlock):
    """All rows as one block."""

    def __init__(self, matrix: sp.csr_array) -> None:
        super().__init__(0, lambda: CsrRows.from_csr(matrix))
        self._matrix = matrix
        self._viewed: dict[tuple[Any, ...], sp.csr_array] = {}

    def matrix(self, view: MatrixView) -> sp.csr_array:
        if (key := rows_key(view)) not in self._viewed:
            self._viewed = {key: _apply_view(self._matrix, view)}
        return self._viewed[key]

    def rows(self, view: MatrixView) -> CsrRows:
        return CsrRows.from_csr(self.matrix(view))


def _by_entry(matrix: sp.csr_array, by_row: Any) -> Any:
    return np.repeat(by_row, np.diff(matrix.indptr))


def _with_values(matrix: sp.csr_array, values: FloatArray) -> sp.csr_array:
    """A matrix of the same pattern, which shares the index arrays."""
    return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _without_zeros(matrix: sp.csr_array, values: FloatArray) -> sp.csr_array:
    kept = sp.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    kept.eliminate_zeros()
    return kept


def _apply_view(matrix: sp.csr_array, view: MatrixView) -> sp.csr_array:
    values = np.abs(matrix.data, dtype=float) if view.absolute else matrix.data.astype(float)
    numbers, columns = np.arange(view.shape[0], dtype=np.int32), matrix.indices
    if view.ignore_diags:
        values[np.abs(columns - _by_entry(matrix, numbers)) < view.ignore_diags] = 0
    if view.contacts != "all":
        chromosome = np.searchsorted(view.bounds, numbers, side="right").astype(np.int32)
        cis = chromosome[columns] == _by_entry(matrix, chromosome)
        values[cis == (view.contacts == "trans")] = 0
    kept = _without_zeros(matrix, values)
    if view.diagonal:
        kept = kept + sp.diags_array(view.diagonal * (kept.diagonal() == 0), shape=view.shape)
    return sp.csr_array(kept)


def _block_stats(block: _WholeMatrix, view: MatrixView) -> BlockStats:
    matrix = block.matrix(view)
    smallest, largest, sums = _block_tasks.measure_rows(0, block.rows(view))
    image = matrix.T.tocsr()
    parts = ("indptr", "indices", "data")
    symmetric = all(np.array_equal(getattr(matrix, part), getattr(image, part)) for part in parts)
    has_diagonal = np.zeros(view.shape[0], bool)
    has_diagonal[: min(view.shape)] = matrix.diagonal() != 0
    counts = np.diff(matrix.indptr).astype(np.int64)
    return BlockStats((int(not symmetric), 0), smallest, largest, sums, counts, has_diagonal)


def _product(matrix: sp.csr_array, view: MatrixView, v: FloatArray) -> FloatArray:
    if view.symmetric:
        return matrix @ v
    return np.concatenate([matrix @ v[view.offset :], matrix.T @ v[: view.offset]])


def _multiply(block: _WholeMatrix, view: MatrixView, v: FloatArray) -> FloatArray:
    return _product(block.matrix(view), view, v)


def _multiply_pattern(block: _WholeMatrix, view: MatrixView, v: FloatArray) -> FloatArray:
    matrix = block.matrix(view)
    return _product(_with_values(matrix, np.ones(matrix.nnz)), view, v)


def _form_balanced(block: _WholeMatrix, view: MatrixView, x: FloatArray) -> AnswerRows:
    matrix = block.matrix(view)
    values = _by_entry(matrix, x[: view.shape[0]])
    with np.errstate(over="ignore", invalid="ignore"):  # Weights may have had no limit.
        values *= x[view.offset :][matrix.indices]
        values *= matrix.data
        change = values - matrix.data
        objective = 0.5 * float(np.square(change, out=change).sum())
    return AnswerRows(CsrRows.from_csr(_without_zeros(matrix, values)), objective)


def _sample_edges(
    block: _WholeMatrix, view: MatrixView, chance: FloatArray, wanted: BoolArray, seed: int
) -> IntArray:
    matrix = block.matrix(view)
    near, far = _by_entry(matrix, np.arange(view.shape[0])), matrix.indices + np.int64(view.offset)
    near, far = near[far >= near], far[far >= near].astype(np.int64)
    forward = (near << 32) | far
    code = _splitmix64(forward.view(np.uint64) ^ _splitmix64(np.array([seed], np.uint64)))
    draw = (code >> np.uint64(11)) * 2.0**-53
    ahead, back = (draw < chance[near]) & wanted[far], (draw < chance[far]) & wanted[near]
    return np.concatenate([forward[ahead], (far[back] << 32) | near[back]])


def _splitmix64(z: Any) -> Any:
    """As in `_kernels`, so that both draw the same sample and mask the same bins."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z


_TASKS: dict[BlockTask, BlockTask] = {
    _block_tasks.block_stats: _block_stats,
    _block_tasks.multiply: _multiply,
    _block_tasks.multiply_pattern: _multiply_pattern,
    _block_tasks.form_balanced: _form_balanced,
    _block_tasks.sample_edges: _sample_edges,
}


class SciPyOperator:
    """A `BlockOperator` for balancing a canonical CSR matrix without numba."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self._block = _WholeMatrix(matrix)

    def each(self, task: BlockTask, *args: Any) -> list[Any]:
        return [self.total(task, *args)]

    def total(self, task: BlockTask, *args: Any) -> FloatArray:
        return _TASKS.get(task, task)(self._block, *args)
