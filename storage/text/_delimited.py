"""Delimited tables as people save them: any separator, decimal commas, titles, empty rows."""

import itertools
import math
import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from dask_opt import InputError
from dask_opt.storage import PathLike
from dask_opt.storage.text._cells import (
    Row,
    filled_width,
    fold_name,
    is_missing,
    is_number,
    may_be_thousands,
)
from dask_opt.storage.text._decoding import TextFile, open_text, quote_for_message, to_number
from dask_opt.storage.text._header import AmbiguousHeader, LayoutFinder
from dask_opt.storage.text._options import DELIMITER_NAMES, ReadNotes, ReadOptions, count_of
from dask_opt.storage.text._splitting import Comments, find_delimiter, sample_lines, split_rows
from dask_opt.storage.text._workbook import is_workbook, open_sheet, split_sheet

#: Numbers with thousands separators, by their decimal mark.
_THOUSANDS = {
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}


class DelimitedTable:
    """An open table. Iterating gives ``(line, cells)`` for each row of data, `width` cells each.

    Cells are stripped. `header` holds the column names, or is None.
    """

    def __init__(
        self,
        file: TextFile,
        options: ReadOptions,
        *,
        expect: Collection[str] = (),
        literals: Collection[str] = (),
        sheet: str | None = None,
        numeric_header: bool = False,
    ) -> None:
        self.file, self.options, self.sheet = file, options, sheet
        file.takes_encoding = True
        known = [*expect, *literals]
        self._comments = Comments([text for text in known if text.startswith(("#", "%", "`"))])
        names = set(map(fold_name, expect))
        lines, declared = sample_lines(file, self._comments)
        given = "," if sheet is not None else options.delimiter or declared
        self.delimiter = given or find_delimiter(file, lines, options, names)
        #: Whether the first lines hold quotation marks.
        self.quoted = any('"' in text for _, text in lines)
        self._rows = split_rows(itertools.chain(lines, file), self.delimiter, file, self._comments)
        sample = list(itertools.islice(self._rows, len(lines)))
        if not sample:
            raise file.error("the file is empty", 0)
        if sheet is not None:  # A sheet's rows end with their last value.
            width = max(len(cells) for _, cells in sample)
            sample = [(line, cells + [""] * (width - len(cells))) for line, cells in sample]
        #: The empty columns on the left, where a spreadsheet's table starts further in.
        self._indent = min(_leading_blanks(cells) for _, cells in sample) * (len(sample) > 1)
        if self._indent:
            sample, self._rows = list(map(self._unindent, sample)), map(self._unindent, self._rows)
        try:
            layout = LayoutFinder(sample, dict(lines), self.delimiter, options).find(
                names, numeric_header=numeric_header
            )
        except AmbiguousHeader as doubt:
            raise file.error(doubt.args[1], doubt.args[0]) from None
        self.width, self._layout, self._titles = layout.width, layout, sample[: layout.top]
        self.header: list[str] | None = None
        if layout.header is not None:
            self.header = self._fit((sample[layout.top][0], layout.header))[1]
        #: Whether the first column names the rows, by the option or by how the file marks it.
        self.row_names = layout.row_names if options.row_names is None else options.row_names
        #: The first rows of data, which iteration gives too.
        self.sample = [self._fit(row) for row in sample[layout.top + (self.header is not None) :]]
        self.decimal: str | None = None
        self._doubtful_number: tuple[int, str] | None = None
        self.find_decimal(range(self.row_names, self.width))

    def __iter__(self) -> Iterator[Row]:
        yield from self.sample
        yield from map(self._fit, self._rows)

    def find_decimal(self, columns: Iterable[int]) -> None:
        """Take the decimal mark from the columns that are read as numbers, and from no others."""
        self.decimal, self._doubtful_number = self.options.decimal, None
        if self.decimal is not None:
            return
        columns = list(columns)
        for line, cells in self.sample:
            for cell in (cells[k] for k in columns):
                if ("," in cell or "." in cell) and is_number(cell):
                    if not may_be_thousands(cell):
                        self.decimal, self._doubtful_number = "," if "," in cell else ".", None
                        return
                    # Spreadsheets part cells by semicolons where a point parts thousands.
                    if self.delimiter == ";" and self._doubtful_number is None:
                        self._doubtful_number = line, cell

    def notes(self) -> ReadNotes:
        """How the table has been read so far."""
        notes = ReadNotes(doubts=[*self._layout.doubts, *self._doubts_about_comments()])
        if self.sheet is not None:
            notes.choices.append(f"sheet {quote_for_message(self.sheet)}")
        elif self.width > 1:
            separator = DELIMITER_NAMES.get(self.delimiter, repr(self.delimiter))
            notes.choices.append(f"{separator}-separated")
        notes.choices += ["decimal commas"] * (self.decimal == ",")
        notes.choices.append("no header" if self.header is None else "a header")
        if self._titles:
            title = quote_for_message(" ".join(filter(None, self._titles[0][1])))
            notes.left_out.append(f"{count_of(len(self._titles), 'title line')}, from {title}")
        if self._indent:
            notes.left_out.append(f"{count_of(self._indent, 'empty column')} on the left")
        if self._comments.count:
            notes.left_out.append(count_of(self._comments.count, "comment line"))
        if self._doubtful_number is not None and self.decimal == ".":
            line, cell = self._doubtful_number
            notes.doubts.append(
                f"the point of {cell} in line {line} is taken to mark decimals; "
                "say --decimal , if it marks thousands"
            )
        return notes

    def _doubts_about_comments(self) -> Iterator[str]:
        """A comment may be a row whose name starts with the comment mark."""
        if self.width < 2 or not self.sample or is_number(self.sample[0][1][0]):
            return
        for line, text in self._comments.first:
            cells = text.split(self.delimiter)
            if len(cells) == self.width and all(is_number(cell.strip()) for cell in cells[1:]):
                yield f"line {line} is taken for a comment; if it is a row, put its name in quotes"
                return

    def column(self, name: str) -> int | None:
        """The position of a named column, in any letter case, or None."""
        names = list(enumerate(self.header or ()))
        found = [k for k, cell in names if cell == name]
        found = found or [k for k, cell in names if fold_name(cell) == fold_name(name)]
        if len(found) > 1:
            raise self.file.error(f"{len(found)} columns are named {quote_for_message(name)}", 0)
        return found[0] if found else None

    def column_name(self, column: int) -> str:
        """A column as a message names it: by its name in quotes, or by its number from 1."""
        name = self.header[column] if self.header else ""
        return quote_for_message(name) if name else str(self._indent + column + 1)

    def error(self, cause: str, line: int, column: int | None = None) -> InputError:
        """An error that names the file, the line and the column (a position, from 0)."""
        if column is None:
            return self.file.error(cause, line)
        place = f"line {line}, column {self.column_name(column)}"
        return InputError(f"{self.file.name}, {place}: {cause}")

    def number(self, cell: str, line: int, column: int, *, finite: bool = True) -> float:
        """A cell's number. Unless `finite`, infinity passes and a missing value is NaN."""
        if not finite and is_missing(cell):
            return math.nan
        if (given := self.options.decimal) is not None and _THOUSANDS[given].fullmatch(cell):
            cell = cell.replace("," if given == "." else ".", "")
        mark = "," if "," in cell else "." if "." in cell else None
        value = to_number(cell.replace(",", "."))
        if value is None or (finite and not math.isfinite(value)):
            raise self.error(self._why_no_number(cell, line, column), line, column)
        if mark is not None and mark != self.decimal:
            if self.decimal is not None or (mark == "," and may_be_thousands(cell)):
                raise self.error(self._ambiguity(cell, mark), line, column)
            self.decimal = mark
        return value

    def _why_no_number(self, cell: str, line: int, column: int) -> str:
        cause = f"{quote_for_message(cell)} is not a finite number" if cell else "the cell is empty"
        for mark, pattern in _THOUSANDS.items():
            if pattern.fullmatch(cell):
                return f"{cause}. If it has thousands separators, say --decimal {mark}"
        parts = re.split(r"[\t;|, ]+", cell)
        if len(parts) > 1 and all(map(is_number, parts)):
            return f"{cause}. If these are several cells, name their separator with --delimiter"
        if self.header is None and line == self.sample[0][0] and self.options.header is None:
            return f"{cause}. If this line is the header, say --header"
        if column == 0 and cell and not is_number(cell) and self.width > 1:
            return f"{cause}. If this column names the rows, say --row-names"
        return cause

    def _ambiguity(self, cell: str, mark: str) -> str:
        if self.options.decimal is not None:
            return f"{quote_for_message(cell)} does not have the decimal mark {self.decimal!r}"
        others = f", as other numbers have the decimal mark {self.decimal!r}" * bool(self.decimal)
        return (
            f"{quote_for_message(cell)} is ambiguous: {mark!r} may mark decimals or thousands"
            f"{others}. Name the decimal mark with --decimal."
        )

    def _unindent(self, row: Row) -> Row:
        line, cells = row
        if any(cells[: self._indent]):
            raise self.error("this row starts further left than the table above it", line)
        return line, cells[self._indent :]

    def _fit(self, row: Row) -> Row:
        line, cells = row
        if len(cells) == self.width:
            return row
        if len(cells) < self.width and self.sheet is not None:
            return line, cells + [""] * (self.width - len(cells))
        if len(cells) < self.width or any(cells[self.width :]):
            count = len(cells) if len(cells) < self.width else filled_width(cells)
            cause = f"{count_of(count, 'cell')}, where the table has {self.width} columns. "
            if line == self.file.line and not self.file.terminated and count < self.width:
                raise self.error(cause + "The file may be truncated.", line)
            separator = DELIMITER_NAMES.get(self.delimiter, repr(self.delimiter))
            raise self.error(
                f"{cause}Each row needs as many cells as the header and the other rows, and the "
                f"separator is taken to be the {separator} (--delimiter names another).",
                line,
            )
        return line, cells[: self.width]


def _leading_blanks(cells: list[str]) -> int:
    return next(k for k, cell in enumerate(cells) if cell)


@contextmanager
def open_delimited(
    path: PathLike,
    options: ReadOptions | None = None,
    *,
    expect: Collection[str] = (),
    literals: Collection[str] = (),
    sheet: str | None = None,
    numeric_header: bool = False,
    lenient: bool = False,
) -> Iterator[DelimitedTable]:
    """Open delimited text or ``FILE.xlsx::SHEET``, and find what `options` do not say.

    The header is the row that holds most of the names in `expect`, if one holds any. A line that
    starts with one of those or of the `literals` is no comment, whatever its first character.
    With `numeric_header`, a top row of numbers that stands out from the rest is a header too.
    """
    options = options or ReadOptions()
    name, sheet = split_sheet(path) if sheet is None else (os.fspath(path), sheet)
    table = partial(
        DelimitedTable,
        options=options,
        expect=expect,
        literals=literals,
        numeric_header=numeric_header,
    )
    if is_workbook(name):
        with open_sheet(name, sheet) as (file, sheet):
            yield table(file, sheet=sheet)
    else:
        with open_text(name, encoding=options.encoding, lenient=lenient) as file:
            yield table(file)
