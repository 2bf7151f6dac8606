"""The default strategy. Part of a batch refines the best valley, and the rest looks elsewhere."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._candidates import room_in_box
from dask_opt.bayes._context import SearchContext
from dask_opt.bayes._history import TrainingData
from dask_opt.bayes._models import ModelSet, promise
from dask_opt.bayes._near_bounds import near_bounds
from dask_opt.bayes._oei_batch import ASCENT_ITERATIONS, choose_batch
from dask_opt.bayes._trust_region import LocalPrior
from dask_opt.bayes._valley_bottom import valley_bottoms
from dask_opt.bayes._valleys import Landscape, Valley

#: With so many trials, the best valley gets these shares of a batch, and with fewer, none.
_TRIALS, _SHARES = (25, 300), (0.4, 0.8)
#: A valley whose box has shrunk to this size has been found, and needs only this share.
_FOUND_SIZE, _FOUND_SHARE = 0.02, 0.5
#: From so many trials on, the rest of a batch may search the best valley smoothed, or the next one.
_LONG_RUN, _SMOOTHED_CHANCE, _NEXT_CHANCE = 200, 0.5, 0.25
#: With fewer trials than this for each column, a box does better with the whole space's models.
_TRIALS_FOR_OWN_MODEL = 10


def auto(context: SearchContext, models: ModelSet, data: TrainingData, count: int) -> FloatArray:
    batch, iterations = context.pending[:0], ASCENT_ITERATIONS["auto"]
    if _has_best_point(models, data):
        batch = valley_bottoms(context, data, count)
    for valley, share in _plan(context, models, data, count - len(batch)):
        here = context.after(batch)
        if size := room_in_box(replace(here, box=valley.box), share):
            batch = np.vstack((batch, _refine(here, models, data, valley, size, iterations)))
    if _has_best_point(models, data) and len(batch) < count:
        batch = np.vstack((batch, near_bounds(context.after(batch), data, count - len(batch))))
    if rest := count - len(batch):
        new = search_everywhere(context.after(batch), models, data, rest, iterations)
        batch = np.vstack((batch, new))
    return batch


def _has_best_point(models: ModelSet, data: TrainingData) -> bool:
    """Whether to search around one. A front has none, and a user's own model rules everywhere."""
    return data.losses.shape[1] == 1 and not models.is_custom


def _plan(
    context: SearchContext, models: ModelSet, data: TrainingData, count: int
) -> list[tuple[Valley, int]]:
    """The valleys to search, and with how many points. The rest go to the whole space."""
    trials, rng = len(data.X), context.rng
    if not count or trials < _TRIALS[0] or not _has_best_point(models, data):
        return []
    landscape = Landscape(context.space, data, count)
    valleys = landscape.open_valleys()
    first = next(valleys, None)
    share = float(np.interp(trials, _TRIALS, _SHARES))
    found = first is None or not first.is_best or first.box.size < _FOUND_SIZE
    # Rounding at random keeps the shares right on average, for asks of one point too.
    refining = int((min(share, _FOUND_SHARE) if found else share) * count + rng.random())
    other, draw = None, rng.random()
    if trials >= _LONG_RUN and refining < count:
        if draw < _SMOOTHED_CHANCE:
            other = landscape.smoothed_valley(rng)
        elif draw < _SMOOTHED_CHANCE + _NEXT_CHANCE and found:
            other = next(valleys, None)
    shares = [(first, refining), (other, count - refining)]
    return [(valley, size) for valley, size in shares if valley and size]


def search_everywhere(
    context: SearchContext, models: ModelSet, data: TrainingData, count: int, iterations: int
) -> FloatArray:
    believed = models.all_for_search(data)
    if len(believed.posteriors) > 1:
        leaders = max(context.leaders, len(believed.front))
        context = replace(context, y=promise(data, context.rng), leaders=leaders)
    return choose_batch(context, believed, count, iterations)


def _refine(
    context: SearchContext,
    models: ModelSet,
    data: TrainingData,
    valley: Valley,
    count: int,
    iterations: int,
) -> FloatArray:
    """Search the valley's box. Its own models have a warp and lengthscales that fit its scale."""
    box, rows = valley.box, valley.rows
    if len(data.X) < min(_TRIALS_FOR_OWN_MODEL * len(box.edges), _LONG_RUN):
        return choose_batch(
            replace(context, box=box), models.all_for_search(data), count, iterations
        )
    failed, pending = (X[box.distances(X) < 1.5] for X in (data.failed, context.pending))
    local = data.subset(rows, box.to_local(data.X[rows]), box.to_local(failed))
    local = replace(local, deviations=np.hypot(local.deviations, valley.roughness))
    believed = models.for_box(len(box.edges)).all_for_search(local)
    posteriors = [replace(p, prior=LocalPrior(p.prior, box)) for p in believed.posteriors]
    context = replace(context, X=data.X[rows], y=context.y[rows], pending=pending, box=box)
    return choose_batch(context, replace(believed, posteriors=posteriors), count, iterations)
