"""The solvers of `benchmarks.sdp`, and the one outside check that judges them all.

Each solver is a generator. It yields (seconds, iterations, x, Y) at ever tighter tolerances, and
the caller stops at the first point that passes the check. So a solver is not charged for the
strictness of its own stopping rule.
"""

import time
from functools import partial

import numpy as np
import scipy.sparse as sp

from dask_opt.conic import solve_conic
from dask_opt.workflows.examples.maxcut import random_graph, relaxation

TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6, 1e-7)


def check(problem, x, Y):
    """The relative errors of x and of the blocks Y, from the file's entries alone."""
    weights = np.concatenate([[-1.0], x])
    traces = np.zeros(len(weights))
    x_outside = y_outside = y_norm = constant_norm = 0.0
    for index, size in enumerate(problem.block_sizes):
        own = problem.block == index
        matrix, i, j = problem.matrix[own], problem.row[own], problem.column[own]
        value, twice = problem.value[own], np.where(i == j, 1, 2)
        constant_norm += np.sum((twice * value**2)[matrix == 0])
        if size < 0:
            x_spectrum = np.bincount(i, weights[matrix] * value, -size)
            y_spectrum, y_entries = Y[index], Y[index][i]
        else:
            X = sp.coo_array((weights[matrix] * value, (i, j)), shape=(size, size)).toarray()
            x_spectrum = np.linalg.eigvalsh(X, UPLO="U")
            y_spectrum, y_entries = np.linalg.eigvalsh(Y[index]), Y[index][i, j]
        traces += np.bincount(matrix, twice * value * y_entries, len(weights))
        x_outside += np.sum(np.minimum(x_spectrum, 0) ** 2)
        y_outside += np.sum(np.minimum(y_spectrum, 0) ** 2)
        y_norm += np.sum(y_spectrum**2)
    primal, dual = float(problem.c @ x), traces[0]
    return {
        "objective": primal,
        "primal": np.sqrt(x_outside) / (1 + np.sqrt(constant_norm)),
        "dual": np.linalg.norm(traces[1:] - problem.c) / (1 + np.linalg.norm(problem.c)),
        "cone": np.sqrt(y_outside) / (1 + np.sqrt(y_norm)),
        "gap": abs(primal - dual) / (1 + abs(primal) + abs(dual)),
    }


class PeerForm:
    """SDPA's primal as Ax + s = b, with diagonal blocks first and triangles in a peer's order."""

    def __init__(self, problem, triangle):
        self.sizes, self.triangle = problem.block_sizes, triangle
        self.rows, total = {}, 0
        position = np.zeros(len(problem.value), dtype=np.int64)
        for index in sorted(range(len(self.sizes)), key=lambda k: self.sizes[k] > 0):
            size, own = self.sizes[index], problem.block == index
            length = -size if size < 0 else size * (size + 1) // 2
            if size < 0:
                position[own] = total + problem.row[own]
            else:
                place = np.zeros((size, size), dtype=np.int64)
                place[triangle(size)] = place.T[triangle(size)] = np.arange(length)
                position[own] = total + place[problem.row[own], problem.column[own]]
            self.rows[index] = slice(total, total + length)
            total += length
        value = -problem.value * np.where(problem.row == problem.column, 1, np.sqrt(2))
        F = sp.csc_matrix((value, (position, problem.matrix)), shape=(total, len(problem.c) + 1))
        self.A, self.b = F[:, 1:], F[:, 0].toarray().ravel()
        self.linear = sum(-size for size in self.sizes if size < 0)
        self.orders = [size for size in self.sizes if size > 0]

    def blocks(self, y):
        return [self._block(size, y[self.rows[k]]) for k, size in enumerate(self.sizes)]

    def _block(self, size, y):
        if size < 0:
            return y
        i, j = self.triangle(size)
        Y = np.zeros((size, size))
        Y[i, j] = Y[j, i] = y * np.where(i == j, 1, np.sqrt(0.5))
        return Y


def run_scs(problem, cap):
    import scs

    form = PeerForm(problem, np.triu_indices)
    data, cone = {"A": form.A, "b": form.b, "c": problem.c}, {"l": form.linear, "s": form.orders}
    seconds, iterations, warm, scale = 0.0, 0, {}, {}
    for tol in TOLERANCES:
        start = time.perf_counter()
        limits = {"max_iters": 10**9, "time_limit_secs": cap - seconds}
        solver = scs.SCS(data, cone, eps_abs=tol, eps_rel=tol, verbose=False, **limits, **scale)
        found = solver.solve(warm_start=bool(warm), **warm)
        seconds += time.perf_counter() - start
        iterations += found["info"]["iter"]
        yield seconds, iterations, found["x"], form.blocks(found["y"])
        warm, scale = {key: found[key] for key in "xys"}, {"scale": found["info"]["scale"]}


def run_clarabel(problem, cap):
    """An interior-point method has no warm start, so only its last run is charged."""
    import clarabel

    form = PeerForm(problem, np.tril_indices)
    cones = [clarabel.NonnegativeConeT(form.linear), *map(clarabel.PSDTriangleConeT, form.orders)]
    P = sp.csc_matrix((len(problem.c), len(problem.c)))
    for tol in TOLERANCES[2::2]:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.time_limit = False, 1, cap
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
        start = time.perf_counter()
        found = clarabel.DefaultSolver(P, problem.c, form.A, form.b, cones, settings).solve()
        seconds = time.perf_counter() - start
        yield seconds, found.iterations, np.array(found.x), form.blocks(np.array(found.z))


def _run_ours(problem, cap, projection):
    warm_up()
    data, seconds, iterations, result = problem.to_conic(), 0.0, 0, None
    for tol in TOLERANCES:
        limits = {"method": "admm", "max_iterations": 10**9, "time_limit": cap - seconds}
        result = solve_conic(*data, tol=tol, projection=projection, warm_start=result, **limits)
        seconds, iterations = seconds + result.seconds, iterations + result.iterations
        yield seconds, iterations, result.x, problem.blocks(result.y)


def warm_up():
    """Load the compiled kernels, which like an import is not part of a solve."""
    solve_conic(*relaxation(random_graph(100)).to_conic(), method="admm", max_iterations=3)


SOLVERS = {
    "admm": partial(_run_ours, projection="auto"),
    "exact": partial(_run_ours, projection="exact"),
    "scs": run_scs,
    "clarabel": run_clarabel,
}
