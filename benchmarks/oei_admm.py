"""Table 3.2 of the thesis: OEI by ADMM with exact and with rank-one projections, and by Newton.

Batches are uniform in Eggholder's domain, given 10 random points, as in the first iteration of
Bayesian optimisation. Every solve is cold, to a certified relative gap of 1e-3.
"""

import statistics
import time
from functools import partial

import numpy as np

from benchmarks.common import print_table, timed
from dask_opt.bayes import optimistic_ei
from dask_opt.bayes._oei_admm import MomentProgram, RankOneADMM, run
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import NumpyPrior
from dask_opt.workflows.objectives import eggholder

TOL = 1e-3
CAP = 30
#: Batch size: how many batches to average.
SIZES = {20: 3, 30: 3, 40: 3, 50: 3, 100: 1, 200: 1}


class ExactADMM(RankOneADMM):
    """The same iteration with every block formed and projected by LAPACK."""

    def __init__(self, program):
        super().__init__(program)
        blocks = np.concatenate([self.z[:, :, None] * self.z[:, None], self.N[None]])
        self.state, self.Z, self.N = blocks.reshape(-1), blocks[:-1], blocks[-1]
        self.deadline = time.perf_counter() + CAP

    def step(self):
        if time.perf_counter() > self.deadline:
            raise TimeoutError
        V = self.Z - self.N
        V[:, -1, :] -= self.c / (2 * self.rho)
        V[:, :, -1] -= self.c / (2 * self.rho)
        values, vectors = np.linalg.eigh(V)
        # Vᵢ is a negative matrix plus a few rank-one terms, so only its last columns count.
        rank = max(1, (values > 0).sum(axis=1).max())
        roots = vectors[:, :, -rank:] * np.sqrt(np.maximum(values[:, None, -rank:], 0))
        Z = roots @ roots.transpose(0, 2, 1)
        excess = Z.sum(axis=0) - np.diag(self.T**2)
        self.N += (excess + (Z - self.Z).sum(axis=0)) / len(Z)
        moved = np.linalg.norm(Z - self.Z) * (len(Z) / 2) ** 0.5
        self.z, self.Z[:] = roots[:, :, -1], Z
        return np.linalg.norm(excess) / max(moved, 1e-100)


def moments(k, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((10, 2))
    y = np.array([eggholder(dict(zip(eggholder.space, 1024 * x - 512, strict=True))) for x in X])
    y = (y - y.mean()) / y.std()
    posterior = Posterior.given(
        NumpyPrior("Matern32", np.full(2, 0.2), 1.0), X, y, np.full(10, 1e-6)
    )
    mean, cov, _ = posterior.joint(rng.random((k, 2)))
    return mean, cov, y.min()


def exact(mean, cov, best):
    try:
        bracket, iterations = run(
            ExactADMM(MomentProgram(best - mean, np.linalg.cholesky(cov), None)), TOL
        )
    except TimeoutError:
        return None
    return bracket.lower, iterations


def measure(problem):
    """Iterations of both ADMMs, the three times, and the largest disagreement."""
    newton_seconds, newton = timed(partial(optimistic_ei, *problem, tol=TOL), repeats=3)
    seconds, admm = timed(partial(optimistic_ei, *problem, tol=TOL, method="admm"))
    exact_seconds, finished = timed(partial(exact, *problem))
    value, iterations = finished or (admm.value, np.nan)
    error = max(abs(other / newton.value - 1) for other in (value, admm.value))
    return iterations, admm.decompositions, min(exact_seconds, CAP), seconds, newton_seconds, error


def rows():
    optimistic_ei(*moments(5, 0), method="admm")
    for k, batches in SIZES.items():
        runs = [measure(moments(k, seed)) for seed in range(batches)]
        *means, _ = map(statistics.fmean, zip(*runs, strict=True))
        exact_seconds, seconds, newton_seconds = means[2:]
        gain = exact_seconds / seconds if exact_seconds < CAP else ""
        yield k, *means, gain, seconds / newton_seconds, max(run[-1] for run in runs)


if __name__ == "__main__":
    header = [
        "k",
        "iterations, exact",
        "iterations, rank one",
        "s, exact",
        "s, rank one",
        "s, Newton",
    ]
    print_table([*header, "exact / rank one", "rank one / Newton", "disagreement"], rows())
    print(f"An exact run with no iteration count was stopped at {CAP} s.")
