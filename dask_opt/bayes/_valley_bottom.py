"""Trials at the bottom of the best valley, as far as an ellipsoid explains its values."""

from __future__ import annotations

import numpy as np

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.bayes._context import SearchContext
from dask_opt.bayes._ellipsoid import fit_ellipsoid
from dask_opt.bayes._history import TrainingData

#: One trial in so many may be such a trial.
_EVERY = 7
#: A fit needs the first number of trials, and takes at most the second number of the best.
_LEAST_TRIALS, _MOST_TRIALS = 20, 400
#: A fit has a parameter for each pair of columns.
_MOST_COLUMNS = 100
#: Each trial has a fit of its own: to this share of the trials, whose weights fall by e to this
#: power from the best to the worst.
_VIEWS = ((1.0, 2.0), (1.0, 0.0), (0.7, 1.0))
#: A valley with more than this share of its columns on a bound is a slope, which a GP fits well.
_MOST_ON_BOUNDS = 0.3


def valley_bottoms(context: SearchContext, data: TrainingData, count: int) -> FloatArray:
    """A few of `count` new rows, or none. No random number is drawn."""
    before, found = len(data.X) + len(data.failed) + len(context.pending), data.X[:0]
    wanted = min((before + count) // _EVERY - before // _EVERY, len(_VIEWS))
    if not wanted or (valley := _best_valley(context, data)) is None:
        return found
    rows, columns = valley
    for turn in range(len(_VIEWS)):
        share, fall = _VIEWS[(before // _EVERY + turn) % len(_VIEWS)]
        kept = rows[: int(share * len(rows))]
        weights = np.exp(-fall * np.arange(len(kept)) / len(kept))
        fit = fit_ellipsoid(data.X[np.ix_(kept, columns)], data.losses[kept, 0], weights)
        if fit is not None:
            row = data.X[rows[:1]]
            row[0, columns] = fit.lowest()
            found = np.vstack((found, _if_useful(context, row, columns)))
        if len(found) == wanted or (turn and not len(found)):
            break
    return context.unseen.first_new(found, wanted)


def _best_valley(context: SearchContext, data: TrainingData) -> tuple[IntArray, BoolArray] | None:
    """The best trials that have the best one's choices, and the columns of their numbers."""
    space, order = context.space, np.argsort(data.losses[:, 0], kind="stable")
    best = data.X[order[:1]]
    columns = space.numeric & space.active_columns(best)[0]
    if not space.real[columns].any() or columns.sum() > _MOST_COLUMNS:
        return None
    # Where the least value breaks a constraint, so would the bottom.
    if not data.feasible[order[0]] or _is_on_bounds(context, best, columns):
        return None
    alike = (data.X[:, ~columns] == best[:, ~columns]).all(axis=1)
    rows = order[alike[order]][:_MOST_TRIALS]
    return (rows, columns) if len(rows) >= max(_LEAST_TRIALS, columns.sum() + 2) else None


def _is_on_bounds(context: SearchContext, row: FloatArray, columns: BoolArray) -> bool:
    on_bounds = np.minimum(row[0], 1 - row[0]) <= context.space.steps / 2 + 1e-4
    return bool(on_bounds[columns].mean() > _MOST_ON_BOUNDS)


def _if_useful(context: SearchContext, row: FloatArray, columns: BoolArray) -> FloatArray:
    """The nearest allowed point, unless it has run into bounds or failures."""
    row = context.region.repair(row)
    if _is_on_bounds(context, row, columns):
        return row[:0]
    return row[context.region.allows(row) & context.unseen.avoids_failures(row)]
