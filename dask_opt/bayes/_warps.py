"""The default model's learned changes of scale: one for the values, and one for each number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from dask_opt import FloatArray
from dask_opt.bayes._prior import Prior, PriorValues

#: Below this, a series replaces a formula that would divide one rounding error by another.
_TINY = 1e-7


@dataclass(frozen=True)
class ValueWarp:
    """An increasing map of values u in [0, 1]: (vᵖ − 1)/p − log(1 − u + above).

    Here v = (u + below)/(1 + below). With the power p at 0, the first term is log v, which tames a
    few very bad values if `below` is small. With p at 2, it rounds the tip of a cone, such as a
    distance has. A small margin `above` tames a few deep wells in a plateau.
    """

    below: float
    above: float
    power: float

    def __call__(self, u: Any) -> Any:
        return self._first_term(self._log_v(u)) - np.log(1 - u + self.above)

    def slope(self, u: Any) -> Any:
        return np.exp(self.power * self._log_v(u)) / (u + self.below) + 1 / (1 - u + self.above)

    def inverse(self, z: FloatArray) -> FloatArray:
        """By bisection on log v, so that values near the least keep their digits."""
        low = np.full(z.shape, np.log(self.below / (1 + self.below)) - 30)
        high = np.full(z.shape, np.log1p(self.above / (1 + self.below)))
        for _ in range(56):
            log_v = (low + high) / 2
            u = (1 + self.below) * np.exp(log_v) - self.below
            room = np.maximum(1 - u + self.above, 1e-300)
            short = self._first_term(log_v) - np.log(room) < z
            low, high = np.where(short, log_v, low), np.where(short, high, log_v)
        return u

    def derivatives(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Those of the map and of its slope: a row each for log below, log above and the power."""
        log_v, low, high = self._log_v(u), u + self.below, 1 - u + self.above
        x, d_log_v = self.power * log_v, self.below / low - self.below / (1 + self.below)
        raised, tiny = np.exp(x), abs(x) < _TINY
        d_exprel = np.where(tiny, 0.5 + x / 3, (raised - exprel(x)) / np.where(tiny, 1.0, x))
        d_values = raised * d_log_v, -self.above / high, log_v**2 * d_exprel
        on_below = raised / low * (self.power * d_log_v - self.below / low)
        return np.array(d_values), np.array([on_below, -self.above / high**2, raised / low * log_v])

    def _first_term(self, log_v: Any) -> Any:
        return log_v * exprel(self.power * log_v)

    def _log_v(self, u: Any) -> Any:
        return np.log((u + self.below) / (1 + self.below))


def warp_inputs(X: FloatArray, strengths: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """log(1 + (eᵃ − 1) x) / a for each column's strength a, and its slopes in x and in a.

    That is a log scale whose zero lies somewhere below the range, or above it if a < 0. It keeps 0
    and 1 in place, and is eᵃ times as steep at 0 as at 1.
    """
    tiny = abs(strengths) < _TINY
    a, bulge = np.where(tiny, 1.0, strengths), X * (1 - X) / 2
    growth = np.expm1(a)
    warped, shifted = np.log1p(growth * X) / a, 1 + growth * X
    return (
        np.where(tiny, X + strengths * bulge, warped),
        np.where(tiny, 1 + strengths * (0.5 - X), growth / (a * shifted)),
        np.where(tiny, bulge, ((growth + 1) * X / shifted - warped) / a),
    )


@dataclass(frozen=True)
class WarpedPrior:
    """A prior on warped inputs, as one on the rows of the space."""

    inner: Prior
    strengths: FloatArray

    def anchor(self, Z: FloatArray) -> FloatArray:
        return self.inner.anchor(warp_inputs(Z, self.strengths)[0])

    def at(self, X: FloatArray, anchors: FloatArray) -> PriorValues:
        warped, slopes, _ = warp_inputs(X, self.strengths)
        values = self.inner.at(warped, anchors)
        return values._replace(pullback=lambda *weights: slopes * values.pullback(*weights))
