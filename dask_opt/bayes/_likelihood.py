"""The default GP's marginal likelihood and its gradient, in NumPy. Tests hold it to GPflow's."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from dask_opt import FloatArray
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._posterior import half_log_determinant
from dask_opt.bayes._prior import FREQUENCIES, Basis, squared_distances
from dask_opt.bayes._warps import warp_inputs

_LOG_FREQUENCIES = np.log(FREQUENCIES / FREQUENCIES[0])
_VALUE_WARP = [default.LOW_END, default.HIGH_END, default.POWER]


class Likelihood:
    """θ to −log density of the values `unit`, which lie in [0, 1] with the median `middle`.

    `extra_noise` is a variance for each standardised value, on top of the common one.
    `shared` is as in `MainEffects`.
    """

    def __init__(
        self,
        X: FloatArray,
        unit: FloatArray,
        middle: float,
        warped: bool,
        extra_noise: FloatArray,
        shared: FloatArray | None = None,
    ) -> None:
        self._X, self._unit, self._middle, self._warped = X, unit, middle, warped
        self._extra_noise, self._shared = extra_noise, shared
        features = np.ascontiguousarray(Basis(X).values().transpose(2, 0, 1))
        grams, bowl = features @ features.transpose(0, 2, 1), features[1].sum(axis=1)
        #: The kernel apart from its Matérn term is a weighted sum of these fixed matrices.
        self._grams = np.concatenate((grams, [np.outer(bowl, bowl), grams[0] ** 2]))
        if shared is not None:
            sums = features[0] @ shared.T
            self._grams[0] += sums @ sums.T
        self._grams = self._grams.reshape(len(self._grams), -1)

    def __call__(self, theta: FloatArray) -> tuple[float, FloatArray]:
        n, width = self._X.shape
        weights = np.hstack(default.effect_variances(theta, width))
        loss, gradient, W, _ = self._evaluate(theta, self._X, (weights @ self._grams).reshape(n, n))
        return loss, gradient + _effects_gradient(theta, weights * (self._grams @ W.ravel()))

    def with_warped_inputs(
        self, columns: list[int], theta: FloatArray, strengths: FloatArray
    ) -> tuple[float, FloatArray]:
        """The loss with these `columns` warped, and its gradient in θ and then in `strengths`."""
        X = self._X.copy()
        X[:, columns], _, on_strengths = warp_inputs(X[:, columns], strengths)
        # The fixed matrices do not hold for these inputs, and the features cost less than new ones.
        basis, effects = Basis(X), default.main_effects(theta, self._shared)
        features, centred = basis.values(), X - 0.5
        flat, products = features.reshape(len(X), -1), centred @ centred.T
        kernel: FloatArray = effects.weigh(features).reshape(flat.shape) @ flat.T
        kernel += effects.pairs * products**2
        loss, gradient, W, on_X = self._evaluate(theta, X, kernel)
        pulled, on_products = (W @ flat).reshape(features.shape), effects.pairs * W * products
        on_weights = (
            effects.variances * np.einsum("ndf,ndf->f", effects.pool(features), pulled),
            effects.bowl * features[..., 1].sum(axis=1) @ pulled[..., 1].sum(axis=1),
            np.vdot(on_products, products),
        )
        gradient += _effects_gradient(theta, np.hstack(on_weights))
        on_X += 2 * np.einsum("ndf,ndf->nd", effects.weigh(pulled), basis.slopes())
        on_X += 4 * on_products @ centred
        return loss, np.append(gradient, (on_X[:, columns] * on_strengths).sum(axis=0))

    def _evaluate(
        self, theta: FloatArray, X: FloatArray, effects: FloatArray
    ) -> tuple[float, FloatArray, FloatArray, FloatArray]:
        """The loss, and its gradients in θ, in K and in X, with the `effects` kernel held fixed."""
        n = len(X)
        noise, variance = np.exp(theta[[default.NOISE, default.VARIANCE]])
        lengthscales = np.exp(theta[default.LENGTHSCALES :])
        scaled = (X - X.mean(axis=0)) / lengthscales
        r = np.sqrt(5 * squared_distances(scaled, scaled))
        decay = variance * np.exp(-r)
        bend = (1 + r) * decay
        matern = bend + r * r * decay / 3
        K = matern + effects + default.CONSTANT
        K.flat[:: n + 1] += noise + self._extra_noise
        factor, info = lapack.dpotrf(K, lower=1)
        if info:
            raise np.linalg.LinAlgError("the kernel matrix has no Cholesky factor")
        values, log_slopes, d_values, d_log_slopes = self._values(theta)
        alpha = lapack.dpotrs(factor, values, lower=1)[0]
        loss = (values @ alpha + n * np.log(2 * np.pi)) / 2 + half_log_determinant(factor)
        # The loss changes by ⟨W, dK⟩.
        lower = lapack.dpotri(factor, lower=1, overwrite_c=1)[0]
        W = lower + lower.T
        W.flat[:: n + 1] /= 2
        W = (W - np.outer(alpha, alpha)) / 2
        gradient = np.zeros(len(theta))
        gradient[[default.NOISE, default.VARIANCE]] = noise * W.trace(), np.vdot(W, matern)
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


def _effects_gradient(theta: FloatArray, on_weights: FloatArray) -> FloatArray:
    """The gradient in θ, from that in the logarithms of the effects' variances."""
    gradient, on_waves = np.zeros(len(theta)), on_weights[2:-2]
    gradient[[default.SLOPE, default.CURVATURE]] = on_weights[:2]
    gradient[[default.BOWL, default.PAIRS]] = on_weights[-2:]
    gradient[default.WAVES] = on_waves.sum()
    gradient[default.DECAY] = -np.exp(theta[default.DECAY]) * on_waves @ _LOG_FREQUENCIES
    return gradient
