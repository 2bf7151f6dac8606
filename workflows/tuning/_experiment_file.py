"""Experiment files. Every mistake is reported with the file and the key."""

import pkgutil
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from dask_opt import InputError, check_callback, import_extra
from dask_opt.bayes import Categorical, Parameter, Space, parameter_from_json
from dask_opt.storage import is_url
from dask_opt.storage.text import read_text
from dask_opt.workflows.objectives import OBJECTIVES
from dask_opt.workflows.tuning._experiment import Experiment, as_stored, check_start
from dask_opt.workflows.tuning._imports import Imports
from dask_opt.workflows.tuning._negated_returns import as_begun
from dask_opt.workflows.tuning._settings import (
    SearchSettings,
    Strategy,
    StrictModel,
    TrialLimits,
    unknown_key,
    validate,
)
from dask_opt.workflows.tuning.worker import ObjectivePacker, PackedObjective

MAX_FILE_CHARACTERS = 1_000_000
MAX_SEEDS = 10_000

_SECTIONS = (
    "objective",
    "space",
    "compare",
    "import_trials",
    "value_column",
    "import_options",
    "start",
    "callback",
)
_Word = Annotated[str, Field(pattern=r"^[^\x00]*$")]


class _ObjectiveTable(TrialLimits):
    function: str | None = None
    command: Annotated[list[_Word], Field(min_length=1)] | None = None
    builtin: Literal[tuple(OBJECTIVES)] | None = None  # type: ignore[valid-type]
    pattern: str | None = None
    args: dict[str, Any] = Field(default_factory=dict)
    files: list[_Word] = Field(default_factory=list)
    requires: dict[str, str] = Field(default_factory=dict)


class _RangeTable(StrictModel):
    type: Literal["real", "float", "integer", "int"] = "real"
    low: float
    high: float
    log: bool = False
    step: float | None = None
    when: dict[str, Any] | None = None


class _ChoicesTable(StrictModel):
    type: Literal["categorical", "ordinal"] = "categorical"
    choices: list[Any]
    when: dict[str, Any] | None = None


class Comparison(StrictModel):
    """The table ``[compare]``."""

    strategies: list[Strategy] = Field(["auto", "oei", "random"], min_length=1)
    seeds: Annotated[int, Field(ge=1, le=MAX_SEEDS)] = 10
    optimum: float | None = None
    #: With several objectives, the worst value of each that counts towards the hypervolume.
    reference: dict[str, float] | None = None


def read_experiment(
    path: str | Path,
    overrides: Mapping[str, Any],
    *,
    folder: Path | None = None,
    out: Path | None = None,
) -> tuple[Experiment, Comparison]:
    """Read a file, with the settings in `overrides` in place of its own.

    Trials run in `folder`, by default the file's own. `out` is the directory of the run.
    """
    validate(SearchSettings, overrides, "--")
    if is_url(path):
        raise InputError(f"{path}: an experiment file names code to run, so it must be local")
    text = read_text(path, limit=MAX_FILE_CHARACTERS)
    with _errors_at(str(path)):
        try:
            data = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"this is not valid TOML: {error}") from None
        folder = folder or Path(path).expanduser().absolute().parent
        data = as_begun(data, Path(path), out) if out else data
        return _interpret(data, Path(path).stem, folder, overrides)


def _interpret(
    data: dict[str, Any], name: str, folder: Path, overrides: Mapping[str, Any]
) -> tuple[Experiment, Comparison]:
    for key in data:
        if key in _ObjectiveTable.model_fields:
            raise InputError(f"{key}: this key belongs under [objective]")
        if key not in (known := [*SearchSettings.model_fields, *_SECTIONS]):
            raise InputError(f"{key}: {unknown_key(key, known)}")
    given = {key: value for key, value in data.items() if key not in _SECTIONS}
    settings = validate(SearchSettings, given).model_copy(update=overrides)
    table = _objective_table(data.get("objective"))
    comparison = validate(Comparison, data.get("compare", {}), "compare.")
    if table.builtin:
        builtin = OBJECTIVES[table.builtin]
        space = _space(data["space"]) if "space" in data else Space(builtin.space)
        if set(space.names) != set(builtin.space):
            raise InputError(f"space: {table.builtin} takes {', '.join(builtin.space)}")
        whole = "space" not in data and not settings.constraints
        if whole and settings.sign > 0 and comparison.optimum is None:
            comparison = comparison.model_copy(update={"optimum": builtin.minimum})
    else:
        space = _space(data.get("space"))
    experiment = Experiment(
        name=name,
        objective=replace(_objective(table, space, folder), timeout=table.timeout),
        space=as_stored(space),
        settings=settings,
        resources=table.resources,
        imports=Imports(
            _imports(data.get("import_trials", []), folder),
            data.get("value_column"),
            data.get("import_options", {}),
        ),
        start=check_start(space, data.get("start")),
        callback=_callback(data.get("callback"), folder),
    )
    experiment.check()
    return experiment, comparison


def _objective_table(data: object) -> _ObjectiveTable:
    if data is None:
        raise InputError("objective: the table [objective] is missing")
    for key in data if isinstance(data, dict) else ():
        if key in (*SearchSettings.model_fields, "start", "callback"):
            raise InputError(f"objective.{key}: this key belongs at the top, above any [table]")
    table = validate(_ObjectiveTable, data, "objective.")
    if sum(kind is not None for kind in (table.function, table.command, table.builtin)) != 1:
        raise InputError("objective: give exactly one of function, command and builtin")
    if table.args and table.function is None:
        raise InputError("objective.args: only a function takes args")
    if table.pattern is not None and table.command is None:
        raise InputError("objective.pattern: only a command takes a pattern")
    for module, extra in table.requires.items():
        if not module.isidentifier():
            raise InputError(f"objective.requires: {module!r} is not a top-level module's name")
        if find_spec(module) is None:
            import_extra(module, extra=extra, purpose="This experiment")
    return table


def _objective(table: _ObjectiveTable, space: Space, folder: Path) -> PackedObjective:
    with _errors_at("objective.files"):
        packer = ObjectivePacker(folder, table.files)
    packer.add_choices(space, from_file=True)
    if table.command:
        with _errors_at("objective.command"):
            return packer.command(table.command, space, table.pattern)
    with _errors_at("objective.function"):
        builtin = f"dask_opt.workflows.objectives:{table.builtin}"
        return packer.function(builtin if table.function is None else table.function, table.args)


def _space(data: object) -> Space:
    if not isinstance(data, dict) or not data:
        raise InputError("space: the table [space] must list at least one parameter")
    parameters = {name: _parameter(name, spec) for name, spec in data.items()}
    with _errors_at("space"):
        space = Space(parameters)
        space.to_json()
    return space


def _parameter(name: str, spec: object) -> Parameter:
    key = f"space.{name}"
    if not isinstance(spec, dict):
        misplaced = name in (*SearchSettings.model_fields, *_SECTIONS)
        hint = ". Settings go at the top, above any [table]" if misplaced else ""
        raise InputError(f"{key}: write {{ low = 0, high = 1 }} or {{ choices = [...] }}{hint}")
    if "choices" in spec or "choice" in spec or spec.get("type") in ("categorical", "ordinal"):
        if isinstance(named := spec.get("choices"), dict):
            table = validate(_ChoicesTable, {**spec, "choices": []}, f"{key}.")
            with _errors_at(key):
                if table.type == "ordinal":
                    raise InputError(
                        "an ordinal takes a list of choices, since a table has no order"
                    )
                return Categorical.named(named, when=table.when)
        validate(_ChoicesTable, spec, f"{key}.")
    else:
        validate(_RangeTable, spec, f"{key}.")
    with _errors_at(key):
        return parameter_from_json(spec)


def _callback(reference: object, folder: Path) -> Any:
    """Import ``module:name`` into the driver, looking beside the file first."""
    if reference is None:
        return None
    if not isinstance(reference, str) or ":" not in reference:
        raise InputError(f"callback: must be 'MODULE:FUNCTION', not {reference!r:.60}")
    sys.path.insert(0, str(folder))
    try:
        return check_callback(pkgutil.resolve_name(reference))
    except Exception as error:
        raise InputError(f"callback: {reference!r} cannot be loaded: {error}") from None
    finally:
        sys.path.remove(str(folder))


def _imports(data: object, folder: Path) -> tuple[Path, ...]:
    names: list[Any] = data if isinstance(data, list) else [data]
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"import_trials: must be a file's name or a list of them, not {data!r:.60}"
        )
    return tuple(folder / name for name in names)


@contextmanager
def _errors_at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
