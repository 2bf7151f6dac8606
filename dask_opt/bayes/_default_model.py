"""The default GP's hyperparameters: their order in one vector θ, their priors and their meaning.

θ holds logarithms, but for `POWER`. Its last entries are the lengthscales, one a column.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dask_opt import FloatArray, IntArray
from dask_opt.bayes._prior import FREQUENCIES, MainEffects, NumpyPrior
from dask_opt.bayes._warps import ValueWarp

NOISE, VARIANCE, SLOPE, CURVATURE, BOWL, WAVES, DECAY, LOW_END, HIGH_END, PAIRS, POWER = range(11)
LENGTHSCALES = 11
#: The least noise variance, for standardised values.
NOISE_FLOOR = 1e-9
#: The variance of the GP's constant term.
CONSTANT = 1.0
#: The deviation of a choice's log lengthscale from its parameter's level, over the level's own.
_CHOICE_SPREAD = 0.25
#: Few trials make lengthscales differ by chance, so those of numbers are drawn together. Once they
#: are further apart than the reach, in standard deviations, the prior falls only by this power of
#: their distance. Clear evidence that some parameters are idle thus overrules it.
_LIKENESS, _LIKENESS_REACH = 5.0, 0.6

#: Mean, standard deviation, lower and upper bound of each normal prior.
_PRIORS = {
    NOISE: (-9.0, 5.0, np.log(NOISE_FLOOR), 0.5),
    VARIANCE: (-0.5, 1.5, -9.0, 6.0),
    SLOPE: (0.0, 2.5, -9.0, 6.0),
    CURVATURE: (1.0, 2.5, -9.0, 8.0),
    BOWL: (2.0, 2.5, -9.0, 8.0),
    WAVES: (-6.5, 2.5, -16.0, 3.0),
    DECAY: (0.7, 0.8, -2.0, 2.3),
    LOW_END: (1.0, 1.5, -3.0, 6.0),
    HIGH_END: (2.5, 1.5, -2.0, 7.0),
    PAIRS: (0.0, 2.5, -9.0, 9.0),
    POWER: (0.0, 0.8, -0.5, 3.0),
}
#: The same for the strength of a number's warp.
_STRENGTH_PRIOR = (0.0, 2.5, -7.0, 7.0)
#: A best trial this near an end of a range hints at a log scale from that end. Such a warp then
#: has a flat prior, up to the greatest strength, and a fit may start from a strong one.
_NEAR_END, _STRONG, GREATEST_STRENGTH = 0.05, 5.5, 10.0


def hyperprior(width: int) -> FloatArray:
    """Four rows: the means, standard deviations, lower and upper bounds of θ."""
    # Distances in the cube grow like √width, and so must lengthscales.
    lengthscale = (np.log(0.3 * width**0.5), 1.4, np.log(0.005), np.log(100.0))
    # The rows are contiguous, so that exp of the means always rounds the same way.
    return np.array([*_PRIORS.values(), *[lengthscale] * width], order="F").T


def strength_priors(best: FloatArray) -> FloatArray:
    """The same four rows for the warps of numbers that have these values in the best trial."""
    low, high = (0.0, 1e3, -2.0, GREATEST_STRENGTH), (0.0, 1e3, -GREATEST_STRENGTH, 2.0)
    return np.array([high, _STRENGTH_PRIOR, low])[_ends(best) + 1].T


def hinted_strengths(best: FloatArray) -> FloatArray:
    """A row for each of those numbers that is at an end, in which it alone is strongly warped."""
    ends = _ends(best)
    return np.diag(_STRONG * ends)[ends != 0]


def _ends(values: FloatArray) -> IntArray:
    """The sign of the warp that magnifies each value's end of the range, or 0 between them."""
    return (values < _NEAR_END).astype(int) - (values > 1 - _NEAR_END)


def prior_cost(
    offsets: FloatArray, choices: Sequence[slice], *, alike: bool = True
) -> tuple[float, FloatArray]:
    """−log prior and its gradient, for θ so many standard deviations from its means.

    `choices` has the columns of each categorical parameter. Their lengthscales share one level and
    differ little around it, since few trials have any one choice. With `alike`, the other columns'
    are drawn together too.
    """
    gradient, numeric = offsets.copy(), np.arange(len(offsets)) >= LENGTHSCALES
    for columns in choices:
        own = offsets[LENGTHSCALES:][columns]
        level = own.sum() / (len(own) + _CHOICE_SPREAD**2)
        gradient[LENGTHSCALES:][columns] = (own - level) / _CHOICE_SPREAD**2
        numeric[LENGTHSCALES:][columns] = False
    cost = float(offsets @ gradient / 2)
    if alike and numeric.any():
        differences = offsets[numeric] - offsets[numeric].mean()
        squares = differences @ differences + _LIKENESS_REACH**2
        cost += _LIKENESS / 2 * np.log(squares / _LIKENESS_REACH**2)
        gradient[numeric] += _LIKENESS * differences / squares
    return cost, gradient


def effect_variances(theta: FloatArray, width: int) -> tuple[FloatArray, float, float]:
    """The variances of the main effects, of their shared curvature, and of pairs' products."""
    positive = np.exp(theta[:LENGTHSCALES])
    waves = positive[WAVES] * (FREQUENCIES / FREQUENCIES[0]) ** -positive[DECAY]
    variances = np.concatenate((positive[SLOPE : CURVATURE + 1], waves))
    return variances / width, positive[BOWL] / width, positive[PAIRS] / width**2


def upgrade(theta: tuple[float, ...], width: int) -> tuple[float, ...]:
    """θ from a study whose model had no `POWER`, or no `PAIRS` either, with the same meaning."""
    known = len(theta) - width
    if known not in (PAIRS, POWER):
        return theta
    return (*theta[:known], *(_PRIORS[PAIRS][2], 0.0)[known - PAIRS :], *theta[known:])


def main_effects(theta: FloatArray, shared: FloatArray | None) -> MainEffects:
    return MainEffects(*effect_variances(theta, len(theta) - LENGTHSCALES), CONSTANT, shared)


def default_prior(theta: FloatArray, shared: FloatArray | None = None) -> NumpyPrior:
    lengthscales, variance = np.exp(theta[LENGTHSCALES:]), float(np.exp(theta[VARIANCE]))
    return NumpyPrior("Matern52", lengthscales, variance, main_effects(theta, shared))


def value_warp(theta: FloatArray, middle: float) -> ValueWarp:
    """θ has its margins as multiples of the distance from each end to the middle value."""
    below, above = np.exp(theta[[LOW_END, HIGH_END]]) * [middle, 1 - middle]
    return ValueWarp(below, above, theta[POWER])
