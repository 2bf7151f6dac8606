"""The default GP's marginal likelihood and its gradient, in NumPy. Tests hold it to GPflow's."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from dask_opt import FloatArray
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._prior import FREQUENCIES, Basis, squared_distances

_LOG_FREQUENCIES = np.log(FREQUENCIES / FREQUENCIES[0])


class Likelihood:
    """θ to −log density of the values `unit`, which lie in [0, 1] with the median `middle`.

    `extra_noise` is a variance for each standardised value, on top of the shared one.
    """

    def __init__(
        self, X: FloatArray, unit: FloatArray, middle: float, warped: bool, extra_noise: FloatArray
    ) -> None:
        self._X, self._unit, self._middle, self._warped = X - X.mean(axis=0), unit, middle, warped
        self._extra_noise = extra_noise
        features = np.ascontiguousarray(Basis(X).values().transpose(2, 0, 1))
        grams, bowl = features @ features.transpose(0, 2, 1), features[1].sum(axis=1)
        #: The kernel apart from its Matérn term is a weighted sum of these fixed matrices.
        self._grams = np.concatenate((grams, [np.outer(bowl, bowl), grams[0] ** 2]))
        self._grams = self._grams.reshape(len(self._grams), -1)

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        n, width = self._X.shape
        noise, variance = np.exp(theta[[default.NOISE, default.VARIANCE]])
        scaled = self._X / np.exp(theta[default.LENGTHSCALES :])
        r = np.sqrt(5 * squared_distances(scaled, scaled))
        decay = variance * np.exp(-r)
        bend = (1 + r) * decay
        matern = bend + r * r * decay / 3
        weights = np.hstack(default.effect_variances(theta, width))
        K = matern + (weights @ self._grams).reshape(n, n) + default.CONSTANT
        K.flat[:: n + 1] += noise + self._extra_noise
        factor, info = lapack.dpotrf(K, lower=1)
        if info:
            raise np.linalg.LinAlgError("the kernel matrix has no Cholesky factor")
        values, log_slopes, d_values, d_log_slopes = self._values(theta)
        alpha = lapack.dpotrs(factor, values, lower=1)[0]
        loss = (values @ alpha + n * np.log(2 * np.pi)) / 2 + np.log(factor.diagonal()).sum()
        # The loss changes by ⟨W, dK⟩.
        lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        W = lower + lower.T
        W.flat[:: n + 1] /= 2
        W = (W - np.outer(alpha, alpha)) / 2
        gradient, on_weights = np.empty(len(theta)), weights * (self._grams @ W.ravel())
        gradient[[default.NOISE, default.VARIANCE]] = noise * W.trace(), np.vdot(W, matern)
        gradient[[default.SLOPE, default.CURVATURE]] = on_weights[:2]
        gradient[[default.BOWL, default.PAIRS]] = on_weights[-2:]
        gradient[default.WAVES] = on_weights[2:-2].sum()
        gradient[default.DECAY] = (
            -np.exp(theta[default.DECAY]) * on_weights[2:-2] @ _LOG_FREQUENCIES
        )
        gradient[[default.LOW_END, default.HIGH_END]] = d_values @ alpha - d_log_slopes
        W *= bend
        spread = W.sum(axis=1) @ scaled**2 - np.einsum("ij,ij->j", scaled, W @ scaled)
        gradient[default.LENGTHSCALES :] = 10 / 3 * spread
        return float(loss - log_slopes), gradient

    def _values(self, theta: FloatArray) -> tuple[FloatArray, float, FloatArray, FloatArray]:
        """The standardised values, the sum of the map's log slopes, and both's derivatives.

        The slopes turn a density of the warped values into one of the values as observed.
        """
        u, n = self._unit, len(self._unit)
        z, slopes, dz, d_slopes = u, np.ones(n), np.zeros((2, n)), np.zeros((2, n))
        if self._warped:
            below, above = default.warp_margins(theta, self._middle)
            z, slopes = default.warp(u, below, above)
            dz = np.array([below / (u + below), -above / (1 - u + above)])
            d_slopes = -(dz**2) / [[below], [above]]
        deviation = z.std()
        values = (z - z.mean()) / deviation
        d_log_deviation = dz @ values / (n * deviation)
        d_values = (dz - dz.mean(axis=1)[:, None]) / deviation - np.outer(d_log_deviation, values)
        d_log_slopes = (d_slopes / slopes).sum(axis=1) - n * d_log_deviation
        return values, float(np.log(slopes / deviation).sum()), d_values, d_log_slopes
