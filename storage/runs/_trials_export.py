"""A study's trials as a table, and the names and spellings by which it is read back."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from dask_opt.bayes import VALUE, Categorical, Ordinal, Parameter
from dask_opt.storage.runs._trial import Trial
from dask_opt.storage.text import fold_name, format_cell, format_csv

LEADING = ("trial", "state", VALUE)
TRAILING = ("seconds", "started", "worker", "reason")
#: It follows the metrics, which tells them from the parameters.
FEASIBLE = "feasible"
#: What Optuna, scikit-learn, MLflow, Ray Tune and W&B put before a parameter's name. Ours get
#: the first where the bare name is taken.
PARAMETER_PREFIXES = ("params_", "param_", "params.", "config/", "config.")
METRIC_PREFIX = "metrics_"


def tabulate_trials(
    trials: Sequence[Trial],
    space: Mapping[str, Parameter],
    objectives: Iterable[str] = (VALUE,),
    constraints: Sequence[str] = (),
) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row of plain values for each trial."""
    metrics = list(dict.fromkeys([*objectives, *(name for t in trials for name in t.metrics)]))
    if metrics[0] == VALUE:
        del metrics[0]
    feasible = [FEASIBLE] if metrics or constraints else []
    parameters = list(parameter_columns(space, feasible).values())
    rows = []
    for trial in trials:
        started = None if trial.started is None else datetime.fromtimestamp(trial.started, UTC)
        seconds = None if trial.seconds is None else round(trial.seconds, 6)
        leading = [trial.number, str(trial.state), trial.value]
        results = [*map(trial.metrics.get, metrics), *([trial.feasible] if feasible else [])]
        trailing = [seconds, started, trial.worker, trial.reason]
        rows.append([*leading, *results, *map(trial.params.get, space), *trailing])
    return [
        *LEADING,
        *_metric_columns(metrics, parameters),
        *feasible,
        *parameters,
        *TRAILING,
    ], rows


def format_trials(
    trials: Sequence[Trial],
    space: Mapping[str, Parameter],
    objectives: Iterable[str] = (VALUE,),
    constraints: Sequence[str] = (),
) -> str:
    """The trials as CSV. Numbers keep every digit."""
    header, rows = tabulate_trials(trials, space, objectives, constraints)
    for at, (name, parameter) in enumerate(space.items(), len(header) - len(TRAILING) - len(space)):
        if isinstance(parameter, Categorical | Ordinal):
            spellings = spell_choices(parameter.choices)
            for trial, row in zip(trials, rows, strict=True):
                if name in trial.params:
                    row[at] = spellings[parameter._index(row[at])]
    return format_csv([header, *rows])


def spell_choices(choices: Sequence[Any]) -> list[Any]:
    """What stands for each choice in CSV: itself, unless two would look alike, as 1 and "1" do."""
    if len({*map(as_read, choices)}) == len(choices):
        return list(choices)
    return [ascii(choice) if isinstance(choice, str | tuple) else choice for choice in choices]


def as_read(value: Any) -> str:
    """The cell that a reader sees where we have written `value`."""
    return unicodedata.normalize("NFC", format_cell(value)).replace("\ufeff", "").strip()


def parameter_columns(names: Iterable[str], taken: Sequence[str] = ()) -> dict[str, str]:
    """The column of each parameter."""
    columns, names = dict[str, str](), list(names)
    for name in names:
        column = name
        while fold_name(column) in (*LEADING, *TRAILING, *taken) or (
            column != name and (column in names or column in columns.values())
        ):
            column = PARAMETER_PREFIXES[0] + column
        columns[name] = column
    return columns


def _metric_columns(metrics: list[str], parameters: list[str]) -> list[str]:
    taken = {*LEADING, FEASIBLE, *TRAILING, *map(fold_name, parameters)}
    # The reader takes one prefix off, so a name that starts with it needs another.
    return [
        METRIC_PREFIX + name if fold_name(name) in taken or name.startswith(METRIC_PREFIX) else name
        for name in metrics
    ]
