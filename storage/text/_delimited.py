"""Delimited tables as people save them: any separator, decimal commas, titles, empty rows."""

import csv
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

from dask_opt import InputError
from dask_opt.storage import PathLike
from dask_opt.storage.text._decoding import (
    MAX_LINE_CHARACTERS,
    TextFile,
    open_text,
    quote_for_message,
    to_number,
)
from dask_opt.storage.text._options import DELIMITER_NAMES, ReadNotes, ReadOptions

MAX_COLUMNS = 1_000_000
_MAX_ROW_LINES = 10_000
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 18

#: A line's number, and its cells.
Row = tuple[int, list[str]]

_COMMA_NUMBER = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_COMMENT = re.compile(r"\s*(```|[#%](?![,;\t|]|[A-Z/0]+[!?]|N/A))")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to write that there is no value."""
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or comma."""
    return to_number(cell) is not None or _COMMA_NUMBER.fullmatch(cell) is not None


class DelimitedTable:
    """An open table. Iterating gives ``(line, cells)`` for each row of data, `width` cells each.

    Cells are stripped. `header` holds the column names, or is None.
    """

    def __init__(
        self, file: TextFile, options: ReadOptions, *, expect: Collection[str] = ()
    ) -> None:
        header, delimiter, decimal = options.header, options.delimiter, options.decimal
        self.options = options
        self.file = file
        lines, declared = _sample_lines(file)
        self.delimiter = delimiter or declared or _find_delimiter(lines)
        #: Whether the first lines hold quotation marks.
        self.quoted = any('"' in text for _, text in lines)
        self._rows = _split(itertools.chain(lines, file), self.delimiter, file)
        sample = list(itertools.islice(self._rows, len(lines)))
        if not sample:
            raise file.error("the file is empty", 0)
        self.width = _find_width(sample)
        start, self.header = self._find_header(sample, header, {_fold(name) for name in expect})
        #: The first rows of data, which iteration gives too.
        self.sample = [self._fit(row) for row in sample[start:]]
        self._decimal_given = decimal is not None
        self.decimal = decimal or _find_decimal(self.sample)

    def __iter__(self) -> Iterator[Row]:
        yield from self.sample
        yield from map(self._fit, self._rows)

    def notes(self) -> ReadNotes:
        """How the table has been read so far."""
        separator = DELIMITER_NAMES.get(self.delimiter, repr(self.delimiter))
        choices = [f"{separator}-separated"] * (self.width > 1)
        choices += ["decimal commas"] * (self.decimal == ",")
        return ReadNotes([*choices, "no header" if self.header is None else "a header"])

    def column(self, name: str) -> int | None:
        """The position of a named column, in any letter case, or None."""
        names = list(enumerate(self.header or ()))
        found = [k for k, cell in names if cell == name]
        found = found or [k for k, cell in names if _fold(cell) == _fold(name)]
        if len(found) > 1:
            raise self.file.error(f"{len(found)} columns are named {quote_for_message(name)}", 0)
        return found[0] if found else None

    def error(self, cause: str, line: int, column: int | None = None) -> InputError:
        """An error that names the file, the line and the column (a position, from 0)."""
        if column is None:
            return self.file.error(cause, line)
        name = (
            quote_for_message(self.header[column])
            if self.header and self.header[column]
            else column + 1
        )
        return InputError(f"{self.file.name}, line {line}, column {name}: {cause}")

    def number(self, cell: str, line: int, column: int, *, finite: bool = True) -> float:
        """A cell's number. Unless `finite`, infinity passes and a missing value is NaN."""
        if not finite and is_missing(cell):
            return math.nan
        mark = "," if "," in cell else "." if "." in cell else None
        value = to_number(cell.replace(",", "."))
        if value is None or (finite and not math.isfinite(value)):
            cause = (
                f"{quote_for_message(cell)} is not a finite number" if cell else "the cell is empty"
            )
            raise self.error(cause, line, column)
        if mark is not None and mark != self.decimal:
            if self.decimal is not None or (mark == "," and _GROUPED.fullmatch(cell)):
                raise self.error(self._ambiguity(cell, mark), line, column)
            self.decimal = mark
        return value

    def _ambiguity(self, cell: str, mark: str) -> str:
        if self._decimal_given:
            return f"{quote_for_message(cell)} does not have the decimal mark {self.decimal!r}"
        others = (
            f", as other numbers have the decimal mark {self.decimal!r}" if self.decimal else ""
        )
        return (
            f"{quote_for_message(cell)} is ambiguous: {mark!r} "
            f"may mark decimals or thousands{others}. "
            "Save the file with decimal points and no thousands separators."
        )

    def _fit(self, row: Row) -> Row:
        line, cells = row
        if len(cells) == self.width:
            return row
        if len(cells) < self.width or any(cells[self.width :]):
            count = len(cells) if len(cells) < self.width else _filled_width(cells)
            cause = f"{count} cell{'s' * (count != 1)}, where the table has {self.width} columns"
            if line == self.file.line and not self.file.terminated and count < self.width:
                cause += ". The file may be truncated."
            raise self.error(cause, line)
        return line, cells[: self.width]

    def _find_header(
        self, sample: list[Row], header: bool | None, expect: set[str]
    ) -> tuple[int, list[str] | None]:
        """Where the data start, and the column names."""
        matches = [len(expect & {_fold(cell) for cell in cells}) for _, cells in sample[:30]]
        if max(matches):
            at = matches.index(max(matches))
            self.width = _find_width(sample[at:])
            return at + 1, (sample[at][1] + [""] * self.width)[: self.width]
        numeric = _numeric_columns(sample, self.width)
        at = 0
        while at + 1 < len(sample) and self._is_title(sample, at, numeric):
            at += 1
        cells = sample[at][1]
        if header is None:
            below = [row[0] for _, row in sample[at + 1 :]]
            header = _has_words_for_numbers(cells, numeric) or _has_empty_corner(
                cells[: self.width], below
            )
        if not header:
            return at, None
        if len(cells) == self.width - 1:  # R names no column of row labels.
            cells = ["", *cells]
        return at + 1, self._fit((sample[at][0], cells))[1]

    def _is_title(self, sample: list[Row], at: int, numeric: list[int]) -> bool:
        """Whether a row is text above the table. A row that could be damaged data is not."""
        cells = sample[at][1]
        if not cells[0] or is_number(cells[0]):
            return False
        if (
            self.delimiter == " "
            and _has_words_for_numbers(cells, numeric)
            and len(cells) > self.width
        ):
            return True
        if _filled_width(cells) >= self.width:
            return False
        below = (row for _, row in sample[at + 1 : at + 30] if _filled_width(row) >= self.width)
        if _has_words_for_numbers(next(below, []), numeric):
            return True
        if len(cells) == self.width - 1 and 0 not in numeric:
            return False
        return not any(map(is_number, cells)) and (0 in numeric or len(cells) < self.width)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)


def _sample_lines(file: TextFile) -> tuple[list[tuple[int, str]], str | None]:
    """The first lines below any comments, and the separator that Excel's ``sep=`` declares."""
    lines: list[tuple[int, str]] = []
    declared, size = None, 0
    for line, text in file:
        if not lines and (match := re.fullmatch(r'"?sep=(.)"? *', text, re.IGNORECASE)):
            declared = match[1]
        elif lines or (text.strip() and not _COMMENT.match(text)):
            lines.append((line, text))
            size += len(text)
            if len(lines) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(lines) > 4):
                break
    return lines, declared


def _find_delimiter(lines: list[tuple[int, str]]) -> str:
    # The comma comes last, since it may be the decimal mark beside any other separator.
    bare = re.sub(r'"[^"]*"', "x", "\n".join(text for _, text in lines))
    texts = [text for text in bare.split("\n") if text.strip()]
    for delimiter in "\t;|,":
        found = [delimiter in text.strip(" ") for text in texts]
        if 2 * sum(found) > len(found) or (len(found) > 1 and all(found[-2:])):
            padded = delimiter == "\t" and all(_is_spaced(text) for text in texts[-5:])
            return " " if padded else delimiter
    words = [text.split() for text in texts[-5:]]
    return " " if any(len(row) > 1 and any(map(is_number, row)) for row in words) else "\t"


def _is_spaced(text: str) -> bool:
    """Whether spaces as well as tabs part the numbers of a line."""
    cells = [cell.split() for cell in text.split("\t")]
    return any(len(words) > 1 and all(map(is_number, words)) for words in cells)


def _split(lines: Iterable[tuple[int, str]], delimiter: str, file: TextFile) -> Iterator[Row]:
    """The rows that are not empty."""
    starts: list[int] = []

    def texts() -> Iterator[str]:
        size = 0
        for line, text in lines:
            if not starts and text.startswith(("# ", "```")):
                continue
            if not text.isascii():
                text = unicodedata.normalize("NFC", text).replace("\ufeff", "")
            if delimiter == " ":
                text = text.replace("\t", " ").replace("\xa0", " ").strip()
            if len(text) > MAX_COLUMNS and text.count(delimiter) > MAX_COLUMNS:
                raise file.error(f"a table may have at most {MAX_COLUMNS:,} columns", line)
            size = len(text) + (size if starts else 0)
            if starts and (size > MAX_LINE_CHARACTERS or len(starts) > _MAX_ROW_LINES):
                raise file.error("this row runs on and on: is a quotation mark open?", starts[0])
            starts.append(line)
            yield text.replace("\0", "") + "\n"
        if starts:
            raise file.error("a quotation mark opens here and never closes", starts[0])

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            line = starts[0]
            starts.clear()
            if any(cells := [cell.strip() for cell in cells]):
                yield line, cells
    except csv.Error as error:
        raise file.error(f"cannot split this row: {error}", starts[0]) from None


def _find_width(sample: list[Row]) -> int:
    """The usual number of cells, less the last columns if they are empty throughout."""
    usual = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    return max(_filled_width(cells) for _, cells in sample if len(cells) == usual)


def _numeric_columns(sample: list[Row], width: int) -> list[int]:
    """Those of the first columns that mostly hold numbers, going by the last rows sampled."""
    rows = [cells for _, cells in sample[len(sample) // 2 :][-9:] if len(cells) >= width]
    return [
        k
        for k in range(min(width, 1000))
        if 2 * sum(is_number(cells[k]) for cells in rows) >= max(len(rows), 1)
    ]


def _has_words_for_numbers(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row has words, and no number, where the table has numbers."""
    cells = [cells[k] for k in numeric if k < len(cells)]
    words = any(not is_missing(cell) and any(map(str.isalpha, cell)) for cell in cells)
    return words and not any(map(is_number, cells))


def _has_empty_corner(cells: list[str], below: list[str]) -> bool:
    """Whether a row names columns with numbers, and is not data that lacks its first value."""
    corner, *names = cells
    if corner or not names or not all(names) or not all(below):
        return False
    counting = names == [str(k) for k in range(len(names))]
    same = len(below) > 1 and names[: len(below)] == below[: len(names)]
    return counting or same or not any(map(is_number, below))


def _find_decimal(sample: list[Row]) -> str | None:
    """The mark of the first number that leaves no doubt."""
    for _, cells in sample:
        for cell in cells:
            if ("," in cell or "." in cell) and is_number(cell) and not _GROUPED.fullmatch(cell):
                return "," if "," in cell else "."
    return None


@contextmanager
def open_delimited(
    path: PathLike,
    options: ReadOptions | None = None,
    *,
    expect: Collection[str] = (),
    lenient: bool = False,
) -> Iterator[DelimitedTable]:
    """Open a table, and find what is not given: its separator, decimal mark and header.

    The header is the row that holds most of the names in `expect`, if one holds any.
    """
    options = options or ReadOptions()
    with open_text(path, encoding=options.encoding, lenient=lenient) as file:
        yield DelimitedTable(file, options, expect=expect)
