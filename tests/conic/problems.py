"""Random conic problems with a known answer, and checks that share no code with the solver."""

import numpy as np
import scipy.sparse as sp

from dask_opt.conic import Box, NonnegativeCone, PSDCone, SecondOrderCone, ZeroCone, smat, svec


def with_spectrum(values, rng):
    Q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return (Q * values) @ Q.T


def nearest_psd(A):
    values, vectors = np.linalg.eigh(A)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def project_one(cone, v):
    if isinstance(cone, ZeroCone):
        return 0 * v
    if isinstance(cone, NonnegativeCone):
        return np.maximum(v, 0)
    if isinstance(cone, Box):
        return np.clip(v, cone.lower, cone.upper)
    if isinstance(cone, PSDCone):
        return svec(nearest_psd(smat(v)))
    tail = np.linalg.norm(v[1:])
    if tail <= abs(v[0]):
        return v * (v[0] > 0)
    return (v[0] + tail) / 2 * np.append(1, v[1:] / tail)


def project(cones, v):
    parts = np.split(v, np.cumsum([cone.size for cone in cones])[:-1])
    return np.concatenate([project_one(c, part) for c, part in zip(cones, parts, strict=True)])


def random_cones(rng, *, box=True):
    cones = [ZeroCone(int(rng.integers(3))), NonnegativeCone(int(rng.integers(1, 8)))]
    cones += [SecondOrderCone(int(n)) for n in rng.integers(1, 6, rng.integers(3))]
    cones += [PSDCone(int(n)) for n in rng.integers(1, 6, rng.integers(4))]
    if box:
        cones.append(Box([-1, 0.5, -np.inf, -np.inf, 2], [1, np.inf, 0.3, np.inf, 2]))
    return [cones[i] for i in rng.permutation(len(cones))]


def _parts(rng, cones):
    """A, and an s in the cones with a y that is normal to them at s."""
    m = sum(cone.size for cone in cones)
    v = rng.standard_normal(m)
    s = project(cones, v)
    return rng.standard_normal((m, int(rng.integers(2, m // 2 + 3)))), s, s - v


def solvable(seed, *, quadratic):
    """A problem built around a KKT point, and its optimal value."""
    rng = np.random.default_rng(seed)
    cones = random_cones(rng)
    A, s, y = _parts(rng, cones)
    A *= rng.random(A.shape) < 0.6
    n = A.shape[1]
    x, root = rng.standard_normal(n), rng.standard_normal((n, n // 2 * quadratic))
    P = root @ root.T
    q = -P @ x - A.T @ y
    return (P, q, A, A @ x + s, cones), x @ P @ x / 2 + q @ x


def primal_infeasible(seed):
    rng = np.random.default_rng(seed)
    cones = [*random_cones(rng), ZeroCone(1)]
    A, s, y = _parts(rng, cones)
    A -= np.outer(y, y @ A) / (y @ y)
    A[np.abs(A) < 1e-12] = 0
    b = s - y + A @ rng.standard_normal(A.shape[1])
    return None, -A.T @ (y * rng.random()), A, b, cones


def dual_infeasible(seed):
    rng = np.random.default_rng(seed)
    cones = random_cones(rng, box=False)
    A, s, _ = _parts(rng, cones)
    x, q = rng.standard_normal((2, A.shape[1]))
    A -= np.outer(A @ x + s, x) / (x @ x)
    root = rng.standard_normal((len(x), seed % 2))
    root -= np.outer(x, x @ root) / (x @ x)
    q -= x * (q @ x + 1) / (x @ x)
    return root @ root.T, q, A, project(cones, rng.standard_normal(len(s))), cones


def rescaled(problem, seed, *, decades):
    """The same problem in other units: each variable and each cone by a random factor."""
    P, q, A, b, cones = problem
    rng = np.random.default_rng(seed)
    columns = 10 ** rng.uniform(-decades, decades, len(q))
    factors = 10 ** rng.uniform(-decades, decades, len(cones))
    rows = np.repeat(factors, [cone.size for cone in cones])
    cones = [
        Box(f * cone.lower, f * cone.upper) if isinstance(cone, Box) else cone
        for f, cone in zip(factors, cones, strict=True)
    ]
    P = None if P is None else P * np.outer(columns, columns)
    return P, q * columns, A * np.outer(rows, columns), b * rows, cones


def kkt_error(problem, result):
    P, q, A, b, cones = problem
    x, s, y = result.x, result.s, result.y
    gradient = q + A.T @ y + (0 if P is None else P @ x)
    parts = A @ x + s - b, gradient, s - project(cones, s - y)
    return max(np.abs(part).max() for part in parts)


def max_cut(n, seed=0):
    """Minimise Σ xᵢ subject to diag(x) − L/4 ⪰ 0."""
    rng = np.random.default_rng(seed)
    W = np.triu(rng.random((n, n)) < 10 / n, 1).astype(float)
    L = np.diag((W + W.T).sum(axis=1)) - W - W.T
    diagonal = np.flatnonzero(svec(np.eye(n)))
    A = sp.csc_array((-np.ones(n), (diagonal, np.arange(n))), shape=(n * (n + 1) // 2, n))
    return None, np.ones(n), A, -svec(L / 4), [PSDCone(n)]
