"""Building a batch one point at a time, each the maximiser of a one-point score."""

from __future__ import annotations

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._candidates import CandidatePool, PoolPosterior, RowScore
from dask_opt.bayes._context import StrategyContext
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._scores import Score, log_ei


class GreedyPicker:
    """Picks points one by one, conditioning the posterior on an assumed outcome of each."""

    def __init__(self, context: StrategyContext, picks: int, pool_size: int = 2000) -> None:
        self.context, self.pool = context, CandidatePool(context, pool_size)
        self._at_pool = PoolPosterior(
            context.posterior, self.pool.rows, len(context.pending) + picks
        )

    @property
    def posterior(self) -> Posterior:
        return self._at_pool.posterior

    def fantasize(self, x: FloatArray, surprises: FloatArray | float = 0.0) -> None:
        """Go on as if x came out `surprises` standard deviations above its mean."""
        self._at_pool.fantasize(x, surprises)

    def sample_promising(self, size: int, power: float) -> FloatArray:
        """Random candidates, drawn in proportion to this power of their one-point OEI."""
        gain, variances = (
            self.posterior.best[0] - self._at_pool.means[:, 0],
            self._at_pool.variances,
        )
        alone = np.maximum(gain, 0.0) + variances / 2 / (np.sqrt(gain**2 + variances) + abs(gain))
        keys = power * np.log(alone) + self.context.rng.gumbel(size=len(alone))
        return self.pool.rows[np.resize(np.argsort(-keys), size)]

    def pick(self, score: Score = log_ei, penalty: RowScore | None = None) -> FloatArray:
        """The new point of highest score, with `penalty` added to it."""
        posterior = self.posterior

        def function(X: FloatArray) -> tuple[FloatArray, FloatArray]:
            means, variances, pullback = posterior.marginals(X)
            value, on_means, on_variances = score(means, variances, posterior.best)
            extra, extra_gradient = (0.0, 0.0) if penalty is None else penalty(X)
            return value + extra, pullback(on_means, on_variances) + extra_gradient

        values = score(self._at_pool.means, self._at_pool.variances, posterior.best)[0]
        if penalty is not None:
            values = values + penalty(self.pool.rows)[0]
        return self.pool.take_best(function, values)
