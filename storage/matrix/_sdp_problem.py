"""A semidefinite program in SDPA's convention, and its translation for `solve_conic`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_opt import FloatArray, InputError, IntArray, check_vector
from dask_opt.conic import (
    MAX_FACTORED_ORDER,
    MAX_ORDER,
    MAX_ROWS,
    Cone,
    NonnegativeCone,
    PSDCone,
    SparseSDP,
    packed_index,
    smat,
)


def packed_block_lengths(sizes: Sequence[int]) -> IntArray:
    """The rows that each block takes when packed. A negative size marks a diagonal block."""
    n = np.array(sizes, dtype=np.int64)
    return np.where(n < 0, -n, n * (n + 1) // 2)


def can_pack(sizes: Sequence[int]) -> bool:
    """Whether `solve_conic`, which holds each block's whole triangle, takes these blocks."""
    return max(sizes) <= MAX_ORDER and int(packed_block_lengths(sizes).sum()) <= MAX_ROWS


def describe_oversize(sizes: Sequence[int]) -> str:
    """Why no method takes blocks of these sizes, or nothing if one does."""
    order = sum(map(abs, sizes))
    if order <= MAX_FACTORED_ORDER or can_pack(sizes):
        return ""
    return f"the blocks have {order:,} rows in all; the limit is {MAX_FACTORED_ORDER:,}"


def unpack_blocks(sizes: Sequence[int], packed: FloatArray) -> tuple[FloatArray, ...]:
    """A matrix for each block of a packed vector; for a diagonal block, its diagonal."""
    parts = np.split(packed, np.cumsum(packed_block_lengths(sizes))[:-1])
    return tuple(part if n < 0 else smat(part) for n, part in zip(sizes, parts, strict=True))


def _whole_numbers(value: ArrayLike, name: str) -> IntArray:
    array = np.asarray(value)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise InputError(f"{name} must be a vector of integers")
    return array.astype(np.int64, copy=False)


@dataclass(frozen=True, eq=False)
class SDPProblem:
    """Minimise cᵀx subject to X = Σ xᵢFᵢ − F₀ ⪰ 0.

    Its dual is to maximise ⟨F₀, Y⟩ subject to ⟨Fᵢ, Y⟩ = cᵢ and Y ⪰ 0.

    Attributes
    ----------
    c : ndarray
    block_sizes : tuple of int
        The order of each block of the Fᵢ; negative for a diagonal block.
    matrix, block, row, column, value : ndarray
        The entries of the upper triangles. `matrix` is i, and the other indices count from 0.

    Examples
    --------
    >>> from dask_opt.conic import solve_conic
    >>> at_least_three = SDPProblem([1], [1], [0, 1], [0, 0], [0, 0], [0, 0], [3, 1])
    >>> round(solve_conic(*at_least_three.to_conic()).objective, 2)
    3.0
    """

    c: FloatArray = field(repr=False)
    block_sizes: tuple[int, ...]
    matrix: IntArray = field(repr=False)
    block: IntArray = field(repr=False)
    row: IntArray = field(repr=False)
    column: IntArray = field(repr=False)
    value: FloatArray = field(repr=False)

    def __post_init__(self) -> None:
        sizes = tuple(_whole_numbers(self.block_sizes, "block_sizes").tolist())
        if not sizes or 0 in sizes or max(sizes) > MAX_FACTORED_ORDER or min(sizes) < -MAX_ROWS:
            raise InputError(
                f"block_sizes must be from {-MAX_ROWS:,} to {MAX_FACTORED_ORDER:,}, and not 0"
            )
        if cause := describe_oversize(sizes):
            raise InputError(cause)
        object.__setattr__(self, "block_sizes", sizes)
        for name in ("c", "value"):
            object.__setattr__(self, name, check_vector(getattr(self, name), name))
        for name in ("matrix", "block", "row", "column"):
            object.__setattr__(self, name, _whole_numbers(getattr(self, name), name))
            if len(getattr(self, name)) != len(self.value):
                raise InputError(f"{name} must have one index for each of {len(self.value)} values")
        self._check_indices()

    def _check_indices(self) -> None:
        size = np.take(self.block_sizes, self.block, mode="clip")
        valid = (self.matrix >= 0) & (self.matrix <= len(self.c))
        valid &= (self.block >= 0) & (self.block < len(self.block_sizes))
        valid &= (self.row >= 0) & (self.row <= self.column) & (self.column < np.abs(size))
        valid &= (size > 0) | (self.row == self.column)
        for k in np.flatnonzero(~valid)[:1]:
            raise InputError(
                f"entry {k} (matrix {self.matrix[k]}, block {self.block[k]}, row {self.row[k]}, "
                f"column {self.column[k]}) is not in the upper triangle of a block"
            )

    def to_conic(self) -> tuple[None, FloatArray, sp.csc_array, FloatArray, list[Cone]]:
        """P, q, A, b and the cones for `solve_conic`, whose s is then X and whose y is Y."""
        if not can_pack(self.block_sizes):
            raise InputError(
                f"solve_conic takes blocks up to order {MAX_ORDER:,}, whose triangles hold at most "
                f"{MAX_ROWS:,} entries. Larger ones need solve_sdp or dask-opt sdp, with the "
                "method 'low-rank' or 'auto'."
            )
        lengths = packed_block_lengths(self.block_sizes)
        diagonal = np.array(self.block_sizes)[self.block] < 0
        rows = (np.cumsum(lengths) - lengths)[self.block]
        rows += np.where(diagonal, self.row, packed_index(self.row, self.column))
        values = -self.value * np.where(self.row == self.column, 1.0, math.sqrt(2))
        shape = int(lengths.sum()), len(self.c) + 1
        F = sp.csc_array((values, (rows, self.matrix)), shape=shape)
        cones: list[Cone] = [PSDCone(n) if n > 0 else NonnegativeCone(-n) for n in self.block_sizes]
        return None, self.c, F[:, 1:], F[:, :1].toarray().ravel(), cones

    def blocks(self, packed: FloatArray) -> tuple[FloatArray, ...]:
        """The blocks of X from a result's s, or of Y from its y; a diagonal block as a vector."""
        return unpack_blocks(self.block_sizes, packed)


def stack_blocks(problem: SDPProblem) -> SparseSDP:
    """The problem for the low-rank method, with its blocks along one diagonal."""
    orders = np.abs(problem.block_sizes)
    if (order := int(orders.sum())) > MAX_FACTORED_ORDER:
        raise InputError(
            f"method 'low-rank' takes at most {MAX_FACTORED_ORDER:,} rows, and the blocks have "
            f"{order:,}; use method 'auto'"
        )
    first = (np.cumsum(orders) - orders)[problem.block]
    row, column = first + problem.row, first + problem.column
    return SparseSDP.from_entries(problem.c, order, problem.matrix, row, column, problem.value)
