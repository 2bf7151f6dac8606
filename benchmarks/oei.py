"""OEI and its gradient, cold, to a gap of 1e-7: against SCS on (P), and against `eigh`."""

import statistics
from functools import partial

import numpy as np

from benchmarks.common import print_table, timed
from benchmarks.oei_sdp import solve_with_scs
from dask_opt.bayes import optimistic_ei
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import NumpyPrior

SCS_SECONDS = 10
#: Kernel, dimension, and the side of the box around the best point that holds the batch.
BATCHES = {
    "spread, 6-d": ("Matern52", 6, None),
    "spread, 2-d": ("Matern52", 2, None),
    "crowded, 6-d": ("Matern52", 6, 0.1),
    "crowded, 2-d": ("Matern52", 2, 0.05),
    "crowded, 2-d, squared exponential": ("SquaredExponential", 2, 0.3),
}


def moments(k, name, seed=0):
    """The posterior of a batch, given 5 points a dimension of a draw from the GP."""
    (kind, d, side), rng = BATCHES[name], np.random.default_rng(seed)
    prior, X = NumpyPrior(kind, np.full(d, 0.2 * d**0.5), 1.0), rng.random((5 * d, d))
    y = rng.multivariate_normal(np.zeros(len(X)), prior.at(X, prior.anchor(X)).cross)
    batch = rng.random((k, d))
    if side:
        batch = X[y.argmin()] + side * (batch - 0.5)
    mean, cov, _ = Posterior.given(prior, X, y, np.full(len(X), 1e-6)).joint(batch)
    return mean, cov, y.min()


def against_scs(k):
    ratios = []
    for name in BATCHES:
        problem = moments(k, name)
        ours, result = timed(partial(optimistic_ei, *problem), repeats=21)
        theirs, (value, solved) = timed(
            partial(solve_with_scs, *problem, tol=1e-4, seconds=SCS_SECONDS)
        )
        ratios.append(theirs / ours)
        error = abs(value / result.value - 1)
        yield k, name, 1e3 * ours, result.status, theirs, solved, error, ratios[-1]
    yield k, "geometric mean", "", "", "", "", "", statistics.geometric_mean(ratios)


def against_eigh(k):
    matrix = np.cov(np.random.default_rng(0).normal(size=(k, 2 * k)))

    def measure(problem):
        """The two alternate, so that a drift in the machine's speed cancels."""
        pairs = []
        for _ in range(7):
            seconds, result = timed(partial(optimistic_ei, *problem))
            pairs.append((seconds / timed(partial(np.linalg.eigh, matrix), repeats=9)[0], seconds))
        ratio, seconds = statistics.median_low(pairs)
        return 1e3 * seconds, result.status, result.decompositions, ratio

    for name in BATCHES:
        runs = [measure(moments(k, name, seed)) for seed in range(3)]
        yield k, name, *max(runs, key=lambda run: run[-1])


if __name__ == "__main__":
    print_table(
        ["k", "Batch", "ms, worst of 3", "Status", "Decompositions", "In eigh"], against_eigh(200)
    )
    for size in 20, 40:
        header = ["k", "Batch", "ms", "Status", "SCS, s", "SCS finished", "SCS's error", "Ratio"]
        print_table(header, against_scs(size))
