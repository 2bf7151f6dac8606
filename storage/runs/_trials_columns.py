"""Finding the parameters, metrics and states in a table of trials, ours or another tuner's."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache

from dask_opt import InputError
from dask_opt.bayes import VALUE, Goal, Space
from dask_opt.storage.runs._trial import TrialState
from dask_opt.storage.runs._trials_export import (
    FEASIBLE,
    LEADING,
    METRIC_PREFIX,
    PARAMETER_PREFIXES,
    TRAILING,
    as_read,
    parameter_columns,
)
from dask_opt.storage.text import (
    DelimitedTable,
    fold_name,
    list_names,
    quote_for_message,
    without_formula_guard,
)

#: What MLflow, Optuna and scikit-learn put before a metric's name.
_METRIC_PREFIXES = (METRIC_PREFIX, "metrics.", "value_", "values_")
_OTHER_METRIC_PREFIXES = ("mean_test_", "user_attrs_", "summary.")
#: scikit-learn's result, of which more is always better.
_SCORE = "mean_test_score"
_MAX_DICT_CHARACTERS = 1 << 17

_STATE_WORDS = {
    TrialState.COMPLETED: "completed complete done finished ok terminated success succeeded",
    TrialState.FAILED: "failed fail error errored crashed",
    TrialState.STOPPED: "stopped pruned killed preempted preempting cancelled canceled abandoned",
    TrialState.PENDING: "pending running waiting scheduled paused queued",
}
_STATES = {word: state for state, words in _STATE_WORDS.items() for word in words.split()}


def parse_state(cell: str) -> TrialState | None:
    return _STATES.get(cell.casefold().removeprefix("trialstate."))


@dataclass(frozen=True)
class Column:
    at: int
    #: W&B's API gives a run's whole config, and its whole summary, as a dict in one cell.
    key: str | None = None
    #: Whether its numbers count with the opposite sign.
    negated: bool = False

    def cell(self, cells: list[str]) -> str:
        return cells[self.at] if self.key is None else _items(cells[self.at]).get(self.key, "")


@lru_cache(maxsize=4)
def _items(cell: str) -> dict[str, str]:
    """The texts of the values in a dict, as Python or JSON writes it. Nothing is evaluated."""
    if not cell.startswith("{") or len(cell) > _MAX_DICT_CHARACTERS:
        return {}
    try:
        node = ast.parse(cell, mode="eval").body
        pairs = zip(node.keys, node.values, strict=True) if isinstance(node, ast.Dict) else ()
        return {
            str(key.value): str(item.value) if isinstance(item, ast.Constant) else ast.unparse(item)
            for key, item in pairs
            if isinstance(key, ast.Constant)
        }
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return {}


def expected_names(space: Space, goal: Goal, given: Mapping[str, str]) -> list[str]:
    """The names by which the header is known."""
    parameters = (p + name for name in space.names for p in ("", *PARAMETER_PREFIXES))
    metrics = (p + name for name in goal.required for p in ("", *_METRIC_PREFIXES))
    return list(map(as_read, [VALUE, "config", *given.values(), *parameters, *metrics]))


class TrialColumns:
    """Where each parameter and metric stands. `given` names the columns of some metrics."""

    def __init__(
        self, table: DelimitedTable, space: Space, goal: Goal, given: Mapping[str, str]
    ) -> None:
        self._table, self._goal = table, goal
        self._header = header = table.header or []
        ours = tuple(header[:3]) == LEADING and tuple(header[-4:]) == TRAILING
        # A study with one bare value has no such column, but may have such a parameter.
        ours &= FEASIBLE not in space.names or PARAMETER_PREFIXES[0] + FEASIBLE in header
        end = header.index(FEASIBLE) if ours and FEASIBLE in header else 0
        #: The metrics of our own table, which are kept whether or not the study needs them.
        self._own: dict[str, int] = {}
        required = {as_read(name): name for name in goal.required}
        for at in range(len(LEADING), end):
            name = without_formula_guard(header[at].removeprefix(METRIC_PREFIX))
            self._own[required.get(as_read(name), name)] = at
        self._taken = set(self._own.values())
        self.parameters = self._find_parameters(space)
        self.metrics = {name: self._find_metric(name, given.get(name)) for name in goal.required}
        self.metrics |= {n: Column(at) for n, at in self._own.items() if n not in self.metrics}
        self.state = self._find_state()

    def unused(self) -> list[str]:
        """The names of the columns that are left out."""
        used = {self.state, *(c.at for c in [*self.parameters.values(), *self.metrics.values()])}
        return [name or str(at + 1) for at, name in enumerate(self._header) if at not in used]

    def _find(self, spellings: Iterable[str], *, exact: bool = False) -> int | None:
        """The first spelling's column that is still free, in any letter case unless `exact`."""
        free = [(at, name) for at, name in enumerate(self._header) if at not in self._taken]
        for spelling in map(as_read, spellings):
            found = [at for at, name in free if name == spelling]
            if not found and not exact:
                found = [at for at, name in free if fold_name(name) == fold_name(spelling)]
            if len(found) > 1:
                cause = f"{len(found)} columns are named {quote_for_message(spelling)}"
                raise self._table.file.error(cause, 0)
            if found:
                return found[0]
        return None

    def _find_in_dict(self, column: str, key: str) -> Column | None:
        at = self._find([column])
        if at is None or not any(key in _items(cells[at]) for _, cells in self._table.sample):
            return None
        return Column(at, key)

    def _missing(self, name: str, remedy: str = "") -> InputError:
        present = list_names(self._header, 30)
        if len(self._header) == 1:
            remedy = ". If those are several names, give their separator with --delimiter"
        cause = f"no column is named {quote_for_message(name)}; there are {present}{remedy}"
        return self._table.file.error(cause, 0)

    def _find_parameters(self, space: Space) -> dict[str, Column]:
        own = parameter_columns(space.names)
        found: dict[str, Column] = {}
        # Exact names go first, so that the column of C is never taken for that of c.
        for exact in (True, False):
            for name in (name for name in space.names if name not in found):
                prefixed = [prefix + name for prefix in PARAMETER_PREFIXES]
                others = {column for other, column in own.items() if other != name}
                spellings = [own[name], *prefixed] if own[name] != name else [*prefixed, name]
                if (
                    at := self._find([s for s in spellings if s not in others], exact=exact)
                ) is not None:
                    found[name] = Column(at)
                    self._taken.add(at)
        for name in space.names:
            if column := found.get(name) or self._find_in_dict("config", name):
                found[name] = column
            elif name not in space.conditions:  # Optuna has no column for one that never came up.
                raise self._missing(own[name])
        return found

    def _find_metric(self, name: str, given: str | None) -> Column:
        if given is not None:
            if column := self._find_named(given):
                return column
            if given.startswith("-") and (column := self._find_named(given[1:])):
                return Column(column.at, column.key, negated=True)
            raise self._missing(given)
        if column := self._find_named(name) or self._find_unnamed(name):
            return column
        several = len(self._goal.required) > 1
        example = f"{name}=COLUMN" if several else "COLUMN"
        remedy = f". Name the column that holds it with value_column (--value-column {example})"
        if _SCORE in self._header:
            remedy += f": {_SCORE}, or -{_SCORE} for its negative"
        raise self._missing(name, remedy)

    def _find_named(self, name: str) -> Column | None:
        if (at := self._own.get(name)) is not None:
            return Column(at)
        spellings = [name, *(prefix + name for prefix in _OTHER_METRIC_PREFIXES)]
        prefixed = [prefix + name for prefix in _METRIC_PREFIXES]
        # A bare "value" is the result, whatever else ends in that word.
        at = self._find([*spellings, *prefixed] if name == VALUE else [*prefixed, *spellings])
        return self._find_in_dict("summary", name) if at is None else Column(at)

    def _find_unnamed(self, name: str) -> Column | None:
        """The column of an objective that the table does not call by its name."""
        objectives = list(self._goal.objectives)
        if name not in objectives or self._own:
            return None
        free = {cell: at for at, cell in enumerate(self._header) if at not in self._taken}
        if len(objectives) > 1:
            numbered = [f"values_{k}" for k in range(len(objectives))]
            if {*numbered} == {cell for cell in free if re.fullmatch(r"values_\d+", cell)}:
                return Column(free[numbered[objectives.index(name)]])
            return None
        if (at := self._find([VALUE])) is not None:
            return Column(at)
        found = [cell for cell in free if cell.startswith("value_")]
        if name == VALUE and not found:
            found = [cell for cell in free if cell.startswith("metrics.")]
        if _SCORE in free and self._goal.objectives[name] == "maximize":
            found.append(_SCORE)
        return Column(free[found[0]]) if len(found) == 1 else None

    def _find_state(self) -> int | None:
        if (at := self._find(["state"])) is not None:
            return at
        # A column of this name may also hold somebody's own remarks.
        at = self._find(["status"])
        known = at is not None and any(parse_state(cells[at]) for _, cells in self._table.sample)
        return at if known else None
