"""Rutherford-Boeing and Harwell-Boeing files. ``scipy.io.hb_read`` knows only the type RUA."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_opt import IntArray
from dask_opt.storage import check_size
from dask_opt.storage.formats._fortran import FortranFormat, parse_formats
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    Spool,
    batch_ranges,
    read_offsets,
)
from dask_opt.storage.matrix import EntryBatch, Mirror, expand_offsets
from dask_opt.storage.text import TextFile, open_text, quote_for_message, to_number

FORMAT = "Rutherford-Boeing"
#: The third line: a type such as RSA, then rows, columns and entries.
TYPE_LINE = re.compile(
    r"\s*([rcipq])([suhzr])([ae])\s+(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})(\s+\d+)?\s*", re.IGNORECASE
)
_MIRRORS = {"s": Mirror.SYMMETRIC, "h": Mirror.SYMMETRIC, "z": Mirror.SKEW}


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_text(request.path, lenient=True) as file:
        yield parse(file, request.scratch)


def parse(file: TextFile, scratch: str | None) -> MatrixSource:
    _next(file, blank=True)  # The title.
    line_counts = _next(file).split()
    line = _next(file)
    if not (match := TYPE_LINE.fullmatch(line)):
        raise file.error(
            f"expected a type such as RUA and three sizes, found {quote_for_message(line)}"
        )
    field, symmetry, storage = (letter.lower() for letter in match.groups()[:3])
    m, n, count = map(int, match.groups()[3:6])
    if storage == "e":
        raise file.error("the matrix is in finite elements; only assembled ones are supported")
    check_size(f"{file.name}, line {file.line}", (m, n), count)
    line = _next(file)
    layouts = parse_formats(line)
    if len(layouts) < (2 if field in "pq" else 3) or not all(f.count and f.width for f in layouts):
        raise file.error(
            f"expected Fortran formats such as (10I8), found {quote_for_message(line)}"
        )
    if len(line_counts) > 4 and line_counts[4].strip("0"):
        _next(file)  # Harwell-Boeing describes its right-hand sides here.

    parts = 2 if field == "c" else 1

    def batches() -> Iterator[EntryBatch]:
        pointers = _Section(file, layouts[0], n + 1, "column pointers")
        offsets = read_offsets(file.name, pointers.integers, n, count, base=1)
        if offsets[-1] != count:
            raise file.error(f"the pointers count {offsets[-1]:,} entries, the header {count:,}")
        rows = _Section(file, layouts[1], count, "row indices")
        values = None if field in "pq" else _Section(file, layouts[2], count * parts, "values")
        with Spool(scratch) as spool:  # All indices come before the first value.
            for start, stop in batch_ranges(0, count):
                spool.add(rows.integers(start, stop) - 1)
            for (start, stop), (indices,) in zip(batch_ranges(0, count), spool, strict=True):
                size = (stop - start) * parts
                numbers = np.ones(size) if values is None else values.take(size)
                numbers = numbers.view(np.complex128) if parts == 2 else numbers
                yield indices, expand_offsets(offsets, start, stop), numbers

    return MatrixSource(
        FORMAT,
        (m, n),
        count,
        batches,
        _MIRRORS.get(symmetry, Mirror.NONE),
        exact=False,
        is_complex=parts == 2,
    )


def _next(file: TextFile, *, blank: bool = False) -> str:
    last = file.line
    for _, line in file:
        if blank or line.strip():
            return line
        file.check_gap(last)
    raise file.error("the file is truncated" if file.line else "the file is empty")


class _Section:
    """A run of `count` numbers, so many to a line and each so wide."""

    def __init__(self, file: TextFile, format: FortranFormat, count: int, what: str) -> None:
        self._file = file
        self._format = format
        self._left = count
        self._what = what
        self._numbers: list[float] = []

    def integers(self, start: int, stop: int) -> IntArray:
        pieces = [self.take(high - low) for low, high in batch_ranges(start, stop)]
        values = np.concatenate(pieces)
        if not ((values == np.floor(values)) & (np.abs(values) < 2.0**53)).all():
            raise self._file.error(f"the {self._what} up to here are not all whole numbers")
        return values.astype(np.int64)

    def take(self, count: int) -> NDArray[Any]:
        while len(self._numbers) < count:
            self._numbers += self._parse(_next(self._file))
        values = np.array(self._numbers[:count], dtype=np.float64)
        del self._numbers[:count]
        return values

    def _parse(self, line: str) -> list[float]:
        count, width = min(self._format.count, self._left), self._format.width
        self._left -= count
        # SciPy writes each number one narrower than it declares.
        whole = len(line) >= count * width or len(line) == count * (width - 1)
        if not self._file.terminated and not whole:
            raise self._file.error("the file is truncated")
        words = line.split()
        if len(words) == count and "_" not in line and self._format.is_plain(line, count):
            with suppress(ValueError):
                return list(map(float, words))
        # Numbers that fill their fields run together, and a field may hold blanks.
        fields = [line[k * width : (k + 1) * width] for k in range(count)]
        for texts in (words, fields):
            numbers = [n for n in map(self._format.number, texts) if n is not None]
            if len(numbers) == len(texts) == count:
                if texts is words and words != [field.strip() for field in fields]:
                    self._check_unaligned(words)
                return numbers
        raise self._file.error(
            f"expected {count} {self._what}, found {quote_for_message(line.strip())}"
        )

    def _check_unaligned(self, words: list[str]) -> None:
        """Numbers outside their fields were not written by Fortran, so its rules may not hold."""
        for word in words:
            if to_number(word) not in (None, self._format.number(word)):
                raise self._file.error(
                    f"{quote_for_message(word)} is ambiguous: the header's format makes it "
                    f"{self._format.number(word):g}, but the line does not keep to that format's "
                    f"fields of {self._format.width} characters. Write a point and an exponent."
                )
