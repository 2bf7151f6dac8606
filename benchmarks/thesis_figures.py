"""Figures 2.1b, 2.2 and 2.3 of the thesis, at a smaller size. Plots go to benchmarks/out/."""

import argparse
import subprocess
import sys

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import sem

from benchmarks.common import OUT, print_table
from dask_opt.bayes import Real
from dask_opt.bayes._baselines import normal_samples, sampled_ei
from dask_opt.bayes._context import CandidateFilter, StrategyContext
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import NumpyPrior
from dask_opt.bayes._region import Region
from dask_opt.bayes._space import Space
from dask_opt.bayes._strategies import MODEL_STRATEGIES

ONE_STEP = ["oei", "qei", "constant_liar", "local_penalization"]
SIZES = range(1, 6)
#: Figure, batch size, batches after the first 10 points, functions and strategies.
SEARCHES = [
    ("2.2", 5, 8, ["cosines", "six_hump_camel", "eggholder", "hartmann6"], ["qei"]),
    ("2.3", 20, 4, ["eggholder", "hartmann6"], []),
]


class KnownPrior:
    """The GP of §2.3.1, with [−1, 1] mapped to [0, 1]."""

    kernel = NumpyPrior("SquaredExponential", np.array([0.05]), 10.0)
    anchor = kernel.anchor

    def at(self, X, anchors):
        values, x = self.kernel.at(X, anchors), 2 * X - 1

        def pullback(on_mean, *others):
            return values.pullback(on_mean, *others) + on_mean[:, None] * 100 * x

        return values._replace(mean=25 * x[:, 0] ** 2, pullback=pullback)


def one_step_improvements(seed):
    """Sampled multi-point EI by strategy and batch size, on one posterior of 10 observations."""
    rng, prior, space = np.random.default_rng(seed), KnownPrior(), Space({"x": Real(-1, 1)})
    X = rng.random((10, 1))
    mean, _, K, _ = prior.at(X, prior.anchor(X))
    y = rng.multivariate_normal(mean, K + 1e-6 * np.eye(10))
    posterior = Posterior.given(prior, X, y, np.full(10, 1e-6))
    region = Region(space, [])
    unseen = CandidateFilter(region, [], X, X[:0], rng)
    context = StrategyContext(
        region=region, X=X, y=y, pending=X[:0], unseen=unseen, rng=rng, posterior=posterior
    )
    normals = normal_samples(max(SIZES), 2**14, rng)
    return [
        [sampled_ei(posterior, MODEL_STRATEGIES[name](context, k), normals[:k]) for k in SIZES]
        for name in ONE_STEP
    ]


def figure_2_1b(posteriors):
    gains = np.array([one_step_improvements(seed) for seed in range(posteriors)])
    behind = gains - gains[:, :1]
    rows = [
        [name, *(f"{gains[:, i, j].mean():.3f} ± {sem(behind[:, i, j]):.3f}" for j in range(5))]
        for i, name in enumerate(ONE_STEP)
    ]
    print_table(["Mean EI ± error of its difference from OEI", *map(str, SIZES)], rows)
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    axes.plot(SIZES, gains.mean(axis=0).T, marker="o", label=ONE_STEP)
    axes.set(xlabel="Batch size", ylabel="One-step expected improvement", xticks=SIZES)
    axes.legend()
    figure.savefig(OUT / "figure-2.1b.png")


def searches(seeds, workers):
    """Each figure is one `dask-opt compare`, with the thesis's kernel and no noise."""
    for name, size, batches, functions, more in SEARCHES:
        folder = OUT / f"figure-{name}"
        folder.mkdir(exist_ok=True)
        for function in functions:
            (folder / f"{function}.toml").write_text(
                f"budget = {10 + size * batches}\nbatch_size = {size}\ninitial_points = 10\n"
                f'kernel = "Matern32"\nnoise = 0\n[objective]\nbuiltin = "{function}"\n'
            )
        strategies = ",".join(["oei", *more, "local_penalization", "lcb", "random"])
        command = [sys.executable, "-m", "dask_opt", "compare"]
        command += [folder / f"{function}.toml" for function in functions]
        command += ["--strategies", strategies, "--seeds", str(seeds), "--workers", str(workers)]
        subprocess.run([*command, "--out", folder / "run"], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriors", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    OUT.mkdir(exist_ok=True)
    if options.posteriors:
        figure_2_1b(options.posteriors)
    if options.seeds:
        searches(options.seeds, options.workers)
