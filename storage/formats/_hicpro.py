"""HiC-Pro's .matrix of triplets, with the .bed that lists its bins."""

import os
import posixpath
import re
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from dask_opt import InputError
from dask_opt.storage import check_memory, file_size, is_url, open_binary
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, whole_numbers
from dask_opt.storage.formats._triplets import BYTES_PER_LINE, triplet_blocks
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror
from dask_opt.storage.text import TextFile, open_text, quote_for_message, to_number

FORMAT = "HiC-Pro"


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    bed = _find_bed(request)
    with open_text(bed) as file:
        bins, first = _read_bed(file)
    last = first + len(bins) - 1

    def batches() -> Iterator[EntryBatch]:
        for block in triplet_blocks(request.path):
            rows, columns = (whole_numbers(block, k, first, last, "bin") - first for k in (0, 1))
            yield rows, columns, block.values[:, 2]

    shape, entries = (len(bins), len(bins)), file_size(request.path) // BYTES_PER_LINE
    yield MatrixSource(
        FORMAT, shape, entries, batches, Mirror.SYMMETRIC, exact=False, bins=bins, companions=(bed,)
    )


def _find_bed(request: MatrixRequest) -> str:
    if given := request.bed or request.part:
        beside = posixpath.join(posixpath.dirname(request.path), given)
        return given if _exists(given) or not _exists(beside) else beside
    folder, name = posixpath.split(request.path)
    stem = re.sub(r"\.matrix(\.\w+)?$", "", name, flags=re.IGNORECASE)
    sample = stem.removesuffix("_iced")
    # HiC-Pro writes iced/N/sample_N_iced.matrix, but raw/N/sample_N_abs.bed.
    whole = folder if is_url(folder) else os.path.abspath(folder)
    for place in (folder, re.sub(r"/iced/(\d+)$", r"/raw/\1", whole)):
        for base in (f"{sample}_abs", stem, sample):
            for suffix in (".bed", ".bed.gz", ".BED"):
                if _exists(path := posixpath.join(place, base + suffix)):
                    return path
    raise request.error(
        f"its bins are missing: neither {sample}_abs.bed nor {stem}.bed is beside it. "
        "Name that file as FILE.matrix::BINS.bed."
    )


def _exists(path: str) -> bool:
    with suppress(InputError), open_binary(path):
        return True
    return False


def _read_bed(file: TextFile) -> tuple[Bins, int]:
    """The bins, and the number that the first one has in the matrix."""
    offsets: dict[str, int] = {}
    starts, ends = array("q"), array("q")
    first, current = 1, None
    while (line := file.next_line(comments="#")) is not None:
        words = [word.strip('" ') for word in line.split("\t" if "\t" in line else None, 4)[:4]]
        numbers = [value for word in words[1:] if (value := _whole_number(word)) is not None]
        if len(numbers) < max(2, len(words) - 1):
            if not starts and not numbers:
                continue  # Column names, or a genome browser's "track" line.
            raise file.error(
                f"expected a chromosome, start, end and number, found {quote_for_message(line)}"
            )
        start, end, *number = numbers
        first = number[0] if number and not starts else first
        if number and number[0] != first + len(starts):
            raise file.error(f"expected bin number {first + len(starts)}, found {number[0]}")
        if words[0] != current:
            if (current := words[0]) in offsets:
                raise file.error(f"the bins of {quote_for_message(current)} do not stand together")
            offsets[current] = len(starts)
        elif start < starts[-1]:
            raise file.error("the bins are out of order")
        if end <= start:
            raise file.error("the bin does not end after its start")
        starts.append(start)
        ends.append(end)
        if len(starts) % (1 << 18) == 0:
            check_memory(file.name, f"its first {len(starts):,} bins", 48 * len(starts))
    if not starts:
        raise file.error("it lists no bins", 0)
    bounds = np.array([*offsets.values(), len(starts)])
    return _with_resolution(Bins(tuple(offsets), bounds, np.array(starts), np.array(ends))), first


def _whole_number(word: str) -> int | None:
    """A whole number, which R may have written as 1e+06."""
    value = to_number(word)
    return int(value) if value is not None and 0 <= value < 1e15 and value.is_integer() else None


def _with_resolution(bins: Bins) -> Bins:
    width = int((bins.end - bins.start).max())
    lengths = bins.lengths
    if (-(-lengths // width) == np.diff(bins.offsets)).all():
        regular = Bins.regular(bins.names, lengths.tolist(), resolution=width)
        if np.array_equal(regular.start, bins.start) and np.array_equal(regular.end, bins.end):
            return regular
    return bins
