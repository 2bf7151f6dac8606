"""Checks on the arrays and options that callers pass."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, InputError

#: Norms square their entries, and squares past this would overflow.
LARGEST_ENTRY = 1e100


def real_array(value: Any, name: str, *, ndim: int, infinite: bool = False) -> FloatArray:
    """`value` as a float64 array of `ndim` dimensions, with no NaN."""
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if np.iscomplexobj(array):
            raise TypeError("it is complex")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.ndim != ndim:
        kind = "a vector" if ndim == 1 else "a matrix"
        raise InputError(f"{name} must be {kind}, but has shape {array.shape}")
    bad = np.isnan(array) if infinite else ~(np.abs(array) <= LARGEST_ENTRY)
    if bad.any():
        place = np.argwhere(bad)[0].tolist()
        raise InputError(_bad_entry(name, place, array[tuple(place)]))
    return array


def sparse_matrix(value: Any, name: str, shape: tuple[int, int]) -> sp.csc_array:
    """A dense or sparse `value` as a new CSC array of this shape, with no stored zeros."""
    if not sp.issparse(value):
        value = real_array(value, name, ndim=2)
    elif np.iscomplexobj(value):
        raise InputError(f"{name} must be an array of real numbers: it is complex")
    if value.shape != shape:
        raise InputError(f"{name} has shape {value.shape}, but the other arguments need {shape}")
    entries = sp.coo_array(value, dtype=np.float64)
    for k in np.flatnonzero(~(np.abs(entries.data) <= LARGEST_ENTRY))[:1]:
        place = [int(entries.row[k]), int(entries.col[k])]
        raise InputError(_bad_entry(name, place, entries.data[k]))
    matrix = entries.tocsc()
    matrix.eliminate_zeros()
    return matrix


def _bad_entry(name: str, place: list[int], value: Any) -> str:
    return f"{name}{place} is {value}, but must be a number of size at most {LARGEST_ENTRY:g}"


def require_symmetric(matrix: Any, name: str) -> None:
    """Refuse a dense or sparse square matrix that is further from symmetric than rounding."""
    if 0 in matrix.shape:
        return
    difference = abs(matrix - matrix.T)
    if difference.max() > 1e-6 * abs(matrix).max():
        i, j = divmod(int(difference.argmax()), matrix.shape[0])
        raise InputError(
            f"{name} must be symmetric, with both triangles given, but {name}[{i}, {j}] is "
            f"{matrix[i, j]} and {name}[{j}, {i}] is {matrix[j, i]}"
        )


def symmetric_matrix(value: Any, name: str) -> FloatArray:
    """`value` as a new, exactly symmetric dense matrix."""
    matrix = real_array(value, name, ndim=2)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but has shape {matrix.shape}")
    require_symmetric(matrix, name)
    return (matrix + matrix.T) / 2


def require_choice(value: object, name: str, choices: Sequence[str]) -> None:
    """Refuse an option that is none of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_between(value: Any, name: str, low: float, high: float) -> None:
    """Refuse an option that is not a number strictly between `low` and `high`."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        limits = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else "")
        raise InputError(f"{name} must be a finite number {limits}, not {value!r}")


def check_options(tol: Any, max_iterations: Any, time_limit: Any, projection: Any) -> None:
    """Refuse bad values of the options that `solve_conic` shares with its callers."""
    require_between(tol, "tol", 0, 1)
    if not isinstance(max_iterations, numbers.Integral) or max_iterations < 1:
        raise InputError(f"max_iterations must be a whole number above 0, not {max_iterations!r}")
    if time_limit is not None and time_limit != np.inf:
        require_between(time_limit, "time_limit", 0, np.inf)
    require_choice(projection, "projection", ("auto", "exact"))
