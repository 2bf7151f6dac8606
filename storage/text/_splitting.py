"""From lines to rows of cells: the separator, quotation marks and comments."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field

from dask_opt.storage.text._cells import COMMA_NUMBER, Row, filled_width, fold_name, is_number
from dask_opt.storage.text._decoding import (
    MAX_LINE_CHARACTERS,
    TextFile,
    quote_for_message,
    starts_with_cell_error,
)
from dask_opt.storage.text._options import ReadOptions

MAX_COLUMNS = 1_000_000
_MAX_ROW_LINES = 10_000
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1 << 18
#: Separators are compared on this many lines, and this many cells of each.
_SCORED_LINES = 40
_SCORED_CELLS = 50

#: A line's number, and its text.
Line = tuple[int, str]

_COMMENT = re.compile(r"\s*(```|[#%](?![,;\t|]|[A-Z/0]+[!?]|N/A))")
_QUOTED = re.compile(r'"[^"]*"')
_ANY_SEPARATOR = re.compile(r"[\t;|, ]+")


@dataclass
class Comments:
    """The lines that were skipped as comments."""

    #: Texts that start like a comment, and that the caller knows as names or values.
    literals: Collection[str] = ()
    count: int = 0
    first: list[Line] = field(default_factory=list)

    def skip(self, line: int, text: str) -> bool:
        """Whether a line that starts like a comment is one."""
        if starts_with_cell_error(text):
            return False
        for literal in self.literals:
            if re.match(rf"\s*{re.escape(literal)}( *[\t;|,]|\s)", text, re.IGNORECASE):
                return False
        self.count += 1
        if len(self.first) < _SAMPLE_LINES and len(text) < _SAMPLE_CHARACTERS:
            self.first.append((line, text))
        return True


def sample_lines(file: TextFile, comments: Comments) -> tuple[list[Line], str | None]:
    """The first lines below any comments, and the separator that Excel's ``sep=`` declares."""
    lines: list[Line] = []
    declared, size = None, 0
    for line, text in file:
        if not lines and (match := re.fullmatch(r'"?sep=(.)"? *', text, re.IGNORECASE)):
            declared = match[1]
        elif lines or (text.strip() and not (_COMMENT.match(text) and comments.skip(line, text))):
            lines.append((line, text))
            size += len(text)
            if len(lines) >= _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(lines) > 4):
                break
        if not lines:
            file.check_gap(0)
    return lines, declared


def find_delimiter(
    file: TextFile, lines: list[Line], options: ReadOptions, expect: Collection[str]
) -> str:
    """The separator under which the lines are most like a table. A tab stands for none."""
    bare = _QUOTED.sub(_without_separators, "\n".join(text for _, text in lines))
    texts = [text for text in bare.split("\n") if text.strip() and not text.startswith("# ")]
    if _is_column_of_decimals(file, lines, options):
        return "\t"
    # The comma comes late, since it may be the decimal mark beside any other separator.
    candidates = [mark for mark in "\t;|," if _is_usual(mark, texts)]
    words = [text.split() for text in texts[-5:]]
    if any(len(row) > 1 and any(map(is_number, row)) for row in words):
        candidates.append(" ")
    if len(candidates) < 2:
        return candidates[0] if candidates else "\t"
    return max(candidates, key=lambda mark: _score(texts[:_SCORED_LINES], mark, expect))


def _without_separators(quoted: re.Match[str]) -> str:
    text = quoted[0][1:-1]
    return "0" if is_number(text) else "x" if not text or re.search(r"[\s;|,]", text) else text


def _is_usual(mark: str, texts: list[str]) -> bool:
    found = [mark in text.strip(" ") for text in texts]
    return 2 * sum(found) > len(found) or (len(found) > 1 and all(found[-2:]))


def _score(texts: list[str], mark: str, expect: Collection[str]) -> tuple[int, float]:
    """The expected names that `mark` sets free, and then how well it parts numbers and names.

    A text column may hold any other separator in every row, so counting marks decides nothing.
    """
    rows = [
        text.split() if mark == " " else [cell.strip() for cell in text.split(mark)]
        for text in texts
    ]
    names = max(sum(fold_name(cell) in expect for cell in row) for row in rows) if expect else 0
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    body = [row for row in rows if len(row) == width and any(map(is_number, row))]
    cells = [cell for row in body for cell in row[:_SCORED_CELLS]]
    if width < 2 or not cells:
        return names, -1.0
    score = (sum(map(is_number, cells)) - sum(map(_is_joined_numbers, cells))) / len(cells)
    above = rows[: rows.index(body[0])]
    if above and not any(map(is_number, above[-1][:_SCORED_CELLS])):
        short = width > 2 and not (mark == " " and "\t" in texts[len(above) - 1])
        score += {width: 0.9, width - 1: 0.3 * short}.get(len(above[-1]), 0.0)
    score *= sum(len(row) == width for row in rows[len(above) :]) / (len(rows) - len(above))
    return names, score - 0.3 * (mark == " ")  # Spaces stand inside names more than others do.


def _is_joined_numbers(cell: str) -> bool:
    parts = _ANY_SEPARATOR.split(cell, 9)[:9]
    return len(parts) > 1 and not is_number(cell) and all(map(is_number, parts))


def _is_column_of_decimals(file: TextFile, lines: list[Line], options: ReadOptions) -> bool:
    """Whether lines such as ``1,5`` are one number each, and not two."""
    filled = [(line, text.strip()) for line, text in lines if text.strip()]
    start = next((k for k, (_, text) in enumerate(filled) if is_number(text)), len(filled))
    body = [text for _, text in filled[start:]]
    commas = [text for text in body if COMMA_NUMBER.fullmatch(text)]
    if not commas or any("." in text or not is_number(text) for text in body):
        return False
    if options.decimal is not None:
        return options.decimal == ","
    if not start or "," in filled[start - 1][1] or filled[start - 1][0] + 1 < filled[start][0]:
        return False
    if len(commas) == len(body):
        # Programs write decimals all to one length, or without zeros at the end.
        ends = [text.partition(",")[2] for text in body]
        if len(set(map(len, ends))) > 1 and any(end.endswith("0") for end in ends):
            return False
        raise file.error(
            f"{quote_for_message(body[0])} under a header of one cell is ambiguous: the comma may "
            "be the decimal mark or the separator. Say --decimal , or --delimiter ,",
            filled[start][0],
        )
    return True


def split_rows(
    lines: Iterable[Line], delimiter: str, file: TextFile, comments: Comments
) -> Iterator[Row]:
    """The rows that are not empty."""
    starts: list[int] = []
    last = 0

    def texts() -> Iterator[str]:
        size = 0
        for line, text in lines:
            if not starts and text.startswith(("# ", "```")) and comments.skip(line, text):
                file.check_gap(last)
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
                last = line
                yield line, cells
            else:
                file.check_gap(last)
    except csv.Error as error:
        raise file.error(f"cannot split this row: {error}", starts[0]) from None


def find_width(sample: list[Row]) -> int:
    """The usual number of cells, less the last columns if they are empty throughout."""
    usual = Counter(len(cells) for _, cells in reversed(sample)).most_common(1)[0][0]
    return max(filled_width(cells) for _, cells in sample if len(cells) == usual)
