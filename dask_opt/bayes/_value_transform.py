"""Between losses in the user's units and the values that a GP models."""

from __future__ import annotations

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes import _default_model as default


class ValueTransform:
    """The increasing map from losses to what the GP models, with mean 0 and variance 1."""

    def __init__(self, y: FloatArray, theta: FloatArray | None = None) -> None:
        # Halving keeps the range of any two floats finite.
        self.low, self.half_range = float(y.min()), float(y.max() / 2 - y.min() / 2) or 0.5
        self.unit = (y / 2 - self.low / 2) / self.half_range
        inner = self.unit[(self.unit > 0) & (self.unit < 1)]
        self.middle = float(np.clip(np.median(inner), 1e-30, 1 - 1e-9)) if inner.size else 0.5
        self.warp = None if theta is None else default.value_warp(theta, self.middle)
        z = self.unit if self.warp is None else self.warp(self.unit)
        self.centre, self.deviation = float(z.mean()), float(z.std()) or 1.0
        self.values = (z - self.centre) / self.deviation

    def to_losses(self, values: FloatArray, sides: FloatArray | float = 0.0) -> FloatArray:
        """The losses at `values`. A side of −1 or 1 marks the lower or upper end of a band.

        Beyond the losses seen the warp is a guess, and its inverse flattens out, which would make
        a band look narrow. So there a band also covers a warp that goes on straight.
        """
        u = z = self.centre + self.deviation * values
        if self.warp is not None:
            u = self.warp.inverse(z)
            inside = np.clip(u, 0.0, 1.0)
            straight = inside + (z - self.warp(inside)) / self.warp.slope(inside)
            u = np.where((u != inside) & (sides * (straight - u) > 0), straight, u)
        return self.low + u * self.half_range + u * self.half_range

    def to_value(self, loss: float) -> float:
        """The inverse of `to_losses`. Beyond the losses seen it goes on straight, but not far."""
        u = (loss / 2 - self.low / 2) / self.half_range
        inside = min(max(u, 0.0), 1.0)
        z, slope = inside, 1.0
        if self.warp is not None:
            z, slope = self.warp(inside), self.warp.slope(inside)
        return float(np.clip((z + slope * (u - inside) - self.centre) / self.deviation, -1e3, 1e3))

    def variances(self, deviations: FloatArray) -> FloatArray:
        """Those of `values`, if the losses have these standard deviations."""
        reach = np.minimum(deviations / 2, self.half_range) / self.half_range
        ends = np.clip([self.unit - reach, self.unit + reach], 0.0, 1.0)
        z = ends if self.warp is None else self.warp(ends)
        return ((z[1] - z[0]) / np.maximum(ends[1] - ends[0], 1e-300) * reach / self.deviation) ** 2

    @property
    def gain(self) -> float:
        """Without a warp, values are gain × loss + shift."""
        return 0.5 / (self.half_range * self.deviation)

    @property
    def shift(self) -> float:
        return -self.low * self.gain - self.centre / self.deviation
