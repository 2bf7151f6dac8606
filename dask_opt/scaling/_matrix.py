"""A caller's matrix as the CSR array that the compiled loops need."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, InputError, check_real

#: Nodes are numbered in 31 bits, and a solve keeps about twenty vectors of them.
MAX_ROWS = 200_000_000


def check_shape(shape: tuple[int, ...], name: str = "the matrix") -> tuple[int, int]:
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"{name} must have rows and columns, but its shape is {shape}")
    if max(shape) > MAX_ROWS:
        raise InputError(f"{name} has shape {shape}; the limit is {MAX_ROWS:,} rows or columns")
    return int(shape[0]), int(shape[1])


def as_matrix(matrix: Any, name: str = "the matrix") -> sp.csr_array:
    """Any real matrix as canonical CSR. The caller's arrays are shared but never changed."""
    if not sp.issparse(matrix):
        return _compress(check_real(matrix, name), name)
    check_shape(matrix.shape, name)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} must be an array of real numbers, not {matrix.dtype}")
    if matrix.format != "csr":
        matrix = sp.csr_array(matrix.astype(float))
    if not matrix.has_canonical_format:
        matrix = matrix.astype(float, copy=True)
        matrix.sum_duplicates()
    # The compiled loops do not check bounds. In sorted rows, the ends are the extremes.
    filled = np.flatnonzero(matrix.indptr[1:] > matrix.indptr[:-1])
    if filled.size and (
        matrix.indices[matrix.indptr[filled]].min() < 0
        or matrix.indices[matrix.indptr[filled + 1] - 1].max() >= matrix.shape[1]
    ):
        raise InputError(f"{name} has column indices outside its shape {matrix.shape}")
    return matrix


def _compress(dense: FloatArray, name: str) -> sp.csr_array:
    """Several times faster than SciPy's conversion, which goes through coordinates."""
    shape = check_shape(dense.shape, name)
    present = dense != 0
    indices = np.broadcast_to(np.arange(shape[1], dtype=np.int32), shape)[present]
    indptr = np.concatenate([[0], present.sum(axis=1).cumsum()])
    indptr = indptr.astype(np.int32 if indptr[-1] < 2**31 else np.int64)
    return sp.csr_array((dense[present], indices, indptr), shape)


def as_weights(weights: Any, shape: tuple[int, int]) -> Any:
    if weights is None:
        return None
    weights = (
        as_matrix(weights, "weights") if sp.issparse(weights) else check_real(weights, "weights")
    )
    if weights.shape != shape:
        raise InputError(f"weights has shape {weights.shape}, but the matrix has {shape}")
    return weights
