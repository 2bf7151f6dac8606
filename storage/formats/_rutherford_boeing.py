"""Rutherford-Boeing and Harwell-Boeing files. ``scipy.io.hb_read`` knows only the type RUA."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_opt import IntArray
from dask_opt.storage import check_size
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    Spool,
    batch_ranges,
    read_offsets,
)
from dask_opt.storage.matrix import EntryBatch, Mirror, expand_offsets, not_real_error
from dask_opt.storage.text import TextFile, open_text, quote_for_message, to_number

FORMAT = "Rutherford-Boeing"
#: The third line: a type such as RSA, then rows, columns and entries.
TYPE_LINE = re.compile(
    r"\s*([rcipq])([suhzr])([ae])\s+(\d{1,30})\s+(\d{1,30})\s+(\d{1,30})(\s+\d+)?\s*", re.IGNORECASE
)
_FORTRAN_FORMAT = re.compile(
    r"\((?:[-+]?\d+P,?)?(\d{0,4})(?:I|ES?|D|F|G)(\d{1,3})(?:\.\d+(?:E\d)?)?\)", re.IGNORECASE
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
    if field == "c":
        raise not_real_error(file.name)
    if storage == "e":
        raise file.error("the matrix is in finite elements; only assembled ones are supported")
    check_size(f"{file.name}, line {file.line}", (m, n), count)
    line = _next(file)
    layouts = [(int(k or 1), int(w)) for k, w in _FORTRAN_FORMAT.findall(line.replace(" ", ""))]
    if len(layouts) < (2 if field in "pq" else 3) or not all(k and w for k, w in layouts):
        raise file.error(
            f"expected Fortran formats such as (10I8), found {quote_for_message(line)}"
        )
    if len(line_counts) > 4 and line_counts[4].strip("0"):
        _next(file)  # Harwell-Boeing describes its right-hand sides here.

    def batches() -> Iterator[EntryBatch]:
        pointers = _Section(file, layouts[0], n + 1, "column pointers")
        offsets = read_offsets(file.name, pointers.integers, n, count, base=1)
        if offsets[-1] != count:
            raise file.error(f"the pointers count {offsets[-1]:,} entries, the header {count:,}")
        rows = _Section(file, layouts[1], count, "row indices")
        values = None if field in "pq" else _Section(file, layouts[2], count, "values")
        with Spool(scratch) as spool:  # All indices come before the first value.
            for start, stop in batch_ranges(0, count):
                spool.add(rows.integers(start, stop) - 1)
            for (start, stop), (indices,) in zip(batch_ranges(0, count), spool, strict=True):
                numbers = np.ones(stop - start) if values is None else values.take(stop - start)
                yield indices, expand_offsets(offsets, start, stop), numbers

    return MatrixSource(
        FORMAT, (m, n), count, batches, _MIRRORS.get(symmetry, Mirror.NONE), exact=False
    )


def _next(file: TextFile, *, blank: bool = False) -> str:
    for _, line in file:
        if blank or line.strip():
            return line
    raise file.error("the file is truncated" if file.line else "the file is empty")


class _Section:
    """A run of `count` numbers, so many to a line and each so wide."""

    def __init__(self, file: TextFile, layout: tuple[int, int], count: int, what: str) -> None:
        self._file = file
        self._per_line, self._width = layout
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
        count, width = min(self._per_line, self._left), self._width
        self._left -= count
        # SciPy writes each number one narrower than it declares.
        whole = len(line) >= count * width or len(line) == count * (width - 1)
        if not self._file.terminated and not whole:
            raise self._file.error("the file is truncated")
        words = line.split()
        if len(words) != count:  # Numbers that fill their fields run together.
            words = [line[k * width : (k + 1) * width] for k in range(count)]
        try:
            if "_" not in line:
                return list(map(float, words))
        except ValueError:
            pass
        # Fortran drops the E before an exponent of three digits.
        numbers = [to_number(re.sub(r"(?<=[\d.])(?=[-+]\d{3}$)", "e", word)) for word in words]
        if None in numbers:
            raise self._file.error(
                f"expected {count} {self._what}, found {quote_for_message(line.strip())}"
            )
        return [number for number in numbers if number is not None]
