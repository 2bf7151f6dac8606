"""What the text of one cell can be: a number, a truth value, a name or nothing."""

import re
import unicodedata

from dask_opt.storage.text._decoding import to_number

#: A line's number, and its cells.
Row = tuple[int, list[str]]

COMMA_NUMBER = re.compile(r"[-+−]?\d*,\d+([eE][-+]?\d+)?")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE_NUMBER = re.compile(r"-?[0-9]{1,18}")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "?", "-"}
_TRUTH_VALUES = {"true": True, "false": False}


def is_missing(cell: str) -> bool:
    """Whether a cell is one of the usual ways to write that there is no value."""
    return cell.casefold() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with a decimal point or comma."""
    return to_number(cell) is not None or COMMA_NUMBER.fullmatch(cell) is not None


def may_be_thousands(cell: str) -> bool:
    """Whether a number's one mark may part thousands as well as decimals, as in ``10.000``."""
    return _GROUPED.fullmatch(cell) is not None


def to_boolean(cell: str) -> bool | None:
    """True or False in any letter case, and None for all other text."""
    return _TRUTH_VALUES.get(cell.lower())


def whole_numbers(cells: list[str]) -> list[int] | None:
    """The cells' numbers, if each is written as an integer."""
    return list(map(int, cells)) if all(map(_WHOLE_NUMBER.fullmatch, cells)) else None


def counts_from(cells: list[str], *starts: int) -> bool:
    """Whether the cells count up in ones from one of `starts`, as row numbers do."""
    return any(all(cell == str(k) for k, cell in enumerate(cells, start)) for start in starts)


def fold_name(name: str) -> str:
    """A name as it compares with others, whatever its letter case."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last one that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1]), 0)
