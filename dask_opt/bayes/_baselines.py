"""The rivals of OEI in Table 2.1 of the thesis."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import qmc

from dask_opt import FloatArray
from dask_opt.bayes._context import StrategyContext
from dask_opt.bayes._greedy import GreedyPicker
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._scores import confidence_bound

_SCENARIOS = 128


def normal_samples(dimension: int, count: int, rng: np.random.Generator) -> FloatArray:
    """Quasi-random standard normals, dimension × count."""
    fractions = qmc.Sobol(dimension, rng=rng).random(count)
    return ndtri(np.clip(fractions.T, 1e-10, 1 - 1e-10))


def sampled_ei(posterior: Posterior, X: FloatArray, normals: FloatArray) -> float:
    """The multi-point expected improvement (2.2) of a batch, from samples."""
    mean, cov, _ = posterior.joint(X)
    values, vectors = np.linalg.eigh(cov)
    factor = (vectors * np.sqrt(np.maximum(values, 0.0)))[:, ::-1]
    lowest = (mean[:, None] + factor @ normals).min(axis=0)
    return float(np.maximum(posterior.best[0] - lowest, 0.0).mean())


def qei(context: StrategyContext, count: int) -> FloatArray:
    """Add the point that raises multi-point EI most, in log form.

    The earlier points' outcomes are sampled by quasi-Monte Carlo. Given them, the new point's
    gain has a closed form, so it is smooth and never rounds to zero.
    """
    picker, batch = GreedyPicker(context, count, pool_size=1000), list(context.pending)
    normals = normal_samples(len(batch) + count, _SCENARIOS, context.rng)
    for index, surprises in enumerate(normals):
        if index == len(batch):
            batch.append(picker.pick())
        picker.fantasize(batch[index], surprises)
    return np.array(batch[-count:])


def constant_liar(context: StrategyContext, count: int) -> FloatArray:
    """The "mix": a batch for each of three lies, then the one of highest multi-point EI."""
    lies = context.y.min(), None, context.y.max()
    batches = [_lie(context, count, lie) for lie in lies]
    normals = normal_samples(len(batches[0]), 2048, context.rng)
    return max(batches, key=partial(sampled_ei, context.posterior, normals=normals))[-count:]


def _lie(context: StrategyContext, count: int, lie: float | None) -> FloatArray:
    """Pending and new points, each taken to give the value `lie`, or else its posterior mean."""
    picker, batch = GreedyPicker(context, count), list(context.pending)
    for index in range(len(batch) + count):
        if index == len(batch):
            batch.append(picker.pick())
        means, variance, _ = picker.posterior.whiten(batch[index][None])
        surprise = 0.0 if lie is None else (lie - means[0, 0]) / np.sqrt(variance[0])
        # A lie that the model finds impossible would wreck it everywhere.
        picker.fantasize(batch[index], float(np.clip(surprise, -4.0, 4.0)))
    return np.array(batch)


def local_penalization(context: StrategyContext, count: int) -> FloatArray:
    """EI, damped inside the ball around each earlier point in which the minimum cannot lie.

    The original method piles a batch on one spot (§2.3.1), for two reasons mended here: its one
    Lipschitz constant is ruled by the steepest corner of the domain, and its damping does not
    reach zero at a ball's centre.
    """
    picker, batch = GreedyPicker(context, count), list(context.pending)
    radii = [_radius(context, x) for x in batch]
    for _ in range(count):
        penalty = partial(_damping, np.array(batch), np.array(radii)) if batch else None
        batch.append(picker.pick(penalty=penalty))
        radii.append(_radius(context, batch[-1]))
    return np.array(batch[-count:])


def _radius(context: StrategyContext, x: FloatArray) -> float:
    """(|μ − best| + σ) / L, with the Lipschitz constant L estimated near x."""
    posterior, numeric = context.posterior, context.space.numeric
    reach = max(float(cdist(x[None], context.X).min()), 1e-3)
    nearby = x + reach * numeric * context.rng.normal(size=(32, len(x))) / np.sqrt(len(x))
    means, variances, pullback = posterior.marginals(np.vstack((x, np.clip(nearby, 0, 1))))
    slopes = np.linalg.norm(pullback(np.ones_like(means), np.zeros_like(variances)), axis=1)
    deviation = np.sqrt(variances[0])
    lipschitz = max(slopes.max(), deviation / reach)
    return float((abs(means[0, 0] - posterior.best[0]) + deviation) / lipschitz)


def _damping(
    centres: FloatArray, radii: FloatArray, X: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The sum over balls of log min(distance / radius, 1), smoothed, and its gradient."""
    distances = cdist(X, centres) + 1e-12
    inside = (radii / distances) ** 5
    slopes = inside / ((1 + inside) * distances**2)
    return -np.log1p(inside).sum(axis=1) / 5, slopes.sum(axis=1)[:, None] * X - slopes @ centres


def lcb(context: StrategyContext, count: int) -> FloatArray:
    """Batch LCB: the lowest μ − √β σ, with σ shrinking around the points already picked."""
    picker, batch = GreedyPicker(context, count), list(context.pending)
    # The theory's β explores far too much. This schedule keeps its growth, at a practical size.
    beta = 0.2 * min(context.space.width, 6) * np.log(2 * len(context.y))
    score = confidence_bound(float(np.sqrt(max(beta, 2.0))))
    for index in range(len(batch) + count):
        if index == len(batch):
            batch.append(picker.pick(score))
        picker.fantasize(batch[index])
    return np.array(batch[-count:])
