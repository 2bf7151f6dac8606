"""The default GP's marginal likelihood and its gradient, in NumPy. Tests hold it to GPflow's."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from dask_opt import BoolArray, FloatArray
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._prior import FREQUENCIES, Basis, squared_distances
from dask_opt.bayes._warps import warp_inputs

_LOG_FREQUENCIES = np.log(FREQUENCIES / FREQUENCIES[0])
_VALUE_WARP = [default.LOW_END, default.HIGH_END, default.POWER]


class Likelihood:
    """θ to −log density of the values `unit`, which lie in [0, 1] with the median `middle`.

    `extra_noise` is a variance for each standardised value, on top of the shared one.
    """

    def __init__(
        self, X: FloatArray, unit: FloatArray, middle: float, warped: bool, extra_noise: FloatArray
    ) -> None:
        self._X, self._unit, self._middle, self._warped = X - X.mean(axis=0), unit, middle, warped
        self._extra_noise = extra_noise
        self._points, self._basis = X, Basis(X)
        self._features = self._basis.values()
        features = np.ascontiguousarray(self._features.transpose(2, 0, 1))
        grams, bowl = features @ features.transpose(0, 2, 1), features[1].sum(axis=1)
        #: The kernel apart from its Matérn term is a weighted sum of these fixed matrices.
        self._grams = np.concatenate((grams, [np.outer(bowl, bowl), grams[0] ** 2]))
        self._grams = self._grams.reshape(len(self._grams), -1)

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        return self._evaluate(theta)[:2]

    def with_warped_inputs(
        self, columns: BoolArray, theta: FloatArray, strengths: FloatArray
    ) -> tuple[float, FloatArray]:
        """The loss with these `columns` warped, and its gradient in θ and then in `strengths`."""
        X = self._points.copy()
        X[:, columns], _, on_strengths = warp_inputs(X[:, columns], strengths)
        warped = Likelihood(X, self._unit, self._middle, self._warped, self._extra_noise)
        loss, gradient, W, on_X = warped._evaluate(theta)
        on_X += warped._effects_gradient(theta, W)
        return loss, np.append(gradient, (on_X[:, columns] * on_strengths).sum(axis=0))

    def _effects_gradient(self, theta: FloatArray, W: FloatArray) -> FloatArray:
        """The gradient in X of ⟨W, K⟩, for K without its Matérn term."""
        effects = default.main_effects(theta)
        features, centred = self._features, self._features[..., 0]
        on_features = np.tensordot(W, effects.weigh(features), 1)
        on_products = effects.pairs * (W * (centred @ centred.T)) @ centred
        return 2 * np.einsum("ndf,ndf->nd", on_features, self._basis.slopes()) + 4 * on_products

    def _evaluate(self, theta: FloatArray) -> tuple[float, FloatArray, FloatArray, FloatArray]:
        """The loss, and its gradients in θ, in K, and in X through the Matérn term."""
        n, width = self._X.shape
        noise, variance = np.exp(theta[[default.NOISE, default.VARIANCE]])
        lengthscales = np.exp(theta[default.LENGTHSCALES :])
        scaled = self._X / lengthscales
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
        gradient[_VALUE_WARP] = d_values @ alpha - d_log_slopes
        bend *= W
        on_scaled = 10 / 3 * (bend @ scaled - bend.sum(axis=1)[:, None] * scaled)
        gradient[default.LENGTHSCALES :] = -np.einsum("ij,ij->j", scaled, on_scaled)
        return float(loss - log_slopes), gradient, W, on_scaled / lengthscales

    def _values(self, theta: FloatArray) -> tuple[FloatArray, float, FloatArray, FloatArray]:
        """The standardised values, the sum of the map's log slopes, and both's derivatives.

        The slopes turn a density of the warped values into one of the values as observed.
        """
        u, n = self._unit, len(self._unit)
        z, slopes, dz, d_slopes = u, np.ones(n), np.zeros((3, n)), np.zeros((3, n))
        if self._warped:
            warp = default.value_warp(theta, self._middle)
            z, slopes, (dz, d_slopes) = warp(u), warp.slope(u), warp.derivatives(u)
        deviation = z.std()
        values = (z - z.mean()) / deviation
        d_log_deviation = dz @ values / (n * deviation)
        d_values = (dz - dz.mean(axis=1)[:, None]) / deviation - np.outer(d_log_deviation, values)
        d_log_slopes = (d_slopes / slopes).sum(axis=1) - n * d_log_deviation
        return values, float(np.log(slopes / deviation).sum()), d_values, d_log_slopes
