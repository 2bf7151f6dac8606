"""The sampler: Optuna's side of the bridge, and what it does with what cannot be modelled."""

import math
import secrets
import threading
import warnings
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import optuna
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from dask_opt import InputError
from dask_opt.bayes import MAX_COLUMNS, MAX_OBJECTIVES, Optimizer, Params, Real
from dask_opt.workflows.optuna._distributions import Axis, read_axes
from dask_opt.workflows.optuna._problem import CONSTRAINTS_KEY, PLAN_KEY, Problem
from dask_opt.workflows.optuna._search import StudySearch

_Distributions = dict[str, BaseDistribution]


class DaskOptSampler(optuna.samplers.BaseSampler):
    """Batch Bayesian optimisation for an Optuna study.

    It models up to four objectives, constraints, and parameters that only some trials ask for.
    A parameter is drawn at random the first time that it is asked for. Running trials count as
    pending, and the search steers away from failed and pruned ones.

    Parameters
    ----------
    batch_size : int
        How many points are proposed together and then handed out. Set it to the number of
        trials that you start at once.
    seed, strategy, noise, initial_points
        As for `dask_opt.bayes.Optimizer`.
    constraints_func : callable, optional
        Takes a finished trial and returns numbers, which are all 0 or less if it is feasible.
        It is for an Optuna without ``trial.set_constraint``, which needs no option here.

    Examples
    --------
    >>> optuna.logging.set_verbosity(optuna.logging.WARNING)
    >>> study = optuna.create_study(sampler=DaskOptSampler(seed=0))
    >>> study.optimize(lambda trial: (trial.suggest_float("x", -1, 1) - 0.3) ** 2, n_trials=15)
    >>> round(study.best_params["x"], 1)
    0.3
    """

    _constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None

    def __init__(
        self,
        *,
        batch_size: int = 1,
        seed: int | None = None,
        strategy: str = "auto",
        noise: float | None = None,
        initial_points: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        if not isinstance(batch_size, int) or batch_size < 1:
            raise InputError(f"batch_size must be a whole number of 1 or more, not {batch_size!r}")
        if constraints_func is not None and not callable(constraints_func):
            raise InputError(f"constraints_func must be a function, not {constraints_func!r:.60}")
        self._batch_size, self._constraints_func = batch_size, constraints_func
        self._options: dict[str, Any] = {
            "seed": seed,
            "strategy": strategy,
            "noise": noise,
            "initial_points": initial_points,
        }
        Optimizer({"x": Real(0, 1)}, **self._options)  # Refuse bad options now, not in a trial.
        self._start()

    def _start(self) -> None:
        seed = self._options["seed"]
        self._seed = secrets.randbits(32) if seed is None else int(seed)
        self._lock = threading.Lock()
        self._study: optuna.Study | None = None
        self._search: StudySearch | None = None
        self._tpe: optuna.samplers.BaseSampler | None = None
        #: By the number of a running trial, where in their ranges the varying parameters are to be.
        self._fractions: dict[int, Params] = {}
        self._warned: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        # The study holds all that a search is rebuilt from.
        return {
            name: getattr(self, name) for name in ("_batch_size", "_options", "_constraints_func")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def reseed_rng(self) -> None:
        self._seed = secrets.randbits(32)

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> _Distributions:
        if len(study.directions) > MAX_OBJECTIVES:
            return {}
        axes = self._within_limits(read_axes(_whole(study).get_trials(deepcopy=False)))
        return {name: axis.distribution for name, axis in axes.items()}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: _Distributions
    ) -> dict[str, Any]:
        if not search_space:
            return {}
        study = _whole(study)
        with self._lock:
            trials = [t for t in study.get_trials(deepcopy=False) if t.number != trial.number]
            varying = {name for name, axis in read_axes(trials).items() if axis.varies}
            axes = {name: Axis(each, name in varying) for name, each in search_space.items()}
            search = self._search_for(study, axes, trials, trial.number)
            point = search.next_point(trials, self._batch_size)
            values = {name: axes[name].decode(ours) for name, ours in point.items()}
            # In the storage, so that the samplers of other processes see all of the point too.
            plan = {name: search_space[name].to_internal_repr(v) for name, v in values.items()}
            study._storage.set_trial_system_attr(trial._trial_id, PLAN_KEY, plan)
            self._fractions[trial.number] = {name: point[name] for name in varying & point.keys()}
        return {name: value for name, value in values.items() if name not in varying}

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        fractions = self._fractions.get(trial.number, {}) if _whole(study) is self._study else {}
        if param_name in fractions:
            return Axis(param_distribution, varies=True).decode(fractions[param_name])
        # By the trial's number, so that a study that is resumed with its seed gets new values.
        seed = zlib.crc32(ascii((self._seed, trial.number, param_name)).encode())
        sampler: optuna.samplers.BaseSampler = optuna.samplers.RandomSampler(seed)
        if len(study.directions) > MAX_OBJECTIVES:
            self._warn(f"models at most {MAX_OBJECTIVES} objectives, so TPE samples this study")
            sampler = self._tpe = self._tpe or self._new_tpe(seed)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        state: TrialState,
        values: Sequence[float] | None,
    ) -> None:
        self._fractions.pop(trial.number, None)
        if not self._constraints_func or state not in (TrialState.COMPLETE, TrialState.PRUNED):
            return
        excesses = None
        try:
            found = [float(value) for value in self._constraints_func(trial)]
            if any(map(math.isnan, found)):
                raise InputError(f"constraints_func returned NaN for trial {trial.number}")
            excesses = found
        finally:  # Optuna's own samplers leave None for a trial that could not be judged.
            study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS_KEY, excesses)

    def _search_for(
        self, study: optuna.Study, axes: dict[str, Axis], trials: list[FrozenTrial], number: int
    ) -> StudySearch:
        directions = [direction.name.lower() for direction in study.directions]
        problem = Problem.read(axes, directions, trials)
        if self._search is None or study is not self._study or problem != self._search.problem:
            try:
                self._search = StudySearch(problem, self._options, number)
            except InputError:
                self._search = StudySearch(problem, self._options | {"strategy": "auto"}, number)
                self._warn(
                    f"uses the strategy 'auto', since {self._options['strategy']!r} takes "
                    "neither constraints nor several objectives"
                )
            self._study = study
        return self._search

    def _within_limits(self, axes: dict[str, Axis]) -> dict[str, Axis]:
        """The parameters that a model can take. If there are too many columns, the narrowest."""
        kept, columns = set(), 0
        for name, axis in sorted(axes.items(), key=lambda item: item[1].width):
            try:
                axis.parameter()
                if columns + axis.width > MAX_COLUMNS:
                    raise InputError(f"the space has over {MAX_COLUMNS} numbers and choices")
            except (InputError, OverflowError) as error:
                self._warn(f"draws {name!r} at random, since it cannot model it: {error}")
            else:
                kept.add(name)
                columns += axis.width
        return {name: axis for name, axis in axes.items() if name in kept}

    def _new_tpe(self, seed: int) -> optuna.samplers.BaseSampler:
        if hasattr(optuna.Trial, "set_constraint"):  # Its TPE finds constraints by itself.
            return optuna.samplers.TPESampler(seed=seed)
        return optuna.samplers.TPESampler(seed=seed, constraints_func=self._constraints_func)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(f"DaskOptSampler {message}", RuntimeWarning, stacklevel=2)


def _whole(study: optuna.Study) -> optuna.Study:
    """HyperbandPruner hands a sampler a new view on each call, with the trials of one bracket."""
    return getattr(study, "_study", study)
