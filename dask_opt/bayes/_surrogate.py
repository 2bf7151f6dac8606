"""From observations to a posterior, by fitting the hyperparameters."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.optimize import minimize

from dask_opt import FloatArray
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._columns import Columns
from dask_opt.bayes._likelihood import Likelihood
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import Prior
from dask_opt.bayes._subsets import select_subset
from dask_opt.bayes._value_transform import ValueTransform
from dask_opt.bayes._warps import WarpedPrior

if TYPE_CHECKING:
    from dask_opt.bayes._gpflow import CustomModel

#: The hyperparameters are fitted on this many points, and the model knows of so many failures.
FIT_POINTS, FAILED_POINTS = 200, 200
#: Past the first number of points, all act on the posterior through the second number of them.
EXACT_POINTS, SUMMARY_POINTS = 400, 250
#: A failure counts as a poor value with this noise variance: enough to steer a search away,
#: too little to overrule successes beside it when failures strike at random.
_FAILURE_NOISE = 0.05
#: The log prior falls by this much for each unit of noise variance. Mistaking a rugged function
#: for a noisy one hides its narrow minima, which costs more than the opposite mistake.
_NOISE_COST = 15.0
#: Warped inputs always fit a little better by chance, and then predict worse. So they must raise
#: the log posterior by this much for each column. They are tried on at most so many columns.
_WARP_EVIDENCE, _MOST_WARPED = 0.8, 30

#: Hyperparameters to a value that is to be least, and its gradient.
_Loss = Callable[[FloatArray], Sequence[Any]]


@dataclass(frozen=True)
class Hyperparameters:
    """θ, and the number of observations at its last fit and at its last fit from scratch."""

    theta: tuple[float, ...] = ()
    fitted_at: int = 0
    restarted_at: int = 0
    #: Of each column's warp. Empty if the inputs are not warped.
    strengths: tuple[float, ...] = ()

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Hyperparameters:
        theta = tuple(map(float, state["theta"]))
        strengths = tuple(map(float, state.get("strengths", ())))
        return cls(theta, int(state["fitted_at"]), int(state["restarted_at"]), strengths)

    def to_state(self) -> dict[str, Any]:
        return asdict(self) | {"theta": list(self.theta), "strengths": list(self.strengths)}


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
        values = means.T + np.outer(deviations, np.sqrt(variances))
        return self.transform.to_losses(values, np.sign(deviations)[:, None])


class Surrogate:
    """Fits a GP to losses. `sign` turns the user's values into losses.

    Only the default model uses `columns`. A `local` model is that of a trust region.
    """

    def __init__(
        self,
        width: int,
        kernel: Any,
        mean_function: Any,
        noise: float | None,
        sign: float,
        columns: Columns | None = None,
        local: bool = False,
    ) -> None:
        self._width, self._noise, self._sign, self._local = width, noise, sign, local
        self._columns = columns or Columns()
        self._custom: CustomModel | None = None
        if kernel is not None or mean_function is not None:
            from dask_opt.bayes._gpflow import CustomModel

            self._custom, self._columns = CustomModel(kernel, mean_function, width), Columns()

    def restore(self, state: Mapping[str, Any]) -> Hyperparameters:
        """Saved hyperparameters, which may be those of an earlier default model."""
        saved = Hyperparameters.from_state(state)
        if self._custom is not None:
            return saved
        return replace(saved, theta=default.upgrade(saved.theta, self._width))

    def fit(
        self,
        X: FloatArray,
        y: FloatArray,
        last: Hyperparameters,
        deviations: FloatArray | None = None,
    ) -> Hyperparameters:
        """Maximise the marginal likelihood times the hyperprior, starting from the last fit."""
        count = len(y)
        table = self._hyperprior(y)
        warm = len(last.theta) == len(table[0])
        # A little more data moves the hyperparameters too little to be worth a fit.
        growth = 1.02 if count < FIT_POINTS else 1.15
        if y.min() == y.max() or (warm and last.fitted_at <= count < growth * last.fitted_at):
            return last
        restart = not warm or count >= 1.3 * last.restarted_at
        likelihood = self._likelihood(X, y, deviations)
        # A search with estimates from stopped trials does better with lengthscales left apart.
        alike = deviations is None or bool(deviations.min() == deviations.max())
        loss = partial(self._cost, likelihood, table, alike)
        start = np.array(last.theta) if warm else table[0]
        other = np.clip(self._restart_point(start, table[0]), *table[2:])
        # A first fit needs the noisy start too, but only where the values look scattered.
        both = restart if warm else _value(loss, other) < _value(loss, np.clip(start, *table[2:]))
        cost, theta = _lowest(loss, [start, other] if both else [start], table)
        fitted = Hyperparameters(
            tuple(theta.tolist()), count, count if restart else last.restarted_at
        )
        numbers = len(self._columns.warpable)
        if isinstance(likelihood, Likelihood) and 0 < numbers <= min(count / 2, _MOST_WARPED):
            return self._with_warps(likelihood, X[y.argmin()], table, alike, cost, fitted, last)
        return fitted

    def _with_warps(
        self,
        likelihood: Likelihood,
        best: FloatArray,
        table: FloatArray,
        alike: bool,
        cost: float,
        plain: Hyperparameters,
        last: Hyperparameters,
    ) -> Hyperparameters:
        """A fit with warped inputs if it is clearly better than the `plain` one, else that one."""
        columns, size = list(self._columns.warpable), len(plain.theta)
        table = np.hstack((table, default.strength_priors(best[columns])))

        def warped(point: FloatArray) -> tuple[float, FloatArray]:
            return likelihood.with_warped_inputs(columns, point[:size], point[size:])

        loss, starts = partial(self._cost, warped, table, alike), []
        if len(last.theta) == size and len(last.strengths) == self._width:
            starts.append(np.append(last.theta, np.array(last.strengths)[columns]))
        if not starts or plain.restarted_at == plain.fitted_at:
            hints = [np.append(plain.theta, row) for row in default.hinted_strengths(best[columns])]
            starts.append(np.append(plain.theta, np.zeros(len(columns))))
            starts += sorted(hints, key=partial(_value, loss))[:1]
        lower_cost, point = _lowest(loss, starts, table)
        if lower_cost >= cost - _WARP_EVIDENCE * len(columns):
            return plain
        strengths = np.zeros(self._width)
        strengths[columns] = point[size:]
        theta = tuple(point[:size].tolist())
        return replace(plain, theta=theta, strengths=tuple(strengths.tolist()))

    def _cost(
        self, likelihood: _Loss, table: FloatArray, alike: bool, point: FloatArray
    ) -> tuple[float, FloatArray]:
        """−log of the likelihood times the hyperprior, and its gradient."""
        value, gradient = likelihood(point)
        offsets = (point - table[0]) / table[1]
        size = len(point) if self._custom else default.LENGTHSCALES + self._width
        cost, pull = default.prior_cost(offsets[:size], self._columns.choices, alike=alike)
        gradient = gradient + np.append(pull, offsets[size:]) / table[1]
        noise_cost = _NOISE_COST * np.exp(point[default.NOISE]) * (self._noise is None)
        gradient[default.NOISE] += noise_cost
        return value + cost + offsets[size:] @ offsets[size:] / 2 + noise_cost, gradient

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
        if self._local:  # A power flattens the best values, which a box must tell apart to shrink.
            table[2:, default.POWER] = 0.0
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

    def _likelihood(self, X: FloatArray, y: FloatArray, deviations: FloatArray | None) -> _Loss:
        transform, rows = ValueTransform(y), select_subset(X, y, FIT_POINTS)
        X = X[rows]
        if (custom := self._custom) is not None:
            values, gain = transform.values[rows], self._sign * transform.gain
            return lambda theta: custom.loss(theta, X, values, gain, transform.shift)
        extra = np.zeros(len(y))
        if deviations is not None:  # The warp is not known yet, so its prior's centre stands in.
            usual = self._hyperprior(y)[0] if self._warps(y) else None
            extra = ValueTransform(y, usual).variances(deviations)
        unit, shared = transform.unit[rows], self._columns.shared
        return Likelihood(X, unit, transform.middle, self._warps(y), extra[rows], shared)

    def model(
        self,
        X: FloatArray,
        y: FloatArray,
        failed: FloatArray,
        fitted: Hyperparameters,
        deviations: FloatArray | None = None,
    ) -> FittedModel:
        """The posterior at these hyperparameters. `deviations` are those of estimated values."""
        centre, _, lower, upper = self._hyperprior(y)
        theta = np.clip(fitted.theta if len(fitted.theta) == len(centre) else centre, lower, upper)
        transform = ValueTransform(y, theta if self._warps(y) else None)
        prior: Prior
        if self._custom is None:
            prior = default.default_prior(theta, self._columns.shared)
            if len(fitted.strengths) == self._width:
                most = default.GREATEST_STRENGTH
                prior = WarpedPrior(prior, np.clip(fitted.strengths, -most, most))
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


def _value(function: _Loss, point: FloatArray) -> float:
    try:
        return float(function(point)[0])
    except np.linalg.LinAlgError:
        return np.inf


def _lowest(
    function: _Loss, starts: list[FloatArray], table: FloatArray
) -> tuple[float, FloatArray]:
    """The least value that L-BFGS-B meets within a hyperprior's bounds, and its point."""
    found, (lower, upper) = [(np.inf, starts[0])], table[2:]

    def guarded(point: FloatArray) -> tuple[float, FloatArray]:
        with contextlib.suppress(np.linalg.LinAlgError):
            value, gradient = function(point)
            if np.isfinite(value) and np.isfinite(gradient).all():
                found.append((value, point.copy()))
                return value, gradient
        # The factorisation failed. A high value sends the line search back.
        return (found[1][0] if len(found) > 1 else 0.0) + 1e3, np.zeros_like(point)

    options = {"maxfun": 80, "maxcor": 20, "ftol": 1e-4, "gtol": 0.1}
    for start in starts:
        start = np.clip(start, lower, upper)
        minimize(guarded, start, jac=True, method="L-BFGS-B", bounds=table[2:].T, options=options)
    return min(found, key=lambda pair: pair[0])
