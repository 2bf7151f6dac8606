"""Choosing points together by calibrated OEI, for any objectives and constraints.

Greedy picks from a pool give a start, from which all points then move together.
"""

from __future__ import annotations

import copy

import numpy as np

from dask_opt import BoolArray, FloatArray
from dask_opt.bayes._calibrated import CalibratedOEI
from dask_opt.bayes._candidates import BOX_POOL, CandidatePool, PoolPosterior, peak_widths
from dask_opt.bayes._context import SearchContext
from dask_opt.bayes._joint import ascend_batch
from dask_opt.bayes._metric_scores import FeasibleGain, HypervolumeGain, ValueGain
from dask_opt.bayes._models import MetricModels
from dask_opt.bayes._pareto import UndominatedBoxes
from dask_opt.bayes._region import applicable

#: OEI is joint over at most this many points. A larger batch is chosen in parts.
_PART = 20
#: The reference point lies this share of the way from the front's ends to the worst values seen.
_REFERENCE_SHARE = 0.25
#: In the whole space, a pick is assumed to come out this many deviations worse than its mean.
#: Points are picked where the model is hopeful, so they tend to disappoint.
_DISAPPOINTMENT = 0.6
#: How long the joint ascent may take, by strategy.
ASCENT_ITERATIONS = {"auto": 8, "oei": 50}


def choose_batch(
    context: SearchContext, models: MetricModels, count: int, iterations: int
) -> FloatArray:
    """`count` new rows."""
    beliefs, batch = _Beliefs(context, models), context.pending[:0]
    pool = CandidatePool(context, _pool_size(context, count), faces=True)
    assumed = context.pending
    for size in map(len, np.array_split(range(count), -(-count // _PART))):
        beliefs.assume(assumed)
        picks, scores = _greedy_picks(beliefs, pool, size, 0.0 if context.box else _DISAPPOINTMENT)
        moved = picks
        if size > 1:  # The OEI of one point is its worth, whose peak has been found.
            moved = _move_together(context, beliefs.oei(picks, scores), picks, iterations)
        offers = zip(moved, picks, pool.unseen.avoids_failures(moved), strict=True)
        # On a grid, a point may move onto a later one's pick. An earlier pick is then free.
        assumed = np.array(
            [pool.unseen.take_first([new, old, *picks][not safe :]) for new, old, safe in offers]
        )
        batch = np.vstack((batch, assumed))
    return batch


def _pool_size(context: SearchContext, count: int) -> int:
    """More points can use more of a score's peaks. A row costs in proportion to its columns."""
    if context.box:
        return BOX_POOL
    return max(1500, min(1000 + 500 * count, 4000, 80_000 // context.space.width))


class _Beliefs:
    """The models, given that some points come out at their means."""

    def __init__(self, context: SearchContext, models: MetricModels) -> None:
        self._context, self._models, self.posteriors = context, models, models.posteriors
        self.objectives = len(models.transforms)
        self._boxes = self._undominated(models.front) if len(models.front) else None
        self.score = self._score()

    def assume(self, X: FloatArray) -> None:
        if len(X):
            means = [posterior.whiten(X)[0][:, 0] for posterior in self.posteriors]
            pairs = zip(self.posteriors, means, strict=True)
            self.posteriors = [posterior.observe(X, mean, 0.0) for posterior, mean in pairs]
            self.extend_front(X, np.column_stack(means))

    def extend_front(self, X: FloatArray, means: FloatArray) -> None:
        outcomes, constrained = np.hsplit(means, [self.objectives])
        broken = (self.applies(X) & (constrained > self._models.limits)).any(axis=1)
        self._boxes = copy.deepcopy(self._boxes)
        for outcome in outcomes[~broken]:
            if self._boxes is None:
                self._boxes = self._undominated(outcome[None])
            else:
                self._boxes.add(outcome)
        self.score = self._score()

    def worth(self, X: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The logarithm of what each row alone is worth, and its gradient."""
        means, variances, pullbacks = zip(*(p.marginals(X) for p in self.posteriors), strict=True)
        value, on_means, on_variances = self.score(
            np.hstack(means), np.column_stack(variances), self.applies(X)
        )
        parts = zip(pullbacks, on_means.T, on_variances.T, strict=True)
        return value, np.sum([pull(mean[:, None], var) for pull, mean, var in parts], axis=0)

    def worth_without_gradient(self, X: FloatArray) -> FloatArray:
        means, variances = zip(*(p.moments(X) for p in self.posteriors), strict=True)
        return self.score(np.hstack(means), np.column_stack(variances), self.applies(X))[0]

    def oei(self, start: FloatArray, scores: list[FeasibleGain]) -> CalibratedOEI:
        if isinstance(self.score.gain, ValueGain):
            # With one objective only the best point counts, so all have the same value to beat.
            # Gains in hypervolume add up, so there each point keeps the front that it was given.
            scores = [self.score] * len(scores)
        method = self._context.oei_method
        return CalibratedOEI(self.posteriors, scores, start, self.applies(start), method)

    def applies(self, X: FloatArray) -> BoolArray:
        return applicable(self._context.space, self._models.constraints, X)

    def _score(self) -> FeasibleGain:
        boxes, limits = self._boxes, self._models.limits
        if boxes is None:
            return FeasibleGain(None, limits)
        gain = ValueGain(boxes.upper[0]) if self.objectives == 1 else HypervolumeGain(boxes)
        return FeasibleGain(gain, limits)

    def _undominated(self, front: FloatArray) -> UndominatedBoxes:
        """The reference point lies beyond the front's ends, so that those can move out too."""
        low, high = front.min(axis=0), front.max(axis=0)
        worst = np.array([transform.values.max() for transform in self._models.transforms])
        margin = 0.1 * (high - low) + _REFERENCE_SHARE * np.maximum(worst - high, 0.1)
        return UndominatedBoxes(front, high + margin)


def _greedy_picks(
    beliefs: _Beliefs, pool: CandidatePool, count: int, disappointment: float
) -> tuple[FloatArray, list[FeasibleGain]]:
    """New rows, each worth most given an assumed outcome of those before it; and by what score."""
    rows = pool.near_peaks(beliefs.worth, beliefs.worth_without_gradient(pool.rows))
    at_rows = [PoolPosterior(posterior, rows, count) for posterior in beliefs.posteriors]
    beliefs, unseen, applies = copy.copy(beliefs), pool.unseen.copy(), beliefs.applies(rows)
    picks, scores = [], []
    surprises = disappointment * (np.arange(len(at_rows)) < beliefs.objectives)
    for _ in range(count):
        means = np.hstack([each.means for each in at_rows])
        variances = np.column_stack([each.variances for each in at_rows])
        ranking = np.argsort(-beliefs.score(means, variances, applies)[0])
        picks.append(unseen.take_first(rows[row] for row in ranking))
        scores.append(beliefs.score)
        if len(picks) < count:
            outcome = [p.fantasize(picks[-1], z) for p, z in zip(at_rows, surprises, strict=True)]
            beliefs.extend_front(picks[-1][None], np.array([outcome]))
    return np.array(picks), scores


def _move_together(
    context: SearchContext, oei: CalibratedOEI, picks: FloatArray, iterations: int
) -> FloatArray:
    """The picks after an ascent of OEI, unless rounding them has undone its gain."""
    region, free = context.region, context.space.numeric
    if not free.any():
        return picks
    if context.oei_method == "admm":  # Each of its solves costs as much as a whole ascent.
        iterations = min(iterations, 2)
    before, widths = oei(picks)[0], peak_widths(context, picks)
    if box := context.box:
        movable, Z = context.space.movable(picks, free), np.clip(box.to_local(picks), 0, 1)
        local = box.localize(region.restrict(oei, free), picks, movable)
        Z = ascend_batch(local, Z, None, np.ones(Z.shape[1], dtype=bool), iterations, widths)[1]
        moved = region.repair(box.moved(picks, movable, Z))
    else:
        moved = region.repair(ascend_batch(oei, picks, region, free, iterations, widths)[1])
    return moved if oei(moved)[0] > before else picks
