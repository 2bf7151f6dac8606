"""Trust-region subproblems: chosen spectra against the secular equation, and large sparse ones.

python -m benchmarks.trs [spectra] [large] [crossover]
"""

import sys
import tracemalloc
from itertools import product

import numpy as np
import scipy.sparse as sp

from benchmarks.common import print_table, timed
from dask_opt.quadratic import solve_trs
from tests.quadratic.problems import SPECTRA, secular_reference, spectral_problem

METHODS = ("direct", "lanczos", "arnoldi")


def spectra():
    def rows():
        for kind in SPECTRA:
            right, cases, with_local, worst = dict.fromkeys(METHODS, 0), 0, 0, 0.0
            for n, seed, ball in product((2, 3, 10, 50, 200), range(5), (False, True)):
                values, c, W = spectral_problem(kind, n, seed)
                best, local = secular_reference(values, c, ball)
                cases, with_local = cases + 1, with_local + (local is not None)
                for method in METHODS:
                    found = solve_trs((W * values) @ W.T, W @ c, 1.0, ball=ball, method=method)
                    same = (local is None) == (found.local_x is None)
                    error = abs(found.objective - best)
                    if same and local is not None:
                        error = max(error, abs(found.local_objective - local))
                    right[method] += same and found.status == "optimal" and error < 1e-10
                    worst = max(worst, error)
            yield kind, cases, with_local, *right.values(), worst

    print_table(["Spectrum", "Cases", "With a local minimiser", *METHODS, "Worst error"], rows())


def sparse_problem(kind, n):
    """P with ten nonzeros a row, or a grid's Laplacian; q; a radius; equalities."""
    random = np.random.default_rng(0)
    B = sp.coo_array((random.standard_normal(5 * n), random.integers(n, size=(2, 5 * n))), (n, n))
    P, q = sp.csr_array(B + B.T), random.standard_normal(n)
    if kind == "hard":
        # q sees nothing of the lower of two blocks.
        half = P[: n // 2, : n // 2]
        P, q[: n // 2] = sp.block_diag([half - sp.eye_array(n // 2), half], format="csr"), 0.0
    if kind == "Laplacian":
        P = sp.diags_array([-1.0, -1, 3, -1, -1], offsets=[-300, -1, 0, 1, 300], shape=(n, n))
    rows = {}
    if kind == "equalities":
        m = n // 100
        entries = (np.arange(5 * m) // 5, random.integers(n, size=5 * m))
        rows = {"A": sp.csr_array((np.ones(5 * m), entries), (m, n)), "b": np.full(m, 0.01)}
    radius = {"local minimiser": 1e3, "hard": 1e3}.get(kind, 100 * (n / 1e5) ** 0.5)
    return sp.csr_array(P), q, radius, rows


def large():
    def rows():
        kinds = ("random", "local minimiser", "hard", "Laplacian", "equalities")
        for kind, n in [*((kind, 100_000) for kind in kinds), ("random", 400_000)]:
            P, q, radius, more = sparse_problem(kind, n)
            seconds, found = timed(lambda: solve_trs(P, q, radius, **more))  # noqa: B023
            tracemalloc.start()
            solve_trs(P, q, radius, **more)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            local = "yes" if found.local_x is not None else "no"
            row = [kind, n, found.status, found.residual, local, found.products, seconds]
            row += [peak / 1e6, peak / P.nnz]
            if kind in ("random", "local minimiser") and n == 100_000:
                seconds, other = timed(lambda: solve_trs(P, q, radius, method="arnoldi"))  # noqa: B023
                gap = abs(other.objective / found.objective - 1)
                yield (
                    *row,
                    f"{seconds:.1f} s, {other.products} products, by {other.method}, {gap:.0e}",
                )
            else:
                yield *row, ""

    header = ["Problem", "n", "Status", "Residual", "Local", "Products", "Seconds", "Peak MB"]
    print_table([*header, "Bytes a nonzero", "Arnoldi, and its relative difference"], rows())


def crossover():
    def rows():
        for n in (100, 200, 300, 500, 1000):
            random = np.random.default_rng(n)
            B, q = random.standard_normal((n, n)), random.standard_normal(n)
            P = B + B.T
            times = [timed(lambda: solve_trs(P, q, 10.0, method=m), repeats=3)[0] for m in METHODS]  # noqa: B023
            yield n, *(1e3 * seconds for seconds in times)

    print_table(["n, dense", *(f"{method}, ms" for method in METHODS)], rows())


if __name__ == "__main__":
    for part in sys.argv[1:] or ("spectra", "large", "crossover"):
        {"spectra": spectra, "large": large, "crossover": crossover}[part]()
