"""Parameters, and the map between their values and the unit cube that the model sees."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from numbers import Real as Number
from typing import Any

import numpy as np

from dask_opt import FloatArray, InputError

Params = dict[str, Any]

#: A number takes one column of the model's input, a categorical one for each choice.
MAX_COLUMNS = 1000
#: Past this, neighbouring integers share one float.
MAX_INTEGER = 2**48


def is_number(value: object) -> bool:
    """Whether a value is a real number. Booleans are not, although Python counts them."""
    return isinstance(value, Number) and not isinstance(value, bool | np.bool_)


def _is_finite(value: Any) -> bool:
    return is_number(value) and -1e300 <= value <= 1e300


@dataclass(frozen=True)
class _Range:
    low: float
    high: float
    _: KW_ONLY
    log: bool = False

    def __post_init__(self) -> None:
        for name, bound in ("low", self.low), ("high", self.high):
            if not _is_finite(bound):
                raise InputError(f"{name} must be a finite number, not {bound!r}")
            object.__setattr__(self, name, self._cast(bound))
        if self.low > self.high or self._ends()[0] == self._ends()[1]:
            raise InputError(f"low ({self.low}) must be less than high ({self.high})")
        if self.log and self.low <= 0:
            raise InputError(f"a log scale needs low > 0, not {self.low}")

    def _cast(self, value: Any) -> float:
        return float(value)

    def _ends(self) -> tuple[float, float]:
        return self.low, self.high

    def _check(self, value: Any) -> float:
        if not _is_finite(value):
            raise InputError(f"{value!r} is not a finite number")
        if not self.low <= value <= self.high:
            raise InputError(f"{value} lies outside [{self.low}, {self.high}]")
        return self._cast(value)

    def _to_unit(self, value: Any) -> Any:
        low, high = self._ends()
        if self.log:
            return (np.log(value) - math.log(low)) / (math.log(high) - math.log(low))
        return (value - low) / (high - low)

    def _from_unit(self, unit: Any) -> Any:
        low, high = self._ends()
        if self.log:
            value = np.exp((1 - unit) * math.log(low) + unit * math.log(high))
        else:
            value = (1 - unit) * low + unit * high
        value = np.where(unit <= 0, low, np.where(unit >= 1, high, value))
        return np.clip(value, self.low, self.high)


@dataclass(frozen=True)
class Real(_Range):
    """A real number from `low` to `high`, searched on a log scale if `log` is set.

    Examples
    --------
    >>> Real(1e-5, 1e-1, log=True)
    Real(low=1e-05, high=0.1, log=True)
    """


@dataclass(frozen=True)
class Integer(_Range):
    """An integer from `low` to `high`, both included, searched on a log scale if `log` is set.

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

    def _ends(self) -> tuple[float, float]:
        # Half a step more on each side gives the end values a fair share of the interval.
        return self.low - 0.5, self.high + 0.5

    def _from_unit(self, unit: Any) -> Any:
        return np.rint(super()._from_unit(unit))


@dataclass(frozen=True, init=False)
class Categorical:
    """One of several unordered `choices`.

    Examples
    --------
    >>> Categorical(["l1", "l2"])
    Categorical(choices=('l1', 'l2'))
    """

    choices: tuple[Any, ...]

    def __init__(self, choices: Sequence[Any]) -> None:
        # A set has no fixed order, so the same seed would give different runs.
        if isinstance(choices, str | bytes | set | frozenset) or not isinstance(choices, Iterable):
            raise InputError(f"choices must be a list, not {choices!r}")
        listed = itertools.islice(choices, MAX_COLUMNS + 1)
        plain = tuple(c.item() if isinstance(c, np.generic) else c for c in listed)
        if not 0 < len(plain) <= MAX_COLUMNS:
            raise InputError(f"choices must list from 1 to {MAX_COLUMNS} values")
        object.__setattr__(self, "choices", plain)
        for index, choice in enumerate(plain):
            if self._index(choice) != index:
                raise InputError(f"choices lists {choice!r} twice")

    def _index(self, value: Any) -> int:
        truth = isinstance(value, bool | np.bool_)
        for index, choice in enumerate(self.choices):
            if choice is value or (isinstance(choice, bool) == truth and _equal(choice, value)):
                return index
        raise InputError(f"{value!r} is not one of {list(self.choices)}")

    def _check(self, value: Any) -> Any:
        return self.choices[self._index(value)]


def _equal(a: Any, b: Any) -> bool:
    same = a == b
    return isinstance(same, bool | np.bool_) and bool(same)


Parameter = Real | Integer | Categorical


class Space:
    """Named parameters. A point is a row in the unit cube, with categoricals one-hot."""

    def __init__(self, parameters: Mapping[str, Parameter] | Space) -> None:
        if isinstance(parameters, Space):
            parameters = parameters.parameters
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("the space must map at least one name to a parameter")
        self.parameters: dict[str, Parameter] = dict(parameters)
        self.names = list(parameters)
        #: The columns of each parameter.
        self.columns: dict[str, slice] = {}
        kinds: list[type] = []
        for name, parameter in parameters.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"a parameter's name must be a non-empty string, not {name!r}")
            if not isinstance(parameter, Parameter):
                raise InputError(
                    f"parameter {name!r} must be a Real, Integer or Categorical, not {parameter!r}"
                )
            width = len(parameter.choices) if isinstance(parameter, Categorical) else 1
            self.columns[name] = slice(len(kinds), len(kinds) + width)
            kinds += [type(parameter)] * width
            if len(kinds) > MAX_COLUMNS:
                raise InputError(f"the space has over {MAX_COLUMNS} numbers and choices in all")
        self.width = len(kinds)
        self.real = np.array([issubclass(kind, Real) for kind in kinds])
        self.numeric = np.array([not issubclass(kind, Categorical) for kind in kinds])

    @property
    def size(self) -> float:
        """How many points there are: infinite with any real parameter."""
        if self.real.any():
            return math.inf
        return math.prod(len(values) for values in self._value_lists())

    def _value_lists(self) -> list[Sequence[Any]]:
        return [
            p.choices if isinstance(p, Categorical) else range(int(p.low), int(p.high) + 1)
            for p in self.parameters.values()
        ]

    def points(self) -> Iterator[Params]:
        """Every point of a discrete space."""
        for values in itertools.product(*self._value_lists()):
            yield dict(zip(self.names, values, strict=True))

    def check(self, params: Mapping[str, Any]) -> Params:
        """The point with plain Python values in the space's order, or an `InputError`."""
        if not isinstance(params, Mapping):
            raise InputError(f"a point must be a dict of parameter values, not {params!r}")
        for name in params:
            if name not in self.parameters:
                raise InputError(f"{name!r} is not a parameter; the space has {self.names}")
        checked = {}
        for name, parameter in self.parameters.items():
            if name not in params:
                raise InputError(f"parameter {name!r} has no value")
            try:
                checked[name] = parameter._check(params[name])
            except InputError as error:
                raise InputError(f"parameter {name!r}: {error}") from None
        return checked

    def key(self, params: Params) -> Hashable:
        """Equal for two points that are the same after rounding, reals to 1e-9 of their range."""
        key = []
        for name, parameter in self.parameters.items():
            if isinstance(parameter, Categorical):
                key.append(parameter._index(params[name]))
            elif isinstance(parameter, Integer):
                key.append(params[name])
            else:
                key.append(round(float(parameter._to_unit(params[name])) * 1e9))
        return tuple(key)

    def encode(self, points: Sequence[Params]) -> FloatArray:
        """The rows of checked points."""
        X = np.zeros((len(points), self.width))
        for name, parameter in self.parameters.items():
            values, first = [point[name] for point in points], self.columns[name].start
            if isinstance(parameter, Categorical):
                X[range(len(points)), [first + parameter._index(v) for v in values]] = 1
            else:
                X[:, first] = parameter._to_unit(np.array(values, dtype=float))
        return X

    def decode(self, row: FloatArray) -> Params:
        """The point nearest to a row."""
        params = {}
        for name, parameter in self.parameters.items():
            part = row[self.columns[name]]
            if isinstance(parameter, Categorical):
                params[name] = parameter.choices[int(part.argmax())]
            else:
                params[name] = parameter._cast(float(parameter._from_unit(part[0])))
        return params

    def snap(self, X: FloatArray) -> FloatArray:
        """The nearest rows that stand for points: in the cube, with integers and choices whole."""
        X = np.clip(X, 0.0, 1.0)
        for name, parameter in self.parameters.items():
            part = X[:, self.columns[name]]
            if isinstance(parameter, Categorical):
                part[:] = np.arange(part.shape[1]) == part.argmax(axis=1)[:, None]
            elif isinstance(parameter, Integer):
                part[:] = parameter._to_unit(parameter._from_unit(part))
        return X

    def from_unit(self, U: FloatArray) -> FloatArray:
        """Rows from fractions in [0, 1), one column a parameter, keeping their even spread."""
        X = np.zeros((len(U), self.width))
        for fractions, columns in zip(U.T, self.columns.values(), strict=True):
            if self.numeric[columns.start]:
                X[:, columns.start] = fractions
            else:
                chosen = (fractions * (columns.stop - columns.start)).astype(int)
                X[range(len(U)), columns.start + chosen] = 1
        return self.snap(X)

    def sample(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Uniformly random rows."""
        return self.from_unit(rng.random((count, len(self.names))))

    def to_json(self) -> dict[str, dict[str, Any]]:
        """The space as an experiment file spells it."""
        data: dict[str, dict[str, Any]] = {}
        for name, p in self.parameters.items():
            if not isinstance(p, Categorical):
                kind = "integer" if isinstance(p, Integer) else "real"
                data[name] = {"type": kind, "low": p.low, "high": p.high, "log": bool(p.log)}
                continue
            for choice in p.choices:
                if not (choice is None or isinstance(choice, str | bool) or _is_finite(choice)):
                    raise InputError(
                        f"parameter {name!r}: the choice {choice!r} cannot be stored. Use "
                        "strings, numbers, booleans or None, and look objects up in the objective"
                    )
            data[name] = {"choices": list(p.choices)}
        return data

    @classmethod
    def from_json(cls, data: Mapping[str, Mapping[str, Any]]) -> Space:
        """The inverse of `to_json`."""
        parameters: dict[str, Parameter] = {}
        for name, spec in data.items():
            if "choices" in spec:
                parameters[name] = Categorical(spec["choices"])
            else:
                kind = Integer if spec.get("type") == "integer" else Real
                parameters[name] = kind(spec["low"], spec["high"], log=spec.get("log", False))
        return cls(parameters)
