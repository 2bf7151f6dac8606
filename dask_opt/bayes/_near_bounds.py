"""Trials just inside the bounds on which the best point lies.

A parameter that acts on a log scale, such as a weight decay from 0 to 0.1, can have its best value
a hundredth of the range from a bound. No smooth model expects that until a trial has shown it.
"""

from __future__ import annotations

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._context import SearchContext
from dask_opt.bayes._history import TrainingData

#: With fewer trials than this, or than two for each parameter, the best point is still chance.
_LEAST_TRIALS = 20
#: These trials' share of the points on offer, if all real parameters are on a bound.
_SHARE = 0.4
#: As shares of a range: nearer than the first is on the bound, and the other two are just inside.
_ON_BOUND, _NEAREST, _FURTHEST = 1e-4, 1e-3, 0.05
#: A bound has been checked once so many trials lie just inside it.
_ENOUGH = 20
#: The chance that a trial leaves any one bound. The others may be where they belong.
_CHANCE = 0.6


def near_bounds(context: SearchContext, data: TrainingData, most: int) -> FloatArray:
    """A share of `most` new rows, which is none where the best point is on no unchecked bound."""
    space, region, rng = context.space, context.region, context.rng
    if len(data.X) < max(_LEAST_TRIALS, 2 * len(space.names)) or not data.feasible.any():
        return data.X[:0]
    best = data.X[data.front()[:1]]
    real = space.real & space.active_columns(best)[0]
    bounds = np.round(best[0])
    on_bounds = real & (abs(best[0] - bounds) < _ON_BOUND)
    if not on_bounds.any():
        return data.X[:0]
    distances = abs(np.vstack((data.X, data.failed, context.pending)) - bounds)
    inside = ((distances >= _NEAREST) & (distances <= _FURTHEST)).sum(axis=0)
    unchecked = on_bounds & (inside < _ENOUGH)
    if not unchecked.any():
        return data.X[:0]
    count = int(_SHARE * unchecked.sum() / real.sum() * most + rng.random())
    shape = 10 * count, space.width
    steps = _NEAREST * (_FURTHEST / _NEAREST) ** rng.random(shape) * (rng.random(shape) < _CHANCE)
    X = best + steps * unchecked * (1 - 2 * bounds)
    X = X[region.allows(X) & context.unseen.avoids_failures(X)]
    return context.unseen.first_new(X, count)
