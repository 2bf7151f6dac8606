"""The thesis's semidefinite program (P), handed to general solvers."""

import numpy as np
from scipy import sparse


def constraint_matrices(k, best):
    """C₀ … Cₖ of (2.6)."""
    C = np.zeros((k + 1, k + 1, k + 1))
    for i in range(k):
        C[i + 1, i, k] = C[i + 1, k, i] = 0.5
        C[i + 1, k, k] = -best
    return C


def _conic_form(mean, cov, best, triangle):
    """min qᵀx with Ax + s = b and s in k + 1 semidefinite cones, where x is M's `triangle`."""
    k = len(mean)
    weights = np.where(triangle[0] == triangle[1], 1.0, np.sqrt(2))
    moments = np.pad(cov, (0, 1)) + np.outer([*mean, 1], [*mean, 1])
    b = np.concatenate([weights * C[triangle] for C in constraint_matrices(k, best)])
    A = sparse.vstack([sparse.identity(len(weights))] * (k + 1), format="csc")
    return -weights * moments[triangle], A, b, weights


def solve_with_clarabel(mean, cov, best):
    """OEI and the optimiser M."""
    import clarabel

    size = len(mean) + 1
    triangle = np.tril_indices(size)
    q, A, b, weights = _conic_form(mean, cov, best, triangle)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones, P = [clarabel.PSDTriangleConeT(size)] * size, sparse.csc_matrix((len(q), len(q)))
    solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    M = np.zeros((size, size))
    M[triangle] = M.T[triangle] = solution.x / weights
    return solution.obj_val, M


def solve_with_scs(mean, cov, best, *, tol, seconds):
    """OEI, and whether SCS finished within the time."""
    import scs

    size = len(mean) + 1
    q, A, b, _ = _conic_form(mean, cov, best, np.triu_indices(size))
    options = {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": seconds, "verbose": False}
    info = scs.solve({"A": A, "b": b, "c": q}, {"s": [size] * size}, **options)["info"]
    return info["pobj"], info["status"] == "solved"
