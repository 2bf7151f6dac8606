"""Ask/tell batch Bayesian optimisation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import qmc
from threadpoolctl import ThreadpoolController

from dask_opt import FloatArray, InputError, Map
from dask_opt.bayes._context import CandidateFilter, SpaceExhausted, StrategyContext
from dask_opt.bayes._oei import METHODS
from dask_opt.bayes._space import Parameter, Params, Space, is_number
from dask_opt.bayes._strategies import MODEL_STRATEGIES, STRATEGIES
from dask_opt.bayes._surrogate import FittedModel, Hyperparameters, Surrogate

MAX_ASK = 10_000
#: The model accounts for this many pending points, the newest.
_MODELLED_PENDING = 2000
#: Learned noise counts once it is this fraction of the variance of the values.
_NOTICEABLE_NOISE = 1e-3

Points = Mapping[str, Any] | Iterable[Mapping[str, Any]]


@dataclass(frozen=True)
class Observation:
    """A point and its value, which is NaN for a failure.

    If `noisy`, the value is the model's estimate, with the standard deviation `std`.
    """

    params: Params
    value: float
    std: float = 0.0
    noisy: bool = False


class Optimizer:
    """Proposes batches of points to try, and learns from their values.

    Parameters
    ----------
    space : dict of name to Real, Integer or Categorical
    seed : int, optional
        The same seed and the same calls give the same points.
    strategy : str
        One of `STRATEGIES`. ``"auto"`` mixes expected improvement with joint OEI, and ``"oei"``
        is OEI alone, as in the thesis.
    direction : {"minimize", "maximize"}
    kernel : gpflow.kernels.Kernel, optional
        Replaces the default model. It sees points in the unit cube, with one column for each
        choice of a categorical, and standardised values. A copy of it is fitted.
    mean_function : gpflow.functions.MeanFunction, optional
        The prior mean on that cube, in the objective's own units.
    noise : float, optional
        The variance of the objective's noise; 0 for none. It is learned if not given.
    initial_points : int, optional
        How many points come from a space-filling design before the model takes over. Points
        that you `tell` beforehand count towards it.
    oei_method : {"simplex", "admm"}
        How OEI is computed; see `optimistic_ei`.

    Examples
    --------
    >>> from dask_opt.bayes import Real
    >>> optimizer = Optimizer({"x": Real(-1, 1)}, seed=0)
    >>> for _ in range(3):
    ...     batch = optimizer.ask(5)
    ...     optimizer.tell(batch, [(point["x"] - 0.3) ** 2 for point in batch])
    >>> round(optimizer.best.params["x"], 1)
    0.3
    """

    def __init__(
        self,
        space: Mapping[str, Parameter] | Space,
        *,
        seed: int | None = None,
        strategy: str = "auto",
        direction: str = "minimize",
        kernel: Any = None,
        mean_function: Any = None,
        noise: float | None = None,
        initial_points: int | None = None,
        oei_method: str = "simplex",
    ) -> None:
        self._space = Space(space)
        self._strategy = _one_of("strategy", strategy, STRATEGIES)
        self._oei_method = _one_of("oei_method", oei_method, METHODS)
        minimises = _one_of("direction", direction, ("minimize", "maximize")) == "minimize"
        self._sign = 1.0 if minimises else -1.0
        if noise is not None and not (is_number(noise) and 0 <= noise < math.inf):
            raise InputError(f"noise must be a variance of 0 or more, or None, not {noise!r}")
        self._noise = noise
        if initial_points is None:
            initial_points = min(max(5, 2 * len(self._space.names)), 10)
        self._initial_points = _whole_number("initial_points", initial_points, 1)
        if seed is None:
            seed = int(np.random.default_rng().integers(2**48))
        self._seed = _whole_number("seed", seed, 0)
        self._surrogate = Surrogate(self._space.width, kernel, mean_function, noise, self._sign)
        self._history: list[Observation] = []
        self._told: set[Hashable] = set()
        self._pending: dict[Hashable, Params] = {}
        self._asked = self._designed = 0
        self._fitted = Hyperparameters()
        self._latest_fit: tuple[int, Hyperparameters] | None = None

    def ask(self, n: int = 1, *, map: Map | None = None) -> list[Params]:
        """Propose `n` new points, which count as pending until they are told.

        A discrete space that runs low gives fewer, and `SpaceExhausted` once it is used up.
        `map`, if given, runs the restarts of OEI when they are slow enough to gain by it.
        """
        if _whole_number("n", n, 0) > MAX_ASK:
            raise InputError(f"n is {n}, past the limit of {MAX_ASK} points at a time")
        known = self._told | self._pending.keys()
        if n and len(known) >= self._space.size:
            raise SpaceExhausted(f"all {len(known)} points of the space are told or pending")
        count = int(min(n, self._space.size - len(known)))
        rng = np.random.default_rng([self._seed, self._asked])
        X, y, failed = self._data()
        unseen = CandidateFilter(self._space, known, X, failed, rng)
        if self._strategy == "random" or not count:
            rows = [unseen.take_first(self._space.sample(1, rng)) for _ in range(count)]
        elif len(y) < 2 or y.min() == y.max() or len(known) < self._initial_points:
            design = self._design()
            rows = [unseen.take_first(next(design) for _ in range(20)) for _ in range(count)]
        else:
            with _blas().limit(limits=1, user_api="blas"):
                rows = self._propose(count, X, y, failed, unseen, rng, map)
        batch = [self._space.decode(row) for row in rows]
        self._asked += count
        self.add_pending(batch)
        return batch

    def _propose(
        self,
        count: int,
        X: FloatArray,
        y: FloatArray,
        failed: FloatArray,
        unseen: CandidateFilter,
        rng: np.random.Generator,
        cluster_map: Map | None,
    ) -> list[FloatArray]:
        try:
            self._fitted = self._fit(X, y)
            model = self._surrogate.model(X, y, failed, self._fitted)
            pending = self._space.encode(self.pending[-_MODELLED_PENDING:])
            context = StrategyContext(
                self._space,
                model.posterior,
                X,
                model.transform.values,
                pending,
                unseen,
                rng,
                cluster_map,
                self._oei_method,
            )
            rows = MODEL_STRATEGIES[self._strategy](context, count)
            return [unseen.take_first([row]) for row in rows]
        except np.linalg.LinAlgError as error:
            message = f"the model failed ({error}), so this batch is random"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            self._fitted, self._latest_fit = Hyperparameters(), None
            return [unseen.take_first([]) for _ in range(count)]

    def _design(self) -> Iterator[FloatArray]:
        """The run's scrambled Sobol sequence, from where it was left."""
        sobol = qmc.Sobol(len(self._space.names), rng=np.random.default_rng(self._seed))
        if self._designed:
            sobol.fast_forward(self._designed)
        while True:
            self._designed += 1
            yield self._space.from_unit(sobol.random(1))[0]

    def tell(self, points: Points, values: float | Iterable[float | None] | None) -> None:
        """Record the values of points, proposed or not. NaN, infinity or None marks a failure.

        Takes two lists, or one point and one value. If any is invalid, none is recorded.
        """
        checked = self._checked(points)
        if isinstance(points, Mapping):
            numbers = [_value(values)]
        elif isinstance(values, Iterable):
            numbers = [_value(value) for value in values]
        else:
            raise InputError(f"a list of points needs a list of values, not {values!r}")
        if len(numbers) != len(checked):
            raise InputError(f"got {len(checked)} points but {len(numbers)} values")
        for params, value in zip(checked, numbers, strict=True):
            key = self._space.key(params)
            self._pending.pop(key, None)
            self._told.add(key)
            self._history.append(Observation(params, value))

    def add_pending(self, points: Points) -> None:
        """Count points that are being evaluated elsewhere as pending."""
        self._pending.update((self._space.key(params), params) for params in self._checked(points))

    def forget(self, points: Points) -> None:
        """Drop pending points that will never be told."""
        for params in self._checked(points):
            self._pending.pop(self._space.key(params), None)

    def _checked(self, points: Points) -> list[Params]:
        if isinstance(points, Mapping) or not isinstance(points, Iterable):
            return [self._space.check(points)]
        return [self._space.check(point) for point in points]

    @property
    def pending(self) -> list[Params]:
        """The points asked for and not yet told."""
        return [dict(params) for params in self._pending.values()]

    @property
    def history(self) -> list[Observation]:
        """All that was told, in order, failures included."""
        return [Observation(dict(told.params), told.value) for told in self._history]

    @property
    def best(self) -> Observation:
        """The best value observed. With noise that is the luckiest trial: see `recommend`."""
        best = min(self._successes(required=True), key=lambda told: self._sign * told.value)
        return Observation(dict(best.params), best.value)

    def recommend(self) -> Observation:
        """The point to use: if values are noisy, the tried point of best posterior mean."""
        best, (X, y, _) = self.best, self._data()
        if self._noise == 0 or len(y) < 3 or y.min() == y.max():
            return best
        model = self._model()
        if self._noise is None and model.noise < _NOTICEABLE_NOISE:
            return best
        mean, std = model.predict(X)
        index = int(mean.argmin())
        params = dict(self._successes()[index].params)
        return Observation(params, self._sign * float(mean[index]), float(std[index]), noisy=True)

    def predict(self, points: Points) -> tuple[FloatArray, FloatArray]:
        """The model's estimate of the noise-free objective at points, and its deviation."""
        self._successes(required=True)
        mean, std = self._model().predict(self._space.encode(self._checked(points)))
        return self._sign * mean, std

    def prepare(self) -> None:
        """Load GPflow ahead of the first fit. Safe in a thread, while the first trials run."""
        if self._strategy != "random":
            self._surrogate.prepare()

    @property
    def state(self) -> dict[str, Any]:
        """The seed, counters and hyperparameters, as plain JSON data for `restore`."""
        fitted = asdict(self._fitted) | {"theta": list(self._fitted.theta)}
        return {"seed": self._seed, "asked": self._asked, "designed": self._designed} | fitted

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from another optimiser's `state`. Tell this one the same trials too."""
        try:
            seed, asked, designed = (
                _whole_number(k, state[k], 0) for k in ("seed", "asked", "designed")
            )
            fitted = Hyperparameters.from_state(state)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"this is not an optimiser's state: {error!r}") from None
        self._seed, self._asked, self._designed = seed, asked, designed
        self._fitted, self._latest_fit = fitted, None

    def _successes(self, *, required: bool = False) -> list[Observation]:
        successes = [told for told in self._history if not math.isnan(told.value)]
        if required and not successes:
            raise InputError("no trial has succeeded yet: tell the optimiser a value first")
        return successes

    def _data(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The rows that succeeded, their losses, and the rows that failed."""
        X = self._space.encode([told.params for told in self._history])
        y = self._sign * np.array([told.value for told in self._history])
        failed = np.isnan(y)
        return X[~failed], y[~failed], X[failed]

    def _fit(self, X: FloatArray, y: FloatArray) -> Hyperparameters:
        """Only `ask` keeps its fit as the warm start, so `predict` never changes a run."""
        if self._latest_fit is None or self._latest_fit[0] != len(y):
            self._latest_fit = len(y), self._surrogate.fit(X, y, self._fitted)
        return self._latest_fit[1]

    def _model(self) -> FittedModel:
        X, y, _ = self._data()
        with _blas().limit(limits=1, user_api="blas"):
            return self._surrogate.model(X, y, X[:0], self._fit(X, y))


@cache
def _blas() -> ThreadpoolController:
    """The matrices are small and the cores busy with trials, so more threads only cost time."""
    return ThreadpoolController()


def _one_of(name: str, value: str, allowed: tuple[str, ...]) -> str:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(allowed)}, not {value!r}")
    return value


def _whole_number(name: str, value: Any, least: int) -> int:
    if not is_number(value) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)


def _value(value: Any) -> float:
    if value is None:
        return math.nan
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"a value must be a number, not {value!r}") from None
    return number if math.isfinite(number) else math.nan
