"""Checks of what callers pass to the quadratic solvers."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dask_opt import FloatArray, InputError

#: A float64 ndarray or csr_array; where a solver says so, also a LinearOperator.
Matrix = Any

#: Products of three such numbers, which the objective holds, stay finite.
LARGEST = 1e100
_ASYMMETRY = 1e-8


def real_array(name: str, value: Any, *, infinite: bool = False) -> FloatArray:
    """`value` as a dense float64 array without NaN."""
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be an array of real numbers") from None
    good = (np.abs(array) <= LARGEST) | (infinite & ~np.isnan(array))
    if not good.all():
        place = tuple(int(i) for i in np.argwhere(~np.atleast_1d(good))[0])
        raise _bad_entry(name, place, np.atleast_1d(array)[place])
    return array


def _bad_entry(name: str, place: tuple[int, ...], value: float) -> InputError:
    return InputError(
        f"{name}{list(place)} is {value}; it must be a number of size at most {LARGEST:g}"
    )


def vector(name: str, value: Any, size: int, *, infinite: bool = False) -> FloatArray:
    """`value` as a vector of `size` entries; a single row or column will do."""
    shape = value.shape if sp.issparse(value) else real_array(name, value, infinite=infinite).shape
    if np.prod(shape) != size or (size > 0 and max(shape, default=1) != size):
        raise InputError(f"{name} has shape {shape}, but must be a vector of length {size}")
    return real_array(name, value, infinite=infinite).reshape(size)


def matrix(name: str, value: Any, columns: int | None = None) -> Matrix:
    """`value` as a dense or CSR matrix; a vector counts as one row."""
    if sp.issparse(value):
        if value.dtype.kind not in "biuf":
            raise InputError(f"{name} must be an array of real numbers")
        result = sp.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, dtype=float)
        bad = np.flatnonzero(~(np.abs(result.data) <= LARGEST))
        if bad.size:
            row = int(np.searchsorted(result.indptr, bad[0], side="right")) - 1
            raise _bad_entry(name, (row, int(result.indices[bad[0]])), result.data[bad[0]])
    else:
        result = np.atleast_2d(real_array(name, value))
    if result.ndim != 2:
        raise InputError(f"{name} has shape {result.shape}, but must be a matrix")
    if columns is not None and result.shape[1] != columns:
        if 0 in result.shape:
            return np.zeros((0, columns))
        raise InputError(f"{name} has shape {result.shape}, but must have {columns} columns")
    return result


def hessian(value: Any) -> Matrix:
    """P, square and symmetric. One triangle alone is refused, since it could mean two things."""
    P = value if isinstance(value, LinearOperator) else matrix("P", value)
    if P.shape[0] != P.shape[1] or P.shape[0] == 0:
        raise InputError(f"P has shape {P.shape}, but must be square and not empty")
    if isinstance(P, LinearOperator):
        u, v = np.random.default_rng(0).standard_normal((2, P.shape[0]))
        Pu, Pv = real_array("P @ x", P @ u), real_array("P @ x", P @ v)
        if abs(v @ Pu - u @ Pv) > 1e-6 * (np.linalg.norm(Pu) + np.linalg.norm(Pv)):
            raise InputError("the operator P is not symmetric: u @ (P @ v) is not v @ (P @ u)")
        return P
    difference = abs(P - P.T)
    worst = difference.max()
    if worst > _ASYMMETRY * abs(P).max():
        i, j = np.unravel_index(difference.argmax(), P.shape)
        raise InputError(
            f"P is not symmetric: P[{i}, {j}] is {P[i, j]:g} and P[{j}, {i}] is {P[j, i]:g}. "
            "Give both triangles, or (P + P.T) / 2"
        )
    return (P + P.T) / 2 if worst else P


def system(
    names: tuple[str, str], A: Any, b: Any, n: int, *, infinite: bool = False
) -> tuple[Matrix, FloatArray]:
    """A matrix of `n` columns and its right-hand side; no rows if both are None."""
    if (A is None) != (b is None):
        raise InputError(f"{names[0]} and {names[1]} must be given together")
    if A is None:
        return np.zeros((0, n)), np.zeros(0)
    A = matrix(names[0], A, n)
    return A, vector(names[1], b, A.shape[0], infinite=infinite)


def number(name: str, value: Any, *, positive: bool = False, infinite: bool = False) -> float:
    """`value` as a float that is not negative."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Real):
        result = float(value)
        allowed = result <= LARGEST or (infinite and result == np.inf)
        if allowed and (result > 0 if positive else result >= 0):
            return result
    kind = "a positive number" if positive else "a number, zero or more"
    raise InputError(f"{name} must be {kind}{'' if infinite else ', and finite'}; got {value!r}")


def count(name: str, value: Any, *, least: int = 1) -> int:
    """`value` as an integer of at least `least`."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be an integer, {least} or more; got {value!r}")
    return int(value)


def dense(A: Matrix) -> FloatArray:
    """A matrix or operator as an ndarray."""
    if isinstance(A, LinearOperator):
        return np.asarray(A @ np.eye(A.shape[1]), dtype=float)
    return A.toarray() if sp.issparse(A) else A


def unit_rows(A: Matrix) -> tuple[Matrix, FloatArray]:
    """A with rows of length one, and the divisors; an empty row stays, with divisor one."""
    norms = np.sqrt(np.asarray((A * A).sum(axis=1))).ravel()
    norms[norms == 0] = 1.0
    return (sp.diags_array(1 / norms) @ A if sp.issparse(A) else A / norms[:, None]), norms


def norm(v: FloatArray) -> float:
    """The length of a vector, without the overhead of `np.linalg.norm`."""
    return float(v @ v) ** 0.5
