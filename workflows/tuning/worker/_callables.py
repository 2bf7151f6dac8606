"""Loading an objective in a trial's process, with the objects of its named choices."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

Objective = Callable[[dict[str, Any]], Any]
#: For each parameter with named choices, its objects by name.
NamedChoices = Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class ObjectReference:
    """A named choice that is imported in the trial's process, from ``module:name``."""

    reference: str


def load_callable(function: Objective) -> Objective:
    """A callable needs no loading beyond its unpickling."""
    return function


def load_function(reference: str, args: Mapping[str, Any]) -> Objective:
    """The function that ``module:name`` names, with these keyword arguments."""
    return partial(_import(reference), **args)


def load_with_choices(load: Callable[[], Objective], choices: NamedChoices) -> Objective:
    """The objective that `load` returns, taking the names of choices in place of their objects."""
    objects = {
        parameter: {
            name: _import(each.reference) if isinstance(each, ObjectReference) else each
            for name, each in named.items()
        }
        for parameter, named in choices.items()
    }
    return partial(_call_with_objects, load(), objects)


def _call_with_objects(objective: Objective, objects: NamedChoices, params: dict[str, Any]) -> Any:
    chosen = {name: _copy(objects[name][params[name]]) for name in objects if name in params}
    return objective({**params, **chosen})


def _copy(value: Any) -> Any:
    """Tables and lists are each trial's own, so that a `pop` does not reach the next trial."""
    if type(value) is dict:
        return {key: _copy(each) for key, each in value.items()}
    return list(map(_copy, value)) if type(value) is list else value


def _import(reference: str) -> Any:
    module, _, name = reference.partition(":")
    return reduce(getattr, name.split("."), importlib.import_module(module))
