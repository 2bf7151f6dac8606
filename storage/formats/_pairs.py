"""The 4DN's .pairs, a line for each contact, counted into bins as ``cooler cload pairs`` does."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from dask_opt import IntArray
from dask_opt.storage import file_size
from dask_opt.storage.formats._bed import read_bed
from dask_opt.storage.formats._loci import (
    MAX_CHROMOSOMES,
    MAX_POSITION,
    Columns,
    LocusReader,
    bins_at,
    place,
    regular_bins,
)
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, whole_numbers
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror
from dask_opt.storage.text import (
    NumberBlock,
    ReadNotes,
    TextFile,
    list_names,
    open_text,
    quote_for_message,
)

FORMAT = "pairs"
#: pairtools' chromosome for a side that did not map.
_UNMAPPED = "!"
_BYTES_PER_LINE = 12  # Compressed, as most are.


@dataclass
class _Header:
    lengths: dict[str, int] = field(default_factory=dict)
    columns: Columns = field(default_factory=lambda: Columns((1, 3), (2, 4)))
    assembly: str | None = None
    separator: str | None = "\t"


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    if request.resolution is None and request.bed is None:
        raise request.error(
            "it lists single contacts, so give the width of a bin as resolution (--resolution)"
        )
    base = 1 if request.options.index_base is None else request.options.index_base
    notes = ReadNotes([f"positions from {base}"])
    with open_text(request.path, encoding=request.options.encoding) as file:
        header = _read_header(file)
    bins = _choose_bins(request, header, base, notes)
    starts, n = place(bins.chrom, bins.start), len(bins)

    def batches() -> Iterator[EntryBatch]:
        reader, dropped = LocusReader(header.columns, bins.names), 0
        for codes, block, positions in _contacts(request, reader, base):
            known = (codes < len(bins.names)).all(axis=0)
            found = bins_at(bins, starts, place(codes, np.maximum(positions, 0)))
            if (outside := ((found < 0) | (positions < 0)) & known).any():
                at = int(outside.any(axis=0).argmax())
                side = int(outside[:, at].argmax())
                where = f"{bins.names[codes[side, at]]}:{positions[side, at] + base}"
                hint = "" if positions[side, at] >= 0 else " Do they count from 0 (--index-base 0)?"
                raise block.error(at, f"{where} lies outside the chromosome's bins.{hint}")
            dropped += int((~known).sum())
            low, high = np.sort(found[:, known], axis=0)
            pixels, counts = np.unique(low * n + high, return_counts=True)
            yield pixels // n, pixels % n, counts
        if dropped:
            others = list_names(list(reader.numbers)[len(bins.names) :])
            notes.left_out.append(f"{dropped:,} pairs that are unmapped or unlisted, on {others}")

    entries = min(file_size(request.path) // _BYTES_PER_LINE, n * (n + 1) // 2)
    yield MatrixSource(
        FORMAT, (n, n), entries, batches, Mirror.SYMMETRIC, exact=False, bins=bins,
        companions=(request.bed,) if request.bed else (), notes=notes,
    )  # fmt: skip


def _contacts(
    request: MatrixRequest, reader: LocusReader, base: int
) -> Iterator[tuple[IntArray, NumberBlock, IntArray]]:
    """Both sides' chromosomes, their lines, and their positions from 0."""
    with open_text(request.path, encoding=request.options.encoding) as file:
        separator = _read_header(file).separator
        for codes, block in reader.from_text(file, request.options.delimiter or separator):
            positions = [whole_numbers(block, k, 0, MAX_POSITION, "position") for k in (0, 1)]
            yield codes, block, np.array(positions) - base


def _choose_bins(request: MatrixRequest, header: _Header, base: int, notes: ReadNotes) -> Bins:
    if request.bed is not None:
        return read_bed(request.bed).bins
    assert request.resolution is not None
    lengths = header.lengths
    if not lengths:
        notes.choices.append("each chromosome up to its last contact")
        reader, reach = LocusReader(header.columns), np.zeros(0, np.int64)
        for codes, _, positions in _contacts(request, reader, base):
            reach = np.pad(reach, (0, len(reader.numbers) - reach.size))
            np.maximum.at(reach, codes.ravel(), positions.ravel())
        ends = (reach // request.resolution + 1) * request.resolution
        lengths = dict(zip(reader.numbers, ends.tolist(), strict=True))
        lengths.pop(_UNMAPPED, None)
    if not lengths:
        raise request.error("it has no contacts")
    bins = regular_bins(request, list(lengths), list(lengths.values()), request.resolution)
    return replace(bins, assembly=header.assembly)


def _read_header(file: TextFile) -> _Header:
    """Read up to the first contact."""
    header = _Header()
    while (line := file.next_line()) is not None:
        key, _, rest = line.partition(":")
        words = rest.split()
        if not line.startswith("#"):
            header.separator = "\t" if "\t" in line else None
            file.unread(line)
            break
        if key.lower() == "#chromsize":
            if len(words) != 2 or not words[1].isdecimal() or len(words[1]) > 12:
                raise file.error(f"expected a name and a length, found {quote_for_message(rest)}")
            if len(header.lengths) == MAX_CHROMOSOMES:
                raise file.error(f"a map may have at most {MAX_CHROMOSOMES:,} chromosomes")
            if words[0] != _UNMAPPED:
                header.lengths[words[0]] = int(words[1])
        elif key.lower() == "#genome_assembly" and words and words != ["unknown"]:
            header.assembly = words[0]
        elif key.lower() == "#columns":
            names = [word.lower().replace("chrom", "chr") for word in words]
            if absent := [name for name in ("chr1", "chr2", "pos1", "pos2") if name not in names]:
                raise file.error(f"no column is named {absent[0]}")
            at = names.index
            header.columns = Columns((at("chr1"), at("chr2")), (at("pos1"), at("pos2")))
    return header
