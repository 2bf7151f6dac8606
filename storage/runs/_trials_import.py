"""Reading earlier trials from a table: ours, another tuner's, or one that somebody typed."""

import ast
import math
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dask_opt import InputError
from dask_opt.bayes import Categorical, Goal, Ordinal, Parameter, Space
from dask_opt.storage import PathLike
from dask_opt.storage.runs._trial import Trial, TrialState
from dask_opt.storage.runs._trials_columns import Column, TrialColumns, expected_names, parse_state
from dask_opt.storage.runs._trials_export import as_read, spell_choices
from dask_opt.storage.text import (
    DelimitedTable,
    ReadOptions,
    count_of,
    fold_name,
    is_missing,
    is_number,
    list_names,
    open_delimited,
    quote_for_message,
)

MAX_TRIALS = 1_000_000
_MAX_TUPLE_CHARACTERS = 10_000


class ImportedTrials(NamedTuple):
    trials: list[Trial]
    #: One line on how the table was read, with all that was left out.
    reading: str


def read_trials_table(
    path: PathLike,
    space: Space,
    goal: Goal,
    *,
    value_columns: Mapping[str, str] | None = None,
    options: ReadOptions | None = None,
) -> ImportedTrials:
    """The completed and failed trials of a table, with their metrics.

    `value_columns` names the column of a metric, where that has another name.
    """
    given, options = value_columns or {}, replace(options or ReadOptions(), header=True)
    choices = {
        name: [as_read(spelling) for spelling in spell_choices(parameter.choices)]
        for name, parameter in space.parameters.items()
        if isinstance(parameter, Categorical | Ordinal)
    }
    literals = [spelling for spellings in choices.values() for spelling in spellings]
    expect = expected_names(space, goal, given)
    with open_delimited(path, options, expect=expect, literals=literals) as table:
        return _Reader(table, space, goal, TrialColumns(table, space, goal, given), choices).read()


class _BlankParameter(InputError):
    """A row has no value for a parameter."""


class _Reader:
    def __init__(
        self,
        table: DelimitedTable,
        space: Space,
        goal: Goal,
        columns: TrialColumns,
        spellings: dict[str, list[str]],
    ) -> None:
        self._table, self._space, self._goal = table, space, goal
        self._columns, self._spellings = columns, spellings
        #: How many rows were skipped, by cause.
        self._skipped: Counter[str] = Counter()
        self._inactive_values = 0
        numbers = [
            column
            for name, column in columns.parameters.items()
            if getattr(space.parameters[name], "_numbers", ()) is not None
        ]
        table.find_decimal(column.at for column in [*numbers, *columns.metrics.values()])

    def read(self) -> ImportedTrials:
        table, trials = self._table, list[Trial]()
        for line, cells in table:
            if (trial := self._read_row(line, cells, len(trials))) is not None:
                if len(trials) == MAX_TRIALS:
                    raise table.error(f"a study may have at most {MAX_TRIALS:,} trials", line)
                trials.append(trial)
        # With no states to say otherwise, a column without one number is more likely a mistake.
        if not any(self._columns.state is not None or t.value is not None for t in trials):
            names = (table.column_name(self._columns.metrics[n].at) for n in self._goal.required)
            cause = f"no row is a finished trial with a number under {' and '.join(names)}"
            raise table.file.error(cause, 0)
        return ImportedTrials(trials, self._describe(trials))

    def _read_row(self, line: int, cells: list[str], number: int) -> Trial | None:
        table, state = self._table, self._read_state(line, cells)
        if state in (TrialState.PENDING, TrialState.STOPPED):
            self._skipped["stopped early" if state == TrialState.STOPPED else "not finished"] += 1
            return None
        metrics = {
            name: table.number(cell, line, column.at, finite=False) * (-1 if column.negated else 1)
            for name, column in self._columns.metrics.items()
            if (cell := column.cell(cells))
        }
        failed = state == TrialState.FAILED or self._goal.explain_failure(metrics) is not None
        try:
            params = self._read_parameters(line, cells)
        except _BlankParameter as error:
            columns = self._columns.parameters.values()
            if failed:
                self._skipped["failed and lacking a parameter"] += 1
            elif state is not None and all(is_missing(column.cell(cells)) for column in columns):
                self._skipped["without parameters"] += 1  # Such as MLflow's parent of all runs.
            else:
                raise InputError(str(error)) from None
            return None
        trial = Trial(number=number, params=params, metrics=metrics)
        if failed:
            # What a run had reached when it failed is no result.
            kept = {name: x for name, x in metrics.items() if name not in self._goal.required}
            return replace(
                trial, state=TrialState.FAILED, metrics=kept, reason="imported as a failure"
            )
        return replace(trial, state=TrialState.COMPLETED, value=self._goal.value(metrics))

    def _read_state(self, line: int, cells: list[str]) -> TrialState | None:
        if (at := self._columns.state) is None or not cells[at]:
            return None
        if (state := parse_state(cells[at])) is None:
            cause = f"{quote_for_message(cells[at])} is none of {', '.join(TrialState)}"
            raise self._table.error(cause, line, at)
        return state

    def _read_parameters(self, line: int, cells: list[str]) -> dict[str, Any]:
        space, table, params = self._space, self._table, dict[str, Any]()
        for name in space.parents_first:
            column = self._columns.parameters.get(name)
            cell = "" if column is None else column.cell(cells)
            if not space.is_active(name, params):
                self._inactive_values += not is_missing(cell)
            elif column is None:
                cause = f"this trial needs the parameter {name!r}, and no column has that name"
                raise _BlankParameter(str(table.error(cause, line)))
            else:
                try:
                    params[name] = self._read_value(
                        name, space.parameters[name], cell, line, column
                    )
                except InputError as error:
                    raise (_BlankParameter(str(error)) if is_missing(cell) else error) from None
        return {name: params[name] for name in space.names if name in params}

    def _read_value(
        self, name: str, parameter: Parameter, cell: str, line: int, column: Column
    ) -> Any:
        table, at = self._table, column.at
        if isinstance(parameter, Categorical | Ordinal):
            if cell in self._spellings[name]:
                return parameter.choices[self._spellings[name].index(cell)]
            return self._read_choice(parameter.choices, cell, line, at)
        value = table.number(cell, line, at)
        # A spreadsheet keeps 15 digits, which can carry a bound just outside itself.
        for bound in (parameter.low, parameter.high):
            if not parameter.low <= value <= parameter.high and math.isclose(value, bound):
                value = bound
        try:
            return parameter._check(value)
        except InputError as error:
            raise table.error(str(error), line, at) from None

    def _read_choice(self, choices: tuple[Any, ...], cell: str, line: int, at: int) -> Any:
        """The only choice that a cell can mean, which spells none of them as we do."""
        found = [c for c in choices if cell == str(c)]
        found = found or [c for c in choices if fold_name(cell) == fold_name(str(c))]
        if not found and is_missing(cell):
            found = [c for c in choices if c is None]
        if not found and (items := _parse_tuple(cell)) is not None:
            found = [c for c in choices if c == items]
        if not found and is_number(cell):
            number = self._table.number(cell, line, at)
            numbers = (c for c in choices if isinstance(c, int | float))
            found = [c for c in numbers if math.isclose(c, number, rel_tol=1e-14)]
            found = [c for c in found if not isinstance(c, bool)] or found
        if len(found) != 1:
            cause = f"could be any of {found}" if found else f"is not one of {list(choices)}"
            raise self._table.error(f"{quote_for_message(cell)} {cause}", line, at)
        return found[0]

    def _describe(self, trials: list[Trial]) -> str:
        table, columns, notes = self._table, self._columns, self._table.notes()
        for name in self._goal.required:
            column = columns.metrics[name]
            sign = ", negated" * column.negated
            notes.choices.append(f"{name} from column {table.column_name(column.at)}{sign}")
        if columns.state is not None:
            notes.choices.append(f"states from column {table.column_name(columns.state)}")
        notes.left_out += [f"{count_of(n, 'row')} {cause}" for cause, n in self._skipped.items()]
        if self._inactive_values:
            notes.left_out.append(
                f"{count_of(self._inactive_values, 'value')} of inactive parameters"
            )
        if unused := columns.unused():
            notes.left_out.append(f"column{'s' * (len(unused) > 1)} {list_names(unused)}")
        failed = sum(trial.state == TrialState.FAILED for trial in trials)
        return notes.describe(f"{len(trials) - failed:,} completed and {failed:,} failed trials")


def _parse_tuple(cell: str) -> Any:
    """The tuple in a cell such as ``(64, 64)`` or ``[64,64]``, or None."""

    def as_tuples(value: Any) -> Any:
        return tuple(map(as_tuples, value)) if isinstance(value, list | tuple) else value

    if re.match(r"[(\[]", cell) and len(cell) <= _MAX_TUPLE_CHARACTERS:
        with suppress(SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
            return as_tuples(ast.literal_eval(cell))
    return None
