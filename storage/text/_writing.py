"""Writing CSV that a spreadsheet shows as it is, and that our readers read back."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime

from dask_opt.storage.text._decoding import to_number

_FORMULA_MARKS = ("=", "+", "-", "@")
#: Bare, these would part a cell, or turn its line into a comment.
_NEEDS_QUOTES = re.compile(r'[",]|^\s*[#%`]')


def format_csv(rows: Iterable[Iterable[object]]) -> str:
    """CSV in which a spreadsheet takes no text for a formula."""
    lines = (",".join(_quote(format_cell(value)) for value in row) for row in rows)
    return "".join((line or '""') + "\n" for line in lines)


def format_cell(value: object) -> str:
    """The text of a cell. Numbers keep every digit, and None is blank."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds")
    if not isinstance(value, str):
        return "" if value is None else str(value)
    # Control characters would reach the terminal that the CSV is printed on.
    text = "".join(ascii(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in value)
    formula = text.lstrip().startswith(_FORMULA_MARKS) and to_number(text) is None
    return f"'{text}" if formula else text


def without_formula_guard(cell: str) -> str:
    """A name without the apostrophe that `format_cell` puts before one that starts as a formula."""
    return cell[1:] if cell[:1] == "'" and cell[1:].startswith(_FORMULA_MARKS) else cell


def _quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
