"""From observations to a posterior: choosing points, scaling values, fitting hyperparameters."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import minimize

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._likelihood import Likelihood
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import Prior

if TYPE_CHECKING:
    from dask_opt.bayes._gpflow import CustomModel

#: The hyperparameters are fitted on this many points, and the model knows of so many failures.
FIT_POINTS, FAILED_POINTS = 200, 200
#: Past the first number of points, all act on the posterior through the second number of them.
EXACT_POINTS, SUMMARY_POINTS = 400, 250
#: Points in one cell of a grid this fine tell a model of the whole space no more than one does.
_CELL = 0.02
#: A failure counts as a poor value with this noise variance: enough to steer a search away,
#: too little to overrule successes beside it when failures strike at random.
_FAILURE_NOISE = 0.05
#: The log prior falls by this much for each unit of noise variance. Mistaking a rugged function
#: for a noisy one hides its narrow minima, which costs more than the opposite mistake.
_NOISE_COST = 15.0


@dataclass(frozen=True)
class Hyperparameters:
    """θ, and the number of observations at its last fit and at its last fit from scratch."""

    theta: tuple[float, ...] = ()
    fitted_at: int = 0
    restarted_at: int = 0

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Hyperparameters:
        theta = tuple(map(float, state["theta"]))
        return cls(theta, int(state["fitted_at"]), int(state["restarted_at"]))


class ValueTransform:
    """The increasing map from losses to what the GP models, with mean 0 and variance 1."""

    def __init__(self, y: FloatArray, theta: FloatArray | None = None) -> None:
        # Halving keeps the range of any two floats finite.
        self.low, self.half_range = float(y.min()), float(y.max() / 2 - y.min() / 2) or 0.5
        self.unit = (y / 2 - self.low / 2) / self.half_range
        inner = self.unit[(self.unit > 0) & (self.unit < 1)]
        self.middle = float(np.clip(np.median(inner), 1e-30, 1 - 1e-9)) if inner.size else 0.5
        self.margins = None if theta is None else default.warp_margins(theta, self.middle)
        z = self.unit if self.margins is None else default.warp(self.unit, *self.margins)[0]
        self.centre, self.deviation = float(z.mean()), float(z.std()) or 1.0
        self.values = (z - self.centre) / self.deviation

    def to_losses(self, values: FloatArray) -> FloatArray:
        z = self.centre + self.deviation * values
        u = z if self.margins is None else default.unwarp(z, *self.margins)
        return self.low + u * self.half_range + u * self.half_range

    def to_value(self, loss: float) -> float:
        """The inverse of `to_losses`. Beyond the losses seen it goes on straight, but not far."""
        u = (loss / 2 - self.low / 2) / self.half_range
        inside = min(max(u, 0.0), 1.0)
        z, slope = (inside, 1.0) if self.margins is None else default.warp(inside, *self.margins)
        return float(np.clip((z + slope * (u - inside) - self.centre) / self.deviation, -1e3, 1e3))

    def variances(self, deviations: FloatArray) -> FloatArray:
        """Those of `values`, if the losses have these standard deviations."""
        reach = np.minimum(deviations / 2, self.half_range) / self.half_range
        ends = np.clip([self.unit - reach, self.unit + reach], 0.0, 1.0)
        z = ends if self.margins is None else default.warp(ends, *self.margins)[0]
        return ((z[1] - z[0]) / np.maximum(ends[1] - ends[0], 1e-300) * reach / self.deviation) ** 2

    @property
    def gain(self) -> float:
        """Without a warp, values are gain × loss + shift."""
        return 0.5 / (self.half_range * self.deviation)

    @property
    def shift(self) -> float:
        return -self.low * self.gain - self.centre / self.deviation


@dataclass(frozen=True)
class FittedModel:
    posterior: Posterior
    transform: ValueTransform
    #: The noise variance, as a fraction of the variance of the values.
    noise: float

    def predict(self, X: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The posterior median of the loss, and half the width of its central 68%."""
        lower, middle, upper = self.quantiles(X, (-1.0, 0.0, 1.0))
        return middle, upper / 2 - lower / 2

    def quantiles(self, X: FloatArray, deviations: tuple[float, ...]) -> FloatArray:
        """Losses at these numbers of standard deviations from the GP's mean, a row for each."""
        means, variances = self.posterior.moments(X)
        return self.transform.to_losses(means.T + np.outer(deviations, np.sqrt(variances)))


class Surrogate:
    """Fits a GP to losses. `sign` turns the user's values into losses.

    `choices` has the columns of each categorical parameter.
    """

    def __init__(
        self,
        width: int,
        kernel: Any,
        mean_function: Any,
        noise: float | None,
        sign: float,
        choices: Sequence[slice] = (),
    ) -> None:
        self._width, self._noise, self._sign, self._choices = width, noise, sign, choices
        self._custom: CustomModel | None = None
        if kernel is not None or mean_function is not None:
            from dask_opt.bayes._gpflow import CustomModel

            self._custom, self._choices = CustomModel(kernel, mean_function, width), ()

    def fit(
        self,
        X: FloatArray,
        y: FloatArray,
        last: Hyperparameters,
        deviations: FloatArray | None = None,
    ) -> Hyperparameters:
        """Maximise the marginal likelihood times the hyperprior, starting from the last fit."""
        count = len(y)
        centre, deviation, lower, upper = self._hyperprior(y)
        warm = len(last.theta) == len(centre)
        # A little more data moves the hyperparameters too little to be worth a fit.
        growth = 1.02 if count < FIT_POINTS else 1.15
        if y.min() == y.max() or (warm and last.fitted_at <= count < growth * last.fitted_at):
            return last
        restart = not warm or count >= 1.3 * last.restarted_at
        starts = [np.array(last.theta) if warm else centre]
        if warm and restart:
            starts.append(self._restart_point(starts[0], centre))
        likelihood = self._likelihood(X, y, deviations)
        found = [(np.inf, starts[0])]
        # A search with estimates from stopped trials does better with lengthscales left apart.
        alike = deviations is None or bool(deviations.min() == deviations.max())

        def objective(theta: FloatArray) -> tuple[float, FloatArray]:
            with contextlib.suppress(np.linalg.LinAlgError):
                value, gradient = likelihood(theta)
                if np.isfinite(value) and np.isfinite(gradient).all():
                    offsets = (theta - centre) / deviation
                    cost, pull = default.prior_cost(offsets, self._choices, alike=alike)
                    gradient = gradient + pull / deviation
                    noise_cost = _NOISE_COST * np.exp(theta[default.NOISE]) * (self._noise is None)
                    gradient[default.NOISE] += noise_cost
                    found.append((value + cost + noise_cost, theta.copy()))
                    return found[-1][0], gradient
            # The factorisation failed. A high value sends the line search back.
            return (found[1][0] if len(found) > 1 else 0.0) + 1e3, np.zeros_like(theta)

        options = {"maxfun": 80, "maxcor": 20, "ftol": 1e-4, "gtol": 0.1}
        for start in starts:
            bounds = np.column_stack((lower, upper))
            start = np.clip(start, lower, upper)
            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        theta = min(found, key=lambda pair: pair[0])[1]
        return Hyperparameters(
            tuple(theta.tolist()), count, count if restart else last.restarted_at
        )

    def _restart_point(self, theta: FloatArray, centre: FloatArray) -> FloatArray:
        """A fresh start. Scatter is either noise or fine detail, and a fit seldom crosses over."""
        start = centre.copy()
        if theta[default.NOISE] < -5:
            start[default.NOISE] = -3.0
        elif self._custom is None:
            start[default.LENGTHSCALES :] -= 1.5
        return start

    def _hyperprior(self, y: FloatArray) -> FloatArray:
        table = default.hyperprior(self._width)
        if self._custom is not None:
            free = np.full(len(self._custom.start), np.inf)
            table = np.column_stack((table[:, 0], [self._custom.start, free, -free, free]))
        if self._noise is not None:
            table[[0, 2, 3], default.NOISE] = np.log(self._fixed_noise(y))
        return table

    def _fixed_noise(self, y: FloatArray) -> float:
        assert self._noise is not None
        deviation = min(self._noise**0.5 * ValueTransform(y).gain, 1e6)
        return max(deviation**2, default.NOISE_FLOOR)

    def _warps(self, y: FloatArray) -> bool:
        """A stated noise, kernel or mean function describes the values as they are."""
        return self._custom is None and (self._noise is None or self._fixed_noise(y) < 1e-6)

    def _likelihood(
        self, X: FloatArray, y: FloatArray, deviations: FloatArray | None
    ) -> Callable[[FloatArray], Sequence[Any]]:
        transform, rows = ValueTransform(y), select_subset(X, y, FIT_POINTS)
        X = X[rows]
        if (custom := self._custom) is not None:
            values, gain = transform.values[rows], self._sign * transform.gain
            return lambda theta: custom.loss(theta, X, values, gain, transform.shift)
        extra = np.zeros(len(y))
        if deviations is not None:  # The warp is not known yet, so its prior's centre stands in.
            usual = self._hyperprior(y)[0] if self._warps(y) else None
            extra = ValueTransform(y, usual).variances(deviations)
        return Likelihood(X, transform.unit[rows], transform.middle, self._warps(y), extra[rows])

    def model(
        self,
        X: FloatArray,
        y: FloatArray,
        failed: FloatArray,
        fitted: Hyperparameters,
        deviations: FloatArray | None = None,
    ) -> FittedModel:
        """The posterior at these hyperparameters. `deviations` are those of estimated values."""
        if self._custom is None:
            fitted = replace(fitted, theta=default.upgrade(fitted.theta, self._width))
        centre, _, lower, upper = self._hyperprior(y)
        theta = np.clip(fitted.theta if len(fitted.theta) == len(centre) else centre, lower, upper)
        transform = ValueTransform(y, theta if self._warps(y) else None)
        prior: Prior
        if self._custom is None:
            prior = default.default_prior(theta)
        else:
            prior = self._custom.prior(theta, self._sign * transform.gain, transform.shift)
        noise, values = float(np.exp(theta[default.NOISE])), transform.values
        noises = noise + (
            np.zeros(len(y)) if deviations is None else transform.variances(deviations)
        )
        if len(y) <= EXACT_POINTS:
            posterior = Posterior.given(prior, X, values, noises)
        else:
            rows = select_subset(X, y, SUMMARY_POINTS)
            posterior = Posterior.summarised(prior, X, values, noises, rows)
        if len(failed):
            failed = failed[-FAILED_POINTS:]
            poor = np.maximum(posterior.whiten(failed)[0][:, 0], np.median(values))
            posterior = posterior.observe(failed, poor, noise + _FAILURE_NOISE)
        return FittedModel(posterior, transform, noise)


def select_subset(X: FloatArray, y: FloatArray, size: int) -> IntArray:
    """At most `size` rows: half the best, half as far as can be from those already chosen.

    A best point counts only if it is not almost a copy of a better one, of which a finished valley
    has thousands.
    """
    if len(y) <= size:
        return np.arange(len(y))
    order = np.argsort(y, kind="stable")
    order = order[np.argsort(~first_in_cell(X[order], _CELL), kind="stable")]
    # Past a few thousand, an even sample of the rest spreads as well as all would.
    order = np.append(order[: size // 2], order[size // 2 :: 1 + len(y) // 3000])
    X = X[order]
    chosen, norms = [], np.einsum("ij,ij->i", X, X)
    distances = np.full(len(X), np.inf)
    for count in range(size):
        row = count if count < size // 2 else int(distances.argmax())
        np.minimum(distances, norms - 2 * (X @ X[row]) + norms[row], out=distances)
        distances[row] = -1.0
        chosen.append(row)
    return np.sort(order[chosen])


def first_in_cell(X: FloatArray, side: float) -> BoolArray:
    """Whether each row is the first in its cell of a grid."""
    labels = (np.round(X / side) * np.random.default_rng(0).random(X.shape[1])).sum(axis=1)
    first = np.zeros(len(X), dtype=bool)
    first[np.unique(labels, return_index=True)[1]] = True
    return first
