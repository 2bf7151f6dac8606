"""A snapshot of the GP posterior (2.1) in NumPy, which workers can use without TensorFlow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from dask_opt import FloatArray, IntArray
from dask_opt.bayes._prior import NumpyPrior, Prior

Pullback = Callable[[FloatArray, FloatArray], FloatArray]
#: Rounding makes posterior variances meaningless below this fraction of the prior's.
_RESOLUTION = 1e-12
#: So many rows of a kernel matrix stay in the cache.
_BLOCK = 256


def half_log_determinant(factor: FloatArray) -> float:
    """Of the matrix that has this Cholesky factor."""
    # With AVX-512, NumPy 1's log and exp of a strided view round in one of two ways, by where in
    # memory the result lands. One seed would then give several runs.
    return float(np.log(factor.diagonal().copy()).sum())


@dataclass(frozen=True)
class Posterior:
    """The GP given n values. With K = LLᵀ, it keeps L⁻¹ and the residuals L⁻¹(y − m).

    Points still to be evaluated can be given imagined values. Each column of `residuals` is one
    such scenario, with its own lowest value in `best`; all scenarios share their variances.
    """

    prior: Prior
    anchors: FloatArray
    inverse_factor: FloatArray
    residuals: FloatArray
    best: FloatArray
    #: Added to every variance.
    jitter: float

    @classmethod
    def given(cls, prior: Prior, X: FloatArray, y: FloatArray, noise: FloatArray) -> Posterior:
        """Condition on values with these noise variances, adding more if K will not factorise.

        The incumbent is the lowest posterior mean among the points, not the luckiest value.
        """
        anchors = prior.anchor(X)
        mean, variance, K, _ = prior.at(X, anchors)
        jitter = _RESOLUTION * float(variance.max())
        for extra in jitter * 10.0 ** np.arange(0, 17, 2):
            np.fill_diagonal(K, variance + noise + extra)
            factor, info = lapack.dpotrf(K, lower=1)
            if info == 0 and np.isfinite(factor).all():
                inverse = np.ascontiguousarray(lapack.dtrtri(factor, lower=1, overwrite_c=1)[0])
                residuals = inverse @ (y - mean)
                best = (y - (noise + extra) * (residuals @ inverse)).min(keepdims=True)
                return cls(prior, anchors, inverse, residuals[:, None], best, 10 * float(extra))
        raise np.linalg.LinAlgError("the kernel matrix has no Cholesky factor")

    @classmethod
    def summarised(
        cls, prior: Prior, X: FloatArray, y: FloatArray, noise: FloatArray, rows: IntArray
    ) -> Posterior:
        """Condition on all values through the function at `rows`, at a cost linear in n.

        What those points leave unexplained at another counts as its noise (Snelson and
        Ghahramani's FITC). `inverse_factor` is then a full matrix, which every formula allows.
        """
        basis = cls.given(prior, X[rows], y[rows], 1e-3 * noise[rows])
        precision, pull = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
        for first in range(0, len(y), _BLOCK):
            block = slice(first, first + _BLOCK)
            mean, variance, cross, _ = prior.at(X[block], basis.anchors)
            V = blas.dtrmm(1.0, basis.inverse_factor.T, cross.T, trans_a=1, overwrite_b=1).T
            weights = (basis._variance(variance, V) + noise[block]) ** -0.5
            V *= weights[:, None]
            precision += V.T @ V
            pull += ((y[block] - mean) * weights) @ V
        values, vectors = np.linalg.eigh(precision)
        values = np.maximum(values, 1e-3)
        inverse = (vectors * np.sqrt(values / (1 + values))).T @ basis.inverse_factor
        residuals = (pull @ vectors / np.sqrt(values * (1 + values)))[:, None]
        posterior = replace(basis, inverse_factor=inverse, residuals=residuals)
        return replace(posterior, best=posterior.whiten(X[rows])[0].min(axis=0))

    def whiten(self, X: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Means by scenario, variances, and V = κ(X, data) L⁻ᵀ."""
        mean, variance, cross, _ = self.prior.at(X, self.anchors)
        V = cross @ self.inverse_factor.T
        return mean[:, None] + V @ self.residuals, self._variance(variance, V), V

    def moments(self, X: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Means by scenario and variances, of any number of rows."""
        blocks = np.array_split(X, 1 + len(X) // 500)  # These stay in the cache.
        means, variances = zip(*(self.whiten(block)[:2] for block in blocks), strict=True)
        return np.concatenate(means), np.concatenate(variances)

    def marginals(self, X: FloatArray) -> tuple[FloatArray, FloatArray, Pullback]:
        """Means by scenario, variances, and the map from weights on the two to a gradient in X."""
        mean, variance, cross, on_prior = self.prior.at(X, self.anchors)
        V = cross @ self.inverse_factor.T

        def pullback(on_mean: FloatArray, on_variance: FloatArray) -> FloatArray:
            on_V = on_mean @ self.residuals.T - 2 * on_variance[:, None] * V
            return on_prior(on_mean.sum(axis=1), on_variance, on_V @ self.inverse_factor)

        return mean[:, None] + V @ self.residuals, self._variance(variance, V), pullback

    def _variance(self, prior_variance: FloatArray, V: FloatArray) -> FloatArray:
        return np.maximum(prior_variance - np.einsum("ij,ij->i", V, V), 0.0) + self.jitter

    def joint(self, X: FloatArray) -> tuple[FloatArray, FloatArray, Pullback]:
        """The first scenario's mean, the covariance, and their pullback, as (2.7) needs it."""
        n, residuals = len(self.anchors), self.residuals[:, 0]
        anchors = np.concatenate((self.anchors, self.prior.anchor(X)))
        mean, variance, cross, on_prior = self.prior.at(X, anchors)
        V = cross[:, :n] @ self.inverse_factor.T
        cov = (cross[:, n:] + cross[:, n:].T) / 2 - V @ V.T
        np.fill_diagonal(cov, self._variance(variance, V))

        def pullback(on_mean: FloatArray, on_cov: FloatArray) -> FloatArray:
            on_data = (np.outer(on_mean, residuals) - 2 * on_cov @ V) @ self.inverse_factor
            on_batch = 2 * on_cov
            np.fill_diagonal(on_batch, 0.0)
            return on_prior(on_mean, on_cov.diagonal(), np.concatenate((on_data, on_batch), axis=1))

        return mean + V @ residuals, cov, pullback

    def second_order(
        self, X: FloatArray, on_mean: FloatArray, on_cov: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For (2.8): ∂μ and ∂Σ along each entry of X, and the weighted Hessian of both."""
        assert isinstance(self.prior, NumpyPrior)
        (k, d), n, residuals = X.shape, len(self.anchors), self.residuals[:, 0]
        anchors = np.concatenate((self.anchors, self.prior.anchor(X)))
        V = self.whiten(X)[2]
        jacobian = self.prior.jacobian(X, anchors).reshape(k * d, n + k)
        dV = jacobian[:, :n] @ self.inverse_factor.T
        entries, owners = np.arange(k * d), np.repeat(np.arange(k), d)
        d_means, d_covs = np.zeros((k * d, k)), np.zeros((k * d, k, k))
        d_means[entries, owners] = dV @ residuals
        d_covs[entries, owners] = jacobian[:, n:] - dV @ V.T
        hessian = self.prior.mixed_hessians(X) - (dV @ dV.T).reshape(k, d, k, d)
        hessian *= 2 * on_cov[:, None, :, None]
        on_data = (np.outer(on_mean, residuals) - 2 * on_cov @ V) @ self.inverse_factor
        weights = np.concatenate((on_data, 2 * on_cov), axis=1)
        hessian[range(k), :, range(k), :] += self.prior.hessians(X, anchors, weights)
        return d_means, d_covs + d_covs.transpose(0, 2, 1), hessian.reshape(k * d, k * d)

    def observe(self, X: FloatArray, y: FloatArray, noise: float) -> Posterior:
        """The posterior after more values, each with this noise variance. `best` stays."""
        n, (mean, cov, _), V = len(self.anchors), self.joint(X), self.whiten(X)[2]
        values, vectors = np.linalg.eigh(cov)
        corner = (vectors / np.sqrt(np.maximum(values, self.jitter) + noise)).T
        inverse = np.zeros((n + len(X), n + len(X)))
        inverse[:n, :n] = self.inverse_factor
        inverse[n:] = corner @ np.hstack((-V @ self.inverse_factor, np.eye(len(X))))
        residuals = np.vstack((self.residuals, corner @ (y - mean)[:, None]))
        anchors = np.concatenate((self.anchors, self.prior.anchor(X)))
        return replace(self, anchors=anchors, inverse_factor=inverse, residuals=residuals)

    def fantasize(
        self, x: FloatArray, surprises: FloatArray | float = 0.0, noise: float = 0.0
    ) -> Posterior:
        """The posterior if x came out `surprises` standard deviations above its mean.

        An array of surprises makes one scenario of each. The default believes the mean. `noise` is
        the variance of that outcome's error.
        """
        means, variance, V = self.whiten(x[None])
        n, deviation = len(self.anchors), np.sqrt(variance[0] + noise)
        values = means[0] + deviation * surprises
        inverse = np.zeros((n + 1, n + 1))
        inverse[:n, :n] = self.inverse_factor
        inverse[n, :n], inverse[n, n] = V[0] @ self.inverse_factor / -deviation, 1 / deviation
        residuals = np.empty((n + 1, len(values)))
        residuals[:n], residuals[n] = self.residuals, surprises
        anchors = np.concatenate((self.anchors, self.prior.anchor(x[None])))
        best = np.minimum(self.best, values)
        return replace(
            self, anchors=anchors, inverse_factor=inverse, residuals=residuals, best=best
        )
