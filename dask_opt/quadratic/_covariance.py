"""The covariance of a data matrix, known through passes over blocks of its rows."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, InputError, IntArray, check_real, check_unmasked
from dask_opt.quadratic._linalg import Matrix

#: Entries in a block, which bounds every temporary copy.
_BLOCK = 2**21
#: Each variable takes a few dozen numbers of working memory.
MAX_COLUMNS = 50_000_000


@runtime_checkable
class RowBlocks(Protocol):
    """A matrix held as blocks of rows, here or on a cluster."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def total(self, function: Callable[..., FloatArray], *args: Any) -> FloatArray:
        """The sum of ``function(block, *args)`` over the blocks, each dense or CSR, in float64."""
        ...


class LocalBlocks:
    """A matrix in memory. Blocks are views, converted to float64 one at a time."""

    def __init__(self, data: Any):
        if not sp.issparse(data):
            check_unmasked(data, "data")
            try:
                data = np.asarray(data)
            except ValueError:
                raise InputError("the data must be a matrix; its rows differ in length") from None
            if data.dtype.kind in "OUS":
                data = check_real(data, "the data")
        if data.ndim != 2 or data.dtype.kind not in "biuf":
            raise InputError(
                f"the data must be a matrix of real numbers; it has shape {data.shape} and "
                f"type {data.dtype}"
            )
        if sp.issparse(data):
            data = sp.csr_array(data)
            if not data.has_canonical_format:
                data = data.copy()
                data.sum_duplicates()
        self._data = data
        self.shape: tuple[int, int] = data.shape

    def total(self, function: Callable[..., FloatArray], *args: Any) -> FloatArray:
        return np.asarray(sum(function(block, *args) for block in self._blocks()))

    def _blocks(self) -> Iterator[Matrix]:
        data, (rows, columns) = self._data, self.shape
        if not sp.issparse(data):
            height = max(1, _BLOCK // columns)
            for start in range(0, rows, height):
                yield data[start : start + height].astype(float, copy=False)
            return
        cuts = np.searchsorted(data.indptr, np.arange(_BLOCK, data.nnz, _BLOCK))
        edges = np.unique([0, *cuts, rows])
        for start, stop in pairwise(edges):
            span = slice(data.indptr[start], data.indptr[stop])
            # Assigned, since the constructor would copy a small view of a large array.
            block = sp.csr_array((stop - start, columns))
            block.data, block.indices = (
                data.data[span].astype(float, copy=False),
                data.indices[span],
            )
            block.indptr = data.indptr[start : stop + 1] - span.start
            yield block


class Covariance:
    """Σ = DᵀD / (rows − 1) for the centred data D, less the components found so far."""

    def __init__(self, blocks: RowBlocks, *, center: bool, standardize: bool):
        rows, self.size = blocks.shape
        if rows < 2 or not 1 <= self.size <= MAX_COLUMNS:
            raise InputError(
                f"the data has {rows:,} rows and {self.size:,} columns; sparse PCA needs at "
                f"least 2 rows, and 1 to {MAX_COLUMNS:,} columns"
            )
        self._blocks, self._rows = blocks, rows
        #: Passes over the data: products with Σ, and all others.
        self.products = self.other_passes = 0
        with np.errstate(invalid="ignore", over="ignore"):
            sums = self._pass(_column_sums)
            self.mean = sums / rows if center else np.zeros(self.size)
            self.diagonal = self._pass(_squared_deviations, self.mean) / (rows - 1)
        bad = np.flatnonzero(~(self.diagonal < 1e100))
        if bad.size:
            raise InputError(f"column {bad[0]} of the data holds NaN, infinity or a huge number")
        # A constant column is left with the rounding error of its mean.
        self.diagonal[self.diagonal <= (1e-14 * self.mean) ** 2] = 0.0
        # A column whose mean dwarfs its spread is nearly full, and is centred before any product.
        self._offset = np.where(self.mean**2 > 100 * self.diagonal, self.mean, 0.0)
        #: What each column is divided by.
        self.scale = np.ones(self.size)
        if standardize:
            self.scale = np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1.0))
        self.diagonal /= self.scale**2
        self.total_variance = float(self.diagonal.sum())
        # The deflated covariance is Σ − UVᵀ − VUᵀ.
        self._U, self._V = np.zeros((2, self.size, 0))

    def _pass(self, function: Callable[..., FloatArray], *args: Any) -> FloatArray:
        self.other_passes += 1
        return self._blocks.total(function, *args)

    def multiply(self, x: FloatArray) -> FloatArray:
        """Σx."""
        self.products += 1
        weights = x / self.scale
        total = self._blocks.total(_scatter_product, weights, float(self.mean @ weights))
        product = (total[:-1] - total[-1] * self.mean) / ((self._rows - 1) * self.scale)
        return product - self._U @ (x @ self._V) - self._V @ (x @ self._U)

    def submatrix(self, columns: IntArray) -> FloatArray:
        """The rows and columns of Σ that belong to these few variables."""
        rest = (self.mean - self._offset)[columns]
        scatter = self._pass(_scatter_matrix, columns, self._offset[columns])
        correction = self._U[columns] @ self._V[columns].T
        matrix = (scatter - self._rows * np.outer(rest, rest)) / (self._rows - 1)
        matrix = matrix / np.outer(self.scale[columns], self.scale[columns]) - 2 * correction
        return (matrix + matrix.T) / 2

    def deflate(self, x: FloatArray, product: FloatArray) -> None:
        """Replace D by D − Dxxᵀ, for a unit x and `product` = Σx."""
        v = product - (x @ product) / 2 * x
        self._U, self._V = np.column_stack([self._U, x]), np.column_stack([self._V, v])
        self.diagonal = self.diagonal - 2 * x * v


def _column_sums(block: Matrix) -> FloatArray:
    return np.ones(block.shape[0]) @ block


def _squared_deviations(block: Matrix, mean: FloatArray) -> FloatArray:
    if not sp.issparse(block):
        return ((block - mean) ** 2).sum(axis=0)
    stored = np.bincount(block.indices, (block.data - mean[block.indices]) ** 2, mean.size)
    return stored + (block.shape[0] - np.bincount(block.indices, minlength=mean.size)) * mean**2


def _scatter_product(block: Matrix, x: FloatArray, shift: float) -> FloatArray:
    """Bᵀs for the centred scores s of the block, followed by the sum of s."""
    scores = block @ x - shift
    return np.append(scores @ block, scores.sum())


def _scatter_matrix(block: Matrix, columns: IntArray, offset: FloatArray) -> FloatArray:
    part = block[:, columns]
    if not sp.issparse(part):
        part = part - offset
        return part.T @ part
    if offset.any():
        part = part - sp.csr_array(np.ones((part.shape[0], 1))) @ sp.csr_array(offset[None])
    if part.nnz < 0.05 * part.shape[0] * part.shape[1]:
        return (part.T @ part).toarray()
    # These few columns are so full that dense products, a slice at a time, are far faster.
    height = max(1, _BLOCK // columns.size)
    slices = (part[start : start + height].toarray() for start in range(0, part.shape[0], height))
    return np.asarray(sum(piece.T @ piece for piece in slices))
