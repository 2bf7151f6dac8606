"""The ``when`` of conditional parameters, checked against the parameters that it names."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any

from dask_opt import InputError
from dask_opt.bayes._parameters import Parameter

MAX_CONDITION_VALUES = 10_000

#: For each parent, the indices of the values under which a parameter is active.
Condition = dict[str, list[int]]


def read_conditions(parameters: Mapping[str, Parameter]) -> dict[str, Condition]:
    """The conditions of the parameters that have one, parents before their children."""
    conditions = {}
    for name, parameter in parameters.items():
        try:
            when = (parameter.when or {}).items()
            conditions[name] = {parent: _indices(parameters, parent, v) for parent, v in when}
        except InputError as error:
            raise InputError(f"parameter {name!r}: when: {error}") from None
    try:
        order = list(TopologicalSorter(conditions).static_order())
    except CycleError as error:
        circle = " -> ".join(error.args[1])
        raise InputError(f"the conditions of parameters run in a circle: {circle}") from None
    return {name: conditions[name] for name in order if conditions[name]}


def _indices(parameters: Mapping[str, Parameter], name: str, values: Any) -> list[int]:
    if name not in parameters:
        raise InputError(f"{name!r} is not a parameter; the space has {list(parameters)}")
    parent = parameters[name]
    if parent._size == math.inf:
        raise InputError(f"{name!r} is a Real without a step, so it never takes a given value")
    if not isinstance(values, list):
        with suppress(InputError):  # One value alone, which may be a tuple.
            return [parent._index(parent._check(values))]
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    listed = list(itertools.islice(values, MAX_CONDITION_VALUES + 1))
    if not 0 < len(listed) <= MAX_CONDITION_VALUES:
        raise InputError(f"{name!r} must have a list of 1 to {MAX_CONDITION_VALUES:,} values")
    try:
        return sorted({parent._index(parent._check(value)) for value in listed})
    except InputError as error:
        raise InputError(f"for {name!r}, {error}") from None
