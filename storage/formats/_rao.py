"""Dumps with two positions and a value on each line: Rao's RAWobserved, Juicer's and straw's.

A dump within one chromosome holds a triangle, and one between two chromosomes a whole rectangle.
The file does not say which it is, so its name and its entries must.
"""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

import numpy as np

from dask_opt import FloatArray, IntArray
from dask_opt.storage import check_memory, check_size, file_name
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool
from dask_opt.storage.formats._triplets import BYTES_PER_LINE, Triplets
from dask_opt.storage.matrix import Bins, EntryBatch, MatrixInfo, Mirror
from dask_opt.storage.text import ReadNotes

FORMAT = "RAWobserved"
_MAX_POSITION = 10**12
#: So many entries do not all fall on one side of the diagonal by chance.
_MANY_ENTRIES = 30

_SUFFIXES = r"(\.(rawobserved|txt|tsv|csv|tab|dat|dump|gz|bz2|xz))+$"
_RESOLUTION = r"[_.-](\d+(?:\.\d+)?)([km])b(?![a-z])"
#: 7, 2L, IV, X or MT.
_BARE = r"(?:\d{1,3}[a-z]?|[ivx]+|[yzwm]|mt)"

#: How many chromosomes a name shows: chr1, chr1_chr2, scaffold_1_scaffold_2, mito_LG2.
_Count = Literal["one", "two", "likely two", "perhaps two"]


class _Name(NamedTuple):
    """What a file's name tells, as in chr16_1mb or chr2L_chr3R_500kb."""

    chromosomes: _Count | None
    chromosome: str
    resolution: int | None


def _parse_name(path: str) -> _Name:
    name = re.sub(_SUFFIXES, "", file_name(path), flags=re.IGNORECASE)
    resolution = None
    if match := re.search(_RESOLUTION, name, re.IGNORECASE):
        resolution = round(float(match[1]) * (1000 if match[2] in "kK" else 10**6)) or None
        name = name[: match.start()]
    # What comes before the first "chr" is a sample's name.
    text = re.sub(r"^.*?(?<![a-z])(?=chr)", "", name, count=1, flags=re.IGNORECASE)
    first = re.split(r"[._]", text)[0]
    if re.fullmatch(r"chr[^_.-]+", text, re.IGNORECASE):
        return _Name("one", text, resolution)
    pairs: dict[str, _Count] = {
        r"(chr.+?)[_.-](?:vs?[_.-])?(chr.+)": "two",
        rf"(chr[^_.-]+)[_.-]({_BARE})": "two",
        rf"({_BARE})[_-]({_BARE})": "two",
        r"((?P<stem>[a-z]{2,})[\w.-]*?)[_.-]((?P=stem).*)": "likely two",
        r"(.+)[_.-](.+)": "perhaps two",
    }
    if twice := re.fullmatch(r"(.+)[_.-]\1", text, re.IGNORECASE):
        return _Name("one", twice[1], resolution)
    for pattern, kind in pairs.items():
        if match := re.fullmatch(pattern, text, re.IGNORECASE):
            row, column = (
                part.casefold().removeprefix("chr") for part in (match[1], match.groups()[-1])
            )
            # A word may follow the two names, as in chr1_chr1_KR.
            same = row == column or (kind == "two" and row == re.split(r"[_.-]", column)[0])
            return _Name("one" if same else kind, match[1] if same else first, resolution)
    return _Name(None, first, resolution)


class _Sides:
    """How the entries lie about the diagonal."""

    def __init__(self) -> None:
        self.above = self.below = self.on = 0
        #: A sum of hashes in which an entry and its mirror image cancel.
        self._asymmetry = 0

    def add(self, pairs: IntArray, values: FloatArray) -> None:
        side = np.sign(pairs[1] - pairs[0]) * (values != 0)
        self.above += int((side > 0).sum())
        self.below += int((side < 0).sum())
        self.on += int((pairs[0] == pairs[1]).sum())
        code = np.ascontiguousarray(values).view(np.uint64)
        for position in (pairs.min(axis=0), pairs.max(axis=0)):
            code = (code ^ (code >> np.uint64(29))) + position.astype(np.uint64)
            code = code * np.uint64(0xBF58476D1CE4E5B9)
        self._asymmetry += int(code[side > 0].sum()) - int(code[side < 0].sum())

    @property
    def symmetric(self) -> bool:
        return self._asymmetry % 2**64 == 0


def _is_within(
    request: MatrixRequest, name: _Name, sides: _Sides, highest: IntArray, notes: ReadNotes
) -> bool:
    """Whether the dump is of one chromosome, and so is to be mirrored."""
    if request.options.triangle is not None:
        return request.options.triangle or name.chromosomes == "one"
    if name.chromosomes in ("one", "two"):
        return name.chromosomes == "one"
    if sides.above and sides.below:
        return sides.symmetric
    # A short chromosome against a long one may fill just one triangle too.
    narrow = 2 * highest.min() < highest.max()
    many = sides.above + sides.below >= _MANY_ENTRIES
    plainly = not narrow and (many or (sides.on > 0 and highest[0] == highest[1]))
    if name.chromosomes == "likely two":
        return bool(plainly)
    if narrow or (name.chromosomes == "perhaps two" and not plainly):
        notes.doubts.append(
            "neither its name nor its entries tell whether it lies within one "
            "chromosome or between two. It is read as within one, and mirrored. Say which with "
            "triangle (--triangle or --no-triangle)"
        )
    return True


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    name, notes, sides = _parse_name(request.path), ReadNotes(), _Sides()
    certain = name.chromosomes in ("one", "two")
    resolution = request.resolution or (name.resolution if certain else None)
    lines = Triplets(request, notes, what="position", most=_MAX_POSITION, contact_map=True)
    with Spool(request.scratch) as spool:
        divisor = 0
        for block, pairs in lines:
            if resolution is None:
                divisor = math.gcd(divisor, int(np.gcd.reduce(pairs, axis=None)))
            elif (off := (pairs % resolution).any(axis=0)).any():
                cause = f"a position is not a multiple of the resolution, {resolution:,}"
                raise block.error(int(off.argmax()), cause)
            sides.add(pairs, block.values[:, 2])
            spool.add(pairs, block.values[:, 2])
        if resolution is None and name.resolution and divisor % name.resolution == 0:
            resolution = name.resolution
        step = resolution or divisor or 1
        within = _is_within(request, name, sides, lines.highest, notes)
        m, n = (lines.highest // step + 1).tolist()
        shape = (max(m, n),) * 2 if within else (m, n)
        check_size(request.path, shape, lines.count)
        check_memory(request.path, f"its {shape[0]:,} bins", 64 * shape[0])
        notes.choices.append(f"bins of {step:,} bp")

        def batches() -> Iterator[EntryBatch]:
            return ((pairs[0] // step, pairs[1] // step, values) for pairs, values in spool)

        if not within:
            notes.choices.append("between two chromosomes, so not mirrored")
            yield MatrixSource(FORMAT, shape, lines.count, batches, notes=notes)
            return
        chromosome = name.chromosome if certain else request.chromosome or name.chromosome
        bins = Bins.regular([chromosome], [shape[0] * step], resolution=step)
        yield MatrixSource(
            FORMAT, shape, lines.count, batches, Mirror.SYMMETRIC, bins=bins, notes=notes
        )


def describe_without_reading(format: str, request: MatrixRequest, size: int) -> MatrixInfo:
    """What the name and the size of a large text file without a header tell."""
    name = _parse_name(request.path)
    within = format == FORMAT and name.chromosomes not in ("two", "likely two")
    symmetric = within or request.part == "triangle" or format == "bg2"
    symmetric = symmetric if request.options.triangle is None else request.options.triangle
    nnz = size // BYTES_PER_LINE * (2 if symmetric else 1)
    if file_name(request.path).lower().endswith((".gz", ".bz2", ".xz")):
        nnz *= 4
    named = within and name.chromosomes is not None and name.chromosome.lower().startswith("chr")
    chromosomes = (name.chromosome,) if named else ()
    return MatrixInfo(format, None, nnz, symmetric, chromosomes, (request.path,))
