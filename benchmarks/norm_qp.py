"""The random dense problems of the thesis's §6.4.1, against Ipopt.

python -m benchmarks.norm_qp [N:SEEDS ...]
"""

import sys
from functools import partial

import numpy as np

from benchmarks._ipopt import solve_with_ipopt
from benchmarks.common import print_table, timed
from dask_opt.quadratic import solve_norm_qp

RADIUS = 100.0


def random_problem(n, seed):
    random = np.random.default_rng(seed)
    P, m = random.standard_normal((n, n)), 3 * n // 2
    P = np.triu(P) + np.triu(P, 1).T
    return P, random.standard_normal(n), random.standard_normal((m, n)), random.standard_normal(m)


def violation(A, b, x):
    """The measure of the thesis's Figure 6.3."""
    return float(max((A @ x - b).max(), abs(x @ x - RADIUS**2)))


def rows(sizes):
    shell = {"r_min": RADIUS, "r_max": RADIUS}
    for n, seeds in sizes:
        for seed in range(seeds):
            P, q, A, b = random_problem(n, seed)
            seconds, ours = timed(partial(solve_norm_qp, P, q, A, b, **shell), repeats=3)
            # A point of the sphere, since Ipopt needs more iterations from the origin.
            start = np.random.default_rng([n, seed]).standard_normal(n)
            start *= RADIUS / np.linalg.norm(start)
            peer = solve_with_ipopt(P, q, A, b, **shell, start=start)
            yield (
                *(n, seed, ours.status, seconds, peer.seconds, peer.seconds / seconds),
                *(violation(A, b, ours.x), violation(A, b, peer.x)),
                *(f"{ours.objective:.8g}", f"{peer.objective:.8g}"),
            )


def main():
    words = sys.argv[1:] or ["100:3", "200:2", "300:3", "400:1", "500:1"]
    header = ["n", "Seed", "Status", "Seconds", "Seconds, Ipopt", "Ratio", "Violation"]
    header += ["Violation, Ipopt", "Objective", "Objective, Ipopt"]
    print_table(header, rows([tuple(map(int, word.split(":"))) for word in words]))


if __name__ == "__main__":
    main()
