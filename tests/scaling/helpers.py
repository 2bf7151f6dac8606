import clarabel
import numpy as np
import scipy.sparse as sp

NO_FILTERS = {"ignore_diags": 0, "min_nnz": 0, "mad_max": 0}


def random_matrix(seed, shape=(12, 12), density=0.5, *, symmetric=False, orders=0):
    random = np.random.default_rng(seed)
    C = random.random(shape) * 10 ** random.uniform(-orders / 2, orders / 2, shape)
    C *= random.random(shape) < density
    return np.triu(C) + np.triu(C, 1).T if symmetric else C


def by_clarabel(C, rows, columns, *, weights=None, pattern=None):
    """X from problem (P₁), by an interior-point solver; None if it is infeasible."""
    i, j = np.nonzero(C if pattern is None else pattern)
    squares = np.ones(i.size) if weights is None else weights[i, j] ** 2
    m, n = C.shape
    numbers = np.tile(np.arange(i.size), 2)
    sums = sp.csc_matrix((np.ones(numbers.size), (np.r_[i, m + j], numbers)), (m + n, i.size))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solution = clarabel.DefaultSolver(
        sp.diags(squares, format="csc"),
        -squares * C[i, j],
        sp.vstack([sums, -sp.eye(i.size)], format="csc"),
        np.r_[np.broadcast_to(rows, m), np.broadcast_to(columns, n), np.zeros(i.size)],
        [clarabel.ZeroConeT(m + n), clarabel.NonnegativeConeT(i.size)],
        settings,
    ).solve()
    if "Infeasible" in str(solution.status):
        return None
    X = np.zeros(C.shape)
    X[i, j] = solution.x
    return X


def assert_optimal(result, C, tol, *, pattern=None):
    """The KKT conditions, recomputed densely."""
    assert result.status == "optimal", result.message
    X, u, v = result.matrix.toarray(), result.row_multipliers, result.column_multipliers
    np.testing.assert_allclose(X.sum(axis=1), result.row_targets, rtol=1.001 * tol)
    np.testing.assert_allclose(X.sum(axis=0), result.column_targets, rtol=1.001 * tol)
    expected = np.maximum(0, C + u[:, None] + v) * (C != 0 if pattern is None else pattern)
    np.testing.assert_allclose(
        X,
        expected,
        rtol=0,
        atol=1e-14 * np.abs(np.nan_to_num(np.r_[u, v, C.ravel()], neginf=0)).max(),
    )


def assert_same_bits(a, b):
    for name in ("indptr", "indices", "data"):
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


def rings(count):
    random = np.random.default_rng(0)
    angle, ring = np.linspace(0, 2 * np.pi, count), np.arange(count) % 2
    points = (1 + 2 * ring[:, None]) * np.c_[np.cos(angle), np.sin(angle)]
    return points + random.normal(0, 0.05, points.shape), ring


def same_groups(a, b):
    return len(set(zip(a, b, strict=True))) == len(set(a)) == len(set(b))
