"""Text with a row, a column and a value on each line: Rao's RAWobserved, and plain edge lists."""

import math
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from dask_opt import InputError
from dask_opt.storage import MAX_SIDE, check_memory, check_size
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool, whole_numbers
from dask_opt.storage.matrix import Bins, EntryBatch, MatrixInfo, Mirror
from dask_opt.storage.text import NumberBlock, open_delimited, open_text

#: The length of a usual line, to estimate the entries of a file from its size.
BYTES_PER_LINE = 16

# chr16_1mb.RAWobserved, or chr1_2_500kb.RAWobserved between two chromosomes.
_RAO_NAME = re.compile(
    r"(chr[^_.]+)(?:_(?:chr)?([\dXYMT]+))?_(\d+(?:\.\d+)?)([km])b", re.IGNORECASE
)
_MAX_POSITION = 10**12
_ROWS_IN_BLOCK = 1 << 16


def triplet_blocks(path: str) -> Iterator[NumberBlock]:
    """Rows of three numbers: at full speed as programs write them, else as any table."""
    with open_delimited(path, lenient=True) as table:
        if table.width != 3 or not table.sample:
            cause = f"expected 3 numbers on a line, found {table.width}"
            raise table.file.error(cause if table.sample else "it has no entries", 0)
        if table.delimiter not in " \t" or table.decimal == "," or table.header or table.quoted:
            lines, numbers = [], []
            for line, cells in table:
                lines.append(line)
                numbers.append([table.number(cell, line, k) for k, cell in enumerate(cells)])
                if len(lines) == _ROWS_IN_BLOCK:
                    yield NumberBlock(np.array(numbers), table.file, lines.copy)
                    lines, numbers = [], []
            if lines:
                yield NumberBlock(np.array(numbers), table.file, lines.copy)
            return
        first = table.sample[0][0]
    with open_text(path, lenient=True) as file:
        for _ in zip(range(first - 1), file, strict=False):
            pass
        yield from file.number_blocks(3, comments="#%`")


@contextmanager
def open_rao(request: MatrixRequest) -> Iterator[MatrixSource]:
    """Positions in base pairs within one chromosome, or between two. The name tells which."""
    name = posixpath.basename(request.path)
    match = _RAO_NAME.search(name)
    resolution = request.resolution
    if resolution is None and match:
        resolution = round(float(match[3]) * (1000 if match[4] in "kK" else 10**6)) or None
    between = _is_between_chromosomes(match)
    with Spool(request.scratch) as spool:
        count, highest, divisor = 0, np.zeros(2, dtype=np.int64), 0
        for block in triplet_blocks(request.path):
            pairs = np.stack(
                [whole_numbers(block, k, 0, _MAX_POSITION, "position") for k in (0, 1)]
            )
            if resolution is None:
                divisor = math.gcd(divisor, int(np.gcd.reduce(pairs, axis=None)))
            elif (off := (pairs % resolution).any(axis=0)).any():
                cause = f"a position is not a multiple of the resolution, {resolution:,}"
                raise block.error(int(off.argmax()), cause)
            spool.add(pairs, block.values[:, 2])
            count, highest = count + pairs.shape[1], np.maximum(highest, pairs.max(axis=1))
        step = resolution or divisor or 1
        m, n = (highest // step + 1).tolist()
        shape = (m, n) if between else (max(m, n),) * 2
        check_size(request.path, shape, count)
        check_memory(request.path, f"its {shape[0]:,} bins", 64 * shape[0])

        def batches() -> Iterator[EntryBatch]:
            return ((pairs[0] // step, pairs[1] // step, values) for pairs, values in spool)

        if between:
            yield MatrixSource("RAWobserved", shape, count, batches)
            return
        chromosome = match[1] if match else request.chromosome or re.split(r"[._]", name)[0]
        bins = Bins.regular([chromosome], [shape[0] * step], resolution=step)
        yield MatrixSource("RAWobserved", shape, count, batches, Mirror.SYMMETRIC, bins=bins)


@contextmanager
def open_triplets(request: MatrixRequest) -> Iterator[MatrixSource]:
    """A square matrix, counted from 0 if an index is 0, and else from 1."""
    with Spool(request.scratch) as spool:
        count, base, highest = 0, 1, 0
        for block in triplet_blocks(request.path):
            pairs = np.stack([whole_numbers(block, k, 0, MAX_SIDE, "index") for k in (0, 1)])
            spool.add(pairs, block.values[:, 2])
            count += pairs.shape[1]
            base, highest = min(base, int(pairs.min())), max(highest, int(pairs.max()))
        if not count:
            raise InputError(f"{request.path}: it has no entries")

        def batches() -> Iterator[EntryBatch]:
            return ((pairs[0] - base, pairs[1] - base, values) for pairs, values in spool)

        mirror = Mirror.SYMMETRIC if request.part == "triangle" else Mirror.NONE
        yield MatrixSource("triplets", (highest - base + 1,) * 2, count, batches, mirror)


def describe_without_reading(format: str, request: MatrixRequest, size: int) -> MatrixInfo:
    """What the name and the size of a large text file without a header tell."""
    match = _RAO_NAME.search(posixpath.basename(request.path)) if format == "RAWobserved" else None
    within = format == "RAWobserved" and not _is_between_chromosomes(match)
    symmetric = within or request.part == "triangle"
    nnz = size // BYTES_PER_LINE * (2 if symmetric else 1)
    if request.path.lower().endswith((".gz", ".bz2", ".xz")):
        nnz *= 4
    names = (match[1],) if match and within else ()
    return MatrixInfo(format, None, nnz, symmetric, names, (request.path,))


def _is_between_chromosomes(match: re.Match[str] | None) -> bool:
    return bool(match and match[2] and match[2].lower() != match[1][3:].lower())
