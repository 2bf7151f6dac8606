"""What an optimiser has been told: as records for the user, and as arrays for the models."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_opt import BoolArray, FloatArray, InputError, IntArray
from dask_opt.bayes._goal import VALUE, Goal, Metrics
from dask_opt.bayes._pareto import pareto_rows
from dask_opt.bayes._space import Params, Space


@dataclass(frozen=True)
class Observation:
    """A point and what it gave.

    Attributes
    ----------
    params : dict
    value : float
        The (first) objective, or NaN for a failure.
    std, noisy
        If `noisy`, the value is the model's estimate, with this standard deviation.
    metrics : dict
        All the named numbers that were told. A bare number is named after the objective.
    feasible : bool
        Whether it succeeded and meets all constraints.
    """

    params: Params
    value: float
    std: float = 0.0
    noisy: bool = False
    metrics: Metrics = field(default_factory=dict, kw_only=True, compare=False)
    feasible: bool = field(default=True, kw_only=True, compare=False)


@dataclass(frozen=True)
class Estimate:
    """Told for a trial that was stopped early: a guess at its objective, and no other metric."""

    value: float
    #: The guess's standard deviation, which the model takes as noise of this point alone.
    std: float = 0.0


@dataclass(frozen=True)
class TrainingData:
    """The points that succeeded, a row each in the order told, and apart those that failed."""

    X: FloatArray
    #: A column for each objective, where less is better.
    losses: FloatArray
    #: A column for each constraint on a metric. It holds up to 0, and NaN is unknown.
    excesses: FloatArray
    feasible: BoolArray
    failed: FloatArray
    #: The standard deviation of each value that is an `Estimate`, and 0 for the others.
    deviations: FloatArray

    @property
    def varies(self) -> bool:
        """Whether a model has anything to learn."""
        columns = (c[~np.isnan(c)] for c in np.hstack((self.losses, self.excesses)).T)
        return any(len(column) and column.min() < column.max() for column in columns)

    def subset(self, rows: IntArray, X: FloatArray, failed: FloatArray) -> TrainingData:
        """These rows, with other coordinates."""
        losses, excesses, feasible = self.losses[rows], self.excesses[rows], self.feasible[rows]
        return TrainingData(X, losses, excesses, feasible, failed, self.deviations[rows])

    def front(self) -> IntArray:
        """The feasible rows that no other dominates. Estimates count only if there is no other."""
        rows = np.flatnonzero(self.feasible & (self.deviations == 0))
        rows = rows if len(rows) else np.flatnonzero(self.feasible)
        return rows[pareto_rows(self.losses[rows])]


class History:
    def __init__(self, space: Space, goal: Goal) -> None:
        self._space, self._goal = space, goal
        self._told: list[Observation] = []
        #: The places in `_told` of the points that have only an `Estimate`.
        self._estimated: dict[Hashable, int] = {}
        #: A row for each observation up to the last `data`: its point, and then its numbers.
        numbers = 3 + len(goal.objectives) + len(goal.metric_constraints)
        self._table = np.empty((0, space.width + numbers))

    def observe(self, params: Params, result: Any) -> Observation:
        """The record of a checked point and what the user gave for it, or an `InputError`."""
        goal = self._goal
        if isinstance(result, Estimate):
            metrics = goal.rename_bare_value({VALUE: result.value})
            failed = not math.isfinite(result.value)
        else:
            metrics = goal.rename_bare_value(_read_metrics(result))
            bare_failure = not isinstance(result, Mapping) and not math.isfinite(_number(result))
            if not bare_failure and (missing := goal.explain_missing(metrics)):
                raise InputError(missing)
            metrics = {} if bare_failure else metrics
            failed = goal.explain_failure(metrics) is not None
        value = math.nan if failed else goal.value(metrics)
        feasible = not failed and not goal.broken(params, metrics)
        std, noisy = (result.std, True) if isinstance(result, Estimate) else (0.0, False)
        return Observation(params, value, std, noisy, metrics=metrics, feasible=feasible)

    def add(self, told: Observation) -> None:
        """Whatever is told of a point takes the place of an earlier estimate for it."""
        key = self._space.key(told.params) if told.noisy or self._estimated else None
        at = self._estimated.pop(key, len(self._told))
        self._told[at : at + 1] = [told]
        if at < len(self._table):
            self._table[at, self._space.width :] = self._numbers(told)
        if told.noisy:
            self._estimated[key] = at

    def all(self) -> list[Observation]:
        return [_copy(told) for told in self._told]

    def successes(self, rows: Any) -> list[Observation]:
        """The observations in these rows of `data`."""
        successes = [told for told in self._told if not math.isnan(told.value)]
        return [_copy(successes[row]) for row in rows]

    def data(self) -> TrainingData:
        if new := self._told[len(self._table) :]:
            X = self._space.encode([told.params for told in new])
            self._table = np.vstack((self._table, np.hstack((X, [*map(self._numbers, new)]))))
        width, m = self._space.width, len(self._goal.objectives)
        good = ~np.isnan(self._table[:, -1])
        X, numbers = self._table[good, :width], self._table[good, width:]
        return TrainingData(
            X,
            losses=numbers[:, :m],
            excesses=numbers[:, m:-3],
            feasible=numbers[:, -3] > 0,
            failed=self._table[~good, :width],
            deviations=numbers[:, -2],
        )

    def _numbers(self, told: Observation) -> list[float]:
        excesses = self._goal.excesses(told.params, told.metrics)
        return [*self._goal.losses(told.metrics), *excesses, told.feasible, told.std, told.value]


def _copy(told: Observation) -> Observation:
    return replace(told, params=dict(told.params), metrics=dict(told.metrics))


def _read_metrics(result: Any) -> Metrics:
    if not isinstance(result, Mapping):
        return {VALUE: _number(result)}
    for name in result:
        if not isinstance(name, str):
            raise InputError(f"a metric's name must be a string, not {name!r}")
    return {name: _number(value, f"the metric {name!r}") for name, value in result.items()}


def _number(value: Any, what: str = "a value") -> float:
    if value is None or np.ma.is_masked(value):
        return math.nan
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {value!r:.60}") from None
