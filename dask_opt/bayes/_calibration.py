"""The gains that make each point's OEI equal its Gaussian expected improvement.

The OEI of one point with gain g and variance σ² is (g + √(g² + σ²)) / 2. So the gain
g = e − σ² / (4e) makes it equal any value e.
"""

from __future__ import annotations

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._scores import log_improvement

#: A point's deviation is shrunk to at most this many times its EI, so that its gain stays within
#: what floats resolve. The OEI of such unlikely points hardly depends on their scale.
_MOST_DEVIATION = 1e7
#: A gain of so many deviations is certain.
_CERTAIN = 1e8
#: A point is left out if its EI is under this share of the best one's, or too small to square.
_NEGLIGIBLE, _LEAST_WORTH = 1e-8, 1e-150


class Calibration:
    """`gains` and `cov` are the problem whose plain OEI is the calibrated one."""

    def __init__(self, gains: FloatArray, cov: FloatArray) -> None:
        deviations = np.sqrt(np.maximum(cov.diagonal(), 0.0))
        self._rows = rows = np.flatnonzero((deviations > 0) & (gains / _CERTAIN < deviations))
        self._deviations = deviations = deviations[rows]
        self._z = np.maximum(gains[rows], -100 * deviations) / deviations
        log_h, self._slopes = log_improvement(self._z)
        log_shrink = np.minimum(0.0, np.log(_MOST_DEVIATION) + log_h)
        self._worths = deviations * np.exp(log_h)
        self._spreads = deviations * np.exp(2 * log_shrink - log_h) / 4
        self._shrink, self.gains, worths = np.ones(len(gains)), gains.copy(), gains.clip(min=0)
        self._shrink[rows], worths[rows] = np.exp(log_shrink), self._worths
        self.gains[rows] = self._worths - self._spreads
        dropped = worths < max(_NEGLIGIBLE * worths.max(), _LEAST_WORTH)
        #: The OEI of `gains` and `cov` is too low by at most this.
        self.neglected = float(worths[dropped].sum())
        self._shrink[dropped], self.gains[dropped] = 0.0, -worths.max()
        self._counts = ~dropped
        self.cov = cov * self._shrink * self._shrink[:, None]

    def pullback(self, on_gains: FloatArray, on_cov: FloatArray) -> tuple[FloatArray, FloatArray]:
        """From the gradients in `gains` and `cov` to those in the batch's own."""
        rows, shrink, on_gains = self._rows, self._shrink, on_gains * self._counts
        on_spreads = -on_gains[rows] * self._spreads
        # Each of these is a slope in a logarithm.
        on_shrink = 2 * ((on_cov * self.cov).sum(axis=1)[rows] + on_spreads) * (shrink[rows] < 1)
        on_h = on_gains[rows] * self._worths - on_spreads + on_shrink
        on_deviations = on_gains[rows] * self.gains[rows] - on_h * self._slopes * self._z
        on_cov = on_cov * shrink * shrink[:, None]
        on_gains[rows] = on_h * self._slopes / self._deviations
        on_cov[rows, rows] += on_deviations / self._deviations / (2 * self._deviations)
        return on_gains, on_cov
