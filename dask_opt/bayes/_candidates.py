"""A pool of candidate points, the posterior at them, and the search for a score's best point."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.bayes._ascent import ascend_rows
from dask_opt.bayes._context import SearchContext
from dask_opt.bayes._posterior import Posterior

#: Rows to their scores, and the scores' gradients.
RowScore = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

_STARTS, _NEAR_PEAKS = 8, 400
#: The size of a pool in a trust region.
BOX_POOL = 500


class CandidatePool:
    """Allowed points to start from. `unseen` has the points that this batch may still take."""

    def __init__(self, context: SearchContext, size: int, *, faces: bool = False) -> None:
        self._context, self.unseen = context, context.unseen.copy()
        rows = _draw_in_box(context, size) if context.box else _draw(context, size, faces)
        safe = self.unseen.avoids_failures(rows)
        self.rows = rows[safe] if safe.any() else rows
        self._runners_up = self.rows[:0]

    def take_best(self, score: RowScore, values: FloatArray) -> FloatArray:
        """The new point of highest score, ascending from the rows of highest `values`."""
        space, region = self._context.space, self._context.region
        ranking = np.argsort(-values)
        X = self._starts(ranking)
        if space.numeric.any() and len(self.rows) < region.size:
            X, reached = self._ascend(score, X, space.numeric)
            if (space.numeric != space.real).any():
                X, reached = self._ascend(score, region.repair(X), space.real)
            order = np.argsort(-reached)
            good = reached[order] >= values[ranking[0]] - 1
            order = order[self.unseen.avoids_failures(X[order]) & good & region.allows(X[order])]
            X, self._runners_up = X[order], X[order[1:3]]
        else:
            X = X[:0]
        return self.unseen.take_first(itertools.chain(X, (self.rows[row] for row in ranking)))

    def _starts(self, ranking: IntArray) -> FloatArray:
        """Good candidates, each the best of those not close to an earlier one."""
        rows, box = self.rows[ranking[:200]], self._context.box
        leaders = box.to_local(rows) if box else rows
        distances, chosen = np.full(len(leaders), np.inf), [0]
        for count in range(_STARTS - 1):
            distances = np.minimum(distances, ((leaders - leaders[chosen[-1]]) ** 2).sum(axis=1))
            reach = min(1e-4 * 6.0**count, distances.max() / 4)
            chosen.append(int((distances >= reach).argmax()))
        return np.concatenate((rows[chosen], self._runners_up))

    def _ascend(
        self, score: RowScore, X: FloatArray, free: BoolArray
    ) -> tuple[FloatArray, FloatArray]:
        if not free.any():
            return X, score(X)[0]
        space, region = self._context.space, self._context.region
        score, movable = region.restrict(score, free), space.movable(X, free)
        widths = peak_widths(self._context, X)
        if box := self._context.box:
            Z, score = np.clip(box.to_local(X), 0.0, 1.0), box.localize(score, X, movable)
            Z, reached = ascend_rows(score, Z, np.ones(Z.shape, dtype=bool), widths)
            X = box.moved(X, movable, Z)
        else:
            X, reached = ascend_rows(score, X, movable, widths)
        return region.project(X, free), reached

    def near_peaks(self, score: RowScore, values: FloatArray) -> FloatArray:
        """The score's peaks, points scattered around them, and the rows of highest `values`."""
        space, region, rng = self._context.space, self._context.region, self._context.rng
        if len(self.rows) >= region.size:
            return self.rows
        ranking = np.argsort(-values)
        starts = np.concatenate((self._starts(ranking), self.rows[ranking[5:200:25]]))
        peaks, reached = self._ascend(score, starts, space.numeric)
        ranks = np.minimum(rng.geometric(0.15, _NEAR_PEAKS), len(peaks)) - 1
        X = region.repair(np.vstack((peaks, self._scatter(peaks, np.argsort(-reached)[ranks]))))
        X = X[region.allows(X) & self.unseen.avoids_failures(X)]
        best = np.concatenate((X, self.rows[ranking[:_NEAR_PEAKS]]))
        if (space.active_columns(best) & space.real).any(axis=1).all():
            return best
        # Of rows with no real number, most are copies or have been tried.
        best = self.unseen.first_new(np.concatenate((X, self.rows[ranking])), len(best))
        return best if len(best) else self.rows

    def _scatter(self, peaks: FloatArray, chosen: IntArray) -> FloatArray:
        """Steps from the `chosen` peaks along some columns, to where other peaks may soon rise."""
        context, rng, box = self._context, self._context.rng, self._context.box
        Z = (box.to_local(peaks) if box else peaks)[chosen]
        lengths = peak_widths(context, peaks)[chosen] * 10 ** rng.uniform(0.3, 1.6, len(Z))
        steps = rng.normal(size=Z.shape) * (lengths / np.sqrt(Z.shape[1]))[:, None]
        steps *= rng.random(Z.shape) < rng.uniform(0.2, 1.2, (len(Z), 1))
        return box.to_rows(np.clip(Z + steps, 0, 1)) if box else Z + steps * context.space.numeric


def peak_widths(context: SearchContext, X: FloatArray) -> FloatArray:
    """A peak of a score is about as wide as it is far from the data. In a box, in its units."""
    box = context.box
    distances = cdist(box.to_local(X), box.to_local(context.X)) if box else cdist(X, context.X)
    return np.clip(distances.min(axis=1) / 3, 1e-4, 0.1)


def room_in_box(context: SearchContext, wanted: int) -> int:
    """How many of `wanted` points the box can give. One on a grid runs out of untried points."""
    assert context.box is not None
    if context.space.real[context.box.columns].any():
        return wanted
    rows, unseen = _draw_in_box(context, BOX_POOL), context.unseen
    # The search draws a pool of its own, which may miss some of these.
    return len(unseen.first_new(rows[unseen.avoids_failures(rows)], 2 * wanted)) // 2


def _draw(context: SearchContext, count: int, faces: bool) -> FloatArray:
    """Half uniform, half near the best points at every distance from 0.001 to 0.3.

    With `faces`, the near points have a few of their numbers moved to a bound, and half of the
    uniform ones most. A score often peaks there, too narrowly for a uniform point to notice.
    """
    space, region, rng = context.space, context.region, context.rng
    if region.size <= count:
        return region.all_rows()
    near = count // 2
    ranks = np.minimum(rng.geometric(1 / context.leaders, near), len(context.y)) - 1
    X = space.fill_inactive(context.X[np.argsort(context.y, kind="stable")[ranks]], rng)
    steps = 10 ** rng.uniform(-3, -0.5, (near, 1)) * rng.normal(size=X.shape)
    X = X + steps * space.numeric
    # Redrawing a parameter or two reaches other choices, and other valleys along one axis.
    redrawn = space.fill_inactive(space.sample(near, rng), rng)
    rates = rng.choice([0.0, 1.2 / len(space.names)], near)
    for columns in space.columns.values():
        rows = rng.random(near) < rates
        X[rows, columns] = redrawn[rows, columns]
    far = region.sample(count - near, rng)
    if faces:
        X, far = np.concatenate((X, far[::2])), far[1::2]
        powers = np.where(np.arange(len(X)) < near, 3, 0.3)
        moved = rng.random(X.shape) < 0.9 * rng.random((len(X), 1)) ** powers[:, None]
        X = np.where(moved & space.numeric, rng.integers(2, size=X.shape), X)
    X = region.repair(X)
    return np.concatenate((X[region.allows(X)], far))


def _draw_in_box(context: SearchContext, count: int) -> FloatArray:
    """Around the centre, at every distance from a fiftieth of the box to its faces."""
    box, region, rng = context.box, context.region, context.rng
    assert box is not None
    steps = 10 ** rng.uniform(-2, -0.3, (count, 1)) * rng.normal(size=(count, len(box.edges)))
    X = region.repair(box.to_rows(np.clip(0.5 + steps, 0.0, 1.0)))
    X = X[region.allows(X) & np.isfinite(box.distances(X))]
    return X if len(X) else box.centre[None]


class PoolPosterior:
    """A posterior, and its moments at `rows`, through up to `fantasies` assumed outcomes.

    Each fantasy updates the moments by rank one, at a cost of O(n) a row.
    """

    def __init__(self, posterior: Posterior, rows: FloatArray, fantasies: int) -> None:
        self.posterior = posterior
        self._anchors = posterior.prior.anchor(rows)
        self.means, self.variances, V = posterior.whiten(rows)
        self._V = np.empty((V.shape[1] + fantasies, len(V)))
        self._V[: V.shape[1]] = V.T

    def fantasize(self, x: FloatArray, surprises: FloatArray | float = 0.0) -> float:
        """Go on as if x came out `surprises` deviations above its mean; return that outcome."""
        n = len(self.posterior.anchors)
        mean, variance, v = self.posterior.whiten(x[None])
        cross = self.posterior.prior.at(x[None], self._anchors).cross[0]
        covariances = cross - v[0] @ self._V[:n]
        # Where the model is all but sure, rounding can give correlations above 1, which each
        # further fantasy would square. Noise on this outcome keeps them from growing.
        needed = (covariances**2 / self.variances).max()
        noise = needed - variance[0] if needed > 4 * variance[0] else 0.0
        deviation = np.sqrt(variance[0] + noise)
        surprises = surprises * (np.sqrt(variance[0]) / deviation)  # The outcome stays the same.
        self._V[n] = column = covariances / deviation
        self.means = self.means + np.outer(column, surprises)
        self.variances = np.maximum(self.variances - column**2, self.posterior.jitter)
        self.posterior = self.posterior.fantasize(x, surprises, noise)
        return float((mean[0] + deviation * surprises)[0])
