"""Telling the environment variables that we set for ourselves from the user's own.

Ours are listed in one more variable, so that the list reaches every process that inherits them.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

_OURS = "DASK_OPT_OWN_VARIABLES"
#: The environment as it was before each `own_variables` block that is still running.
_before: list[dict[str, str]] = []


@contextmanager
def own_variables() -> Iterator[None]:
    """Note as ours whatever is set in the block, also by the libraries that it imports."""
    _before.append(before := dict(os.environ))
    try:
        yield
    finally:
        if changed := {k: v for k, v in os.environ.items() if k != _OURS and before.get(k) != v}:
            os.environ[_OURS] = _with_entries(os.environ, before, changed)
        _before.pop()


def user_environment(own_defaults: Mapping[str, str] | None = None) -> dict[str, str]:
    """The environment without our settings, but for `own_defaults`, which are noted as ours."""
    environment = dict([*_before, os.environ][0])
    for name, (theirs, ours) in json.loads(environment.pop(_OURS, "{}")).items():
        if environment.get(name) == ours:  # Else the user has set it since.
            del environment[name]
            environment.update({} if theirs is None else {name: theirs})
    if added := {k: v for k, v in (own_defaults or {}).items() if k not in environment}:
        environment |= {**added, _OURS: _with_entries(environment, environment, added)}
    return environment


def _with_entries(
    environment: Mapping[str, str], before: Mapping[str, str], changed: Mapping[str, str]
) -> str:
    """The list of our variables, each with the user's value and ours."""
    entries = json.loads(environment.get(_OURS, "{}"))
    for name, value in changed.items():
        entries[name] = [entries[name][0] if name in entries else before.get(name), value]
    return json.dumps(entries)
