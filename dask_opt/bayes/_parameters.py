"""The kinds of parameter. Each maps its values to and from the interval [0, 1]."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from decimal import Decimal
from functools import cached_property
from numbers import Integral
from numbers import Real as Number
from typing import Any, Self

import numpy as np

from dask_opt import InputError

#: A number takes one column of the model's input, a categorical one for each choice.
MAX_COLUMNS = 1000
#: Past this, neighbouring integers share one float.
MAX_INTEGER = 2**48

#: Other parameters by name, and the values that each must have.
When = Mapping[str, Any]


def is_number(value: object) -> bool:
    """Whether a value is a real number. Booleans are not, although Python counts them."""
    return isinstance(value, Number) and not isinstance(value, bool | np.bool_)


def is_finite(value: Any) -> bool:
    return is_number(value) and -1e300 <= value <= 1e300


def as_tuples(value: Any) -> Any:
    """`value` with its lists as tuples, which JSON and TOML cannot tell from lists."""
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True, repr=False)
class _Range:
    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    when: When | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        for name, bound in ("low", self.low), ("high", self.high):
            if not is_finite(bound):
                raise InputError(f"{name} must be a finite number, not {bound!r}")
            object.__setattr__(self, name, self._cast(bound))
        if self.step is not None:
            self._check_step(self.step)
        if self.low > self.high or self._ends[0] == self._ends[1]:
            raise InputError(f"low ({self.low}) must be less than high ({self.high})")
        if self.log and self.low <= 0:
            raise InputError(f"a log scale needs low > 0, not {self.low}")
        object.__setattr__(self, "when", _checked_when(self.when))

    def __repr__(self) -> str:
        shown = {"low": self.low, "high": self.high, "log": self.log}
        return _describe(self, shown, step=self.step, when=self.when)

    def _check_step(self, step: Any) -> None:
        if not is_finite(step) or step <= 0:
            raise InputError(f"step must be a positive number, not {step!r}")
        object.__setattr__(self, "step", self._cast(step))
        if 0 < self.high - self.low < step * (1 - 1e-9):
            raise InputError(f"step ({step}) is longer than the range {self.low} to {self.high}")
        if max(abs(self.low), abs(self.high)) > MAX_INTEGER * step:
            raise InputError(f"step ({step}) is too fine for this range. Leave it out")

    def _cast(self, value: Any) -> float:
        return float(value)

    @property
    def _spacing(self) -> float:
        """The distance between neighbouring values; 0 if there are none."""
        return self.step or 0

    @cached_property
    def _size(self) -> float:
        if not self._spacing:
            return math.inf
        return math.floor((self.high - self.low) / self._spacing + 1e-9) + 1

    @cached_property
    def _ends(self) -> tuple[float, float]:
        if not self._spacing:
            return self.low, self.high
        # Half a step more on each side gives the end values a fair share of the interval.
        low = self.low - self._spacing / 2
        high = self.low + (self._size - 0.5) * self._spacing
        return max(low, self.low / 2) if self.log else low, high

    def _check(self, value: Any) -> float:
        if not is_finite(value):
            raise InputError(f"{value!r} is not a finite number")
        nearest = float(self._round(value)) if self.step else value
        if self.step and abs(nearest - value) <= 1e-6 * self.step:
            value = nearest
        if not self.low <= value <= self.high:
            raise InputError(f"{value} lies outside [{self.low}, {self.high}]")
        if nearest != value:
            raise InputError(f"{value} is not {self.low} plus a multiple of {self.step}")
        return self._cast(value)

    def _index(self, value: Any) -> int:
        return round((value - self.low) / self._spacing)

    def _at(self, index: Any) -> Any:
        """The values that lie `index` steps above `low`: 0.15, and not 0.15000000000000002."""
        values = self.low + index * float(self._spacing)
        if 0 < self._decimals <= 15:
            values = np.round(values, self._decimals)
        return np.clip(values, self.low, self.high)

    @cached_property
    def _decimals(self) -> int:
        return -min(int(Decimal(repr(x)).as_tuple().exponent) for x in (self.low, self._spacing))

    def _round(self, value: Any) -> Any:
        return self._at(np.clip(np.rint((value - self.low) / self._spacing), 0, self._size - 1))

    def _to_unit(self, value: Any) -> Any:
        low, high = self._ends
        if self.log:
            return (np.log(value) - math.log(low)) / (math.log(high) - math.log(low))
        return (value - low) / (high - low)

    def _unrounded(self, unit: Any) -> Any:
        low, high = self._ends
        if self.log:
            return np.exp((1 - unit) * math.log(low) + unit * math.log(high))
        return (1 - unit) * low + unit * high

    def _from_unit(self, unit: Any) -> Any:
        low, high = self._ends
        if isinstance(unit, float):  # NumPy is ten times slower on one number.
            value = low if unit <= 0 else high if unit >= 1 else self._unrounded(unit)
            value = min(max(value, self.low), self.high)
        else:
            value = np.where(unit <= 0, low, np.where(unit >= 1, high, self._unrounded(unit)))
            value = np.clip(value, self.low, self.high)
        return self._round(value) if self._spacing else value


@dataclass(frozen=True, repr=False)
class Real(_Range):
    """A real number from `low` to `high`.

    Parameters
    ----------
    low, high : float
    log : bool
        Search on a log scale.
    step : float, optional
        Take only `low` plus multiples of this.
    when : dict, optional
        Other parameters, each with a list of values. This one exists only in the trials where
        every one of them has one of its values.

    Examples
    --------
    >>> Real(1e-5, 1e-1, log=True)
    Real(low=1e-05, high=0.1, log=True)
    >>> Real(0, 0.5, step=0.05, when={"model": ["network"]})
    Real(low=0.0, high=0.5, log=False, step=0.05, when={'model': ['network']})
    """


@dataclass(frozen=True, repr=False)
class Integer(_Range):
    """An integer from `low` to `high`, both included. `log`, `step` and `when` are as for `Real`.

    Examples
    --------
    >>> Integer(1, 12)
    Integer(low=1, high=12, log=False)
    """

    low: int
    high: int

    def _cast(self, value: Any) -> int:
        if not isinstance(value, Integral) and value != int(value):
            raise InputError(f"{value} is not a whole number")
        if abs(int(value)) > MAX_INTEGER:
            raise InputError(f"{value} is past the limit of ±2^48 for an integer")
        return int(value)

    @property
    def _spacing(self) -> float:
        return self.step or 1

    def _round(self, value: Any) -> Any:
        return np.rint(value) if self.step is None else super()._round(value)


@dataclass(frozen=True, init=False, repr=False)
class _Choices:
    choices: tuple[Any, ...]
    when: When | None = field(default=None, hash=False)
    #: What a study stores in place of each choice, if that is not the choice itself.
    _names: tuple[str, ...] | None = None

    def __init__(self, choices: Sequence[Any], *, when: When | None = None) -> None:
        # A set has no fixed order, so the same seed would give different runs.
        if isinstance(choices, str | bytes | set | frozenset) or not isinstance(choices, Iterable):
            raise InputError(f"choices must be a list, not {choices!r}")
        plain = tuple(map(_without_numpy, itertools.islice(choices, MAX_COLUMNS + 1)))
        if not 0 < len(plain) <= MAX_COLUMNS:
            raise InputError(f"choices must list from 1 to {MAX_COLUMNS} values")
        object.__setattr__(self, "choices", plain)
        object.__setattr__(self, "when", _checked_when(when))
        for index, choice in enumerate(plain):
            if self._index(choice) != index:
                raise InputError(f"choices lists {choice!r} twice")

    def __repr__(self) -> str:
        return _describe(self, {"choices": self._stored}, when=self.when)

    @property
    def _size(self) -> int:
        return len(self.choices)

    @property
    def _stored(self) -> tuple[Any, ...]:
        return self._names or self.choices

    @cached_property
    def _numbers(self) -> Any:
        """The choices as an array, if all are numbers or booleans. Else None."""
        plain = all(isinstance(c, bool) or is_finite(c) for c in self.choices)
        return np.array(self.choices, dtype=float) if plain else None

    def _index(self, value: Any) -> int:
        truth = isinstance(value, bool | np.bool_)
        for index, choice in enumerate(self.choices):
            if choice is value or (isinstance(choice, bool) == truth and _equal(choice, value)):
                return index
        if self._names and isinstance(value, str) and value in self._names:
            return self._names.index(value)
        if isinstance(value, list):
            return self._index(as_tuples(value))
        raise InputError(f"{value!r} is not one of {list(self._stored)}")

    def _check(self, value: Any) -> Any:
        return self.choices[self._index(value)]


class Categorical(_Choices):
    """One of several unordered `choices`. `when` is as for `Real`.

    A study can store strings, numbers, booleans, None, and tuples of these. For any other object
    there is `Categorical.named`.

    Examples
    --------
    >>> Categorical(["l1", "l2"])
    Categorical(choices=('l1', 'l2'))
    """

    @classmethod
    def named(cls, choices: Mapping[str, Any], *, when: When | None = None) -> Self:
        """One of several objects. The objective gets the object, and a study stores its name.

        Examples
        --------
        >>> Categorical.named({"least": min, "most": max}).choices
        (<built-in function min>, <built-in function max>)
        """
        if not isinstance(choices, Mapping) or not all(isinstance(n, str) and n for n in choices):
            raise InputError(f"named choices must be a dict from names to objects: {choices!r:.80}")
        parameter = cls(list(choices.values()), when=when)
        object.__setattr__(parameter, "_names", tuple(choices))
        return parameter


class Ordinal(_Choices):
    """One of several `choices` that are in order, so that neighbours are taken to be alike.

    The model spaces them evenly. `when` is as for `Real`.

    Examples
    --------
    >>> Ordinal([16, 32, 64, 256])
    Ordinal(choices=(16, 32, 64, 256))
    """

    def _to_unit(self, index: Any) -> Any:
        return (index + 0.5) / self._size

    def _from_unit(self, unit: Any) -> Any:
        """The index of the choice, not the choice."""
        return np.clip(np.floor(unit * self._size), 0, self._size - 1).astype(int)


Parameter = Real | Integer | Categorical | Ordinal


def parameter_to_json(parameter: Parameter) -> dict[str, Any]:
    """A parameter as an experiment file spells it, but for its `when`."""
    if isinstance(parameter, _Range):
        kind = "integer" if isinstance(parameter, Integer) else "real"
        spec = {"type": kind, "low": parameter.low, "high": parameter.high}
        spec["log"] = bool(parameter.log)
        return spec | ({"step": parameter.step} if parameter.step else {})
    for choice in parameter._stored:
        if not _is_storable(choice):
            raise InputError(
                f"the choice {choice!r} cannot be stored. Use strings, numbers, booleans, None "
                "or tuples of these, or give each choice a name with Categorical.named"
            )
    ordered = {"type": "ordinal"} if isinstance(parameter, Ordinal) else {}
    return {**ordered, "choices": list(parameter._stored)}


def parameter_from_json(spec: Mapping[str, Any]) -> Parameter:
    """The inverse of `parameter_to_json`. Named choices come back as their names."""
    when = spec.get("when")
    if "choices" in spec:
        choose = Ordinal if spec.get("type") == "ordinal" else Categorical
        return choose(as_tuples(spec["choices"]), when=when)
    kind = Integer if spec.get("type") in ("integer", "int") else Real
    options = {"log": spec.get("log", False), "step": spec.get("step"), "when": when}
    return kind(spec["low"], spec["high"], **options)


def _is_storable(choice: Any) -> bool:
    if isinstance(choice, tuple):
        return all(map(_is_storable, choice))
    return choice is None or isinstance(choice, str | bool) or is_finite(choice)


def _without_numpy(value: Any) -> Any:
    if type(value) is tuple and any(isinstance(item, np.generic) for item in value):
        return tuple(map(_without_numpy, value))
    return value.item() if isinstance(value, np.generic) else value


def _equal(a: Any, b: Any) -> bool:
    try:
        same = a == b
    except (ValueError, RuntimeError):  # They are arrays, or hold some.
        return False
    return isinstance(same, bool | np.bool_) and bool(same)


def _checked_when(when: Any) -> When | None:
    if when is not None and not isinstance(when, Mapping):
        raise InputError(f"when must be like {{'booster': ['tree']}}, not {when!r:.60}")
    return dict(when) if when else None


def _describe(parameter: object, shown: dict[str, Any], **if_given: Any) -> str:
    shown |= {name: value for name, value in if_given.items() if value is not None}
    return f"{type(parameter).__name__}({', '.join(f'{k}={v!r}' for k, v in shown.items())})"
