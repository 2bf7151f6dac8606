"""What commands print: results on standard output, all else on standard error.

Users' text is never read as markup, and cannot send control codes to the terminal.
"""

import json
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    """`text` with control characters written out, apart from tabs and line ends."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def print_message(text: str) -> None:
    """Print a message on standard error, above the progress bar if there is one."""
    print(printable(text), file=sys.stderr, flush=True)


def to_json_types(value: Any) -> Any:
    """`value` in the types of JSON. NaN and infinity, which JSON lacks, become None."""
    if isinstance(value, Mapping):
        return {str(key): to_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json_types(item) for item in value]
    if hasattr(value, "tolist"):
        return to_json_types(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int):
        return value
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def print_json(fields: Mapping[str, Any]) -> None:
    """Print one object on one line of standard output."""
    print(json.dumps(to_json_types(fields)), flush=True)


def format_cell(value: object) -> str:
    """A value as tables show it."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.2e}" if 0 < abs(value) < 1e-4 else f"{value:.7g}"
    if isinstance(value, list | tuple):
        return ", ".join(map(format_cell, value))
    return printable(value)


def print_table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], *, title: str | None = None
) -> None:
    """Print a table on standard output. No value is cut short; in a pipe none is wrapped."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column, header in enumerate(headers):
        numeric = all(isinstance(row[column], Real | None) for row in rows)
        justify: Any = "right" if numeric else "left"
        table.add_column(Text(printable(header)), justify=justify, no_wrap=numeric, overflow="fold")
    for row in rows:
        table.add_row(*(Text(format_cell(value)) for value in row))
    console = Console(width=None if sys.stdout.isatty() else 10_000, force_jupyter=False)
    if title:
        console.print(Text(printable(title), style="bold"))
    console.print(table)
