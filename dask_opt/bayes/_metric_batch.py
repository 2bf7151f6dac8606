"""Choosing a batch with several objectives, or with constraints on metrics.

Greedy picks give a start, from which all points then move together to maximise OEI.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dask_opt import BoolArray, FloatArray
from dask_opt.bayes._calibrated import CalibratedOEI
from dask_opt.bayes._candidates import CandidatePool, PoolPosterior
from dask_opt.bayes._context import StrategyContext
from dask_opt.bayes._joint import ascend_batch
from dask_opt.bayes._metric_scores import FeasibleGain, HypervolumeGain, ValueGain
from dask_opt.bayes._models import MetricModels
from dask_opt.bayes._pareto import UndominatedBoxes
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._region import applicable

#: OEI is joint over this many points. A larger batch is chosen in parts.
_PART = 20
#: The reference point lies this share of the way from the front's ends to the worst values seen.
_REFERENCE_SHARE = 0.25
#: How long the joint ascent may take, by strategy.
ASCENT_ITERATIONS = {"auto": 6, "oei": 50}


def choose_batch(
    context: StrategyContext, models: MetricModels, count: int, iterations: int
) -> FloatArray:
    """`count` new rows."""
    picker = _MetricPicker(context, models, len(context.pending) + count)
    for x in context.pending:
        picker.fantasize(x)
    batch: list[FloatArray] = []
    while size := min(count - len(batch), _PART):
        posteriors, scores, picks = picker.posteriors, [], []
        for _ in range(size):
            scores.append(picker.score())
            picks.append(picker.pick(scores[-1]))
            picker.fantasize(picks[-1])
        if isinstance(scores[0].gain, ValueGain):
            # With one objective only the best point counts, so all have the same value to beat.
            # Gains in hypervolume add up, so there each point keeps the front that it was given.
            scores = scores[:1] * size
        batch += picker.move_together(np.array(picks), posteriors, scores, iterations)
    return np.array(batch)


class _MetricPicker:
    """Picks points one by one, assuming that each comes out at the means of all models."""

    def __init__(self, context: StrategyContext, models: MetricModels, fantasies: int) -> None:
        self._context, self._models = context, models
        self._pool = CandidatePool(context, 2000, faces=True)
        self._at_pool = [PoolPosterior(p, self._pool.rows, fantasies) for p in models.posteriors]
        self._pool_applies = self._applies(self._pool.rows)
        self._boxes = self._undominated(models.front) if len(models.front) else None

    @property
    def posteriors(self) -> list[Posterior]:
        return [each.posterior for each in self._at_pool]

    def score(self) -> FeasibleGain:
        """What a point is worth, given the picks so far."""
        boxes, limits = self._boxes, self._models.limits
        if boxes is None:
            return FeasibleGain(None, limits)
        several = len(self._models.transforms) > 1
        return FeasibleGain(
            HypervolumeGain(boxes) if several else ValueGain(boxes.upper[0]), limits
        )

    def pick(self, score: FeasibleGain) -> FloatArray:
        posteriors = self.posteriors

        def function(X: FloatArray) -> tuple[FloatArray, FloatArray]:
            means, variances, pullbacks = zip(*(p.marginals(X) for p in posteriors), strict=True)
            value, on_means, on_variances = score(
                np.hstack(means), np.column_stack(variances), self._applies(X)
            )
            parts = zip(pullbacks, on_means.T, on_variances.T, strict=True)
            return value, np.sum([pull(mean[:, None], var) for pull, mean, var in parts], axis=0)

        means = np.hstack([each.means for each in self._at_pool])
        variances = np.column_stack([each.variances for each in self._at_pool])
        return self._pool.take_best(function, score(means, variances, self._pool_applies)[0])

    def fantasize(self, x: FloatArray) -> None:
        means = np.array([each.fantasize(x) for each in self._at_pool])
        outcome, constrained = np.split(means, [len(self._models.transforms)])
        if (self._applies(x[None])[0] & (constrained > self._models.limits)).any():
            return
        if self._boxes is None:
            self._boxes = self._undominated(outcome[None])
        else:
            self._boxes.add(outcome)

    def move_together(
        self,
        picks: FloatArray,
        posteriors: Sequence[Posterior],
        scores: Sequence[FeasibleGain],
        iterations: int,
    ) -> list[FloatArray]:
        """The picks after an ascent of OEI. One that would not be new, or safe, stays as it was."""
        space, region, unseen = self._context.space, self._context.region, self._pool.unseen
        if len(picks) == 1 or not iterations or not space.numeric.any():
            return list(picks)
        oei = CalibratedOEI(posteriors, scores, picks, self._applies(picks))
        before = oei(picks)[0]
        moved = region.repair(ascend_batch(oei, picks, region, space.numeric, iterations)[1])
        if not oei(moved)[0] > before:
            return list(picks)
        pairs = zip(moved, picks, unseen.avoids_failures(moved), strict=True)
        return [new if safe and unseen.take_if_new(new) else old for new, old, safe in pairs]

    def _applies(self, X: FloatArray) -> BoolArray:
        return applicable(self._context.space, self._models.constraints, X)

    def _undominated(self, front: FloatArray) -> UndominatedBoxes:
        """The reference point lies beyond the front's ends, so that those can move out too."""
        low, high = front.min(axis=0), front.max(axis=0)
        worst = np.array([transform.values.max() for transform in self._models.transforms])
        margin = 0.1 * (high - low) + _REFERENCE_SHARE * np.maximum(worst - high, 0.1)
        return UndominatedBoxes(front, high + margin)
