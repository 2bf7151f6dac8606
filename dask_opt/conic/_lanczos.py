"""Lanczos on a symmetric matrix, orthogonal to a block of Ritz vectors, for what they missed."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs

from dask_opt import FloatArray
from dask_opt.conic._lobpcg import eigh_descending


@dataclass(frozen=True)
class RemainderEstimate:
    """What Lanczos learnt of D = V⊥ᵀAV⊥."""

    #: The largest Ritz value, which is at most λ_max(D), with its residual norm and vector.
    largest: float
    residual: float
    vector: FloatArray
    #: Gauss quadrature's estimate of the share of D's eigenvalues that are positive.
    positive_share: float


def lanczos(
    A: FloatArray, V: FloatArray, *, steps: int, rng: np.random.Generator
) -> RemainderEstimate:
    """Run Lanczos on A, of which the upper triangle is read, outside the orthonormal columns V.

    The start is random, so it also finds eigenvectors that LOBPCG's subspace is orthogonal to.
    """
    n, known = V.shape
    steps = min(steps, n - known)
    if steps <= 0:
        return RemainderEstimate(-np.inf, 0.0, np.zeros(n, A.dtype), 0.0)
    symv, gemv, norm = get_blas_funcs(("symv", "gemv", "nrm2"), dtype=A.dtype)
    Q = np.empty((n, known + steps), A.dtype, order="F")
    Q[:, :known] = V
    H = np.zeros((steps, steps), A.dtype, order="F")
    w = rng.standard_normal(n).astype(A.dtype)
    for _ in range(2 if known else 0):
        w = w - gemv(1.0, V, gemv(1.0, V, w, trans=1))
    for j in range(steps):
        Q[:, known + j] = w / norm(w)
        seen = Q[:, : known + j + 1]
        w = symv(1.0, A, seen[:, -1])
        size = norm(w)
        for _ in range(2):
            weights = gemv(1.0, seen, w, trans=1)
            w = gemv(-1.0, seen, weights, beta=1.0, y=w)
            H[: j + 1, j] += weights[known:]
        if norm(w) <= 100 * np.finfo(A.dtype).eps * size:
            break
    values, C = eigh_descending(H[: j + 1, : j + 1])
    return RemainderEstimate(
        largest=float(values[0]),
        residual=float(norm(w) * abs(C[-1, 0])),
        vector=gemv(1.0, seen[:, known:], C[:, 0]),
        positive_share=float(np.sum(C[0, values > 0] ** 2)),
    )
