"""The positive eigenpairs of a symmetric matrix by LOBPCG (Algorithm 3.3).

Matrices are Fortran-ordered, and only the upper triangle of A is read. All products go through
SciPy's BLAS: alternating with NumPy's would set two thread pools against each other.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from dask_opt import FloatArray


@dataclass(frozen=True)
class RitzPairs:
    """The positive Ritz values, largest first, and a block that begins with their vectors."""

    values: FloatArray
    block: FloatArray
    converged: bool

    @property
    def vectors(self) -> FloatArray:
        """The vectors of the positive values."""
        return self.block[:, : len(self.values)]


def product(left: FloatArray, right: FloatArray, *, transpose: bool = False) -> FloatArray:
    """left · right, or leftᵀ · right."""
    if right.shape[1] == 0:
        return np.empty((left.shape[transpose], 0), left.dtype)
    return get_blas_funcs("gemm", dtype=left.dtype)(1.0, left, right, trans_a=transpose)


def apply(A: FloatArray, X: FloatArray) -> FloatArray:
    """A · X."""
    return get_blas_funcs("symm", dtype=A.dtype)(1.0, A, X)


def column_norms(X: FloatArray) -> FloatArray:
    """The Euclidean norm of each column."""
    return np.sqrt(np.einsum("ij,ij->j", X, X))


def eigh_descending(H: FloatArray) -> tuple[FloatArray, FloatArray]:
    """All eigenpairs of a small matrix, largest first."""
    values, vectors, info = get_lapack_funcs("syevd", dtype=H.dtype)(H)
    if info:
        raise np.linalg.LinAlgError("the Rayleigh-Ritz eigenproblem did not converge")
    return values[::-1], np.asfortranarray(vectors[:, ::-1])


def orthonormalize(W: FloatArray, against: FloatArray | None = None) -> FloatArray:
    """An orthonormal basis for the part of span(W) that is orthogonal to `against`.

    Cholesky QR with pivoting, so that dependent columns are dropped instead of breaking it.
    """
    eps = float(np.finfo(W.dtype).eps)
    for _ in range(3):
        if W.shape[1] == 0:
            break
        W = W / np.maximum(column_norms(W), np.finfo(W.dtype).tiny ** 0.5)
        if against is not None and against.shape[1]:
            W -= product(against, product(against, W, transpose=True))
        gram = product(W, W, transpose=True)
        if gram.diagonal().max() <= 100 * eps:
            return W[:, :0]
        U, pivots, rank, _ = get_lapack_funcs("pstrf", dtype=W.dtype)(gram, tol=100 * eps)
        U = np.asfortranarray(U[:rank, :rank])
        inverse, _ = get_lapack_funcs("trtri", dtype=W.dtype)(U)
        W = get_blas_funcs("trmm", dtype=W.dtype)(1.0, inverse, W[:, pivots[:rank] - 1], side=1)
        # Orthogonality is lost as the square of the condition number; a second pass restores it.
        if U[-1, -1] > 0.03:
            break
    return W


def spare_columns(count: int) -> int:
    """How many columns a block holds beyond its positive Ritz pairs."""
    return 4 + count // 7


def random_block(n: int, width: int, rng: np.random.Generator) -> FloatArray:
    """`width` random columns."""
    return rng.standard_normal((width, n)).T


def join(left: FloatArray, right: FloatArray) -> FloatArray:
    """The columns of both, with the type of the first."""
    return np.concatenate([left.T, right.T], dtype=left.dtype).T


def lobpcg(
    A: FloatArray,
    X: FloatArray,
    *,
    tol: float,
    max_steps: int,
    max_width: int,
    rng: np.random.Generator,
) -> RitzPairs:
    """Improve the orthonormal block X until the positive pairs have ‖R‖_F ≤ tol.

    The block grows and shrinks, within `max_width` columns, so as to end in a few pairs that are
    not positive. It takes at least one step and at most `max_steps`.
    """
    basis, image = X, apply(A, X)
    directions = image - product(X, product(X, image, transpose=True))
    for step in itertools.count(1):
        W = orthonormalize(directions, basis)
        if W.shape[1]:
            basis, image = join(basis, W), join(image, apply(A, W))
        values, C = eigh_descending(product(basis, image, transpose=True))
        count = int(np.count_nonzero(values > 0))
        wanted = min(count + spare_columns(count), max_width)
        old_width, values, C = X.shape[1], values[:wanted], C[:, :wanted]
        X, AX = product(basis, C), product(image, C)
        R = AX - X * values
        residuals = column_norms(R)
        converged = count < min(old_width, wanted) and np.linalg.norm(residuals[:count]) <= tol
        if converged or step == max_steps or count >= max_width:
            break
        # A negative Ritz value is refined too while its residual leaves room for a positive
        # eigenvalue: −0.1 with a residual of 0.3 may stand for 0.2.
        active = residuals + np.minimum(values, 0) > 0.3 * tol / math.sqrt(wanted)
        # The conjugate directions ΔX, made orthonormal in the small space: no product with A.
        moved = C[:, active]
        moved[:old_width] = 0
        Q = orthonormalize(moved, C)
        basis, image = join(X, product(basis, Q)), join(AX, product(image, Q))
        directions = join(R[:, active], random_block(len(A), wanted - len(values), rng))
    return RitzPairs(values[:count], X, bool(converged))
