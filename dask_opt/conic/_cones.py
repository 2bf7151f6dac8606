"""The sets that a problem's slack may lie in, and the packed form of a symmetric matrix."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dask_opt import (
    FloatArray,
    InputError,
    IntArray,
    check_count,
    check_matrix,
    check_number,
    check_real,
    check_symmetric,
    check_vector,
)

#: The largest order of one PSD block. It would need about 45 GB.
MAX_ORDER = 20_000
#: The most rows of a problem, where a PSD block of order n counts n(n+1)/2.
MAX_ROWS = 250_000_000


def _check_size(cone: object, field: str, *, least: int, most: int) -> None:
    name = f"{type(cone).__name__}.{field}"
    object.__setattr__(cone, field, check_count(getattr(cone, field), name, least=least, most=most))


@dataclass(frozen=True)
class ZeroCone:
    """``size`` equalities: s = 0.

    Examples
    --------
    >>> ZeroCone(3).size
    3
    """

    size: int

    def __post_init__(self) -> None:
        _check_size(self, "size", least=0, most=MAX_ROWS)


@dataclass(frozen=True)
class NonnegativeCone:
    """``size`` inequalities: s ≥ 0.

    Examples
    --------
    >>> NonnegativeCone(3).size
    3
    """

    size: int

    def __post_init__(self) -> None:
        _check_size(self, "size", least=0, most=MAX_ROWS)


@dataclass(frozen=True, eq=False)
class Box:
    """Two-sided bounds, ``lower`` ≤ s ≤ ``upper``. A bound may be infinite.

    Examples
    --------
    >>> Box([0, -1], [1, float("inf")]).size
    2
    """

    lower: ArrayLike
    upper: ArrayLike

    def __post_init__(self) -> None:
        lower = check_vector(self.lower, "Box.lower", infinite=True)
        upper = check_vector(self.upper, "Box.upper", infinite=True)
        if lower.shape != upper.shape:
            raise InputError(f"Box has {len(lower)} lower bounds but {len(upper)} upper bounds")
        empty = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
        if len(empty):
            i = empty[0]
            raise InputError(f"Box is empty at index {i}: from {lower[i]} to {upper[i]}")
        object.__setattr__(self, "lower", lower.copy())
        object.__setattr__(self, "upper", upper.copy())

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(np.size(self.lower))


@dataclass(frozen=True)
class SecondOrderCone:
    """``size`` rows with s[0] ≥ ‖s[1:]‖.

    Examples
    --------
    >>> SecondOrderCone(3).size
    3
    """

    size: int

    def __post_init__(self) -> None:
        _check_size(self, "size", least=1, most=MAX_ROWS)


@dataclass(frozen=True)
class PSDCone:
    """Positive semidefinite matrices with ``order`` rows, packed as `svec` packs them.

    Examples
    --------
    >>> PSDCone(3).size
    6
    """

    order: int

    def __post_init__(self) -> None:
        _check_size(self, "order", least=1, most=MAX_ORDER)

    @property
    def size(self) -> int:
        """The number of rows, order · (order + 1) / 2."""
        return self.order * (self.order + 1) // 2


@dataclass(frozen=True)
class ExponentialCone:
    """Three rows (x, y, z) with y · exp(x / y) ≤ z and y > 0, and the limits of such points.

    Examples
    --------
    >>> ExponentialCone().size
    3
    """

    @property
    def size(self) -> int:
        """The number of rows, 3."""
        return 3


@dataclass(frozen=True)
class PowerCone:
    """Three rows (x, y, z) with x^alpha · y^(1 − alpha) ≥ abs(z), x, y ≥ 0 and 0 < alpha < 1.

    Examples
    --------
    >>> PowerCone(0.25).size
    3
    """

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", check_number(self.alpha, "PowerCone.alpha", below=1))

    @property
    def size(self) -> int:
        """The number of rows, 3."""
        return 3


Cone = ZeroCone | NonnegativeCone | Box | SecondOrderCone | PSDCone | ExponentialCone | PowerCone


def triangle(order: int) -> tuple[IntArray, IntArray]:
    """The row and the column of each packed entry; row ≤ column."""
    index = np.arange(order, dtype=np.int32)
    column = np.repeat(index, index + 1)
    return np.arange(len(column), dtype=np.int32) - column * (column + 1) // 2, column


def packed_index(row: IntArray, column: IntArray) -> IntArray:
    """Where the entry (row, column) of the upper triangle lies in the packed form."""
    return column * (column + 1) // 2 + row


def dense_symmetric(value: ArrayLike, name: str) -> FloatArray:
    """A caller's symmetric matrix, dense and in C order. It may be the caller's own array."""
    return np.ascontiguousarray(check_symmetric(check_matrix(check_real(value, name), name), name))


def svec(matrix: ArrayLike) -> FloatArray:
    """Pack a symmetric matrix: the upper triangle by columns, off-diagonal entries times √2.

    The factor keeps inner products: ``svec(X) @ svec(Y) == trace(X @ Y)``.

    Examples
    --------
    >>> svec([[1, 2], [2, 3]]).round(3).tolist()
    [1.0, 2.828, 3.0]
    """
    X = dense_symmetric(matrix, "matrix")
    row, column = triangle(len(X))
    return X[column, row] * np.where(row == column, 1.0, math.sqrt(2))


def smat(vector: ArrayLike) -> FloatArray:
    """Unpack what `svec` packed.

    Examples
    --------
    >>> smat(svec([[1, 2], [2, 3]])).round(12).tolist()
    [[1.0, 2.0], [2.0, 3.0]]
    """
    packed = check_vector(vector, "vector")
    order = math.isqrt(2 * len(packed))
    if order * (order + 1) // 2 != len(packed):
        raise InputError(f"vector has {len(packed)} entries, which is not n(n+1)/2 for any n")
    X = np.empty((order, order))
    lower = np.tri(order, dtype=bool)
    X[lower] = X.T[lower] = packed / math.sqrt(2)
    index = np.arange(order)
    X[index, index] = packed[packed_index(index, index)]
    return X
