"""A sheet of an Excel workbook as CSV text, so that the rules for tables hold for it too."""

import csv
import io
import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from dask_opt import InputError
from dask_opt.storage import READ_ERRORS, PathLike, check_memory, file_name, open_binary, peek_bytes
from dask_opt.storage.text._decoding import TextFile, check_expansion
from dask_opt.storage.text._options import list_names

#: Excel's own limit.
_MAX_ROWS = 1 << 20
#: The memory of the parts that are parsed whole, such as the shared strings, for each byte.
_BYTES_PER_BYTE = 20


def split_sheet(source: PathLike) -> tuple[str, str | None]:
    """The file and the sheet of ``FILE.xlsx::SHEET``."""
    path, mark, sheet = os.fspath(source).rpartition("::")
    if mark and file_name(path).lower().endswith((".xlsx", ".xlsm")) and not os.path.exists(source):
        return path, sheet or None
    return os.fspath(source), None


def is_workbook(path: PathLike) -> bool:
    with open_binary(path) as file:
        try:
            if peek_bytes(file, 4) != b"PK\x03\x04":
                return False
            with zipfile.ZipFile(file) as archive:
                return "xl/workbook.xml" in archive.namelist()
        except (*READ_ERRORS, ValueError, NotImplementedError, zipfile.BadZipFile):
            return os.fspath(path).lower().endswith((".xlsx", ".xlsm"))


@contextmanager
def open_sheet(path: str, name: str | None) -> Iterator[tuple[TextFile, str]]:
    """The sheet with this name or the only one with cells, and its name. A line is a row."""
    import openpyxl

    with open_binary(path) as file:
        with _damage_as_input_error(path):
            _check_sizes(path, file)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            with _damage_as_input_error(path):
                sheet = _choose_sheet(path, book, name)
            stream = io.BufferedReader(_LineStream(_csv_lines(path, sheet)))
            yield TextFile(stream, path, encoding="utf-8"), sheet.title


@contextmanager
def _damage_as_input_error(path: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles, and other things than values.
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: cannot read this as an Excel workbook; it may be truncated or damaged "
            f"({detail})"
        ) from error


def _check_sizes(path: str, file: Any) -> None:
    with zipfile.ZipFile(file) as archive:
        parts = archive.infolist()
    check_expansion(path, sum(p.compress_size for p in parts), sum(p.file_size for p in parts))
    whole = sum(p.file_size for p in parts if not p.filename.startswith(("xl/work", "xl/media")))
    check_memory(path, "its texts and styles", _BYTES_PER_BYTE * whole)


def _choose_sheet(path: str, book: Any, name: str | None) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if name is None:
        filled = {title: sheet for title, sheet in sheets.items() if any(map(any, _rows(sheet)))}
        if len(filled) == 1:
            return filled.popitem()[1]
        if not filled:
            raise InputError(f"{path}: the workbook is empty")
        sheets = filled
    for title in (name, *(title for title in sheets if name and title.lower() == name.lower())):
        if title in sheets:
            return sheets[title]
    cause = "it has several sheets" if name is None else f"it has no sheet {name!r}"
    raise InputError(f"{path}: {cause}. Choose one as FILE::SHEET from: {list_names([*sheets])}")


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Programs state them wrongly, and openpyxl would cut the table.
    for count, row in enumerate(sheet.iter_rows(values_only=True)):
        if count == _MAX_ROWS:
            raise ValueError(f"a sheet has more than {_MAX_ROWS:,} rows")
        yield ["" if value is None else " ".join(str(value).splitlines()) for value in row]


def _csv_lines(path: str, sheet: Any) -> Iterator[bytes]:
    rows = _rows(sheet)
    while True:
        with _damage_as_input_error(path):
            if (cells := next(rows, None)) is None:
                return
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerow(cells)
        yield text.getvalue().encode(errors="replace")


class _LineStream(io.RawIOBase):
    def __init__(self, lines: Iterator[bytes]) -> None:
        self._lines, self._rest = lines, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or next(self._lines, b"")
        piece, self._rest = self._rest[: len(buffer)], self._rest[len(buffer) :]
        buffer[: len(piece)] = piece
        return len(piece)
