"""Results as short summaries: in `repr`, in IPython and in a notebook."""

import dataclasses
import html
import math
import os
from collections.abc import Iterable, Mapping
from enum import Enum
from itertools import islice
from typing import Any

#: Arrays and containers with more items than this are described or cut, and not written out.
_MOST_ITEMS = 6
_LONGEST_TEXT = 400


class Summarized:
    """A base for dataclasses that hold arrays. Declare them with ``repr=False``."""

    def _summary(self: Any) -> dict[str, str]:
        """The public fields as text, with the status first and without an empty message."""
        fields = {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}
        names = sorted(fields, key=lambda name: (name != "status", name != "message"))
        return {
            name: abbreviate(fields[name])
            for name in names
            if not name.startswith("_") and (name != "message" or fields[name])
        }

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={text}" for name, text in self._summary().items())
        return f"{type(self).__name__}({fields})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(type(self).__name__)
        width = max(map(len, summary := self._summary()))
        with printer.indent(2):
            for name, text in summary.items():
                printer.break_()
                printer.text(f"{name:<{width}}  {text}")

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">{}</td>'
        rows = "".join(
            f"<tr>{cell.format(html_text(name))}{cell.format(html_text(text))}</tr>"
            for name, text in self._summary().items()
        )
        title = f"<strong>{type(self).__name__}</strong>"
        return f'<div>{title}<table style="margin-left: 0">{rows}</table></div>'


def abbreviate(value: Any) -> str:
    """`value` on one short line. A large array gives only its shape and type."""
    if isinstance(value, Enum):
        return str(value.value)
    if isinstance(value, float):
        return f"{value:.7g}"
    if isinstance(value, os.PathLike):
        return abbreviate(os.fspath(value))
    if isinstance(value, str):
        return repr(shorten(value, _LONGEST_TEXT))
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return _abbreviate_array(value)
    if isinstance(value, Mapping):
        items = (f"{abbreviate(key)}: {abbreviate(item)}" for key, item in value.items())
        return f"{{{_first_items(items, len(value))}}}"
    if isinstance(value, list | tuple):
        listed = _first_items(map(abbreviate, value), len(value))
        return f"[{listed}]" if isinstance(value, list) else f"({listed}{',' * (len(value) == 1)})"
    if isinstance(value, Summarized):
        return f"<{type(value).__name__} {getattr(value, 'status', '')}".rstrip() + ">"
    return shorten(repr(value), _LONGEST_TEXT)


def _abbreviate_array(array: Any) -> str:
    shape = " x ".join(map(str, array.shape))
    if hasattr(array, "nnz"):
        return f"<sparse {shape}, {array.nnz} entries>"
    if len(array.shape) <= 1 and math.prod(array.shape) <= _MOST_ITEMS:
        return abbreviate(array.tolist())
    return f"<array {shape}, {array.dtype}>"


def _first_items(items: Iterable[str], count: int) -> str:
    rest = [f"... {count - _MOST_ITEMS} more"] if count > _MOST_ITEMS else []
    return ", ".join([*islice(items, _MOST_ITEMS), *rest])


def shorten(text: str, most: int) -> str:
    """`text` on one line of at most `most` characters, with control characters written out."""
    if len(text) > 2 * most:
        text = text[:most] + text[-most:]
    text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
    # Long names and paths often share their start, so it is the middle that goes.
    return text if len(text) <= most else f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def html_text(text: str) -> str:
    """`text` as HTML in which a notebook finds neither markup nor, between ``$``, a formula."""
    escaped = html.escape(text).replace("$", "<span>$</span>")
    return escaped.replace("\\", "<span>\\</span>")
