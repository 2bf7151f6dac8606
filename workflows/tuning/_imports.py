"""The tables of earlier trials that an experiment learns from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dask_opt import InputError
from dask_opt.bayes import Goal, Space
from dask_opt.storage.runs import Trial, read_trials_table
from dask_opt.storage.text import ReadOptions

_OPTIONS = ("row_names", "delimiter", "decimal", "encoding")


@dataclass(frozen=True)
class Imports:
    """The fields are `tune`'s ``import_trials``, ``value_column`` and ``import_options``."""

    paths: tuple[str | Path, ...] = ()
    value_column: str | Mapping[str, str] | None = None
    options: Mapping[str, object] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.paths)

    def with_flags(
        self, path: str | None, columns: list[str], options: Mapping[str, object]
    ) -> "Imports":
        """These with the command's flags added. A column is ``COLUMN`` or ``METRIC=COLUMN``."""
        pairs = [column.partition("=") for column in columns]
        value_column = {name: column for name, _, column in pairs} or self.value_column
        if not all(mark for _, mark, _ in pairs):
            if len(columns) > 1:
                raise InputError("--value-column can be repeated only as METRIC=COLUMN")
            value_column = columns[0]
        paths = self.paths if path is None else (*self.paths, path)
        return Imports(paths, value_column, self._read_options().given() | dict(options))

    def read(self, space: Space, goal: Goal, notify: Callable[[str], None]) -> list[Trial]:
        """All their trials. `notify` gets a line on each table."""
        columns, options = self._value_columns(goal), self._read_options()
        if not self.paths and (columns or options.given()):
            given = "value_column" if columns else next(iter(options.given()))
            raise InputError(f"{given} is about a table of trials, so it needs import_trials")
        trials = []
        for path in self.paths:
            table = read_trials_table(path, space, goal, value_columns=columns, options=options)
            notify(f"{path}: {table.reading}")
            trials += table.trials
        return trials

    def _value_columns(self, goal: Goal) -> dict[str, str]:
        given, example = self.value_column, {goal.required[0]: "COLUMN"}
        if isinstance(given, str) and goal.has_one_objective:
            return dict.fromkeys(goal.objectives, given)
        if given is None:
            return {}
        if not isinstance(given, Mapping) or not all(isinstance(c, str) for c in given.values()):
            forms = "a column's name, or " * goal.has_one_objective
            raise InputError(f"value_column must be {forms}like {example}, not {given!r:.60}")
        for name in given.keys() - set(goal.required):
            raise InputError(f"value_column: {name!r} is none of the metrics {goal.required}")
        return dict(given)

    def _read_options(self) -> ReadOptions:
        if not isinstance(self.options, Mapping) or self.options.keys() - set(_OPTIONS):
            keys = ", ".join(_OPTIONS)
            raise InputError(f"import_options must set some of {keys}, not {self.options!r:.60}")
        return ReadOptions(**self.options)  # type: ignore[arg-type]
