"""Ways to maximise OEI: Newton against L-BFGS, and plain against first-order warm starts.

Each climbs from the same random batches to convergence, on a model of Hartmann-6.
"""

import time

import numpy as np

from benchmarks.common import print_table
from benchmarks.suites.noisy import hartmann6
from dask_opt.bayes._joint import BatchOEI, LocalAscent
from dask_opt.bayes._surrogate import Hyperparameters, Surrogate

STARTS = 6


def rows():
    rng = np.random.default_rng(0)
    X = rng.random((100, 6))
    y = np.array([hartmann6(x) for x in X])
    surrogate = Surrogate(6, None, None, None, 1.0)
    posterior = surrogate.model(X, y, X[:0], surrogate.fit(X, y, Hyperparameters())).posterior
    climb = LocalAscent(posterior, np.ones(6, dtype=bool))
    for k in 2, 5, 10, 20, 40:
        starts = rng.random((STARTS, k, 6))
        for name, method, first_order in [
            ("Newton", climb.newton, False),
            ("Newton, first-order starts", climb.newton, True),
            ("L-BFGS", climb.quasi_newton, False),
            ("L-BFGS, first-order starts", climb.quasi_newton, True),
        ]:
            functions = [BatchOEI(posterior, first_order=first_order) for _ in starts]
            began = time.process_time()
            reached = [method(oei, start)[0] for oei, start in zip(functions, starts, strict=True)]
            milliseconds = 1e3 * (time.process_time() - began) / STARTS
            solves = sum(oei.solves for oei in functions)
            each = sum(oei.decompositions for oei in functions) / solves
            yield k, name, milliseconds, float(np.exp(reached).mean()), solves / STARTS, each


if __name__ == "__main__":
    print_table(["k", "Method", "ms a climb", "OEI", "Solves", "Decompositions a solve"], rows())
