"""One-point acquisition functions. Each gives its value and its slopes in the mean and variance."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from dask_opt import FloatArray

#: (means by scenario, variances, each scenario's best value) to (score, ∂mean, ∂variance).
Score = Callable[[FloatArray, FloatArray, FloatArray], tuple[FloatArray, FloatArray, FloatArray]]


def log_improvement(z: FloatArray) -> tuple[FloatArray, FloatArray]:
    """log h(z) and its slope, for h = φ + zΦ. Finite even where h itself underflows."""
    a = np.abs(z)
    mills = np.sqrt(np.pi / 2) * erfcx(a * np.sqrt(0.5))
    # h(−a) = φ(a) (1 − a mills). The bracket cancels for large a, where it is 1/(a² + 3).
    bracket = np.where(a < 1e3, 1 - a * mills, 1 / (a * a + 3))
    log_density = -0.5 * a * a - 0.5 * np.log(2 * np.pi)
    density = np.exp(log_density)
    above = a + density * bracket
    value = np.where(z < 0, log_density + np.log(bracket), np.log(above))
    return value, np.where(z < 0, mills / bracket, (1 - density * mills) / above)


def log_ei(
    means: FloatArray, variance: FloatArray, best: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The logarithm of expected improvement, averaged over the scenarios."""
    deviation = np.sqrt(variance)[:, None]
    z = (best - means) / deviation
    value, slope = log_improvement(z)
    if len(best) > 1:
        top = value.max(axis=1, keepdims=True)
        weights = np.exp(value - top)
        total = weights.sum(axis=1, keepdims=True)
        value, slope = top + np.log(total / len(best)), slope * weights / total
    on_variance = (1 - np.einsum("ij,ij->i", z, slope)) / (2 * variance)
    return (value + np.log(deviation))[:, 0], slope / -deviation, on_variance


def confidence_bound(width: float) -> Score:
    """How far μ − width σ lies below the best value, in a scale that suits tiny margins too."""

    def score(
        means: FloatArray, variance: FloatArray, best: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        deviation = np.sqrt(variance)
        margin = best[0] - means[:, 0] + width * deviation
        slope = 1 / np.hypot(margin, 1e-4)
        return np.arcsinh(margin / 1e-4), -slope[:, None], slope * width / (2 * deviation)

    return score
