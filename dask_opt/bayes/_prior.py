"""The GP's prior in NumPy, with analytic derivatives: a stationary kernel plus main effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from dask_opt import FloatArray

#: The main effect of a column x is a sum of x − ½, (x − ½)² − 1/12 and cosines of these.
_DEGREE = 12
FREQUENCIES = np.pi * np.arange(2.0, _DEGREE + 1)


def _coefficients() -> tuple[FloatArray, FloatArray]:
    """Those of the basis functions and of their slopes, in the terms that `Basis` keeps."""
    values, slopes = np.zeros((2, 3 + _DEGREE, 1 + _DEGREE))
    values[[0, 1, 2], [0, 1, 1]], slopes[[1, 0], [0, 1]] = (1, 1, -1 / 12), (1, 2)
    for k in range(2, _DEGREE + 1):
        values[2 : 3 + k, k] = powers = np.polynomial.chebyshev.cheb2poly(np.eye(k + 1)[k])
        slopes[2 : 2 + k, k] = -np.pi * np.polynomial.polynomial.polyder(powers)
    return values, slopes


_VALUES, _SLOPES = _coefficients()


class PriorValues(NamedTuple):
    """The prior at m points: its mean, its variance, and its covariance with n anchors."""

    mean: FloatArray
    variance: FloatArray
    cross: FloatArray
    #: Takes weights on the three, and gives the weighted sum's gradient in the m points.
    pullback: Callable[[FloatArray, FloatArray, FloatArray], FloatArray]


class Prior(Protocol):
    def anchor(self, Z: FloatArray) -> FloatArray:
        """A row for each point, holding whatever `at` needs of it."""

    def at(self, X: FloatArray, anchors: FloatArray) -> PriorValues: ...


def squared_distances(X: FloatArray, Z: FloatArray) -> FloatArray:
    """With many columns a product of matrices is far faster, at the cost of a few digits."""
    if X.shape[1] <= 16:
        return cdist(X, Z, "sqeuclidean")
    X, Z = X - Z[:1].sum(axis=0), Z - Z[:1].sum(axis=0)
    return np.maximum((X * X).sum(axis=1)[:, None] + (Z * Z).sum(axis=1) - 2 * X @ Z.T, 0.0)


def _profile(kind: str, squares: FloatArray, order: int) -> FloatArray:
    """A unit kernel as a function of r², or its first or second derivative in r²/2."""
    if kind == "SquaredExponential":
        return (-1) ** order * np.exp(-squares / 2)
    if kind == "Matern32":
        r = np.sqrt(3 * squares)
        factor = 1 + r if order == 0 else -3.0 if order == 1 else 9 / np.maximum(r, 1e-12)
    else:
        r = np.sqrt(5 * squares)
        factor = (
            1 + r + 5 / 3 * squares if order == 0 else -5 / 3 * (1 + r) if order == 1 else 25 / 3
        )
    np.exp(np.negative(r, out=r), out=r)
    return np.multiply(r, factor, out=r)


class Basis:
    """The functions that main effects are made of, and their derivatives, along a new last axis.

    The cosine of kπx is Chebyshev's polynomial of cos πx, so one cosine gives them all.
    """

    def __init__(self, X: FloatArray) -> None:
        self._shape, x = X.shape, X.ravel()
        self._angles, self._terms = np.pi * x, np.empty((3 + _DEGREE, len(x)))
        terms = self._terms
        terms[0], terms[1], terms[3] = x - 0.5, (x - 0.5) ** 2, np.cos(self._angles)
        terms[2] = 1.0
        for known in 1, 2, 4, 8:
            more = min(known, _DEGREE - known)
            np.multiply(terms[3 : 3 + more], terms[2 + known], out=terms[3 + known :][:more])

    def values(self) -> FloatArray:
        return (self._terms.T @ _VALUES).reshape(*self._shape, len(_VALUES.T))

    def slopes(self) -> FloatArray:
        terms = self._terms.copy()
        terms[1] = 1.0
        terms[2:] *= np.sin(self._angles)
        return (terms.T @ _SLOPES).reshape(*self._shape, len(_SLOPES.T))

    def bends(self) -> FloatArray:
        bends = self.values() * np.concatenate(([0.0, 0.0], -(FREQUENCIES**2)))
        bends[..., 1] = 2.0
        return bends


def _flatten(features: FloatArray) -> FloatArray:
    return features.reshape(len(features), features.shape[1] * features.shape[2])


@dataclass(frozen=True)
class MainEffects:
    """A sum of one-column functions and of pairs' products, with random coefficients."""

    #: The variance of the coefficient of each basis function.
    variances: FloatArray
    #: The variance of a curvature that all columns share.
    bowl: float
    #: The variance of the coefficient of each product (xᵢ − ½)(xⱼ − ½). Its kernel is (uᵀu′)².
    pairs: float
    constant: float
    #: A row for each set of columns whose lines share a slope, on top of their own and as large.
    shared: FloatArray | None = None

    def pool(self, features: FloatArray) -> FloatArray:
        """The features, where each line has gained those of its set."""
        if self.shared is None:
            return features
        pooled = features.copy()
        pooled[..., 0] += features[..., 0] @ self.shared.T @ self.shared
        return pooled

    def weigh(self, features: FloatArray) -> FloatArray:
        """Features, m × columns × functions, times the covariance of their coefficients."""
        weighted = self.pool(features) * self.variances
        weighted[..., 1] += self.bowl * features[..., 1].sum(axis=-1, keepdims=True)
        return weighted


@dataclass(frozen=True)
class NumpyPrior:
    """A constant mean, and one of GPflow's stationary kernels, named by `kind`."""

    KINDS = ("SquaredExponential", "Matern32", "Matern52")

    kind: str
    lengthscales: FloatArray
    variance: float
    effects: MainEffects | None = None
    mean: float = 0.0

    def anchor(self, Z: FloatArray) -> FloatArray:
        scaled = Z / self.lengthscales
        if self.effects is None:
            return scaled
        return np.concatenate((scaled, _flatten(self.effects.weigh(Basis(Z).values()))), axis=1)

    def at(self, X: FloatArray, anchors: FloatArray) -> PriorValues:
        m, d = X.shape
        scaled, others, loadings = X / self.lengthscales, anchors[:, :d], anchors[:, d:]
        squares = squared_distances(scaled, others)
        cross = self.variance * _profile(self.kind, squares, 0)
        variance = np.full(m, self.variance)
        if self.effects is not None:
            basis = Basis(X)
            features = basis.values()
            weighted = self.effects.weigh(features)
            cross += _flatten(features) @ loadings.T + self.effects.constant
            variance += np.einsum("mdf,mdf->m", features, weighted) + self.effects.constant
            u, centred = X - 0.5, self._centred(anchors)
            products, lengths = u @ centred.T, np.einsum("md,md->m", u, u)
            cross += self.effects.pairs * products**2
            variance += self.effects.pairs * lengths**2

        def pullback(_: FloatArray, on_variance: FloatArray, on_cross: FloatArray) -> FloatArray:
            slopes = on_cross * _profile(self.kind, squares, 1)
            gradient = slopes.sum(axis=1)[:, None] * scaled - slopes @ others
            gradient *= self.variance / self.lengthscales
            if self.effects is not None:
                on_features = (on_cross @ loadings).reshape(m, d, -1)
                on_features += 2 * on_variance[:, None, None] * weighted
                gradient += np.einsum("mdf,mdf->md", on_features, basis.slopes())
                on_u = (on_cross * products) @ centred + (2 * on_variance * lengths)[:, None] * u
                gradient += 2 * self.effects.pairs * on_u
            return gradient

        return PriorValues(np.full(m, self.mean), variance, cross, pullback)

    def jacobian(self, X: FloatArray, anchors: FloatArray) -> FloatArray:
        """∂κ(xᵢ, zⱼ)/∂xᵢ, as m × columns × n."""
        offsets, squares = self._offsets(X, anchors)
        jacobian = offsets * (self.variance * _profile(self.kind, squares, 1))[:, None, :]
        if self.effects is not None:
            loadings = anchors[:, X.shape[1] :].reshape(len(anchors), X.shape[1], -1)
            jacobian += np.einsum("mdf,ndf->mdn", Basis(X).slopes(), loadings)
            centred = self._centred(anchors)
            jacobian += 2 * self.effects.pairs * ((X - 0.5) @ centred.T)[:, None] * centred.T
        return jacobian

    def hessians(self, X: FloatArray, anchors: FloatArray, weights: FloatArray) -> FloatArray:
        """Σⱼ weightsᵢⱼ ∂²κ(xᵢ, zⱼ)/∂xᵢ², as m × columns × columns."""
        m, d = X.shape
        offsets, squares = self._offsets(X, anchors)
        bends = self.variance * weights * _profile(self.kind, squares, 2)
        hessians = (offsets * bends[:, None, :]) @ offsets.transpose(0, 2, 1)
        slopes = self.variance * (weights * _profile(self.kind, squares, 1)).sum(axis=1)
        diagonal = slopes[:, None] / self.lengthscales**2
        if self.effects is not None:
            on_features = (weights @ anchors[:, d:]).reshape(m, d, -1)
            diagonal = diagonal + (on_features * Basis(X).bends()).sum(axis=2)
            centred = self._centred(anchors)
            hessians += 2 * self.effects.pairs * (weights[:, None] * centred.T) @ centred
        hessians[:, range(d), range(d)] += diagonal
        return hessians

    def mixed_hessians(self, X: FloatArray) -> FloatArray:
        """∂²κ(xᵢ, xⱼ)/∂xᵢ∂xⱼ, as m × columns × m × columns."""
        d = X.shape[1]
        offsets, squares = self._offsets(X, X / self.lengthscales)
        bends = -self.variance * _profile(self.kind, squares, 2)
        mixed = np.einsum("iaj,ibj->iajb", offsets * bends[:, None, :], offsets)
        slopes = -self.variance * _profile(self.kind, squares, 1)
        diagonal = slopes / np.broadcast_to(self.lengthscales**2, d)[:, None, None]
        if self.effects is not None:
            first = Basis(X).slopes()
            diagonal += np.einsum("iaf,jaf->aij", first * self.effects.variances, first)
            mixed += self.effects.bowl * np.multiply.outer(first[..., 1], first[..., 1])
            if (shared := self.effects.shared) is not None:
                mixed += self.effects.variances[0] * (shared.T @ shared)[:, None]
            u = X - 0.5
            diagonal += 2 * self.effects.pairs * (u @ u.T)
            mixed += 2 * self.effects.pairs * np.einsum("ja,ib->iajb", u, u)
        mixed[:, range(d), :, range(d)] += diagonal
        return mixed

    def _centred(self, anchors: FloatArray) -> FloatArray:
        return anchors[:, : len(self.lengthscales)] * self.lengthscales - 0.5

    def _offsets(self, X: FloatArray, anchors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradients of r²/2 in x, as m × columns × n, and r²."""
        differences = (X / self.lengthscales)[:, :, None] - anchors[:, : X.shape[1]].T
        return differences / self.lengthscales[:, None], (differences**2).sum(axis=1)
