"""The arguments that `solve_trs` and `solve_norm_qp` share: P, linear constraints and radii."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_opt import (
    LARGEST_ENTRY,
    FloatArray,
    InputError,
    check_matrix,
    check_number,
    check_symmetric,
    check_symmetric_operator,
    check_vector,
)
from dask_opt.quadratic._linalg import Matrix


def as_hessian(value: Any) -> Matrix:
    """P as a symmetric matrix or operator."""
    is_operator = isinstance(value, LinearOperator)
    P = value if is_operator else check_matrix(value, "P")
    if P.shape[0] != P.shape[1] or P.shape[0] == 0:
        raise InputError(f"P must be square and not empty, but has shape {P.shape}")
    return check_symmetric_operator(P, "P") if is_operator else check_symmetric(P, "P")


def as_constraints(
    names: tuple[str, str], A: Any, b: Any, n: int, *, infinite: bool = False
) -> tuple[Matrix, FloatArray]:
    """A matrix of `n` columns and its right-hand side; no rows if both are None."""
    if (A is None) != (b is None):
        raise InputError(f"{names[0]} and {names[1]} must be given together")
    if A is None:
        return np.zeros((0, n)), np.zeros(0)
    A = check_matrix(A, names[0])
    if A.shape[1] != n:
        if 0 not in A.shape:
            raise InputError(f"{names[0]} has shape {A.shape}, but must have {n} columns")
        A = np.zeros((0, n))
    return A, check_vector(b, names[1], A.shape[0], infinite=infinite)


def as_radius(value: Any, name: str, *, infinite: bool = False) -> float:
    """A bound on a norm of x, small enough for the objective to stay finite.

    If it may be `infinite`, then so is any that is larger.
    """
    if infinite and check_number(value, name, positive=False, infinite=True) > LARGEST_ENTRY:
        return np.inf
    limit = float(np.nextafter(LARGEST_ENTRY, np.inf))
    return check_number(value, name, positive=False, infinite=infinite, below=limit)
