"""Pixels as two intervals and a count: .bg2, ``cooler dump --join`` and ``hictk dump --join``.

The file lists no bins, so unless a BED file does, they are those that its intervals imply.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice, takewhile

import numpy as np

from dask_opt import IntArray
from dask_opt.storage.formats._bed import read_bed
from dask_opt.storage.formats._loci import (
    MAX_POSITION,
    POSITION_BITS,
    Columns,
    LocusBlock,
    LocusReader,
    bins_at,
    place,
    regular_bins,
)
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool, whole_numbers
from dask_opt.storage.formats._triplets import describe_missing
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror, standard_bins
from dask_opt.storage.text import DelimitedTable, ReadNotes, is_number, open_delimited, open_text

FORMAT = "bg2"
_COLUMNS = Columns((0, 3), (1, 4, 2, 5, 6))


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    listed = None if request.bed is None else read_bed(request.bed).bins
    reader, notes = LocusReader(_COLUMNS, () if listed is None else listed.names), ReadNotes()
    # The distinct intervals by the place of their start, and the chromosomes as rows have them.
    starts = ends = np.empty(0, np.int64)
    order: dict[int, None] = {}
    count = missing = 0
    with Spool(request.scratch) as spool:
        for codes, block in _blocks(request, reader, notes):
            edges = [whole_numbers(block, k, 0, MAX_POSITION, "position") for k in range(4)]
            places, stops = place(codes, np.array(edges[:2])), np.array(edges[2:])
            if (empty := (stops <= edges[:2]).any(axis=0)).any():
                raise block.error(int(empty.argmax()), "a bin does not end after its start")
            starts, first = np.unique(np.append(starts, places), return_index=True)
            ends = np.append(ends, stops)[first]
            if (differ := (ends[np.searchsorted(starts, places)] != stops).any(axis=0)).any():
                raise block.error(int(differ.argmax()), "a bin has had another end before")
            order |= dict.fromkeys(codes[0, np.diff(codes[0], prepend=-1) != 0].tolist())
            present = ~np.isnan(values := block.values[:, 4])
            spool.add(places[:, present], values[present])
            count, missing = count + int(present.sum()), missing + int((~present).sum())
        notes.left_out += [describe_missing(missing)] * bool(missing)
        names = list(reader.numbers)
        ranked = list(
            order | dict.fromkeys(range(len(names))) if listed is None else range(len(names))
        )
        bins, numbers = _number_intervals(request, notes, names, ranked, starts, ends, listed)

        def batches() -> Iterator[EntryBatch]:
            for places, values in spool:
                rows, columns = numbers[np.searchsorted(starts, places)]
                yield rows, columns, values

        yield MatrixSource(
            FORMAT, (len(bins), len(bins)), count, batches, Mirror.SYMMETRIC, bins=bins,
            companions=(request.bed,) if request.bed else (), notes=notes,
        )  # fmt: skip


def _blocks(request: MatrixRequest, reader: LocusReader, notes: ReadNotes) -> Iterator[LocusBlock]:
    with open_delimited(request.path, request.options) as table:
        if table.width < _COLUMNS.needed or not table.sample:
            cause = f"expected two intervals and a count, in 7 columns, and found {table.width}"
            raise table.file.error(cause if table.sample else "it has no entries", 0)
        notes.choices += table.notes().choices
        reader.columns = columns = _find_columns(table)
        if table.width > _COLUMNS.needed:
            notes.left_out.append("the columns besides the intervals and the counts")
        # Titles and units have no number at all, and so cannot be damaged pixels.
        above = list(
            takewhile(
                lambda row: not any(is_number(row[1][k]) for k in columns.numbers),
                table.sample[:-1],
            )
        )
        if table.delimiter not in " \t" or table.decimal == "," or table.quoted:
            yield from reader.from_rows(
                table.file, islice(table, len(above), None), partial(table.number, finite=False)
            )
            return
        first, separator = table.sample[len(above)][0], table.delimiter.strip(" ") or None
    with open_text(request.path, encoding=request.options.encoding) as file:
        for _ in zip(range(first - 1), file, strict=False):
            pass
        yield from reader.from_text(file, separator)


def _find_columns(table: DelimitedTable) -> Columns:
    """By cooler's names if the header has them, and else by position."""
    header = [name.casefold().lstrip("#") for name in table.header or ()]
    names = ("chrom1", "chrom2", "start1", "start2", "end1", "end2")
    if not set(names) <= set(header):
        return _COLUMNS
    at = [header.index(name) for name in names]
    other = next(k for k in range(table.width) if k not in at)
    count = header.index("count") if "count" in header else other
    return Columns((at[0], at[1]), (*at[2:], count))


def _number_intervals(
    request: MatrixRequest, notes: ReadNotes, names: list[str], ranked: list[int],
    places: IntArray, ends: IntArray, listed: Bins | None,
) -> tuple[Bins, IntArray]:  # fmt: skip
    """The bins, and the one of each interval. `ranked` puts the chromosomes in order."""
    names = [names[k] for k in ranked]
    chrom, starts = np.argsort(ranked)[places >> POSITION_BITS], places % 2**POSITION_BITS
    base = request.options.index_base
    if base is None:
        base = int(_count_from_one(starts, ends))
    elif base > starts.min():
        raise request.error("a bin starts at 0, counting from 1")
    starts = starts - base
    notes.choices.append(f"positions from {base}")
    if listed is None:
        bins = _implied_bins(request, names, chrom, starts, ends)
        notes.choices.append("each chromosome up to its last contact")
    else:
        bins = listed
    numbers = bins_at(bins, place(bins.chrom, bins.start), place(chrom, starts))
    wrong = (numbers < 0) | (bins.start[numbers] != starts) | (bins.end[numbers] != ends)
    if wrong.any():
        k = int(wrong.argmax())
        cause = "overlaps another bin" if listed is None else f"is no bin of {request.bed}"
        raise request.error(f"{names[chrom[k]]}:{starts[k] + base}-{ends[k]} {cause}")
    return bins, numbers


def _count_from_one(starts: IntArray, ends: IntArray) -> bool:
    """Whether the bins run as 1-10000, 10001-20000 do, so that none starts where one ends."""
    if not starts.all() or np.isin(starts, ends).mean() > np.isin(starts - 1, ends).mean():
        return False
    width = int((ends - starts).max()) + 1
    return bool(((starts - 1) % width == 0).all() or np.isin(starts - 1, ends).mean() > 0.3)


def _implied_bins(
    request: MatrixRequest, names: list[str], chrom: IntArray, starts: IntArray, ends: IntArray
) -> Bins:
    """Regular bins if the intervals lie on a grid, or else themselves and the gaps between."""
    lengths = np.zeros(len(names), np.int64)
    np.maximum.at(lengths, chrom, ends)
    width = request.resolution or int((ends - starts).max())
    on_grid = (starts % width == 0) & (ends == np.minimum(starts + width, lengths[chrom]))
    if on_grid.all():
        return regular_bins(request, names, lengths.tolist(), width)
    if request.resolution:
        raise request.error(f"its bins do not have the resolution {request.resolution}")
    zeros = place(np.arange(len(names)), np.zeros_like(lengths))
    edges = np.unique(np.concatenate([zeros, place(chrom, starts), place(chrom, ends)]))
    owner, position = edges >> POSITION_BITS, edges % 2**POSITION_BITS
    inner = np.flatnonzero(owner[1:] == owner[:-1])
    offsets = np.searchsorted(owner[inner], np.arange(len(names) + 1))
    return standard_bins(Bins(tuple(names), offsets, position[inner], position[inner + 1]))
