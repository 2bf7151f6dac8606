"""Which columns of a table hold its numbers, and which hold names, classes or margins."""

import math
import re
from collections.abc import Iterator

import numpy as np

from dask_opt import FloatArray
from dask_opt.storage import check_memory
from dask_opt.storage.text import (
    DelimitedTable,
    ReadNotes,
    counts_from,
    is_missing,
    is_number,
    list_names,
    quote_for_message,
    to_boolean,
    without_formula_guard,
)

_BLOCK_CELLS = 1 << 18
_TEXT_STEP = 1 << 24
_TOTALS = {"total", "totals", "grand total", "sum", "total:"}
#: What pandas calls its margins, which may be sums or means.
_MARGIN = "All"
#: What pandas and readr call a column of row names after reading it as data.
_LEFTOVER_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|\.\.\.1")
#: Columns with these names hold row numbers if they count up from 0 or 1.
_COUNTER_NAMES = {"index", "level_0", "id", "rownames", "row.names"}


class TableColumns:
    """A table's columns, parted into numbers and text. Iterating gives blocks of the numbers.

    Margins show only once all is read. After that, `rows` and `columns` say how many of the
    blocks' rows and columns are data.

    With `has_classes`, a column may hold each row's class. With `blanks`, an empty cell is 0, as
    in the other triangle of a symmetric matrix.
    """

    def __init__(
        self,
        table: DelimitedTable,
        label: int | None = None,
        *,
        has_classes: bool = False,
        blanks: bool = False,
    ) -> None:
        self._table, self._blanks = table, blanks
        if not table.sample:
            raise table.file.error("it has no rows of data", 0)
        if len(table.sample) == 1 and table.header is None and table.width > 1:
            line, row = table.sample[0]
            if all(_is_text([cell], first=False) and to_boolean(cell) is None for cell in row[1:]):
                raise table.error("this is a header, and no rows of data follow it", line)
        self._notes = ReadNotes()
        sample = [list(cells) for cells in zip(*(row for _, row in table.sample), strict=True)]
        #: The column that names the rows, if the file or an option marks one.
        self.index = 0 if label != 0 and self._first_is_index(sample[0]) else None
        names = enumerate(table.header or ())
        self._leftovers = [k for k, name in names if k and _LEFTOVER_INDEX.fullmatch(name)]
        taken = {label, self.index, *self._leftovers}
        others = [k for k in range(table.width) if k not in taken]
        self._booleans = {k for k in others if _is_boolean(sample[k])}
        texts = {k for k in others if k not in self._booleans and _is_text(sample[k], first=k == 0)}
        if has_classes and label is None and texts <= {0}:
            texts.update(self._boolean_classes())
        #: The cells read so far of each column of text.
        self.texts: dict[int, list[str]] = {
            k: [] for k in range(table.width) if k in (label, self.index) or k in texts
        }
        self.numeric = [k for k in others if k not in self.texts]
        if not self.numeric:
            line, row = table.sample[0]
            raise table.error(
                f"no column holds numbers, as in {quote_for_message(' '.join(row))}. "
                "If that is several cells, name their separator with --delimiter",
                line,
            )
        table.find_decimal(self.numeric)
        self.rows, self.columns = 0, len(self.numeric)

    def _first_is_index(self, cells: list[str]) -> bool:
        table = self._table
        if table.options.row_names is not None or table.width == 1 or table.row_names:
            return table.row_names
        name = table.header[0] if table.header else None
        if name is not None and (not name or _LEFTOVER_INDEX.fullmatch(name)):
            return True
        if len(cells) < 3 or not counts_from(cells, 0, 1):
            return False
        if name is not None and name.casefold() in _COUNTER_NAMES:
            return True
        if name == "X" or (name is None and (len(cells) > 4 or table.width == len(cells) + 1)):
            self._notes.doubts.append(
                "column 1 is taken for data; say --row-names if it only numbers the rows"
            )
        return False

    def _boolean_classes(self) -> list[int]:
        """One last column of True and False holds the classes, as one of other words would."""
        last = self._table.width - 1
        if self._booleans != {last} or not last:
            return []
        self._booleans.clear()
        return [last]

    def names(self) -> tuple[str, ...] | None:
        if (header := self._table.header) is None:
            return None
        return tuple(without_formula_guard(header[k]) for k in self.numeric[: self.columns])

    def text(self, column: int) -> tuple[str, ...]:
        return tuple(map(without_formula_guard, self.texts[column][: self.rows]))

    def notes(self, *, row_names: int | None, labels: int | None = None) -> ReadNotes:
        """How the table was read, given the columns of text that are used."""
        table, notes = self._table, self._table.notes()
        for role, column in (("row names", row_names), ("classes", labels)):
            if column is not None:
                notes.choices.append(f"{role} from column {table.column_name(column)}")
        if self._booleans:
            notes.choices.append(f"True and False as 1 and 0 in {self._list(self._booleans)}")
        if unused := {*self.texts, *self._leftovers} - {row_names, labels}:
            notes.left_out.append(self._list(unused))
        notes.left_out += self._notes.left_out
        notes.doubts += self._notes.doubts
        return notes

    def _list(self, columns: set[int]) -> str:
        header, ordered = self._table.header, sorted(columns)
        names = [header[k] if header and header[k] else str(k + 1) for k in ordered]
        return f"column{'s' * (len(names) > 1)} {list_names(names)}"

    def __iter__(self) -> Iterator[FloatArray]:
        table, block, line, cells = self._table, list[list[float]](), 0, [""]
        size, checked = 0, 0
        margins = _Margins(len(self.numeric))
        for line, cells in table:
            for k, texts in self.texts.items():
                texts.append(cells[k])
                size += 64 + len(cells[k])
            if size > checked + _TEXT_STEP:
                check_memory(table.file.name, f"its text up to line {line:,}", checked := size)
            if len(block) * table.width >= _BLOCK_CELLS:
                yield margins.add(np.array(block))
                block = []
            block.append(self._numbers(cells, line))
            self.rows += 1
        numbers = np.array(block)
        margins.add(numbers[:-1])
        self._leave_out_margins(margins, numbers[-1], cells[0], line)
        yield numbers

    def _leave_out_margins(
        self, margins: "_Margins", last: FloatArray, row_name: str, line: int
    ) -> None:
        header = self._table.header
        column_name = header[self.numeric[-1]] if header else ""
        row = margins.kind_of_row(last) if 0 in self.texts else None
        column = margins.kind_of_column()
        paired = row_name == column_name and row == column == "sum"
        paired &= row_name.casefold() in _TOTALS or min(self.rows, self.columns) > 2
        if paired or (row_name == _MARGIN and row):
            self.rows -= 1
            self._notes.left_out.append(f"the margin in row {quote_for_message(row_name)}")
        elif row_name.casefold() in _TOTALS:
            cause = "this looks like a row of totals. Delete it, or rename it."
            raise self._table.error(cause, line)
        if paired or (column_name == _MARGIN and column):
            self.columns -= 1
            self._notes.left_out.append(f"the margin in column {quote_for_message(column_name)}")
        elif column_name == _MARGIN or (column_name.casefold() in _TOTALS and column == "sum"):
            self._notes.doubts.append(
                f"column {quote_for_message(column_name)} is taken for data; "
                "delete it if it is a margin"
            )
        if row_name == _MARGIN and not row:
            self._notes.doubts.append(f"line {line} is taken for data; delete it if it is a margin")

    def _numbers(self, row: list[str], line: int) -> list[float]:
        cells = [row[k] for k in self.numeric]
        if self._blanks:
            cells = [cell or "0" for cell in cells]
        if self._booleans:
            cells = [
                str(int(truth))
                if k in self._booleans and (truth := to_boolean(cell)) is not None
                else cell
                for k, cell in zip(self.numeric, cells, strict=True)
            ]
        table, joined = self._table, "".join(cells)
        if "_" not in joined and (table.decimal == "." or "." not in joined):
            try:
                if math.isfinite(sum(numbers := list(map(float, cells)))):
                    return numbers
            except ValueError:
                pass
        return [table.number(cell, line, k) for k, cell in zip(self.numeric, cells, strict=True)]


class _Margins:
    """What the rows above the last one say about whether the last row and column sum them up."""

    #: Margins are often rounded apart from the entries.
    TOLERANCE = 1e-3

    def __init__(self, width: int) -> None:
        self._rows = 0
        self._sums = np.zeros(width)
        self._low, self._high = np.full(width, np.inf), np.full(width, -np.inf)
        self._column_kinds = ["sum", "mean"] if width > 1 else []

    def add(self, block: FloatArray) -> FloatArray:
        if len(block):
            self._rows += len(block)
            self._low = np.minimum(self._low, block.min(axis=0))
            self._high = np.maximum(self._high, block.max(axis=0))
            with np.errstate(over="ignore", invalid="ignore"):
                self._sums += block.sum(axis=0)
                if self._column_kinds:
                    rest = block[:, :-1]
                    fit = self._kinds(block[:, -1], rest.sum(1), rest.min(1), rest.max(1))
                    self._column_kinds = [kind for kind in self._column_kinds if kind in fit]
        return block

    def kind_of_column(self) -> str | None:
        return next(iter(self._column_kinds), None) if self._rows else None

    def kind_of_row(self, last: FloatArray) -> str | None:
        if not self._rows:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            return next(iter(self._kinds(last, self._sums, self._low, self._high)), None)

    def _kinds(
        self, margin: FloatArray, sums: FloatArray, low: FloatArray, high: FloatArray
    ) -> list[str]:
        """A mean has weights that the table does not show, so only its range can be checked."""
        slack = self.TOLERANCE * np.abs(margin)
        fits = {
            "sum": np.abs(margin - sums) <= slack,
            "mean": (low - slack <= margin) & (margin <= high + slack),
        }
        return [kind for kind, fit in fits.items() if fit.all()]


def _is_boolean(cells: list[str]) -> bool:
    """Whether a column holds True and False. One with gaps does, and is refused for them."""
    filled = [cell for cell in cells if not is_missing(cell)] if not is_number(cells[0]) else []
    return bool(filled) and all(to_boolean(cell) is not None for cell in filled)


def _is_text(cells: list[str], *, first: bool) -> bool:
    """Whether a column holds words. One of numbers with a few faults does not."""
    if is_number(cells[0]) and is_number(cells[-1]) and not first:
        return False
    numbers = sum(map(is_number, cells))
    words = sum(
        not is_number(cell) and not is_missing(cell) and _is_word(cell, first) for cell in cells
    )
    if first and numbers and (cells[-1] == _MARGIN or cells[-1].casefold() in _TOTALS):
        return True  # A margin's name shows that the numbers above it are names too.
    return words > (2 * numbers if first else len(cells) * numbers)


def _is_word(cell: str, first: bool) -> bool:
    """``$1,200``, ``5 %`` and ``#DIV/0!`` are numbers gone wrong, which must not be skipped."""
    if first:
        return any(map(str.isalpha, cell)) or cell.count("-") > 1 or "_" in cell or ":" in cell
    return without_formula_guard(cell) != cell or cell.lstrip("<>=([").lstrip()[:1].isalpha()
