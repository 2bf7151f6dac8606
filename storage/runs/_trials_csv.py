"""Trials as a table: out to CSV, and in from ours, Optuna's or one that somebody typed."""

import math
import unicodedata
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

from dask_opt import InputError
from dask_opt.bayes import Categorical, Ordinal, Parameter, Space
from dask_opt.storage import PathLike
from dask_opt.storage.runs._trial import Trial, TrialState
from dask_opt.storage.text import (
    DelimitedTable,
    ReadOptions,
    format_cell,
    format_csv,
    is_missing,
    is_number,
    open_delimited,
    quote_for_message,
)

MAX_TRIALS = 1_000_000

_LEADING = ("trial", "state", "value")
_TRAILING = ("seconds", "started", "worker", "reason")
#: Optuna's mark of a parameter's column. Ours bear it where the bare name is taken.
_PREFIX = "params_"

_STATES = {
    **dict.fromkeys(["completed", "complete", "done", "finished", "ok"], TrialState.COMPLETED),
    **dict.fromkeys(["failed", "fail", "error"], TrialState.FAILED),
    **dict.fromkeys(["stopped", "pruned"], TrialState.STOPPED),
    **dict.fromkeys(["pending", "running", "waiting"], TrialState.PENDING),
}


def tabulate_trials(
    trials: Iterable[Trial], space: Mapping[str, Parameter]
) -> tuple[list[str], list[list[Any]]]:
    """The header, and a row of plain values for each trial."""
    rows = []
    for trial in trials:
        started = None if trial.started is None else datetime.fromtimestamp(trial.started, UTC)
        seconds = None if trial.seconds is None else round(trial.seconds, 6)
        leading = [trial.number, str(trial.state), trial.value]
        trailing = [seconds, started, trial.worker, trial.reason]
        rows.append([*leading, *(trial.params.get(name) for name in space), *trailing])
    return [*_LEADING, *_column_names(space).values(), *_TRAILING], rows


def format_trials(trials: Iterable[Trial], space: Mapping[str, Parameter]) -> str:
    """The trials as CSV. Numbers keep every digit."""
    header, rows = tabulate_trials(trials, space)
    return format_csv([header, *rows])


def _column_names(space: Mapping[str, Parameter]) -> dict[str, str]:
    columns = {}
    for name in space:
        column = name
        while column.casefold() in _LEADING + _TRAILING or (column != name and column in space):
            column = _PREFIX + column
        columns[name] = column
    return columns


def read_trials_csv(path: PathLike, space: Space) -> list[Trial]:
    """The completed and failed trials of a table with a column a parameter and one ``value``.

    Other columns are ignored. So are rows whose ``state`` says that they did not run to the end.
    """
    spellings = {
        name: [format_cell(column), column, _PREFIX + name]
        for name, column in _column_names(space.parameters).items()
    }
    expected = ["value", *(spelling for each in spellings.values() for spelling in each)]
    trials: list[Trial] = []
    with open_delimited(path, ReadOptions(header=True), expect=expected) as table:
        columns = {name: _find_column(table, spellings[name]) for name in space.names}
        value_at, state_at = _find_column(table, ["value"]), table.column("state")
        for line, cells in table:
            state = _read_state(table, line, cells, state_at)
            if state in (TrialState.PENDING, TrialState.STOPPED):
                continue
            if len(trials) == MAX_TRIALS:
                raise table.error(f"a study may have at most {MAX_TRIALS:,} trials", line)
            params = {
                name: _read_parameter(table, line, at, cells[at], space.parameters[name])
                for name, at in columns.items()
            }
            value = table.number(cells[value_at], line, value_at, finite=False)
            ending: dict[str, Any] = {"state": TrialState.COMPLETED, "value": value}
            if state == TrialState.FAILED or not math.isfinite(value):
                ending = {"state": TrialState.FAILED, "reason": "imported as a failure"}
            trials.append(Trial(number=len(trials), params=params, **ending))
        # With no states to say otherwise, a column without one number is more likely a mistake.
        if not any(state_at is not None or trial.value is not None for trial in trials):
            raise table.file.error("no row is a finished trial with a number under 'value'", 0)
    return trials


def _find_column(table: DelimitedTable, spellings: list[str]) -> int:
    for spelling in spellings:
        if (found := table.column(spelling)) is not None:
            return found
    present = ", ".join(map(quote_for_message, (table.header or [])[:30]))
    raise table.file.error(
        f"no column is named {quote_for_message(spellings[0])}; there are {present}", 0
    )


def _read_state(table: DelimitedTable, line: int, cells: list[str], at: int | None) -> TrialState:
    if at is None or not cells[at]:
        return TrialState.COMPLETED
    state = _STATES.get(cells[at].casefold().removeprefix("trialstate."))
    if state is None:
        raise table.error(
            f"{quote_for_message(cells[at])} is none of {', '.join(TrialState)}", line, at
        )
    return state


def _read_parameter(
    table: DelimitedTable, line: int, at: int, cell: str, parameter: Parameter
) -> Any:
    if isinstance(parameter, Categorical | Ordinal):
        return _read_choice(table, line, at, cell, parameter.choices)
    value = table.number(cell, line, at)
    # A spreadsheet keeps 15 digits, which can carry a bound just outside itself.
    for bound in (parameter.low, parameter.high):
        if not parameter.low <= value <= parameter.high and math.isclose(value, bound):
            value = bound
    try:
        return parameter._check(value)
    except InputError as error:
        raise table.error(str(error), line, at) from None


def _read_choice(
    table: DelimitedTable, line: int, at: int, cell: str, choices: tuple[Any, ...]
) -> Any:
    """The choice that a cell spells exactly, or else the only one that it can mean."""
    found = [c for c in choices if cell == format_cell(c)]
    found = found or [c for c in choices if _fold(cell) == _fold(str(c))]
    if not found and is_missing(cell):
        found = [c for c in choices if c is None]
    if not found and is_number(cell):
        number = table.number(cell, line, at)
        numbers = (c for c in choices if isinstance(c, int | float))
        found = [c for c in numbers if math.isclose(c, number, rel_tol=1e-14)]
    if len(found) != 1:
        cause = f"could be any of {found}" if found else f"is not one of {list(choices)}"
        raise table.error(f"{quote_for_message(cell)} {cause}", line, at)
    return found[0]


def _fold(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip().casefold()
