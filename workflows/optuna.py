"""A sampler for Optuna studies that proposes points with `dask_opt.bayes.Optimizer`."""

import math
import threading
from collections import deque
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from dask_opt import InputError, import_extra
from dask_opt.bayes import (
    Categorical,
    Integer,
    Optimizer,
    Parameter,
    Params,
    Real,
    Space,
    SpaceExhausted,
)

if TYPE_CHECKING:
    import optuna
else:
    optuna = import_extra("optuna", extra="optuna", purpose="The Optuna sampler")

__all__ = ["DaskOptSampler"]

_State = optuna.trial.TrialState
_Distributions = dict[str, optuna.distributions.BaseDistribution]


class DaskOptSampler(optuna.samplers.BaseSampler):
    """Batch Bayesian optimisation for an Optuna study with one objective.

    The model covers the parameters that all completed trials share. Others, and all of them
    until a trial has completed, are drawn at random. Running trials count as pending, and the
    search steers away from failed and pruned ones.

    Parameters
    ----------
    batch_size : int
        How many points are proposed together and then handed out. Set it to the number of
        trials that you start at once.
    seed, strategy, noise, initial_points
        As for `dask_opt.bayes.Optimizer`.

    Examples
    --------
    >>> optuna.logging.set_verbosity(optuna.logging.WARNING)
    >>> study = optuna.create_study(sampler=DaskOptSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -1, 1) - 0.3) ** 2, n_trials=15)
    >>> round(study.best_params["x"], 1)
    0.3
    """

    def __init__(
        self,
        *,
        batch_size: int = 1,
        seed: int | None = None,
        strategy: str = "auto",
        noise: float | None = None,
        initial_points: int | None = None,
    ) -> None:
        if not isinstance(batch_size, int) or batch_size < 1:
            raise InputError(f"batch_size must be a whole number of 1 or more, not {batch_size!r}")
        self._batch_size = batch_size
        self._options: dict[str, Any] = {
            "seed": seed,
            "strategy": strategy,
            "noise": noise,
            "initial_points": initial_points,
        }
        Optimizer({"x": Real(0, 1)}, **self._options)  # Refuse bad options now, not in a trial.
        self._random = optuna.samplers.RandomSampler(None if seed is None else seed % 2**32)
        self._search: _Search | None = None
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # The study holds all that a search is rebuilt from.
        return {**vars(self), "_search": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial
    ) -> _Distributions:
        if len(study.directions) > 1:
            raise InputError("DaskOptSampler takes a study with one objective")
        shared = optuna.search_space.intersection_search_space(study.get_trials(deepcopy=False))
        return {name: each for name, each in shared.items() if not each.single()}

    def sample_relative(
        self, study: optuna.Study, trial: optuna.trial.FrozenTrial, search_space: _Distributions
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        with self._lock:
            if self._search is None or not self._search.serves(study, search_space):
                self._search = _Search(study, search_space, self._options)
            try:
                return self._search.next_point(trial.number, self._batch_size)
            except SpaceExhausted:  # A study cannot be refused a point, so it gets a repeat.
                return {}

    def sample_independent(
        self,
        study: optuna.Study,
        trial: optuna.trial.FrozenTrial,
        param_name: str,
        param_distribution: optuna.distributions.BaseDistribution,
    ) -> Any:
        return self._random.sample_independent(study, trial, param_name, param_distribution)


class _Search:
    """An optimiser that follows one study over one search space."""

    def __init__(
        self, study: optuna.Study, distributions: _Distributions, options: dict[str, Any]
    ) -> None:
        self._study, self._distributions = study, distributions
        self._space = Space({name: _parameter(each) for name, each in distributions.items()})
        self._optimizer = Optimizer(self._space, direction=study.direction.name.lower(), **options)
        self._queue: deque[Params] = deque()
        #: By trial number. A running trial shows only the parameters that it has asked for so far.
        self._handed_out: dict[int, Params] = {}
        self._told: set[int] = set()

    def serves(self, study: optuna.Study, distributions: _Distributions) -> bool:
        return study is self._study and distributions == self._distributions

    def next_point(self, number: int, batch_size: int) -> dict[str, Any]:
        if not self._queue:
            self._catch_up()
            self._queue += self._optimizer.ask(batch_size)
        point = self._handed_out[number] = self._queue.popleft()
        return {name: _to_optuna(each, point[name]) for name, each in self._distributions.items()}

    def _catch_up(self) -> None:
        optimizer = self._optimizer
        optimizer.forget(optimizer.pending)
        for trial in self._study.get_trials(deepcopy=False):
            if trial.number in self._told:
                continue
            point = self._point(trial) or self._handed_out.get(trial.number)
            if trial.state.is_finished():
                self._told.add(trial.number)
                self._handed_out.pop(trial.number, None)
                if point:
                    optimizer.tell(
                        point, trial.value if trial.state == _State.COMPLETE else math.nan
                    )
            elif point:
                optimizer.add_pending(point)

    def _point(self, trial: optuna.trial.FrozenTrial) -> Params | None:
        """A trial's point, unless it lacks a parameter or was enqueued outside the space."""
        with suppress(KeyError, ValueError):
            items = self._distributions.items()
            return self._space.check({k: _from_optuna(each, trial.params[k]) for k, each in items})
        return None


def _parameter(distribution: Any) -> Parameter:
    """Choices and steps are searched by their index."""
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    if _is_stepped(distribution):
        return Integer(0, _from_optuna(distribution, distribution.high))
    kind = Real if distribution.step is None else Integer
    return kind(distribution.low, distribution.high, log=distribution.log)


def _is_stepped(distribution: Any) -> bool:
    return distribution.step is not None and not distribution.log


def _from_optuna(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        return int(distribution.to_internal_repr(value))
    if _is_stepped(distribution):
        return round((value - distribution.low) / distribution.step)
    return value


def _to_optuna(distribution: Any, value: Any) -> Any:
    if isinstance(distribution, optuna.distributions.CategoricalDistribution):
        return distribution.choices[value]
    if _is_stepped(distribution):  # Past the end by a rounding error, it would be drawn at random.
        return min(distribution.low + value * distribution.step, distribution.high)
    return value
