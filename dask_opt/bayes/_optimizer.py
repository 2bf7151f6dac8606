"""Ask/tell batch Bayesian optimisation."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import qmc
from threadpoolctl import ThreadpoolController

from dask_opt import FloatArray, InputError, Map, check_choice
from dask_opt.bayes._auto import auto, search_everywhere
from dask_opt.bayes._columns import Columns
from dask_opt.bayes._context import CandidateFilter, SearchContext, SpaceExhausted, StrategyContext
from dask_opt.bayes._goal import Goal
from dask_opt.bayes._history import History, Observation, TrainingData
from dask_opt.bayes._models import ModelSet
from dask_opt.bayes._oei import METHODS
from dask_opt.bayes._oei_batch import ASCENT_ITERATIONS
from dask_opt.bayes._parameters import Parameter, is_number
from dask_opt.bayes._region import Region
from dask_opt.bayes._space import Params, Space
from dask_opt.bayes._strategies import MODEL_STRATEGIES, STRATEGIES
from dask_opt.bayes._surrogate import FittedModel

MAX_ASK = 10_000
#: The model accounts for this many pending points, the newest.
_MODELLED_PENDING = 2000
#: Learned noise counts once it is this fraction of the variance of the values.
_NOTICEABLE_NOISE = 1e-3

Points = Mapping[str, Any] | Iterable[Mapping[str, Any]]


class Optimizer:
    """Proposes batches of points to try, and learns from their values.

    Parameters
    ----------
    space : dict of name to Real, Integer, Ordinal or Categorical
    seed : int, optional
        The same seed and the same calls give the same points.
    strategy : str
        One of `STRATEGIES`. ``"auto"`` chooses by calibrated OEI, in the whole space and in
        trust regions around the best points. ``"oei"`` is the thesis's method.
    direction : {"minimize", "maximize"}
    objectives : dict of name to "minimize" or "maximize", optional
        One to four metrics to optimise, in place of `direction`. With several, the result is
        `pareto`.
    constraints : list of str, optional
        Such as ``"depth * batch <= 512"``. No point breaks one that names parameters alone. Any
        other name is a metric, and a model learns where that constraint holds.
    kernel : gpflow.kernels.Kernel, optional
        Replaces the default model. It sees points in the unit cube, with one column for each
        choice of a categorical, and standardised values. A copy of it is fitted.
    mean_function : gpflow.functions.MeanFunction, optional
        The prior mean on that cube, in the objective's own units.
    noise : float, optional
        The variance of each objective's noise; 0 for none. It is learned if not given.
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

    With named metrics:

    >>> optimizer = Optimizer({"x": Real(0, 1)}, seed=0, objectives={"error": "minimize"},
    ...                       constraints=["cost <= 5"])
    >>> for _ in range(3):
    ...     batch = optimizer.ask(5)
    ...     optimizer.tell(batch, [{"error": 1 - p["x"], "cost": 10 * p["x"]} for p in batch])
    >>> round(optimizer.best.metrics["cost"], 1)
    5.0
    """

    def __init__(
        self,
        space: Mapping[str, Parameter] | Space,
        *,
        seed: int | None = None,
        strategy: str = "auto",
        direction: str = "minimize",
        objectives: Mapping[str, str] | None = None,
        constraints: Iterable[str] | None = None,
        kernel: Any = None,
        mean_function: Any = None,
        noise: float | None = None,
        initial_points: int | None = None,
        oei_method: str = "simplex",
    ) -> None:
        self._space = Space(space)
        self._goal = Goal(self._space, objectives, constraints, direction)
        check_choice(strategy, "strategy", STRATEGIES)
        check_choice(oei_method, "oei_method", METHODS)
        check_pairings(self._goal, strategy, oei_method, mean_function)
        self._strategy, self._oei_method = strategy, oei_method
        if noise is not None and not (is_number(noise) and 0 <= noise < math.inf):
            raise InputError(f"noise must be a variance of 0 or more, or None, not {noise!r}")
        self._noise = noise
        if initial_points is None:
            initial_points = min(max(5, 2 * len(self._space.names)), 10)
        self._initial_points = _whole_number("initial_points", initial_points, 1)
        if seed is None:
            seed = int(np.random.default_rng().integers(2**48))
        self._seed = _whole_number("seed", seed, 0)
        self._region = Region(self._space, self._goal.parameter_constraints)
        # The thesis's strategies need the Hessians of a model on the space as it is given.
        columns = Columns.of(self._space, warps=strategy == "auto")
        self._models = ModelSet(
            self._space.width, self._goal, kernel, mean_function, noise, columns
        )
        self._history = History(self._space, self._goal)
        self._told: set[Hashable] = set()
        #: Those of the told and pending points that break a constraint on parameters.
        self._outside: set[Hashable] = set()
        self._pending: dict[Hashable, Params] = {}
        self._asked = self._designed = 0

    def ask(self, n: int = 1, *, map: Map | None = None) -> list[Params]:
        """Propose `n` new points, which count as pending until they are told.

        A discrete space that runs low gives fewer, and `SpaceExhausted` once it is used up.
        `map`, if given, runs the restarts of OEI when they are slow enough to gain by it.
        """
        if _whole_number("n", n, 0) > MAX_ASK:
            raise InputError(f"n is {n}, past the limit of {MAX_ASK} points at a time")
        known = self._told | self._pending.keys()
        left = self._region.size - len(known - self._outside)
        if n and left <= 0:
            raise SpaceExhausted(f"all {self._region.size} points of the space are told or pending")
        count = int(min(n, left))
        rng, data = np.random.default_rng([self._seed, self._asked]), self._history.data()
        unseen = CandidateFilter(self._region, known, data.X, data.failed, rng)
        offers: Iterable[Iterable[FloatArray]]
        if self._strategy == "random" or not count:
            offers = self._random_offers(count, rng)
        elif not data.varies or len(known) < self._initial_points:
            offers = self._design_offers(count, rng)
        else:
            offers = self._model_offers(count, data, unseen, rng, map)
        batch: list[Params] = []
        try:
            for rows in offers:
                batch.append(self._space.decode(unseen.take_first(rows)))
        except SpaceExhausted:  # The constraints leave fewer points than could be counted.
            if not batch:
                raise
        self._asked += count
        self.add_pending(batch)
        return batch

    def _random_offers(self, count: int, rng: np.random.Generator) -> Iterable[FloatArray]:
        """For each point of a batch, rows of which the first new one is taken."""
        if self._region.constraints:
            return self._region.sample(count, rng)[:, None]
        return (self._space.sample(1, rng) for _ in range(count))

    def _design_offers(
        self, count: int, rng: np.random.Generator
    ) -> Iterable[Iterable[FloatArray]]:
        if self._region.constraints:  # Too few points of a Sobol sequence may be allowed.
            return self._random_offers(count, rng)
        design = self._design()
        return (islice(design, 20) for _ in range(count))

    def _model_offers(
        self,
        count: int,
        data: TrainingData,
        unseen: CandidateFilter,
        rng: np.random.Generator,
        cluster_map: Map | None,
    ) -> Iterable[FloatArray]:
        pending = self._space.encode(self.pending[-_MODELLED_PENDING:])
        context = SearchContext(
            region=self._region,
            X=data.X,
            y=data.losses[:, 0],
            pending=pending,
            unseen=unseen,
            rng=rng,
            map=cluster_map,
            oei_method=self._oei_method,
        )
        try:
            with _blas().limit(limits=1, user_api="blas"):
                return self._choose(context, data, count)[:, None]
        except np.linalg.LinAlgError as error:
            message = f"the model failed ({error}), so this batch is random"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            self._models.reset()
        except SpaceExhausted:  # Fewer points are left than were asked for, so any will do.
            pass
        return self._random_offers(count, rng)

    def _choose(self, context: SearchContext, data: TrainingData, count: int) -> FloatArray:
        if self._strategy == "auto":
            return auto(context, self._models, data, count)
        if not self._goal.has_one_model:
            iterations = ASCENT_ITERATIONS[self._strategy]
            return search_everywhere(context, self._models, data, count, iterations)
        model = self._models.for_search(0, data)
        known = vars(replace(context, y=model.transform.values))
        modelled = StrategyContext(**known, posterior=model.posterior)
        return MODEL_STRATEGIES[self._strategy](modelled, count)

    def _design(self) -> Iterator[FloatArray]:
        """The run's scrambled Sobol sequence, from where it was left."""
        sobol = qmc.Sobol(len(self._space.names), rng=np.random.default_rng(self._seed))
        if self._designed:
            sobol.fast_forward(self._designed)
        while True:
            self._designed += 1
            yield self._space.from_unit(sobol.random(1))[0]

    def tell(self, points: Points, values: Any) -> None:
        """Record the results of points, proposed or not: each a number, or a dict of metrics.

        Takes two lists, or one point and one result. If any is invalid, none is recorded. NaN,
        infinity or None marks a failure, as the result or as an objective or constrained metric.
        """
        checked = self._checked(points)
        if isinstance(points, Mapping):
            results = [values]
        elif isinstance(values, Iterable) and not isinstance(values, Mapping):
            results = list(values)
        else:
            raise InputError(f"a list of points needs a list of values, not {values!r:.80}")
        if len(results) != len(checked):
            raise InputError(f"got {len(checked)} points but {len(results)} values")
        for told in list(map(self._history.observe, checked, results)):
            key = self._key(told.params)
            self._pending.pop(key, None)
            self._told.add(key)
            self._history.add(told)

    def add_pending(self, points: Points) -> None:
        """Count points that are being evaluated elsewhere as pending."""
        self._pending.update((self._key(params), params) for params in self._checked(points))

    def _key(self, params: Params) -> Hashable:
        key = self._space.key(params)
        if self._goal.broken(params):
            self._outside.add(key)
        return key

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
        return self._history.all()

    @property
    def best(self) -> Observation:
        """The best feasible point. With noise that is the luckiest trial: see `recommend`."""
        if not self._goal.has_one_objective:
            raise InputError("with several objectives no one point is best: use pareto")
        self._data_with_successes()
        if not (front := self.pareto):
            raise InputError("no trial has met the constraints yet")
        return front[0]

    @property
    def pareto(self) -> list[Observation]:
        """The feasible points that no other dominates, the best by the first objective first."""
        return self._history.successes(self._history.data().front())

    def recommend(self) -> Observation:
        """The point to use: if values are noisy, the feasible one of best posterior mean."""
        best, data = self.best, self._history.data()
        y = data.losses[:, 0]
        if self._noise == 0 or len(y) < 3 or y.min() == y.max():
            return best
        model = self._model(0, data)
        if self._noise is None and model.noise < _NOTICEABLE_NOISE:
            return best
        mean, std = model.predict(data.X)
        row = int(np.where(data.feasible, mean, np.inf).argmin())
        value, told = self._goal.signs[0] * float(mean[row]), self._history.successes([row])[0]
        return replace(told, value=value, std=float(std[row]), noisy=True)

    def predict(
        self, points: Points, *, objective: str | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """The model's estimate of a noise-free objective at points, and its deviation.

        With several objectives, `objective` names the one to predict.
        """
        names = list(self._goal.objectives)
        if objective is not None or len(names) > 1:
            check_choice(objective, "objective", names)
        index = names.index(objective or names[0])
        model = self._model(index, self._data_with_successes())
        mean, std = model.predict(self._space.encode(self._checked(points)))
        return self._goal.signs[index] * mean, std

    def prepare(self) -> None:
        """Does nothing: the default model has nothing to load, and your own is loaded at once."""

    @property
    def state(self) -> dict[str, Any]:
        """The seed, counters and hyperparameters, as plain JSON data for `restore`."""
        counters = {"seed": self._seed, "asked": self._asked, "designed": self._designed}
        return counters | self._models.state

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from another optimiser's `state`. Tell this one the same trials too."""
        try:
            counters = [_whole_number(k, state[k], 0) for k in ("seed", "asked", "designed")]
            self._models.restore(state)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"this is not an optimiser's state: {error!r}") from None
        self._seed, self._asked, self._designed = counters

    def _data_with_successes(self) -> TrainingData:
        data = self._history.data()
        if not len(data.X):
            raise InputError("no trial has succeeded yet: tell the optimiser a value first")
        return data

    def _model(self, index: int, data: TrainingData) -> FittedModel:
        with _blas().limit(limits=1, user_api="blas"):
            return self._models.for_prediction(index, data)


def check_pairings(goal: Goal, strategy: str, oei_method: str, mean_function: Any) -> None:
    """Refuse the options that mean nothing with several objectives or a constraint on a metric."""
    if goal.has_one_model:
        return
    cause = "a constraint on a metric" if goal.has_one_objective else "several objectives"
    if strategy not in (*ASCENT_ITERATIONS, "random"):
        raise InputError(
            f"the strategy {strategy!r} models one number, so it cannot take {cause}. "
            "Use auto, oei or random"
        )
    if oei_method != "simplex":
        raise InputError(f"oei_method={oei_method!r} cannot take {cause}. Leave it out")
    if mean_function is not None and not goal.has_one_objective:
        raise InputError("a mean_function is in one objective's units, so it cannot serve several")


@cache
def _blas() -> ThreadpoolController:
    """The matrices are small and the cores busy with trials, so more threads only cost time."""
    return ThreadpoolController()


def _whole_number(name: str, value: Any, least: int) -> int:
    if not is_number(value) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, not {value!r}")
    return int(value)
