"""Named parameters, and the map between their values and the unit cube that the model sees."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dask_opt import BoolArray, FloatArray, InputError, IntArray
from dask_opt.bayes._conditions import read_conditions
from dask_opt.bayes._parameters import (
    MAX_COLUMNS,
    Categorical,
    Integer,
    Ordinal,
    Parameter,
    Real,
    parameter_from_json,
    parameter_to_json,
)

Params = dict[str, Any]


class Space:
    """Named parameters. A point is a row in the unit cube, with categoricals one-hot.

    An inactive parameter is absent from a point. Its columns are the same in every such row, so
    that it adds nothing to the distance between them: ½ for a number, and no choice at all.
    """

    def __init__(self, parameters: Mapping[str, Parameter] | Space) -> None:
        if isinstance(parameters, Space):
            parameters = parameters.parameters
        if not isinstance(parameters, Mapping) or not parameters:
            raise InputError("the space must map at least one name to a parameter")
        self.parameters: dict[str, Parameter] = dict(parameters)
        self.names = list(parameters)
        #: The columns of each parameter.
        self.columns: dict[str, slice] = {}
        owners: list[Parameter] = []
        for name, parameter in parameters.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"a parameter's name must be a non-empty string, not {name!r}")
            if not isinstance(parameter, Parameter):
                raise InputError(
                    f"parameter {name!r} must be a Real, Integer, Ordinal or Categorical, "
                    f"not {parameter!r}"
                )
            width = len(parameter.choices) if isinstance(parameter, Categorical) else 1
            self.columns[name] = slice(len(owners), len(owners) + width)
            owners += [parameter] * width
            if len(owners) > MAX_COLUMNS:
                raise InputError(f"the space has over {MAX_COLUMNS} numbers and choices in all")
        self.width = len(owners)
        #: The columns that can take any value from 0 to 1, and those whose values are in order.
        self.real = np.array([owner._size == math.inf for owner in owners])
        self.numeric = np.array([not isinstance(owner, Categorical) for owner in owners])
        #: The columns of each categorical parameter.
        self.choices = [each for each in self.columns.values() if not self.numeric[each.start]]
        #: The mean distance between neighbouring values in each column.
        self.steps = np.array([1 / owner._size for owner in owners])
        self.conditions = read_conditions(self.parameters)
        self._when_inactive = 0.5 * self.numeric

    @cached_property
    def parents_first(self) -> list[str]:
        return [name for name in self.names if name not in self.conditions] + [*self.conditions]

    def is_active(self, name: str, params: Mapping[str, Any]) -> bool:
        """Whether a parameter exists, given the checked values of the active ones before it."""
        return all(
            parent in params and self.parameters[parent]._index(params[parent]) in indices
            for parent, indices in self.conditions.get(name, {}).items()
        )

    def check(self, params: Mapping[str, Any]) -> Params:
        """The point with plain Python values in the space's order, or an `InputError`."""
        if not isinstance(params, Mapping):
            raise InputError(f"a point must be a dict of parameter values, not {params!r}")
        for name in params:
            if name not in self.parameters:
                raise InputError(f"{name!r} is not a parameter; the space has {self.names}")
        checked: Params = {}
        for name in self.parents_first:
            parameter = self.parameters[name]
            if name in self.conditions and not self.is_active(name, checked):
                if not _is_blank(params.get(name)):
                    when = self._when_to_json(name)
                    raise InputError(f"parameter {name!r} has a value, but exists only when {when}")
            elif name not in params:
                raise InputError(f"parameter {name!r} has no value")
            else:
                try:
                    checked[name] = parameter._check(params[name])
                except InputError as error:
                    raise InputError(f"parameter {name!r}: {error}") from None
        return self._in_order(checked)

    def _in_order(self, params: Params) -> Params:
        return {n: params[n] for n in self.names if n in params} if self.conditions else params

    def key(self, params: Params) -> Hashable:
        """Equal for two points that are the same after rounding, reals to 1e-9 of their range."""
        key: list[int | None] = []
        for name, parameter in self.parameters.items():
            if name not in params:
                key.append(None)
            elif isinstance(parameter, Real) and not parameter.step:
                key.append(round(float(parameter._to_unit(params[name])) * 1e9))
            else:
                key.append(parameter._index(params[name]))
        return tuple(key)

    def encode(self, points: Sequence[Params]) -> FloatArray:
        """The rows of checked points."""
        X = np.tile(self._when_inactive, (len(points), 1))
        for name, parameter in self.parameters.items():
            rows: Any = np.arange(len(points))
            if name in self.conditions:
                rows = rows[np.array([name in point for point in points], dtype=bool)]
            values = [point[name] for point in points if name in point]
            if isinstance(parameter, Real | Integer):
                X[rows, self.columns[name].start] = parameter._to_unit(np.array(values, float))
            else:
                self.set_indices(X, rows, name, np.array([*map(parameter._index, values)], int))
        return X

    def set_indices(self, X: FloatArray, rows: IntArray, name: str, indices: IntArray) -> None:
        """Give a discrete parameter its values number `indices`, in rows where it has none."""
        parameter, first = self.parameters[name], self.columns[name].start
        if isinstance(parameter, Categorical):
            X[rows, first + indices] = 1
        else:
            places = indices if isinstance(parameter, Ordinal) else parameter._at(indices)
            X[rows, first] = parameter._to_unit(places)

    def indices(self, X: FloatArray, name: str) -> IntArray:
        """Which of its values a discrete parameter has in each row, if it is active there."""
        parameter, part = self.parameters[name], X[:, self.columns[name]]
        if isinstance(parameter, Categorical):
            return part.argmax(axis=1)
        found = parameter._from_unit(part[:, 0])
        if isinstance(parameter, Ordinal):
            return found
        return np.rint((found - parameter.low) / parameter._spacing).astype(int)

    def decode(self, row: FloatArray) -> Params:
        """The point nearest to a row."""
        params: Params = {}
        for name in self.parents_first:
            if name in self.conditions and not self.is_active(name, params):
                continue
            parameter, part = self.parameters[name], row[self.columns[name]]
            if isinstance(parameter, Real | Integer):
                params[name] = parameter._cast(float(parameter._from_unit(float(part[0]))))
            else:
                params[name] = parameter.choices[int(self.indices(row[None], name)[0])]
        return self._in_order(params)

    def active_columns(self, X: FloatArray) -> BoolArray:
        """For each entry of X, whether its parameter is active in that row."""
        active = np.ones(X.shape, dtype=bool)
        for name, condition in self.conditions.items():
            for parent, indices in condition.items():
                met = np.isin(self.indices(X, parent), indices)
                met &= active[:, self.columns[parent].start]
                active[:, self.columns[name]] &= met[:, None]
        return active

    def movable(self, X: FloatArray, columns: BoolArray) -> BoolArray:
        """Those of `columns` that an ascent from each row may change: the active ones."""
        return columns & self.active_columns(X) if self.conditions else columns

    def snap(self, X: FloatArray) -> FloatArray:
        """The nearest rows that stand for points: in the cube, with steps and choices whole."""
        X = np.clip(X, 0.0, 1.0)
        for name, parameter in self.parameters.items():
            part = X[:, self.columns[name]]
            if isinstance(parameter, Categorical):
                part[:] = np.arange(part.shape[1]) == part.argmax(axis=1)[:, None]
            elif parameter._size < math.inf:
                part[:] = parameter._to_unit(parameter._from_unit(part))
        return np.where(self.active_columns(X), X, self._when_inactive) if self.conditions else X

    def fill_inactive(self, X: FloatArray, rng: np.random.Generator) -> FloatArray:
        """X with random values for inactive parameters, in case a change makes them active."""
        return np.where(self.active_columns(X), X, rng.random(X.shape)) if self.conditions else X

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

    @cached_property
    def combinations(self) -> float:
        """How many points there would be without conditions: infinite with any real parameter."""
        if self.real.any():
            return math.inf
        return math.prod(parameter._size for parameter in self.parameters.values())

    def all_rows(self, most: float = math.inf) -> FloatArray | None:
        """A row for every point, or None if there are more than `most`."""
        X = self._when_inactive[None]
        for name in self.parents_first:
            active = self.active_columns(X)[:, self.columns[name].start]
            size = self.parameters[name]._size if active.any() else 1
            if size == math.inf or len(X) + int(active.sum()) * (size - 1) > most:
                return None
            copies = np.where(active, size, 1)
            X, rows = np.repeat(X, copies, axis=0), np.flatnonzero(np.repeat(active, copies))
            if len(rows):
                self.set_indices(X, rows, name, np.arange(len(rows)) % int(size))
        return X

    def by_name(self, params: Params) -> Params:
        """A checked point as a study stores it, with the names of named choices."""
        return {name: self._stored(name, value) for name, value in params.items()}

    def _stored(self, name: str, value: Any) -> Any:
        parameter = self.parameters[name]
        if isinstance(parameter, Categorical):
            return parameter._stored[parameter._index(value)]
        return value

    def named_objects(self) -> dict[str, dict[str, Any]]:
        """For each parameter with named choices, its objects by name."""
        return {
            name: dict(zip(parameter._names, parameter.choices, strict=True))
            for name, parameter in self.parameters.items()
            if isinstance(parameter, Categorical) and parameter._names
        }

    def to_json(self) -> dict[str, dict[str, Any]]:
        """The space as an experiment file spells it."""
        data = {}
        for name, parameter in self.parameters.items():
            try:
                data[name] = parameter_to_json(parameter)
            except InputError as error:
                raise InputError(f"parameter {name!r}: {error}") from None
            if name in self.conditions:
                data[name]["when"] = self._when_to_json(name)
        return data

    def _when_to_json(self, name: str) -> dict[str, list[Any]]:
        when = {}
        for parent, indices in sorted(self.conditions[name].items()):
            p = self.parameters[parent]
            is_range = isinstance(p, Real | Integer)
            when[parent] = [p._cast(p._at(i)) if is_range else p._stored[i] for i in indices]  # type: ignore[union-attr]
        return when

    @classmethod
    def from_json(cls, data: Mapping[str, Mapping[str, Any]]) -> Space:
        """The inverse of `to_json`. Named choices come back as their names."""
        return cls({name: parameter_from_json(spec) for name, spec in data.items()})


def _is_blank(value: Any) -> bool:
    """Whether a value is what a table holds in an empty cell."""
    return value is None or (isinstance(value, float) and math.isnan(value))
