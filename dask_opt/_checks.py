"""The checks of input that all solvers share, so that they accept the same things.

Each takes a value and the name to call it by in an `InputError`. It returns the value in the form
that the solvers compute with, so use what it returns. The caller's arrays are never changed, but
may be returned as they are.
"""

import math
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt._errors import InputError
from dask_opt._typing import FloatArray

#: Norms and objectives multiply up to three entries, and the product must stay finite.
LARGEST_ENTRY = 1e100
#: A[i, j] and A[j, i] may differ by this share of the largest entry, as they do in single
#: precision or in a file with seven digits.
SYMMETRY_TOLERANCE = 1e-6


def check_number(
    value: Any,
    name: str,
    *,
    positive: bool = True,
    infinite: bool = False,
    below: float = math.inf,
) -> float:
    """`value` as a finite float above 0. It may be 0 unless `positive`, and ∞ if `infinite`."""
    number = _as_float(value)
    large_enough = number > 0 if positive else number >= 0
    if large_enough and (number < below or (infinite and number == math.inf)):
        return number
    wanted = "a positive number" if positive else "a nonnegative number"
    wanted += f" below {below:g}" if below < math.inf else ""
    raise InputError(f"{name} must be {wanted}{' or inf' if infinite else ''}, not {value!r}")


def check_count(value: Any, name: str, *, least: int = 0, most: float = math.inf) -> int:
    """`value` as an int from `least` to `most`. A whole float, such as 1e4, will do."""
    count = _as_scalar(value)
    if (isinstance(count, Integral) or _as_float(count).is_integer()) and least <= count <= most:
        return int(count)
    limits = f"from {least} to {most:,}" if most < math.inf else f"of {least} or more"
    raise InputError(f"{name} must be a whole number {limits}, not {value!r}")


def check_time_limit(value: Any, name: str = "time_limit") -> float:
    """`value` as seconds, 0 or more. No limit is given as None or ∞, and returned as ∞."""
    return math.inf if value is None else check_number(value, name, positive=False, infinite=True)


def check_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    """Refuse an option that is none of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_callback(value: Any) -> Any:
    """A function, or None. False counts as None, for ``callback=verbose and print``."""
    if callable(value):
        return value
    if value is None or (np.isscalar(value) and not value):
        return None
    raise InputError(f"callback must be a function, not {value!r}")


def check_unmasked(value: Any, name: str, place: tuple[int, ...] = ()) -> None:
    """Refuse masked entries. NumPy drops a mask silently, and what it hid would pass for data."""
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names is None and np.ma.is_masked(value):
            first = np.unravel_index(np.ma.getmaskarray(value).argmax(), value.shape)
            index = [*place, *map(int, first)] or ""
            raise InputError(
                f"{name}{index} is masked, and a masked entry has no value. Give it one, as "
                "numpy.ma.filled does, or leave out its row or column"
            )
    elif isinstance(value, list | tuple) and len(place) < 3:
        nested = (list, tuple, np.ma.MaskedArray)
        if any(issubclass(kind, nested) for kind in set(map(type, value))):
            for i, item in enumerate(value):
                check_unmasked(item, name, (*place, i))


def check_real(value: Any, name: str) -> FloatArray:
    """`value` as a dense float64 array, whatever its shape and its entries."""
    check_unmasked(value, name)
    try:
        array = np.asarray(value.toarray() if _is_sparse(value) else value)
        # Objects and text pass if each converts, as Decimal("1.5") and "1.5" do.
        if array.dtype.kind in "biufOUS":
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    raise InputError(f"{name} must be an array of real numbers, not {array.dtype}")


def check_array(
    value: Any, name: str, *, infinite: bool = False, largest: float = LARGEST_ENTRY
) -> FloatArray:
    """`value` as a dense float64 array with no NaN and, unless `infinite`, none past `largest`."""
    array = check_real(value, name)
    good = ~np.isnan(array) if infinite else np.abs(array) <= min(largest, sys.float_info.max)
    if not good.all():
        place = np.unravel_index(good.argmin(), array.shape)
        raise _bad_entry(name, place, float(array[place]), largest)
    return array


def check_vector(
    value: Any,
    name: str,
    length: int | None = None,
    *,
    infinite: bool = False,
    largest: float = LARGEST_ENTRY,
) -> FloatArray:
    """`value` as a vector, of `length` entries if given. A row, a column or one number will do."""
    # A sparse matrix is made dense only once it is known to be a vector.
    value = value if _is_sparse(value) else check_real(value, name)
    size = math.prod(value.shape)
    if length not in (None, size) or (size > 0 and max(value.shape, default=1) != size):
        wanted = "a vector" if length is None else f"a vector of length {length}"
        raise InputError(f"{name} has shape {value.shape}, but must be {wanted}")
    vector = check_real(value, name).reshape(size)
    return check_array(vector, name, infinite=infinite, largest=largest)


def check_matrix(
    value: Any, name: str, *, sparse_as: Any = sp.csr_array, largest: float = LARGEST_ENTRY
) -> Any:
    """`value` as a float64 matrix: dense if it is, else of the class `sparse_as`.

    A vector counts as one row, and a number as one entry.
    """
    if not _is_sparse(value):
        matrix = np.atleast_2d(check_array(value, name, largest=largest))
    elif value.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not {value.dtype}")
    else:
        matrix = value.reshape(1, -1) if value.ndim == 1 else value
    if matrix.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has shape {matrix.shape}")
    if _is_sparse(matrix):
        matrix = sparse_as(matrix, dtype=float)
        limit = min(largest, sys.float_info.max)
        if not (np.abs(matrix.data) <= limit).all():
            entries = matrix.tocoo()
            k = np.argmin(np.abs(entries.data) <= limit)
            raise _bad_entry(name, (entries.row[k], entries.col[k]), entries.data[k], largest)
    return matrix


def check_symmetric(matrix: Any, name: str) -> Any:
    """The symmetric part of a checked matrix, dense or sparse, that is symmetric but for rounding.

    One triangle alone is refused: the other could be its mirror image, or zero.
    """
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be square, but has shape {matrix.shape}")
    if 0 in matrix.shape:
        return matrix
    difference = abs(matrix - matrix.T)
    worst = difference.max()
    if worst == 0:
        return matrix
    if worst > SYMMETRY_TOLERANCE * abs(matrix).max():
        i, j = divmod(int(difference.argmax()), matrix.shape[0])
        raise InputError(
            f"{name} is not symmetric: {name}[{i}, {j}] is {float(matrix[i, j])} and "
            f"{name}[{j}, {i}] is {float(matrix[j, i])}. Give both triangles, or "
            f"({name} + {name}.T) / 2"
        )
    return (matrix + matrix.T) / 2


def check_symmetric_operator(operator: Any, name: str) -> Any:
    """`check_symmetric` for a square LinearOperator, judged by two random products."""
    u, v = np.random.default_rng(0).standard_normal((2, operator.shape[0]))
    Pu, Pv = (check_array(operator @ x, f"({name} @ x)") for x in (u, v))
    difference, size = abs(v @ Pu - u @ Pv), np.linalg.norm(Pu) + np.linalg.norm(Pv)
    if difference > SYMMETRY_TOLERANCE * size:
        raise InputError(
            f"the operator {name} is not symmetric: for random u and v, u @ ({name} @ v) is "
            f"{float(u @ Pv)} and v @ ({name} @ u) is {float(v @ Pu)}"
        )
    # The symmetric part doubles the cost of each product, which rounding alone is not worth.
    if difference <= 1e-12 * size:
        return operator
    try:
        operator.rmatvec(u)
    except NotImplementedError:
        return operator
    return (operator + operator.T) * 0.5


def _is_sparse(value: Any) -> bool:
    # The first test is the quicker, which counts in a solve that takes microseconds.
    return not isinstance(value, np.ndarray) and sp.issparse(value)


def _as_scalar(value: Any) -> Any:
    """The Python number in a NumPy scalar or an array of one entry. Anything else stays."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return math.nan
    is_single = isinstance(value, np.ndarray | np.generic) and value.size == 1
    return value.item() if is_single else value


def _as_float(value: Any) -> float:
    """NaN for what is no real number."""
    number = _as_scalar(value)
    try:
        return float(number) if isinstance(number, float | Real) else math.nan
    except OverflowError:
        return math.nan


def _bad_entry(name: str, place: Sequence[Any], value: float, largest: float) -> InputError:
    fault = "NaN" if math.isnan(value) else "infinity"
    if math.isfinite(value):
        fault = f"a number beyond {largest:g} in size"
    index = [int(i) for i in place] or ""
    return InputError(f"{name} holds {fault}: {name}{index} is {float(value)}")
