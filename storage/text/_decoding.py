"""The one place that turns users' files into text, with line numbers for errors."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

from dask_opt import InputError
from dask_opt.storage import (
    READ_ERRORS,
    PathLike,
    describe_error,
    file_size,
    open_binary,
    peek_bytes,
)

MAX_LINE_CHARACTERS = 1 << 24
#: Blank lines and comments in a row. A spreadsheet can end in 2**20 empty rows.
MAX_GAP_LINES = 1_100_000
#: A compressed file may expand to this many bytes, or to `MAX_EXPANSION` times its size.
MAX_EXPANDED_BYTES = 1 << 28
MAX_EXPANSION = 400
_PROBE_STEP = 1 << 20
_BLOCK_CHARACTERS = 1 << 22
#: Below this, importing SciPy's parser costs more than it saves.
_LARGE_BLOCK = 1 << 17
_PLAIN_NUMBER = r"(?:[0-9]++|-[0-9]++|-?+(?=\.[0-9]))(?:\.[0-9]*+|)(?:[eE][-+]?+[0-9]++|)"

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or an Excel workbook (unpack it, or save it as CSV)",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook (save it as .xlsx or CSV)",
    b"PAR1": "a Parquet file (save it as CSV)",
    b"ARROW1": "an Arrow or Feather file (save it as CSV)",
    b"SQLite format 3\0": "an SQLite database (export the table as CSV)",
    b"RDX3\n": "an R workspace (save the table with write.csv)",
    b"X\n\0\0\0": "an R object (save it with write.csv)",
    b"\x80\x04\x95": "a pickle, which is never loaded (save it as CSV or .npy)",
    b"\x80\x05\x95": "a pickle, which is never loaded (save it as CSV or .npy)",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd (unpack it, or use gzip)",
    b"version https://git-lfs": "a Git LFS pointer (run 'git lfs pull')",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


def quote_for_message(text: str) -> str:
    """A user's text for a message: short, in quotes, with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def spell_out(text: str) -> str:
    """`text` with the characters that a terminal would obey or hide written as escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def check_expansion(name: str, stored: int, expanded: int) -> None:
    """Refuse a compressed file that expands as no data do."""
    if expanded > max(MAX_EXPANDED_BYTES, MAX_EXPANSION * stored):
        raise InputError(
            f"{name}: its {stored:,} bytes expand to more than {MAX_EXPANDED_BYTES:,} bytes and "
            f"{MAX_EXPANSION} times their size, which is the limit. If that is right, unpack it."
        )


def to_number(text: str) -> float | None:
    """The number that `text` spells with a decimal point, NaN and infinity included, or None."""
    if "_" in text:  # Python alone reads 1_2 as twelve.
        return None
    try:
        return float(text)
    except ValueError:
        pass
    try:  # The typographic minus, and Fortran's exponent.
        return float(text.replace("−", "-").replace("D", "e").replace("d", "e"))
    except ValueError:
        return None


class TextFile:
    """A stream of lines. Iterating gives ``(number, line)``, without the line's end.

    Iteration, `next_line` and `number_blocks` can be mixed: each goes on where the last stopped.
    """

    def __init__(
        self,
        file: IO[bytes],
        name: str,
        *,
        encoding: str | None = None,
        lenient: bool = False,
        compressed: bool = False,
    ) -> None:
        self.name = name
        #: The number of the last line read, from 1.
        self.line = 0
        #: Whether the last text read had its line end. At the end of a cut file it has not.
        self.terminated = True
        self._lenient = lenient
        self._returned: list[str] = []
        self._bytes = file
        #: Whether the user has an option for the encoding of this file.
        self.takes_encoding = False
        #: The characters to read until the next look at how the file expands.
        self._until_probe = _PROBE_STEP if compressed else math.inf
        try:
            self._encoding = self._choose_encoding(peek_bytes(file, 512), encoding)
            self._file = io.TextIOWrapper(file, self._encoding, errors="surrogateescape")
        except READ_ERRORS as error:
            raise InputError(f"{name}: cannot read this: {describe_error(error)}") from None
        except LookupError:
            raise InputError(f"{name}: unknown encoding {encoding!r}") from None

    def error(self, cause: str, line: int | None = None) -> InputError:
        """An error that names this file and a line, by default the last one read."""
        line = self.line if line is None else line
        return InputError(f"{self.name}, line {line}: {cause}" if line else f"{self.name}: {cause}")

    def check_gap(self, last: int) -> None:
        """Refuse a file in which nothing but comments and blank lines follow the line `last`."""
        if self.line - last > MAX_GAP_LINES:
            cause = f"more than {MAX_GAP_LINES:,} lines in a row are comments or blank"
            raise self.error(cause, last + 1)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        while text := self._read(0):
            yield self.line, text.removesuffix("\n")

    def next_line(self, comments: str = "") -> str | None:
        """The next line, stripped, that is not blank and starts with none of `comments`."""
        last = self.line
        for _, text in self:
            if (text := text.strip()) and not _is_comment(text, comments):
                return text
            self.check_gap(last)
        return None

    def unread(self, text: str) -> None:
        """Put back the line just read."""
        self._returned.append(text + "\n" * self.terminated)
        self.line -= 1

    def text_blocks(self) -> Iterator[tuple[int, str]]:
        """The rest of the file as some megabytes of lines at a time, with the first's number."""
        while True:
            first = self.line + 1
            if not (text := self._read(_BLOCK_CHARACTERS)):
                return
            yield first, text

    def number_blocks(
        self, columns: int, comments: str = "", *, missing: bool = False
    ) -> Iterator["NumberBlock"]:
        """The rest of the file as rows of `columns` finite numbers, some megabytes at a time.

        Spaces or tabs part the numbers. Blank lines and `comments` are skipped. With `missing`,
        the last number of a row may be NaN or NA.
        """
        last = self.line
        for first, text in self.text_blocks():
            values = _parse_quickly(text, columns, missing)
            if values is None:
                values = self._parse_carefully(text, first, columns, comments, missing)
            if len(values):
                last = self.line
                yield NumberBlock(values, self, partial(_line_numbers, text, first, comments))
            self.check_gap(last)

    def _parse_carefully(
        self, text: str, first: int, columns: int, comments: str, missing: bool
    ) -> Any:
        import numpy as np

        values = []
        for line, content in _content_lines(text, first, comments):
            words = content.split(None, columns)
            if len(words) != columns:
                cut = line == self.line and not self.terminated and len(words) < columns
                cause = "the file is truncated" if cut else f"expected {columns} numbers"
                raise self.error(f"{cause}: found {quote_for_message(content)}", line)
            for k, word in enumerate(words, 1):
                if missing and k == columns and word.lower() in ("nan", "-nan", "na"):
                    values.append(math.nan)
                    continue
                value = to_number(word)
                if value is None or not math.isfinite(value):
                    hint = " (write decimals with a point)" if "," in word else ""
                    raise self.error(
                        f"{quote_for_message(word)} is not a finite number{hint}", line
                    )
                values.append(value)
        return np.array(values, dtype=np.float64).reshape(-1, columns)

    def _read(self, size: int) -> str:
        """About `size` characters, and on to the end of a line."""
        try:
            if self._returned:
                text = self._returned.pop()
            else:
                text = self._file.read(size) if size else ""
                rest = self._file.readline(MAX_LINE_CHARACTERS + 1)
                if len(rest) > MAX_LINE_CHARACTERS:
                    cause = f"a line may have at most {MAX_LINE_CHARACTERS:,} characters"
                    raise self.error(cause, self.line + text.count("\n") + 1)
                text += rest
        except UnicodeError:
            raise self.error(f"what follows is truncated or not {self._encoding} text") from None
        except READ_ERRORS as error:
            raise self.error(f"cannot read on from here: {describe_error(error)}") from None
        if not self._lenient and not text.isascii():
            self._check_decoded(text)
        if text:
            self.terminated = text.endswith("\n")
            self.line += text.count("\n") + (not self.terminated)
            self._until_probe -= len(text)
            if self._until_probe < 0:
                self._probe_expansion()
        return text

    def _probe_expansion(self) -> None:
        """Where the text repeats itself, measure the whole file, which is faster than parsing."""
        self._until_probe = _PROBE_STEP
        with suppress(*READ_ERRORS):  # Reading on meets the same damage, and names its line.
            ahead = peek_bytes(self._bytes, 1 << 13)
            if len(ahead) > 1000 and 10 * len(zlib.compress(ahead)) > len(ahead):
                return
            self._until_probe = math.inf
            stored, expanded = file_size(self.name), 0
            with open_binary(self.name) as file:
                while stored and (piece := file.read(1 << 22)):
                    check_expansion(self.name, stored, expanded := expanded + len(piece))

    def _check_decoded(self, text: str) -> None:
        # Code pages cannot be told apart, and a wrong guess would garble names in silence.
        if bad := _UNDECODED.search(text):
            raise self.error(
                f"byte 0x{ord(bad[0]) & 0xFF:02X} is not {self._encoding} text. The file may be "
                "in a legacy code page such as cp1252: save it with the encoding UTF-8"
                + (", or name its own with --encoding." if self.takes_encoding else "."),
                self.line + text.count("\n", 0, bad.start()) + 1,
            )

    def _choose_encoding(self, head: bytes, given: str | None) -> str:
        for magic, kind in _NOT_TEXT.items():
            if head.startswith(magic):
                raise self.error(f"expected text, but this is {kind}")
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if given is not None:
            return given
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) == 0:
            return "utf-16-be" if even else "utf-16-le"
        return "utf-8"


@dataclass(frozen=True)
class NumberBlock:
    """Rows of numbers (`values`, float64), which remember the lines that they came from."""

    values: Any
    _file: TextFile
    _lines: Callable[[], list[int]]

    def error(self, row: int, cause: str) -> InputError:
        """An error that names the line of ``values[row]``."""
        return self._file.error(cause, self._lines()[row])


def starts_with_cell_error(text: str) -> bool:
    """Whether a line starts with a spreadsheet's error, such as #DIV/0!, and so is no comment."""
    return bool(re.match(r"\s*#(N/A\b|(DIV/0|NULL|NUM|REF|SPILL|VALUE)!|NAME\?)", text))


def _is_comment(text: str, marks: str) -> bool:
    return text[0] in marks and not starts_with_cell_error(text)


def _line_numbers(text: str, first: int, comments: str) -> list[int]:
    return [line for line, _ in _content_lines(text, first, comments)]


def _content_lines(text: str, first: int, comments: str) -> Iterator[tuple[int, str]]:
    for line, content in enumerate(text.split("\n"), first):
        if (content := content.strip()) and not _is_comment(content, comments):
            yield line, content


def _parse_quickly(text: str, columns: int, missing: bool = False) -> Any:
    """The numbers of a flawless block, or None."""
    import numpy as np

    if text.isspace():
        return np.empty((0, columns))
    row = f"{_PLAIN_NUMBER}[ \t]" * (columns - 1) + f"{_PLAIN_NUMBER}\n"
    try:
        if len(text) > _LARGE_BLOCK and columns <= 8 and re.fullmatch(f"(?:{row})++", text):
            values = _parse_plain(text, columns)
        else:
            values = np.loadtxt(text.split("\n"), dtype=np.float64, comments=None, ndmin=2)
    except ValueError:
        return None
    fine = np.isfinite(values)
    fine[:, -1] |= missing & np.isnan(values[:, -1])
    return values if values.shape[1] == columns and fine.all() else None


def _parse_plain(text: str, columns: int) -> Any:
    """SciPy's parser is the fastest at hand, but skips rubbish, so `text` must have none."""
    from scipy.io import mmread

    numbers = text.encode().translate(bytes.maketrans(b" \t", b"\n\n"))
    header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % numbers.count(b"\n")
    return mmread(io.BytesIO(header + numbers)).reshape(-1, columns)


@contextmanager
def open_text(
    path: PathLike, *, encoding: str | None = None, lenient: bool = False
) -> Iterator[TextFile]:
    """Open a file or URL as lines, whatever its compression, byte-order mark and line ends.

    Bytes that are not UTF-8 (or `encoding`) are refused with their line. Pass `lenient` for a
    format in which only comments can hold such bytes.
    """
    with open_binary(path) as file:
        compressed = isinstance(file, gzip.GzipFile | bz2.BZ2File | lzma.LZMAFile)
        yield TextFile(file, str(path), encoding=encoding, lenient=lenient, compressed=compressed)


def read_text(path: PathLike, *, limit: int = 1 << 24, encoding: str | None = None) -> str:
    """A small file's text, with plain line ends. Refused beyond `limit` characters."""
    pieces, size = [], 0
    with open_text(path, encoding=encoding) as file:
        while text := file._read(1 << 16):
            if (size := size + len(text)) > limit:
                raise InputError(f"{path}: this file may have at most {limit:,} characters")
            pieces.append(text)
    return "".join(pieces)
