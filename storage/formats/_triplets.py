"""Text with a row, a column and a value on each line, as edge lists and Hi-C dumps have it."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dask_opt import IntArray
from dask_opt.storage import MAX_SIDE
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool, whole_numbers
from dask_opt.storage.matrix import EntryBatch, Mirror
from dask_opt.storage.text import (
    DelimitedTable,
    NumberBlock,
    ReadNotes,
    may_be_thousands,
    open_delimited,
    open_text,
)

#: The length of a usual line, to estimate the entries of a file from its size.
BYTES_PER_LINE = 16
_ROWS_IN_BLOCK = 1 << 16


class Triplets:
    """The lines of one file. Iterating reads them, and fills in the attributes.

    In a `contact_map` a value may be NaN, as in the masked bins of a normalised map, and further
    columns may follow the count, as ``cooler dump --balanced`` writes them.
    """

    def __init__(
        self, request: MatrixRequest, notes: ReadNotes, *, what: str, most: int, contact_map: bool
    ) -> None:
        self._request, self._notes, self._contact_map = request, notes, contact_map
        self._what, self._most = what, most
        #: The columns before the row's.
        self._skip = 0
        #: Whether the header is that of ``cooler dump``, which counts from 0.
        self.from_cooler = False
        #: The entries that have a value.
        self.count = 0
        #: The highest row and column, and the lowest of either, over all lines.
        self.highest, self.lowest = np.zeros(2, np.int64), most

    def __iter__(self) -> Iterator[tuple[NumberBlock, IntArray]]:
        """Blocks of lines, each with its rows and columns as an array of two rows."""
        missing = 0
        for block in self._blocks():
            pairs = np.stack([whole_numbers(block, k, 0, self._most, self._what) for k in (0, 1)])
            self.highest = np.maximum(self.highest, pairs.max(axis=1))
            self.lowest = min(self.lowest, int(pairs.min()))
            absent = np.isnan(values := block.values[:, 2])
            values[absent] = 0
            missing += int(absent.sum())
            self.count += int((~absent).sum())
            yield block, pairs
        if missing:
            self._notes.left_out.append(describe_missing(missing))

    def _blocks(self) -> Iterator[NumberBlock]:
        """At full speed as programs write them, else as any table."""
        path, options = self._request.path, self._request.options
        with open_delimited(path, options, lenient=True) as table:
            header = [name.casefold() for name in table.header or ()]
            # R and pandas number the lines in a first column.
            unnamed = table.row_names or header[:1] in ([""], ["unnamed: 0"])
            self._skip = int(unnamed and table.width > 3 and options.row_names is not False)
            del header[: self._skip]
            self.from_cooler = header[:2] == ["bin1_id", "bin2_id"]
            self._contact_map |= self.from_cooler
            self._check_width(table)
            self._check_thousands(table)
            self._notes.choices += (notes := table.notes()).choices
            self._notes.left_out += notes.left_out + ["column 1, the row names"] * self._skip
            unusual = table.decimal == "," or table.quoted or table.width > 3
            if table.delimiter not in " \t" or unusual or self._has_empty_cells(table):
                yield from self._careful_blocks(table)
                return
            first = table.sample[0][0]
        with open_text(path, encoding=options.encoding, lenient=True) as file:
            for _ in zip(range(first - 1), file, strict=False):
                pass
            yield from file.number_blocks(3, comments="#%`", missing=self._contact_map)

    def _check_width(self, table: DelimitedTable) -> None:
        if not table.sample:
            raise table.file.error("it has no entries", 0)
        has_bins = self._contact_map and self._what == "bin"
        if table.width - self._skip == 4 and (self.from_cooler or has_bins):
            self._notes.left_out.append("the column after the counts")
        elif table.width - self._skip != 3:
            raise table.file.error(f"expected 3 numbers on a line, found {table.width}", 0)

    def _check_thousands(self, table: DelimitedTable) -> None:
        """``10.000`` may be ten, if the numbers beside it have three decimals too."""
        places = [(line, cells[self._skip + k]) for line, cells in table.sample for k in (0, 1)]
        if table.options.decimal is None and not all(cell.endswith(".000") for _, cell in places):
            for line, cell in places:
                if may_be_thousands(cell):
                    cause = f"{cell!r} is ambiguous: its mark may part decimals or thousands"
                    raise table.error(f"{cause}. Name the decimal mark with --decimal.", line)

    @staticmethod
    def _has_empty_cells(table: DelimitedTable) -> bool:
        return not all(cells[2] for _, cells in table.sample)

    def _careful_blocks(self, table: DelimitedTable) -> Iterator[NumberBlock]:
        lines, numbers = [], []
        for line, cells in table:
            at = self._skip
            value = table.number(cells[at + 2], line, at + 2, finite=not self._contact_map)
            lines.append(line)
            numbers.append([*(table.number(cells[k], line, k) for k in (at, at + 1)), value])
            if len(lines) == _ROWS_IN_BLOCK:
                yield NumberBlock(np.array(numbers), table.file, lines.copy)
                lines, numbers = [], []
        if lines:
            yield NumberBlock(np.array(numbers), table.file, lines.copy)


def describe_missing(count: int) -> str:
    return "1 entry that is NaN" if count == 1 else f"{count:,} entries that are NaN"


def warn_of_index_base(notes: ReadNotes, base: int, cause: str) -> None:
    """Say that the numbering is a guess. Files of either kind have been read so, and still are."""
    notes.choices.append(f"counted from {base}, which is a guess")
    notes.doubts.append(
        f"{cause}, so the entries may be counted from 0 or from 1. They are read "
        f"as counted from {base}, and all lie one place off if that is wrong. Say which with "
        "index_base (--index-base): cooler dump counts from 0, HiC-Pro from 1, and iced either "
        "way"
    )


@contextmanager
def open_triplets(request: MatrixRequest) -> Iterator[MatrixSource]:
    """A square matrix. Unless told, it is counted from 0 if an index is 0, and else from 1."""
    notes, base = ReadNotes(), request.options.index_base
    lines = Triplets(request, notes, what="index", most=MAX_SIDE, contact_map=False)
    with Spool(request.scratch) as spool:
        for block, pairs in lines:
            if base == 1 and not pairs.all():
                raise block.error(int(pairs.min(axis=0).argmin()), "index 0, counting from 1")
            spool.add(pairs, block.values[:, 2])
        if base is None and lines.lowest > 0:
            first = 0 if lines.from_cooler else 1
            warn_of_index_base(notes, first, "no index is 0")
        else:
            first = base or 0
            notes.choices.append(f"counted from {first}")

        def batches() -> Iterator[EntryBatch]:
            return ((pairs[0] - first, pairs[1] - first, values) for pairs, values in spool)

        mirror = Mirror.SYMMETRIC if request.part == "triangle" else Mirror.NONE
        side = int(lines.highest.max()) - first + 1
        yield MatrixSource("triplets", (side, side), lines.count, batches, mirror, notes=notes)
