"""Algorithm 6.1: both minimisers from the two rightmost eigenpairs of M, by projected Arnoldi."""

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from dask_opt import FloatArray
from dask_opt.quadratic._affine_set import ReducedTRS
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._secular_equation import Minimisers, TRSPoint

_ARNOLDI_VECTORS = 30
#: The hard case makes M defective, and its eigenvalues are then known only to √ε or ∛ε.
_SEPARATION = 1e-5


def solve_by_arnoldi(problem: ReducedTRS, max_products: int) -> Minimisers | None:
    """Both minimisers, or None where the eigenpairs do not settle them.

    That is so without convergence, near the hard case, and for a solution inside the ball.
    """
    n, scale = problem.q.size, _norm_estimate(problem)
    if 2 * n <= _ARNOLDI_VECTORS or scale == 0 or not problem.q.any():
        return None
    # Lemma 6.2.4: with P negative definite, the zero eigenvalues that projecting
    # adds to M are not its rightmost. The shift makes P so.
    shift = 2.0
    c = problem.q / (problem.radius * scale)

    def multiply(z: FloatArray) -> FloatArray:
        z1, z2 = problem.project(z[:n]), problem.project(z[n:])
        top = shift * z1 - problem.multiply(z1) / scale + (c @ z2) * c
        bottom = shift * z2 - problem.multiply(z2) / scale + z1
        return np.concatenate([problem.project(top), problem.project(bottom)])

    M = LinearOperator((2 * n, 2 * n), multiply, dtype=float)
    start = np.concatenate([problem.random_vector(), problem.random_vector()])
    restarts = max(1, max_products // (2 * _ARNOLDI_VECTORS))
    try:
        values, vectors = eigs(
            M, 2, which="LR", v0=start, ncv=_ARNOLDI_VECTORS, maxiter=restarts, tol=1e-13
        )
    except ArpackError:
        return None
    order = np.argsort(-values.real)
    (first, second), vectors = values[order], vectors[:, order].real

    def extract(value: complex, z: FloatArray) -> TRSPoint:
        """Formula (6.5)."""
        x = -np.sign(c @ z[n:]) * problem.radius * z[:n] / norm(z[:n])
        return TRSPoint(x, (value.real - shift) * scale)

    if first.real - second.real < _SEPARATION or norm(vectors[:n, 0]) < _SEPARATION:
        return None
    best = extract(first, vectors[:, 0])
    if problem.ball and best.multiplier < 0:
        return None
    # Theorem 6.2.3: the second eigenvalue must be real, simple and no eigenvalue of −P.
    if abs(second.imag) > _SEPARATION:
        return Minimisers(best)
    if second.imag != 0 or norm(vectors[:n, 1]) < _SEPARATION:
        return None
    local = extract(second, vectors[:, 1])
    return Minimisers(best, None if problem.ball and local.multiplier <= 0 else local)


def _norm_estimate(problem: ReducedTRS) -> float:
    """‖P‖ on the null space to within a factor of two, by the power method."""
    v = problem.random_vector()
    for _ in range(20):
        if not v.any():
            break
        v = problem.project(problem.multiply(v / norm(v)))
    return norm(v)
