"""Small operations on vectors, and on matrices that may be dense or sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from dask_opt import FloatArray

#: A float64 ndarray or csr_array; where a solver says so, also a LinearOperator.
Matrix = Any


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
