"""Lines that name two places in a genome, as .bg2 and .pairs have them, and the bins of those."""

import csv
import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from dask_opt import IntArray
from dask_opt.storage import check_memory, check_size
from dask_opt.storage.formats._source import MatrixRequest
from dask_opt.storage.matrix import Bins
from dask_opt.storage.text import NumberBlock, TextFile, is_missing, quote_for_message, to_number

#: A place is one integer: the chromosome's number, and below it so many bits of position.
POSITION_BITS = 40
MAX_POSITION = 2**POSITION_BITS - 2
MAX_CHROMOSOMES = 2**22
_ROWS_IN_BLOCK = 1 << 16

#: For each line, the numbers of its two chromosomes (an array of two rows), and its other cells.
LocusBlock = tuple[IntArray, NumberBlock]


@dataclass(frozen=True)
class Columns:
    """Where a line has its two chromosomes and its numbers, of which the last may be missing."""

    chromosomes: tuple[int, int]
    numbers: Sequence[int]

    @property
    def needed(self) -> int:
        return max(*self.chromosomes, *self.numbers) + 1


class LocusReader:
    """Reads blocks of lines, and numbers the chromosomes as they first appear."""

    def __init__(self, columns: Columns, names: Iterable[str] = ()) -> None:
        self.columns = columns
        self.numbers = {name: k for k, name in enumerate(names)}

    def from_text(self, file: TextFile, separator: str | None) -> Iterator[LocusBlock]:
        """The rest of a file whose cells are parted by `separator`, or by any blanks."""
        for first, text in file.text_blocks():
            rows = partial(_split, text, first, separator)
            block = self._parse_quickly(file, text, separator, rows)
            if block is not None:
                yield block
            else:
                yield from self.from_rows(file, rows(), partial(_number, file))

    def from_rows(
        self,
        file: TextFile,
        rows: Iterator[tuple[int, list[str]]],
        number: Callable[[str, int, int], float],
    ) -> Iterator[LocusBlock]:
        """Rows with their line numbers. `number` parses a cell, given its line and column."""
        columns = self.columns
        while block := list(islice(rows, _ROWS_IN_BLOCK)):
            for line, cells in block:
                if len(cells) < columns.needed:
                    found = f"expected {columns.needed} columns or more, found {len(cells)}"
                    cut = line == file.line and not file.terminated
                    raise file.error("the file is truncated" if cut else found, line)
                if not all(cells[k] for k in columns.chromosomes):
                    raise file.error("a chromosome's name is missing", line)
            names = [[cells[k] for _, cells in block] for k in columns.chromosomes]
            codes = np.array([self._codes(file, side) for side in names])
            values = [[number(cells[k], line, k) for k in columns.numbers] for line, cells in block]
            yield codes, NumberBlock(np.array(values), file, [line for line, _ in block].copy)

    def _parse_quickly(
        self, file: TextFile, text: str, separator: str | None,
        rows: Callable[[], Iterator[tuple[int, list[str]]]],
    ) -> LocusBlock | None:  # fmt: skip
        import pandas as pd

        names, numbers = self.columns.chromosomes, self.columns.numbers
        if not text.isascii() or not file.terminated or "\n#" in text or text.startswith("#"):
            return None
        try:
            table = pd.read_csv(
                io.StringIO(text), sep=separator or r"\s+", header=None, index_col=False,
                usecols=[*names, *numbers], quoting=csv.QUOTE_NONE, float_precision="round_trip",
                dtype=dict.fromkeys(names, "category") | dict.fromkeys(numbers, "float64"),
                keep_default_na=False, na_values={numbers[-1]: ["nan", "NaN", "NA"]},
                low_memory=False,
            )  # fmt: skip
        except ValueError:
            return None
        sides = [pd.factorize(table[k]) for k in names]
        found = [[str(name) for name in distinct] for _, distinct in sides]
        if any(not name or name != name.strip('" ') for side in found for name in side):
            return None
        codes = [self._codes(file, side)[at] for (at, _), side in zip(sides, found, strict=True)]
        values = np.array(table[list(numbers)], dtype=np.float64)
        return np.array(codes), NumberBlock(values, file, lambda: [line for line, _ in rows()])

    def _codes(self, file: TextFile, names: list[str]) -> IntArray:
        codes = [self.numbers.setdefault(name, len(self.numbers)) for name in names]
        if len(self.numbers) > MAX_CHROMOSOMES:
            raise file.error(f"a map may have at most {MAX_CHROMOSOMES:,} chromosomes", 0)
        return np.array(codes, dtype=np.int64)


def _split(text: str, first: int, separator: str | None) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(text.split("\n"), first):
        cells = [cell.strip('" ') for cell in content.split(separator)]
        if any(cells) and not content.lstrip().startswith(("#", "```")):
            yield line, cells


def _number(file: TextFile, cell: str, line: int, column: int) -> float:
    value = math.nan if is_missing(cell) else to_number(cell)
    if value is None:
        raise file.error(f"{quote_for_message(cell)} in column {column + 1} is not a number", line)
    return value


def place(chromosomes: IntArray, positions: IntArray) -> IntArray:
    """Places that sort as the genome does."""
    return (chromosomes.astype(np.int64) << POSITION_BITS) | positions


def bins_at(bins: Bins, starts: IntArray, places: IntArray) -> IntArray:
    """The bin of each place, or -1. `starts` are the places at which the bins start."""
    found = np.searchsorted(starts, places, side="right") - 1
    inside = (places >> POSITION_BITS == starts[found] >> POSITION_BITS) & (found >= 0)
    return np.where(inside & (places % 2**POSITION_BITS < bins.end[found]), found, -1)


def regular_bins(
    request: MatrixRequest, names: Sequence[str], lengths: Sequence[int], resolution: int
) -> Bins:
    """`Bins.regular`, refused before it takes more memory than there is."""
    count = sum(-(-int(length) // resolution) for length in lengths)
    check_size(request.path, (count, count))
    check_memory(request.path, f"its {count:,} bins", 64 * count)
    return Bins.regular(names, lengths, resolution=resolution)
