"""Telling a table's title, header and row names from its data, by its first rows."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise

from dask_opt.storage.text._cells import (
    Row,
    counts_from,
    filled_width,
    fold_name,
    is_missing,
    is_number,
    to_boolean,
    whole_numbers,
)
from dask_opt.storage.text._decoding import quote_for_message, to_number
from dask_opt.storage.text._options import ReadOptions
from dask_opt.storage.text._splitting import find_width

#: A header is looked for among this many rows, and judged by this many columns.
_TOP_ROWS = 30
_JUDGED_COLUMNS = 1000
_YEARS = range(1800, 2201)


@dataclass
class Layout:
    """The parts of a table. The rows above `top` are its title."""

    width: int
    #: The place in the sample of the header, or else of the first row of data.
    top: int = 0
    header: list[str] | None = None
    #: Whether the header or the quotation marks show that the first column names the rows.
    row_names: bool = False
    #: What else the file could mean, and the option that says so.
    doubts: list[str] = field(default_factory=list)


class AmbiguousHeader(Exception):
    """The row at this line may be the header or data, and neither is likelier."""


class LayoutFinder:
    """Finds the layout of the `sample`. `lines` holds the text of each row's first line."""

    def __init__(
        self, sample: list[Row], lines: dict[int, str], delimiter: str, options: ReadOptions
    ) -> None:
        self._sample, self._lines, self._delimiter = sample, lines, delimiter
        self._options = options
        self._layout = Layout(find_width(sample))
        self._numeric = _numeric_columns(sample, self._layout.width)

    def find(self, expect: Collection[str], *, numeric_header: bool) -> Layout:
        """The header is the row that holds most of the names in `expect`, if one holds any."""
        sample, layout = self._sample, self._layout
        matches = [len({*map(fold_name, cells)} & {*expect}) for _, cells in sample[:_TOP_ROWS]]
        if max(matches) and self._options.header is not False:
            layout.top = matches.index(max(matches))
            layout.width = find_width(sample[layout.top :])
            self._take_named_header()
        else:
            while layout.top + 1 < len(sample) and self._is_title(layout.top):
                layout.top += 1
            self._take_any_header(numeric_header)
        layout.row_names |= self._has_quoted_numbers(layout.top + (layout.header is not None))
        return layout

    def _take_named_header(self) -> None:
        layout = self._layout
        names = self._sample[layout.top][1]
        if len(names) == layout.width - 1 and self._lacks_first_name(layout.top):
            names, layout.row_names = ["", *names], True
        layout.header = (names + [""] * layout.width)[: layout.width]

    def _lacks_first_name(self, at: int) -> bool:
        """Of a header that is one cell short: whether it is the first column that has no name."""
        if self._options.row_names is not None:
            return self._options.row_names
        first = self._first_cells(at + 1)
        last = [cells[-1] for _, cells in self._sample[at + 1 :]]
        if len(set(first)) < len(first) or not all(first):
            return False
        if self._has_quoted_numbers(at + 1):
            return True
        if any(map(is_number, first)) and not whole_numbers(first):
            return False
        if not any(map(is_number, last)) and any(map(is_number, first)):
            return False
        if len(first) > 1 and counts_from(first, 0, 1):
            return True
        if not any(map(is_number, first)) and self._is_quoted(at + 1) and self._is_quoted(at):
            return True
        raise AmbiguousHeader(
            self._sample[at][0],
            "the header is one cell short, so the first or the last column has no name. Say "
            "--row-names if the first names the rows, and else --no-row-names",
        )

    def _take_any_header(self, numeric_header: bool) -> None:
        layout, given = self._layout, self._options.header
        cells = self._sample[layout.top][1]
        short = len(cells) == layout.width - 1
        if given is None:
            words = _has_words_for_numbers(cells, self._numeric)
            given = words or (
                self._is_short_header(layout.top) if short else self._names_columns(numeric_header)
            )
        if given:
            layout.header = ["", *cells] if short else cells
            layout.row_names |= short

    def _is_title(self, at: int) -> bool:
        """Whether a row is text above the table. A row that could be damaged data is not."""
        (line, cells), width, numeric = self._sample[at], self._layout.width, self._numeric
        if not cells[0] or is_number(cells[0]) or to_boolean(cells[0]) is not None:
            return False
        if self._delimiter == " " and _has_words_for_numbers(cells, numeric) and len(cells) > width:
            return True
        if filled_width(cells) >= width:
            return False
        rows = (row for _, row in self._sample[at + 1 : at + _TOP_ROWS])
        below = next((row for row in rows if filled_width(row) >= width), [])
        if _has_words_for_numbers(below, numeric):
            return True
        if len(cells) == width - 1 and (0 not in numeric or self._is_short_header(at)):
            return False
        title = not any(map(is_number, cells)) and (0 in numeric or len(cells) < width)
        if title and len(cells) == width - 1 and self._options.row_names is None:
            first = self._first_cells(at + 1)
            if self._is_adjacent(at) and whole_numbers(first) and len(set(first)) == len(first):
                self._layout.doubts.append(
                    f"line {line} is taken for a title; say --row-names if it is a header that "
                    "gives the first column no name"
                )
        return title

    def _is_short_header(self, at: int) -> bool:
        """Whether a row that is one cell short is a header, as R's ``write.table`` has it."""
        cells, first = self._sample[at][1], self._first_cells(at + 1)
        if not first or self._options.header is False or not self._is_adjacent(at):
            return False
        if len(self._sample[at + 1][1]) <= len(cells):
            return False
        if self._options.row_names is not None:
            return self._options.row_names
        if len(set(first)) < len(first):
            return False
        if self._has_quoted_numbers(at + 1) or (len(first) > 1 and cells[: len(first)] == first):
            return True
        if 0 not in self._numeric:
            return all(map(is_number, cells)) or not any(map(is_number, cells))
        if any(map(is_number, cells)) or not whole_numbers(first):
            return False
        # A title is one cell, unless it happens to hold the separator.
        parted = len(cells) > 1 and (self._delimiter == "\t" or self._is_quoted(at))
        parted |= len(cells) > 2 and self._delimiter != " "
        return parted or (len(cells) > 1 and len(first) > 1 and counts_from(first, 1))

    def _names_columns(self, numeric_header: bool) -> bool:
        """Whether the top row is a header although it has numbers where the table has them."""
        layout, numeric = self._layout, self._numeric
        line, cells = self._sample[layout.top]
        rows = [row for _, row in self._sample[layout.top + 1 :] if len(row) >= layout.width]
        if not rows or len(cells) < layout.width:
            return False
        corner, rest = cells[0], cells[1 : layout.width]
        first = [row[0] for row in rows]
        if rest and all(rest) and all(first) and not is_number(corner):
            shared = min(len(rest), len(first))
            same = shared > 1 and (rest[:shared] == first[:shared] or set(rest) == set(first))
            numbered = len(first) > 1 and counts_from(first, 0, 1)
            if same or (not corner and (counts_from(rest, 0) or 0 not in numeric or numbered)):
                layout.row_names = True
                return True
        if rest and not is_number(corner) and fold_name(rest[-1]) in ("all", "total", "sum"):
            return True
        named_corner = 0 in numeric and (not corner or _is_word(corner))
        columns = numeric[1:] if named_corner else numeric
        top = [cells[k] for k in columns]
        words = sum(map(_is_word, top)) + (named_corner and bool(corner))
        if words > 1 and words >= sum(map(is_number, top)):
            return True
        if self._is_quoted_apart(layout.top):
            return True
        if not top or not all(map(is_number, top)):
            return False
        below = [[row[k] for k in columns] for row in rows]
        if named_corner:  # As data this row would be refused, so a pattern is enough.
            return _is_years(top) or (len(top) > 1 and counts_from(top, 0, 1))
        if not numeric_header:
            return False
        verdict = _judge_numbers(top, below, has_row_names=0 not in numeric)
        shown = quote_for_message(" ".join(cells[:9]))
        if verdict == "either":
            raise AmbiguousHeader(
                line, f"{shown} may be a header of numbers, or data. Say --header or --no-header"
            )
        if verdict == "doubtful data":
            layout.doubts.append(
                f"line {line}, {shown}, is taken for data; say --header if it names the columns"
            )
        return verdict == "header"

    def _first_cells(self, start: int) -> list[str]:
        return [cells[0] for _, cells in self._sample[start:]]

    def _is_adjacent(self, at: int) -> bool:
        return self._sample[at + 1][0] == self._sample[at][0] + 1

    def _text(self, at: int) -> str:
        return self._lines.get(self._sample[at][0], "").strip()

    def _is_quoted(self, at: int) -> bool:
        return self._text(at).startswith('"')

    def _has_bare_number(self, at: int) -> bool:
        return any(is_number(part.strip()) for part in self._text(at).split(self._delimiter)[:99])

    def _is_quoted_apart(self, at: int) -> bool:
        """Whether a row's whole numbers are in quotes, as names are, and those below are not."""
        cells = self._sample[at][1]
        numbers = [cell for cell in cells if is_number(cell)]
        quoted = self._text(at).count('"') >= 2 * len(cells) and not self._has_bare_number(at)
        return quoted and bool(whole_numbers(numbers)) and self._has_bare_number(at + 1)

    def _has_quoted_numbers(self, start: int) -> bool:
        """Whether the first column's whole numbers are in quotes, and other numbers are not."""
        rows = range(start, len(self._sample))
        if not whole_numbers(self._first_cells(start)) or not all(map(self._is_quoted, rows)):
            return False
        return any(map(self._has_bare_number, rows))


def _judge_numbers(top: list[str], below: list[list[str]], *, has_row_names: bool) -> str:
    """What a top row of numbers is: "header", "either", "doubtful data" or "data".

    Names follow a pattern: they count from 0 as pandas' do, are years, or rise. Data can do that
    too, so the row must also differ from those below it, in its spelling or in its size.
    """
    names, count = whole_numbers(top), len(top)
    if names is None:
        return "data"
    counting, years = counts_from(top, 0), _is_years(top)
    rising = count > 1 and all(a < b for a, b in pairwise(names))
    if not (counting or years or rising):
        return "data"
    cells = [cell for row in below for cell in row if is_number(cell)]
    values = [[to_number(cell.replace(",", ".")) or 0.0 for cell in row] for row in below]
    low, high = min(map(min, values)), max(map(max, values))
    spelled_apart = bool(cells) and not any(whole_numbers([cell]) for cell in cells)
    # A program that writes 10 as 10.0 has not written the top row as data.
    other_writer = spelled_apart and any(cell.endswith((".0", ",0")) for cell in cells)
    outside = len(below) > 1 and all(not 2 * low - high <= n <= 2 * high - low for n in names)
    square = count == len(below) + 1 and not has_row_names
    if years and (count > 1 or has_row_names):
        near = any(_YEARS.start <= value < _YEARS.stop for row in values for value in row)
        if spelled_apart or (not near and len(below) > 1):
            return "header"
        return "doubtful data"
    if counting and count > 1:
        if other_writer or (spelled_apart and (count > 2 or has_row_names or len(below) > 2)):
            return "header"
        # Data that count on in the next row, as those of arange do, have no header.
        goes_on = all(b - a == 1 for a, b in pairwise(values[0]))
        unlike = len(below) > 4 and all(name < low for name in names)
        if not square and not goes_on and (count > 4 or unlike):
            return "header"
        return "doubtful data" if count > 2 and not square and not goes_on else "data"
    if counting:
        return "header" if other_writer else "doubtful data" if spelled_apart else "data"
    if rising and count > 2 and len(below) > 1:
        if other_writer and (outside or has_row_names or counts_from(top, 1)):
            return "header"
        if spelled_apart and outside:
            return "either"
    return "doubtful data" if rising and len(below) > 1 and (spelled_apart or outside) else "data"


def _is_years(cells: list[str]) -> bool:
    years = whole_numbers(cells) or [0]
    ordered = years in (sorted(set(years)), sorted(set(years), reverse=True))
    return ordered and all(year in _YEARS for year in years)


def _is_value(cell: str) -> bool:
    return is_number(cell) or to_boolean(cell) is not None


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not _is_value(cell) and any(map(str.isalpha, cell))


def _numeric_columns(sample: list[Row], width: int) -> list[int]:
    """Those of the first columns that mostly hold numbers, going by the last rows sampled."""
    rows = [cells for _, cells in sample[len(sample) // 2 :][-9:] if len(cells) >= width]
    return [
        k
        for k in range(min(width, _JUDGED_COLUMNS))
        if 2 * sum(_is_value(cells[k]) for cells in rows) >= max(len(rows), 1)
    ]


def _has_words_for_numbers(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row has words, and no number, where the table has numbers."""
    cells = [cells[k] for k in numeric if k < len(cells)]
    return any(map(_is_word, cells)) and not any(map(is_number, cells))
