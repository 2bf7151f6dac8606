"""What is public is supported for good, so it is listed in public_names.txt.

After adding to it on purpose, run `python tests/project/test_public_names.py` to extend the list.
"""

import dataclasses
import enum
import importlib
import inspect
from pathlib import Path

import pytest

LIST = Path(__file__).with_name("public_names.txt")
MODULES = [
    "dask_opt",
    "dask_opt.bayes",
    "dask_opt.conic",
    "dask_opt.conic.cvxpy",
    "dask_opt.quadratic",
    "dask_opt.scaling",
    "dask_opt.storage",
    "dask_opt.workflows",
    "dask_opt.workflows.objectives",
    "dask_opt.workflows.optuna",
    "dask_opt.workflows.ppo",
    "dask_opt.workflows.sklearn",
]


def arguments(function):
    """Each argument's name, with its place if it can be passed by position."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.name != "self" and not parameter.name.startswith("_"):
            positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
            yield f"{place}:{parameter.name}" if positional else f"{parameter.name}="


def members(cls):
    if issubclass(cls, enum.Enum):
        yield "", [member.value for member in cls]
        return
    ours = [base for base in cls.__mro__ if base.__module__.startswith("dask_opt")]
    attributes = {name: value for base in ours[::-1] for name, value in vars(base).items()}
    fields = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    yield "", [f".{name}" for name in sorted({*attributes, *fields}) if not name.startswith("_")]
    for name, value in attributes.items():
        if inspect.isfunction(value) and (name == "__init__" or not name.startswith("_")):
            yield f".{name}", arguments(value)


def current():
    from dask_opt.workflows._options import RunKeywords

    names = {"options": {f"{name}=" for name in RunKeywords.__annotations__}}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names[path] = set(arguments(value) if inspect.isfunction(value) else ())
            if inspect.isclass(value):
                names |= {path + member: set(words) for member, words in members(value)}
    for name, command in commands().items():
        flags = {flag for p in command.params for flag in (*p.opts, *p.secondary_opts)}
        names[f"command:{name}"] = {flag for flag in flags if flag.startswith("-")}
    return names


def commands():
    import typer.main

    from dask_opt.workflows.cli._app import build_app

    return typer.main.get_command(build_app()).commands


def listed():
    return {name: set(words) for name, *words in map(str.split, LIST.read_text().splitlines())}


def missing(these, those):
    """The entries of `these` that `those` lacks."""
    gone = {
        name: words - those[name] if name in those else {"all"} for name, words in these.items()
    }
    return {name: words for name, words in gone.items() if words}


def test_no_public_name_argument_or_flag_has_gone_and_no_new_one_is_unlisted():
    pytest.importorskip("cvxpy")
    pytest.importorskip("optuna")
    assert missing(listed(), current()) == {}, "programs that use these would break"
    assert missing(current(), listed()) == {}, __doc__


if __name__ == "__main__":
    old, new = listed(), current()
    lines = [[n, *sorted(old.get(n, set()) | new.get(n, set()))] for n in sorted(old | new)]
    LIST.write_text("".join(" ".join(line) + "\n" for line in lines))
