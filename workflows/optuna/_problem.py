"""An Optuna study in the optimiser's terms: its space and constraints, its points and results."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from optuna.trial import FrozenTrial, TrialState

from dask_opt.bayes import MAX_METRIC_CONSTRAINTS, Params, Space
from dask_opt.workflows.optuna._conditions import When, infer_conditions
from dask_opt.workflows.optuna._distributions import Axis

#: The system attribute of a trial that holds all the values chosen for it, asked for yet or not.
PLAN_KEY = "dask_opt:plan"
#: Optuna's own: the list of a ``constraints_func``, and with ``:name`` one of ``set_constraint``.
CONSTRAINTS_KEY = "constraints"


@dataclass(frozen=True)
class Margin:
    """What stands in for a constraint where it holds, but not by a known amount."""

    value: float
    #: False while the constraint has been 0 wherever it held. Told so, a model would be in doubt
    #: over all of that region.
    is_measured: bool


@dataclass(frozen=True)
class Problem:
    """A study keeps its optimiser for as long as this stays equal."""

    axes: dict[str, Axis]
    conditions: dict[str, When]
    directions: list[str]
    #: For each constraint.
    margins: dict[str, Margin]

    @classmethod
    def read(
        cls, axes: dict[str, Axis], directions: list[str], trials: Sequence[FrozenTrial]
    ) -> "Problem":
        points = [(trial, point) for trial in trials if (point := _suggested(axes, trial))]
        completed = [point for trial, point in points if trial.state == TrialState.COMPLETE]
        conditions = infer_conditions(axes, [point for _, point in points], completed)
        return cls(axes, conditions, directions, _margins(trials))

    @cached_property
    def space(self) -> Space:
        """Its names have a prefix, so that none is empty or that of a metric."""
        parameters = {}
        for name, axis in self.axes.items():
            when = {_ours(p): values for p, values in self.conditions.get(name, {}).items()}
            parameters[_ours(name)] = axis.parameter(when)
        return Space(parameters)

    @property
    def objectives(self) -> dict[str, str]:
        return {f"f{index}": direction for index, direction in enumerate(self.directions)}

    @property
    def constraints(self) -> list[str]:
        return [f"c{index} <= 0" for index in range(min(len(self.margins), MAX_METRIC_CONSTRAINTS))]

    def by_name(self, point: Params) -> Params:
        """A point of `space` under the study's own names."""
        return {name: point[_ours(name)] for name in self.axes if _ours(name) in point}

    def point(self, trial: FrozenTrial) -> Params | None:
        """A trial's point, or None if it lies outside the space or has no parameter yet.

        What the trial has not asked for is taken to be what it would get.
        """
        known = _suggested(self.axes, trial)
        if known is None:
            return None
        known = self._planned(trial) | known
        if not known:
            return None
        point: Params = {}
        values = {_ours(name): known.get(name, axis.middle) for name, axis in self.axes.items()}
        for name in self.space.parents_first:
            if self.space.is_active(name, point):
                point[name] = values[name]
        return self.space.check(point)

    def _planned(self, trial: FrozenTrial) -> Params:
        plan, planned = trial.system_attrs.get(PLAN_KEY, {}), {}
        fixed = trial.system_attrs.get("fixed_params", {})
        for name, axis in self.axes.items():
            with suppress(ValueError, LookupError):  # The range has changed since.
                if name in fixed:
                    planned[name] = axis.encode(fixed[name])
                elif name in plan:
                    planned[name] = axis.encode(axis.distribution.to_external_repr(plan[name]))
        return planned

    def result(self, trial: FrozenTrial) -> Any:
        """What the optimiser is told of a finished trial."""
        unjudged = trial.system_attrs.get(CONSTRAINTS_KEY, ()) is None
        if trial.state != TrialState.COMPLETE or unjudged:
            return math.nan
        found, excesses = _constraints(trial), []
        for name, margin in self.margins.items():
            value = found.get(name, -math.inf)  # To Optuna, a constraint that is not set holds.
            unknown = value == -math.inf or (value == 0 and not margin.is_measured)
            excesses.append(margin.value if unknown else value)
        last = MAX_METRIC_CONSTRAINTS - 1
        if excesses[last:]:  # Those past our limit share a model, of the worst of them.
            excesses[last:] = [max(excesses[last:])]
        metrics = {f"c{index}": excess for index, excess in enumerate(excesses)}
        return metrics | dict(zip(self.objectives, trial.values, strict=True))


def _ours(name: str) -> str:
    return f"p:{name}"


def _suggested(axes: Mapping[str, Axis], trial: FrozenTrial) -> Params | None:
    """Our values for what a trial has asked for, in its order. None if one lies outside."""
    try:
        asked = ((name, value) for name, value in trial.params.items() if name in axes)
        return {name: axes[name].encode(v, trial.distributions[name]) for name, v in asked}
    except ValueError:
        return None


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    attributes, prefix = trial.system_attrs, f"{CONSTRAINTS_KEY}:"
    listed = {str(index): v for index, v in enumerate(attributes.get(CONSTRAINTS_KEY) or ())}
    named = {key.removeprefix(prefix): v for key, v in attributes.items() if key.startswith(prefix)}
    return listed | named


def _margins(trials: Sequence[FrozenTrial]) -> dict[str, Margin]:
    """The first margin seen of each constraint, or else its first violation, mirrored."""
    seen = defaultdict(list)
    for trial in trials:
        if trial.state == TrialState.COMPLETE:
            for name, value in _constraints(trial).items():
                seen[name].append(value)
    margins = {}
    for name, values in seen.items():
        sized = [value for value in values if value and math.isfinite(value)]
        first = next((value for value in sized if value < 0), sized[0] if sized else 1.0)
        margins[name] = Margin(-abs(first), is_measured=first < 0)
    return margins
