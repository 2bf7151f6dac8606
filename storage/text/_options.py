"""What a user may say about a file's layout, and what a reader then says that it did."""

import codecs
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

from dask_opt import InputError
from dask_opt.storage.text._decoding import quote_for_message, spell_out

#: The separators that have a name, since a shell makes some of them hard to type.
DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space", "|": "bar"}
_DECIMAL_NAMES = {"point": ".", "comma": ","}
_NAMES_LISTED = 10


class ReadKeywords(TypedDict, total=False):
    """The keywords of `ReadOptions`, for ``**options: Unpack[ReadKeywords]``."""

    header: bool | None
    row_names: bool | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    index_base: int | None
    triangle: bool | None
    format: str | None


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Each settles one doubt about a file. None leaves it to the reader, which may refuse."""

    #: Whether the first row names the columns.
    header: bool | None = None
    #: Whether the first column names the rows.
    row_names: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    #: The number of the first row and column in a list of entries: 0 or 1.
    index_base: int | None = None
    #: Whether the file holds one triangle of a symmetric matrix, which is to be mirrored.
    triangle: bool | None = None
    format: str | None = None

    def __post_init__(self) -> None:
        for name in ("header", "row_names", "triangle"):
            if (value := getattr(self, name)) is not None:
                if value not in (True, False):
                    raise InputError(f"{name} must be True or False, not {value!r}")
                object.__setattr__(self, name, bool(value))
        for name in ("delimiter", "decimal", "encoding", "format"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {value!r}")
        if self.delimiter is not None:
            named = {name: mark for mark, name in DELIMITER_NAMES.items()} | {"\\t": "\t"}
            mark = named.get(self.delimiter.lower(), self.delimiter)
            if len(mark) != 1 or mark in '"\r\n':
                names = ", ".join(DELIMITER_NAMES.values())
                raise InputError(f"the delimiter must be one character, or one of: {names}")
            object.__setattr__(self, "delimiter", mark)
        if self.decimal is not None:
            mark = _DECIMAL_NAMES.get(self.decimal.lower(), self.decimal)
            if mark not in (".", ","):
                raise InputError(f"the decimal mark must be '.' or ',', not {mark!r}")
            object.__setattr__(self, "decimal", mark)
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"unknown encoding {self.encoding!r}") from None
        if self.index_base not in (None, 0, 1):
            raise InputError(f"the index base must be 0 or 1, not {self.index_base!r}")
        if self.format is not None:
            object.__setattr__(self, "format", self.format.lower().lstrip("."))

    def given(self) -> dict[str, Any]:
        """The options that are set. The others stay out of the fingerprints of jobs."""
        return {name: value for name, value in vars(self).items() if value is not None}


class ReadWarning(UserWarning):
    """A doubt about a file. The commands print it in their line on the input instead."""


@dataclass
class ReadNotes:
    """How a file was read. A reader adds to it up to its last entry."""

    #: What was chosen or found, such as "counted from 1".
    choices: list[str] = field(default_factory=list)
    #: All that the file holds and the result does not, such as "3 entries that are NaN".
    left_out: list[str] = field(default_factory=list)
    #: Where the file could also mean something else, with the option that says so.
    doubts: list[str] = field(default_factory=list)

    def describe(self, what: str) -> str:
        """The line for the user. `what` is the result, such as "3 x 3 from Matrix Market"."""
        choices = f" ({', '.join(self.choices)})" if self.choices else ""
        left_out = f"; left out {'; '.join(self.left_out)}" if self.left_out else ""
        doubts = "".join(f". Warning: {doubt}" for doubt in self.doubts)
        return f"read {what}{choices}{left_out}{doubts}"

    def warn(self, name: str) -> None:
        for doubt in self.doubts:
            warnings.warn(spell_out(f"{name}: {doubt}"), ReadWarning, stacklevel=3)


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def list_names(names: Sequence[str], limit: int = _NAMES_LISTED) -> str:
    """Users' names for a message, in quotes, with a count of those beyond `limit`."""
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quote_for_message, names[:limit])) + more
