"""A model of one valley: the values rise with the distance ‖(x − centre) A‖ from its bottom.

It knows that a valley has a bottom and curves upwards in every direction, which a GP has to learn.
So it needs far fewer trials to find a narrow valley that runs at an angle.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import lsq_linear, minimize

from dask_opt import FloatArray

#: The prior on A is −log det(I + 4 RᵀR) times this for each column, where R = A − I. Once a
#: direction is steep, more steepness costs little, so a few steep directions are preferred.
_SHAPE_COST = 0.35
#: The prior's precision for the centre, in units of the better trials' spread.
_CENTRE_PRECISION = 4.0
#: Normal priors on the logarithms of the bottom's flatness, and of its depth below the best value.
_MEANS, _DEVIATIONS = np.array([-3.0, -2.0]), np.array([2.0, 1.0])
#: No fit is credited with leaving less than this share of the variance unexplained.
_LEAST_UNEXPLAINED = 3e-4
#: The evidence of a fit that explains 99% of the variance with a shape that costs nothing.
_LEAST_EVIDENCE = 2.3
#: A fit may take so many steps. It is given up after the first number if its evidence is below the
#: second, since it then hardly ever reaches the least.
_STEPS, _GIVE_UP = 200, (40, 1.6)


@dataclass(frozen=True)
class Ellipsoid:
    centre: FloatArray
    #: A, which takes an offset from the centre to one whose length is the distance.
    metric: FloatArray

    def lowest(self) -> FloatArray:
        """The point of the unit cube that is nearest to the centre, by this distance."""
        scaled = self.metric.T / abs(self.metric).max()
        bounds = -self.centre, 1 - self.centre
        step = lsq_linear(scaled, np.zeros(len(scaled)), bounds, method="bvls").x
        return np.clip(self.centre + step, 0.0, 1.0)


def fit_ellipsoid(X: FloatArray, y: FloatArray, weights: FloatArray) -> Ellipsoid | None:
    """The best fit to trials in order of rising value, or None if none explains them well."""
    n, size = X.shape
    rises = y / 2 - y[0] / 2  # Halving keeps the difference of any two floats finite.
    origin = X[: max(n // 10, 1)].mean(axis=0)
    spreads = ((X[: n // 2] - origin) ** 2).mean(axis=0)
    if rises[n // 2] <= 1e-100 * rises[-1] or not spreads.any():
        return None
    # Few trials say little about each column's scale, so it is drawn towards their mean.
    scales = (spreads + 0.02 * spreads.mean()) ** 0.25 * spreads.mean() ** 0.25
    loss = EllipsoidLoss((X - origin) / scales, rises / rises[n // 2], weights / weights.mean())
    start = np.concatenate((np.eye(size).ravel(), np.zeros(size), _MEANS))
    steps = itertools.count(1)

    def give_up(point: FloatArray) -> None:
        if next(steps) == _GIVE_UP[0] and loss.evidence(point) < _GIVE_UP[1]:
            raise StopIteration

    options = {"maxfun": _STEPS}
    with np.errstate(all="ignore"):  # A line search may overflow on its way, and then turns back.
        fit = minimize(loss, start, jac=True, method="L-BFGS-B", callback=give_up, options=options)
        if not loss.evidence(fit.x) > _LEAST_EVIDENCE:
            return None
    metric, centre, _ = loss.split(fit.x)
    return Ellipsoid(origin + scales * centre, metric / scales[:, None])


class EllipsoidLoss:
    """−log posterior of  log(rise + depth) = power × log(distance² + flatness) + constant + error.

    The power, the constant and the error's variance have closed forms, and are no parameters.
    """

    def __init__(self, Z: FloatArray, rises: FloatArray, weights: FloatArray) -> None:
        self._Z, self._rises, self._weights = Z, rises, weights
        self._identity = np.eye(Z.shape[1])

    def split(self, point: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A, the centre, and the logarithms of the flatness and the depth."""
        size = len(self._identity)
        return point[: size**2].reshape(size, size), point[size**2 : -2], point[-2:]

    def __call__(self, point: FloatArray) -> tuple[float, FloatArray]:
        (n, size), weights = self._Z.shape, self._weights
        metric, centre, logs = self.split(point)
        flatness, depth = np.exp(logs) * (size, 1)
        offsets, heights = self._Z - centre, self._rises + depth
        images = offsets @ metric
        squares = np.einsum("ij,ij->i", images, images) + flatness
        x, t = self._centred_log(squares), self._centred_log(heights)
        power = np.maximum((weights * x) @ t / (weights @ x**2), 0.0)  # Below 0 it is a hill.
        errors = t - power * x
        unexplained = weights @ (errors**2 + _LEAST_UNEXPLAINED * t**2)
        value = n / 2 * np.log(unexplained) + weights @ np.log(heights)
        on_squares = -n * power * weights * errors / (unexplained * squares)
        on_heights = weights * (n * (errors + _LEAST_UNEXPLAINED * t) / unexplained + 1) / heights
        on_images = 2 * images * on_squares[:, None]
        gradient = np.concatenate(
            (
                (offsets.T @ on_images).ravel(),
                -metric @ on_images.sum(axis=0),
                (flatness * on_squares.sum(), depth * on_heights.sum()),
            )
        )
        cost, pull = self._prior_cost(metric, centre, logs)
        return value + cost, gradient + pull

    def evidence(self, point: FloatArray) -> float:
        """The log likelihood gained over a constant, less the prior's cost, for each trial."""
        heights, n = self._rises + np.exp(point[-1]), len(self._rises)
        spread = self._weights @ self._centred_log(heights) ** 2
        constant = n / 2 * np.log(spread) + self._weights @ np.log(heights)
        return float(constant - self(point)[0]) / n

    def _centred_log(self, values: FloatArray) -> FloatArray:
        logs = np.log(values)
        return logs - self._weights @ logs / len(logs)

    def _prior_cost(
        self, metric: FloatArray, centre: FloatArray, logs: FloatArray
    ) -> tuple[float, FloatArray]:
        change, weight = metric - self._identity, _SHAPE_COST * len(centre)
        stretch, z = self._identity + 4 * change.T @ change, (logs - _MEANS) / _DEVIATIONS
        factor, _, solved, _ = lapack.dgesv(stretch, change.T)
        cost = weight * np.log(abs(factor.diagonal())).sum()
        cost += (_CENTRE_PRECISION * centre @ centre + z @ z) / 2
        pulls = 8 * weight * solved.T.ravel(), _CENTRE_PRECISION * centre, z / _DEVIATIONS
        return float(cost), np.concatenate(pulls)
