"""Building a batch one point at a time, each the maximiser of a one-point score."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.bayes._ascent import ascend_rows
from dask_opt.bayes._context import StrategyContext
from dask_opt.bayes._scores import Score, log_ei

#: Rows to a term added to their scores, and its gradient.
Penalty = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

_STARTS = 8


def _candidates(context: StrategyContext, count: int) -> FloatArray:
    """Half uniform, half near the best points at every distance from 0.001 to 0.3."""
    space, rng = context.space, context.rng
    if space.size <= count:
        return space.encode(list(space.points()))
    near = count // 2
    ranks = np.minimum(rng.geometric(0.25, near), len(context.y)) - 1
    X = context.X[np.argsort(context.y, kind="stable")[ranks]]
    steps = 10 ** rng.uniform(-3, -0.5, (near, 1)) * rng.normal(size=X.shape)
    X = X + steps * space.numeric
    # Redrawing a parameter or two reaches other choices, and other valleys along one axis.
    redrawn, rates = space.sample(near, rng), rng.choice([0.0, 1.2 / len(space.names)], near)
    for columns in space.columns.values():
        rows = rng.random(near) < rates
        X[rows, columns] = redrawn[rows, columns]
    return np.concatenate((space.snap(X), space.sample(count - near, rng)))


class GreedyPicker:
    """Picks points one by one, conditioning the posterior on an assumed outcome of each.

    Each such fantasy updates the pool of candidates by rank one, so a pick costs O(n) a candidate.
    """

    def __init__(self, context: StrategyContext, picks: int, pool_size: int = 2000) -> None:
        self.context, self.posterior = context, context.posterior
        self.unseen = context.unseen.copy()
        pool = _candidates(context, pool_size)
        safe = self.unseen.avoids_failures(pool)
        self._pool = pool[safe] if safe.any() else pool
        self._anchors = self.posterior.prior.anchor(self._pool)
        self._means, self._variances, V = self.posterior.whiten(self._pool)
        self._V = np.empty((V.shape[1] + len(context.pending) + picks, len(V)))
        self._V[: V.shape[1]] = V.T
        self._runners_up = self._pool[:0]

    def fantasize(self, x: FloatArray, surprises: FloatArray | float = 0.0) -> None:
        """Go on as if x came out `surprises` standard deviations above its mean."""
        n = len(self.posterior.anchors)
        _, variance, v = self.posterior.whiten(x[None])
        cross = self.posterior.prior.at(x[None], self._anchors).cross[0]
        self._V[n] = column = (cross - v[0] @ self._V[:n]) / np.sqrt(variance[0])
        self._means = self._means + np.outer(column, surprises)
        self._variances = np.maximum(self._variances - column**2, self.posterior.jitter)
        self.posterior = self.posterior.fantasize(x, surprises)

    def sample_promising(self, size: int, power: float) -> FloatArray:
        """Random candidates, drawn in proportion to this power of their one-point OEI."""
        gain, variances = self.posterior.best[0] - self._means[:, 0], self._variances
        alone = np.maximum(gain, 0.0) + variances / 2 / (np.sqrt(gain**2 + variances) + abs(gain))
        keys = power * np.log(alone) + self.context.rng.gumbel(size=len(alone))
        return self._pool[np.resize(np.argsort(-keys), size)]

    def pick(self, score: Score = log_ei, penalty: Penalty | None = None) -> FloatArray:
        """The new point of highest score."""
        space, posterior = self.context.space, self.posterior

        def function(X: FloatArray) -> tuple[FloatArray, FloatArray]:
            means, variances, pullback = posterior.marginals(X)
            value, on_means, on_variances = score(means, variances, posterior.best)
            extra, extra_gradient = (0.0, 0.0) if penalty is None else penalty(X)
            return value + extra, pullback(on_means, on_variances) + extra_gradient

        values = score(self._means, self._variances, posterior.best)[0]
        if penalty is not None:
            values = values + penalty(self._pool)[0]
        ranking = np.argsort(-values)
        X = self._starts(ranking)
        if space.numeric.any() and len(self._pool) < space.size:
            X, reached = self._ascend(function, X, space.numeric)
            if (space.numeric != space.real).any():
                X, reached = self._ascend(function, space.snap(X), space.real)
            order = np.argsort(-reached)
            order = order[
                self.unseen.avoids_failures(X[order]) & (reached[order] >= values[ranking[0]] - 1)
            ]
            X, self._runners_up = X[order], X[order[1:3]]
        else:
            X = X[:0]
        return self.unseen.take_first(itertools.chain(X, (self._pool[row] for row in ranking)))

    def _starts(self, ranking: IntArray) -> FloatArray:
        """Good candidates, each the best of those not close to an earlier one."""
        leaders = self._pool[ranking[:200]]
        distances, chosen = np.full(len(leaders), np.inf), [0]
        for count in range(_STARTS - 1):
            distances = np.minimum(distances, ((leaders - leaders[chosen[-1]]) ** 2).sum(axis=1))
            reach = min(1e-4 * 6.0**count, distances.max() / 4)
            chosen.append(int((distances >= reach).argmax()))
        return np.concatenate((leaders[chosen], self._runners_up))

    def _ascend(
        self,
        function: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
        X: FloatArray,
        free: BoolArray,
    ) -> tuple[FloatArray, FloatArray]:
        if not free.any():
            return X, function(X)[0]
        # A peak is about as wide as it is far from the data.
        radii = np.clip(cdist(X, self.context.X).min(axis=1) / 3, 1e-4, 0.1)
        return ascend_rows(function, X, free, radii)
