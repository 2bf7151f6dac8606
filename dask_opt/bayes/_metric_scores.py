"""What one point is worth with several metrics: its expected gain, times its chance to be feasible.

Means and variances have a row a point and a column a model: the objectives, then the constraints.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from dask_opt import BoolArray, FloatArray
from dask_opt.bayes._pareto import UndominatedBoxes
from dask_opt.bayes._scores import log_ei

#: A logarithm for each point, and its slopes in the means and in the variances.
Scored = tuple[FloatArray, FloatArray, FloatArray]

#: Four objectives can leave thousands of boxes. The largest hold nearly all that can be gained.
_MOST_BOXES = 400
#: This much of one-point OEI is added to each EI. Its tail is heavy, so nothing underflows.
_TAIL = 1e-8
#: The chance of feasibility counts by this power. A point that breaks a constraint still teaches
#: the objectives' models, so the full penalty would keep the search too far from the unknown.
_FEASIBILITY_POWER = 0.5


class HypervolumeGain:
    """The expected hypervolume improvement over `boxes`, in the models' warped units.

    It is a sum over boxes of a product over objectives. Each factor is the EI on the box's upper
    level less that on its lower one.
    """

    def __init__(self, boxes: UndominatedBoxes) -> None:
        kept = np.argsort(-boxes.volumes(boxes.upper.min(axis=0) - 0.5))[:_MOST_BOXES]
        self._levels, self._weights = [], []
        for lower, upper in zip(boxes.lower[kept].T, boxes.upper[kept].T, strict=True):
            levels = np.unique(np.append(upper, lower[np.isfinite(lower)]))
            self._levels.append(levels)
            self._weights.append(1.0 * (levels[:, None] == upper) - (levels[:, None] == lower))

    def __call__(self, means: FloatArray, variances: FloatArray) -> Scored:
        edges, slopes = [], []
        for mean, variance, levels, weights in zip(
            means.T, variances.T, self._levels, self._weights, strict=True
        ):
            deviation = np.sqrt(variance)[:, None]
            z = (levels - mean[:, None]) / deviation
            root = np.hypot(z, 1.0)
            tail = np.maximum(z, 0.0) + 0.5 / (root + abs(z))
            on_gain = ndtr(z) + _TAIL * tail / root
            on_deviation = np.exp(-z * z / 2) / np.sqrt(2 * np.pi) + _TAIL * 0.5 / root
            edges.append(np.maximum((deviation * (z * on_gain + on_deviation)) @ weights, 1e-70))
            slopes.append((-on_gain, on_deviation / (2 * deviation)))
        volumes = np.prod(edges, axis=0)
        total = volumes.sum(axis=1)
        on_means, on_variances = np.empty((2, *means.shape))
        for axis, (edge, weights) in enumerate(zip(edges, self._weights, strict=True)):
            on_levels = (volumes / edge) @ weights.T / total[:, None]
            on_means[:, axis], on_variances[:, axis] = (on_levels * slopes[axis]).sum(axis=2)
        return np.log(total), on_means, on_variances


@dataclass(frozen=True)
class ValueGain:
    """The expected improvement of one objective on `best`."""

    best: FloatArray

    def __call__(self, means: FloatArray, variances: FloatArray) -> Scored:
        value, on_means, on_variance = log_ei(means, variances[:, 0], self.best)
        return value, on_means, on_variance[:, None]


@dataclass(frozen=True)
class FeasibleGain:
    """Without a `gain`, as while nothing is feasible, the chance of feasibility is all."""

    gain: HypervolumeGain | ValueGain | None
    #: The highest value of each constraint's model at which the constraint holds.
    limits: FloatArray

    def __call__(self, means: FloatArray, variances: FloatArray, applies: BoolArray) -> Scored:
        """`applies` tells for each point and constraint whether it must hold there."""
        m = means.shape[1] - len(self.limits)
        on_means, on_variances = np.zeros((2, *means.shape))
        value = np.zeros(len(means))
        if self.gain is not None:
            value, on_means[:, :m], on_variances[:, :m] = self.gain(means[:, :m], variances[:, :m])
        if len(self.limits):
            deviations = np.sqrt(variances[:, m:])
            z = (self.limits - means[:, m:]) / deviations
            powers = _FEASIBILITY_POWER * applies
            slopes = powers * np.sqrt(2 / np.pi) / erfcx(-z * np.sqrt(0.5))
            value = value + (powers * log_ndtr(z)).sum(axis=1)
            on_means[:, m:] = -slopes / deviations
            on_variances[:, m:] = -slopes * z / (2 * variances[:, m:])
        return value, on_means, on_variances
