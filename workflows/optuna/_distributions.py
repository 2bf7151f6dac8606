"""Optuna's distributions as our parameters, and their values as ours."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from optuna.distributions import CategoricalDistribution, check_distribution_compatibility
from optuna.trial import FrozenTrial

from dask_opt.bayes import Categorical, Integer, Parameter, Real


@dataclass(frozen=True)
class Axis:
    """One parameter of a study. Choices and steps are searched by their index."""

    distribution: Any
    #: Whether its range differs from trial to trial. It is then searched as a fraction of that.
    varies: bool = False

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.distribution, CategoricalDistribution)

    @property
    def _is_stepped(self) -> bool:
        return self.distribution.step is not None and not self.distribution.log

    @property
    def width(self) -> int:
        """How many columns it takes in the model."""
        return len(self.distribution.choices) if self.is_categorical else 1

    @property
    def levels(self) -> range | None:
        """Our values for it, unless they are real."""
        each = self.distribution
        if self.is_categorical:
            return range(len(each.choices))
        if self.varies or each.step is None:
            return None
        if each.log:
            return range(each.low, each.high + 1)
        return range(round((each.high - each.low) / each.step) + 1)

    def parameter(self, when: dict[str, list[int]] | None = None) -> Parameter:
        """Raises `InputError` for a distribution that is past our limits."""
        each, levels = self.distribution, self.levels
        if self.varies:
            return Real(0, 1, when=when)
        if levels is None:
            return Real(each.low, each.high, log=each.log, when=when)
        if self.is_categorical:
            # By their names, the model can tell which parameters have the same choices.
            names = {repr(c): i for i, c in enumerate(each.choices) if isinstance(c, str | None)}
            if len(names) == len(levels):
                return Categorical.named(names, when=when)
            return Categorical(levels, when=when)
        return Integer(levels[0], levels[-1], log=each.log, when=when)

    def encode(self, value: Any, asked: Any = None) -> Any:
        """Ours for a value of the distribution `asked`. `ValueError` if it lies outside."""
        each = self.distribution
        if self.is_categorical:
            return int(each.to_internal_repr(value))
        if self.varies:
            each = asked or each
        if not each._contains(each.to_internal_repr(value)):
            raise ValueError(f"{value} lies outside {each}")
        if self.varies:
            low, high, at = _scaled(each, value)
            return (at - low) / (high - low) if high > low else 0.5
        return round((value - each.low) / each.step) if self._is_stepped else value

    def decode(self, ours: Any, asked: Any = None) -> Any:
        """The inverse of `encode`."""
        each = self.distribution
        if self.is_categorical:
            return each.choices[ours]
        if self.varies:
            return _at_fraction(asked or each, ours)
        if self._is_stepped:  # Past the end by a rounding error, it would be drawn at random.
            return min(each.low + ours * each.step, each.high)
        return ours

    @property
    def middle(self) -> Any:
        """Ours for a trial that did not ask for this parameter."""
        if self.is_categorical:
            return 0
        return 0.5 if self.varies else self.encode(_at_fraction(self.distribution, 0.5))


def read_axes(trials: Iterable[FrozenTrial]) -> dict[str, Axis]:
    """Every parameter that a trial has asked for, with its latest range."""
    histories = defaultdict(list)
    for trial in trials:
        for name, distribution in trial.distributions.items():
            histories[name].append(distribution)
    axes = {name: _axis(history) for name, history in histories.items()}
    return {name: axis for name, axis in axes.items() if axis}


def _axis(history: Sequence[Any]) -> Axis | None:
    """None for a constant, and for a name that added trials used for another kind of parameter."""
    changes = [each for each, _ in itertools.groupby(history)]
    try:
        for each in changes[:-1]:
            check_distribution_compatibility(each, changes[-1])
    except ValueError:
        return None
    # A range that the user has edited stays as it is for a while, and the old one does not return.
    if len(set(changes)) < len(changes) or len(set(history[-3:])) == 3:
        return Axis(next((each for each in changes if not each.single()), changes[0]), varies=True)
    return None if changes[-1].single() else Axis(changes[-1])


def _scaled(distribution: Any, value: float) -> list[float]:
    """A range's ends and a value, on the range's own scale. The end steps get a fair share."""
    half = (distribution.step or 0) / 2
    numbers = [distribution.low - half, distribution.high + half, value]
    return [math.log(number) for number in numbers] if distribution.log else numbers


def _at_fraction(distribution: Any, fraction: float) -> Any:
    low, high, _ = _scaled(distribution, distribution.low)
    value = (1 - fraction) * low + fraction * high
    value = math.exp(value) if distribution.log else value
    if step := distribution.step:
        value = distribution.low + round((value - distribution.low) / step) * step
    return min(max(value, distribution.low), distribution.high)
