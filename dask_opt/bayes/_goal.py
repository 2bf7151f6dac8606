"""What a search is after: its objectives and its constraints, and how they judge a result."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dask_opt import InputError, check_choice
from dask_opt.bayes._constraints import Constraint, parse_constraint, value_in_constraints
from dask_opt.bayes._space import Params, Space

#: Named numbers that one trial measured.
Metrics = dict[str, float]

#: The name of a result that is a bare number, and of the objective unless others are named.
VALUE = "value"
MAX_OBJECTIVES = 4
MAX_CONSTRAINTS = 1000
#: Each has a model of its own.
MAX_METRIC_CONSTRAINTS = 20

_DIRECTIONS = ("minimize", "maximize")


class Goal:
    """The arguments are those of `Optimizer`."""

    def __init__(
        self,
        space: Space,
        objectives: Mapping[str, str] | None = None,
        constraints: Iterable[str] | str | None = None,
        direction: str = "minimize",
    ) -> None:
        self._space = space
        #: Each objective's direction, by name.
        self.objectives = _check_objectives(objectives, direction)
        #: What turns each objective into a loss.
        self.signs = [1.0 if each == "minimize" else -1.0 for each in self.objectives.values()]
        self.constraints = _check_texts(constraints)
        parsed = [c for text in self.constraints for c in parse_constraint(text, space.parameters)]
        self.parameter_constraints = [each for each in parsed if not each.metrics]
        self.metric_constraints = [each for each in parsed if each.metrics]
        if len(self.metric_constraints) > MAX_METRIC_CONSTRAINTS:
            raise InputError(f"at most {MAX_METRIC_CONSTRAINTS} constraints may name a metric")
        constrained = (name for each in self.metric_constraints for name in each.metrics)
        #: The metrics without which a trial has failed.
        self.required = list(dict.fromkeys([*self.objectives, *constrained]))

    @property
    def has_one_objective(self) -> bool:
        return len(self.objectives) == 1

    @property
    def has_one_model(self) -> bool:
        return self.has_one_objective and not self.metric_constraints

    def rename_bare_value(self, metrics: Metrics) -> Metrics:
        """A bare number is the objective, whatever that is called."""
        if self.has_one_objective and metrics.keys() == {VALUE}:
            return dict.fromkeys(self.objectives, metrics[VALUE])
        return metrics

    def explain_missing(self, metrics: Metrics) -> str | None:
        """Which required metric is absent and what to do about it, or None."""
        name = next((name for name in self.required if name not in metrics), None)
        if name is None:
            return None
        has = "a bare number" if metrics.keys() == {VALUE} else ", ".join(metrics) or "nothing"
        problem = f"the result has no metric {name!r}, only {has:.200}"
        if name == VALUE:
            example = next(iter(metrics), "loss")
            return f"{problem}. Say which to optimise, as in objectives={{{example!r}: 'minimize'}}"
        known = [*metrics, *(() if name in self.objectives else self._space.names)]
        close = difflib.get_close_matches(name, known, 1)
        return f"{problem}. Did you mean {close[0]!r}?" if close else problem

    def explain_failure(self, metrics: Metrics) -> str | None:
        """Why a trial with these metrics has failed, or None if it has not."""
        if missing := self.explain_missing(metrics):
            return missing
        for name in self.required:
            if not math.isfinite(value := metrics[name]):
                shown = "NaN" if math.isnan(value) else value
                return f"returned {shown}" + (f" for {name!r}" if name != VALUE else "")
        return None

    def value(self, metrics: Metrics) -> float:
        """The first objective."""
        return metrics.get(next(iter(self.objectives)), math.nan)

    def losses(self, metrics: Metrics) -> list[float]:
        """The objectives with signs that make less better."""
        pairs = zip(self.objectives, self.signs, strict=True)
        return [sign * metrics.get(name, math.nan) for name, sign in pairs]

    def broken(self, params: Params, metrics: Metrics | None = None) -> list[str]:
        """The constraints that do not hold. Without `metrics`, those on parameters alone."""
        constraints = self.parameter_constraints
        if metrics is not None:
            constraints = constraints + self.metric_constraints
        return broken_constraints(self._space, constraints, params, metrics)

    def excesses(self, params: Params, metrics: Metrics) -> list[float]:
        """By how much each constraint on a metric is passed. NaN if it is unknown or idle."""
        return [_evaluate(self._space, c, params, metrics)[1] for c in self.metric_constraints]


def broken_constraints(
    space: Space, constraints: Iterable[Constraint], params: Params, metrics: Metrics | None = None
) -> list[str]:
    """The texts of the constraints that a point does not meet."""
    failing = (c.text for c in constraints if not _evaluate(space, c, params, metrics or {})[0])
    return list(dict.fromkeys(failing))


def _evaluate(
    space: Space, constraint: Constraint, params: Params, metrics: Metrics
) -> tuple[bool, float]:
    if any(name not in params for name in constraint.parameters):
        return True, math.nan
    values: dict[str, Any] = {name: metrics.get(name, math.nan) for name in constraint.metrics}
    for name in constraint.parameters:
        values[name] = value_in_constraints(space.parameters[name], params[name])
    holds, excess = constraint.evaluate(values)
    return bool(holds), float(excess) if np.isfinite(excess) else math.nan


def _check_objectives(objectives: Any, direction: str) -> dict[str, str]:
    check_choice(direction, "direction", _DIRECTIONS)
    if objectives is None:
        return {VALUE: direction}
    if not isinstance(objectives, Mapping) or not all(isinstance(n, str) and n for n in objectives):
        raise InputError(f"objectives must be like {{'error': 'minimize'}}, not {objectives!r:.60}")
    if not 0 < len(objectives) <= MAX_OBJECTIVES:
        raise InputError(
            f"objectives must name 1 to {MAX_OBJECTIVES} metrics, not {len(objectives)}. "
            "Further metrics can be constraints"
        )
    for name, each in objectives.items():
        check_choice(each, f"the direction of the objective {name!r}", _DIRECTIONS)
    if direction == "maximize" and "minimize" in objectives.values():
        raise InputError("direction contradicts objectives, which has each one's. Leave it out")
    return dict(objectives)


def _check_texts(constraints: Any) -> list[str]:
    if constraints is None or isinstance(constraints, str):
        return [] if constraints is None else [constraints]
    if isinstance(constraints, Mapping) or not isinstance(constraints, Iterable):
        raise InputError(f"constraints must be a list like ['a + b <= 1'], not {constraints!r:.60}")
    texts = list(constraints)
    if len(texts) > MAX_CONSTRAINTS:
        raise InputError(f"there may be {MAX_CONSTRAINTS:,} constraints, not {len(texts):,}")
    return texts
