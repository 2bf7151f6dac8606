"""The linear step of Algorithm 3.1: solve (P + diag(σ) + AᵀA)x = r, with ρ absorbed in A."""

from collections.abc import Callable

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk, dtrsv
from scipy.sparse.linalg import LinearOperator, cg

from dask_opt import BoolArray, FloatArray

#: Takes the right-hand side, a first guess and the error allowed, and returns x.
LinearSolver = Callable[[FloatArray, FloatArray, float], FloatArray]

#: A row with more entries than this would fill AᵀA, so it stays a row of the KKT matrix.
LONG_ROW = 3
MAX_DENSE = 5000


def factorize(H: sp.csc_array, A: sp.csr_array) -> LinearSolver:
    """A cached factorisation of H + AᵀA: diagonal, dense or sparse, whichever fits its pattern."""
    n = A.shape[1]
    lengths = np.diff(A.indptr).astype(np.float64)
    long = lengths > LONG_ROW
    if n <= MAX_DENSE and max(lengths[long].sum(), H.nnz - n) > n * n / 10:
        return _dense_cholesky(H, A, lengths > n / 10)
    short, kept = A[~long], A[long]
    reduced = H + short.T @ short
    if reduced.nnz == n and not long.any():
        diagonal = reduced.diagonal()
        return lambda r, guess, tol: r / diagonal
    K = sp.block_array([[reduced, kept.T], [None, -sp.eye_array(kept.shape[0])]])
    solver = qdldl.Solver(sp.csc_matrix(sp.triu(K)), upper=True)
    padding = np.zeros(kept.shape[0])
    return lambda r, guess, tol: solver.solve(np.concatenate([r, padding]))[:n]


def _dense_cholesky(H: sp.csc_array, A: sp.csr_array, full: BoolArray) -> LinearSolver:
    sparse = A[~full]
    M = (H + sparse.T @ sparse).toarray(order="F")
    rows = np.flatnonzero(full)
    for first in range(0, len(rows), 2000):
        M = dsyrk(1.0, A[rows[first : first + 2000]].toarray().T, 1.0, M, overwrite_c=True)
    U = np.asfortranarray(scipy.linalg.cholesky(M, overwrite_a=True, check_finite=False))
    return lambda r, guess, tol: dtrsv(U, dtrsv(U, r, trans=1))


def conjugate_gradients(H: sp.csc_array, A: sp.csr_array) -> LinearSolver:
    """Warm-started CG on H + AᵀA, scaled to a unit diagonal."""
    n = A.shape[1]
    scale = 1 / np.sqrt(H.diagonal() + A.power(2).sum(axis=0))
    D = sp.diags_array(scale)
    H, A = D @ H @ D, A @ D
    At = A.T.tocsr()
    M = LinearOperator((n, n), lambda x: H @ x + At @ (A @ x), dtype=np.float64)

    def solve(r: FloatArray, guess: FloatArray, tol: float) -> FloatArray:
        start = guess / scale
        residual = scale * r - M @ start
        # Cut the residual at least 100-fold. The guess for an ill-conditioned system can meet
        # `tol` while far from the solution, and would then never move.
        atol = max(min(tol, 0.01 * float(np.linalg.norm(residual))), 1e-150)
        return scale * (start + cg(M, residual, rtol=1e-12, atol=atol, maxiter=2 * n + 20)[0])

    return solve


def is_positive_semidefinite(P: sp.csc_array) -> bool:
    """Whether P, scaled to a unit diagonal, has no eigenvalue below rounding error."""
    diagonal = P.diagonal()
    margins = 2 * diagonal - abs(P).sum(axis=0)
    if (margins >= 0).all():
        return True
    floor = 1e-6 * abs(P).max()
    D = sp.diags_array(1 / np.sqrt(np.maximum(diagonal, floor)))
    shifted = D @ P @ D + 1e-8 * sp.eye_array(len(diagonal))
    try:
        if P.nnz > len(diagonal) ** 2 / 10:
            scipy.linalg.cholesky(shifted.toarray(), check_finite=False)
            return True
        return bool((qdldl.Solver(sp.csc_matrix(shifted)).factors()[1] > 0).all())
    except (np.linalg.LinAlgError, RuntimeError, ValueError):
        return False
