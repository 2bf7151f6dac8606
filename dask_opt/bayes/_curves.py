"""What the level of a learning curve at one step says about the loss at its end.

Levels u and losses z are in the same units, and pass through the same warp. Then

    z = u + δ(x, u),

where δ is a GP over the parameters x and the level. It learns where trials end better than they
began, as those with a low learning rate do, and how much of a lead is only luck.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import stdtrit

from dask_opt import FloatArray
from dask_opt.bayes._posterior import half_log_determinant

#: The correlation and the variance of δ that are assumed before any evidence, and how many trials
#: that belief is worth.
_PRIOR_CORRELATION, _PRIOR_VARIANCE, _PRIOR_TRIALS = 0.7, 0.15, 2
#: The shares of δ's variance: constant, linear in x, smooth in x, and linear in u.
_CONSTANT, _LINEAR, _SMOOTH, _SLOPE = 4.0, 0.2, 0.8, 0.3
#: The share that is noise, beside that of the reports, is the likeliest of these.
_NOISES = (0.01, 0.1, 1.0)
#: In units of the cube's diagonal.
_LENGTHSCALE = 0.4
_DRAWS = 512


class _Warp:
    """Straight up to the least of `values`, then ever flatter, so that outliers count little."""

    def __init__(self, values: FloatArray) -> None:
        # Halving keeps the distance between any two floats finite.
        self._low = values.min() / 2
        gaps = values / 2 - self._low
        self.unit = float(np.quantile(gaps, 0.75, method="lower") or gaps.max() or 1.0)

    def __call__(self, values: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            ratios = np.clip((values / 2 - self._low) / self.unit, -1e6, 1e12)
        return np.where(ratios < 0, ratios, np.arcsinh(ratios))

    def undo(self, warped: FloatArray) -> FloatArray:
        ratios = np.where(warped < 0, warped, np.sinh(np.clip(warped, 0, 28)))
        with np.errstate(over="ignore"):
            return np.clip(2 * (self._low + self.unit * ratios), -1e300, 1e300)


class CurveModel:
    """Fitted to completed trials: their rows `X` of the unit cube, `levels` and final `losses`.

    `scatter` is the standard deviation that noisy reports give a level.
    """

    def __init__(
        self, X: FloatArray, levels: FloatArray, losses: FloatArray, scatter: float = 0.0
    ) -> None:
        self.scatter = scatter
        self._warp = _Warp(np.append(levels, losses))
        self._X, self._u = X, self._warp(levels)
        z, n = self._warp(losses), len(losses)
        #: Of levels and losses. With few trials it is drawn towards the usual one.
        self.correlation = (
            n * correlation(levels, losses) + _PRIOR_TRIALS * _PRIOR_CORRELATION
        ) / (n + _PRIOR_TRIALS)
        # δ's variance has a conjugate prior, so predictions follow Student's t.
        self._freedom = n + _PRIOR_TRIALS
        K, changes, least = _kernel(X, self._u, X, self._u), z - self._u, np.inf
        known = min(scatter / 2 / self._warp.unit, 1e3) ** 2 / _PRIOR_VARIANCE
        for noise in np.add(_NOISES, known):
            factor = cho_factor(K + noise * np.eye(n))
            weights = cho_solve(factor, changes)
            variance = (changes @ weights + _PRIOR_TRIALS * _PRIOR_VARIANCE) / self._freedom
            surprise = half_log_determinant(factor[0]) + self._freedom / 2 * np.log(variance)
            if surprise < least:
                least, self._noise, self._variance = surprise, noise, variance
                self._inverse, self._weights = cho_solve(factor, np.eye(n)), weights

    def predict(self, X: FloatArray, levels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The median loss that trials would end with, and half the width of its central 68%."""
        mean, std = self._marginals(X, self._warp(levels))
        lower, middle, upper = (self._warp.undo(mean + k * std) for k in (-1, 0, 1))
        return middle, upper / 2 - lower / 2

    def hopeless_level(self, x: FloatArray, best: float, chance: float) -> float:
        """The level past which a trial at `x` has less than this chance to end below `best`.

        A trial that is ahead of all the completed ones is never hopeless.
        """
        u = np.linspace(self._u.min(), self._u.max() + 2, 100)
        mean, std = self._marginals(np.tile(x, (len(u), 1)), u)
        lucky = self._warp.undo(mean + stdtrit(self._freedom, chance) * std)
        hopeful = np.flatnonzero(lucky < best)
        first = hopeful[-1] + 1 if len(hopeful) else 1
        return float(self._warp.undo(u[first])) if first < len(u) else np.inf

    def sample(self, X: FloatArray, levels: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Joint draws of the final losses, a row for each trial."""
        u = self._warp(levels)
        cross = _kernel(X, u, self._X, self._u)
        cov = _kernel(X, u, X, u) - cross @ self._inverse @ cross.T
        factor = np.linalg.cholesky(self._variance * (cov + self._noise * np.eye(len(u))))
        mean = u + cross @ self._weights
        return self._warp.undo(mean[:, None] + factor @ rng.standard_normal((len(u), _DRAWS)))

    def _marginals(self, X: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        cross = _kernel(X, u, self._X, self._u)
        prior = _CONSTANT + _LINEAR * 12 * ((X - 0.5) ** 2).mean(axis=1) + _SMOOTH + _SLOPE * u**2
        # A matrix product would wake BLAS's threads, which is slow while trials hold the cores.
        explained = (np.einsum("ij,jk->ik", cross, self._inverse) * cross).sum(axis=1)
        variances = self._variance * (np.maximum(prior - explained, 0) + self._noise)
        return u + cross @ self._weights, np.sqrt(variances)


def _kernel(X: FloatArray, u: FloatArray, Y: FloatArray, v: FloatArray) -> FloatArray:
    width = X.shape[1]
    r = cdist(X, Y) * np.sqrt(5 / width) / _LENGTHSCALE
    matern = (1 + r + r**2 / 3) * np.exp(-r)
    linear = 12 / width * (X - 0.5) @ (Y - 0.5).T
    return _CONSTANT + _LINEAR * linear + _SMOOTH * matern + _SLOPE * np.outer(u, v)


def correlation(first: FloatArray, second: FloatArray) -> float:
    """Pearson's, after a warp of each that tames outliers. It is 0 if either is constant."""
    a, b = (_Warp(values)(values) for values in (first, second))
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1.0))


def likely_winners(draws: FloatArray, to_beat: FloatArray, count: int, chance: float) -> list[int]:
    """Up to `count` rows of `draws`, each with this chance to be below `to_beat` and those before.

    Each adds most to the expected improvement. Trials that are alike win in the same draws, so
    the second of them adds little.
    """
    chosen: list[int] = []
    to_beat = np.minimum(to_beat, draws.max())
    while len(chosen) < count:
        gains = np.maximum(to_beat - draws, 0).mean(axis=1)
        gains[(draws < to_beat).mean(axis=1) < chance] = 0
        if not gains.any():
            break
        chosen.append(int(gains.argmax()))
        to_beat = np.minimum(to_beat, draws[chosen[-1]])
    return chosen
