"""Triplets with a BED file of their bins: HiC-Pro's .matrix, iced's, and ``cooler dump``'s.

HiC-Pro counts bins from 1, cooler from 0, and iced either way, whatever the BED file says. The
first and the last bins of a genome are often empty, so the numbers alone may not tell.
"""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from dask_opt import BoolArray, InputError
from dask_opt.storage import MAX_SIDE, file_name, file_size, is_url, open_binary, split_query
from dask_opt.storage.formats._bed import BinList, read_bed
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource, Spool, whole_numbers
from dask_opt.storage.formats._triplets import BYTES_PER_LINE, Triplets, warn_of_index_base
from dask_opt.storage.matrix import EntryBatch, Mirror
from dask_opt.storage.text import ReadNotes, ReadOptions

FORMAT = "HiC-Pro"


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    path = _find_bed(request)
    bed, notes = read_bed(path), ReadNotes()
    n = len(bed.bins)

    def batches() -> Iterator[EntryBatch]:
        lines = Triplets(request, notes, what="bin", most=MAX_SIDE, contact_map=True)
        bases, fractional = _possible_bases(request, bed), False
        lowest, used = min(bases), np.zeros(n + 1, bool)
        with Spool(request.scratch) as spool:
            for block, pairs in lines:
                fitting = [b for b in bases if b <= pairs.min() and pairs.max() < b + n]
                for column in () if fitting else (0, 1):
                    whole_numbers(block, column, bases[0], bases[0] + n - 1, "bin")
                bases, values = fitting, block.values[:, 2]
                fractional = fractional or bool((values % 1).any())
                used[pairs[:, values != 0] - lowest] = True
                spool.add(pairs.astype(np.int32), values)
            if len(bases) == 1:
                notes.choices.append(f"counted from {(base := bases[0])}")
            else:
                base = _choose_base(request, notes, bed, lines, used, fractional)
            yield from ((pairs[0] - base, pairs[1] - base, values) for pairs, values in spool)

    yield MatrixSource(
        FORMAT, (n, n), file_size(request.path) // BYTES_PER_LINE, batches, Mirror.SYMMETRIC,
        exact=False, bins=bed.bins, companions=(path,), notes=notes,
    )  # fmt: skip


def _possible_bases(request: MatrixRequest, bed: BinList) -> list[int]:
    """The numbers that the first bin may have in the matrix, the likeliest first."""
    given = request.options.index_base
    if bed.first is not None and bed.first > 1:  # It lists a part of a genome.
        return [bed.first - (given == 0)]
    if given is not None:
        return [given]
    return [0] if bed.first == 0 else [1, 0]


def _choose_base(
    request: MatrixRequest, notes: ReadNotes, bed: BinList, lines: Triplets,
    used: BoolArray, fractional: bool,
) -> int:  # fmt: skip
    """0 or 1, for a matrix that fits its bins either way. `used` marks the numbers in it."""
    iced = fractional or "_iced" in file_name(request.path).lower()
    if bed.first == 1 and not iced and not lines.from_cooler:
        notes.choices.append("counted from 1, as its bins are")
        return 1
    if iced and (raw := _bins_of_raw_map(request, len(bed.bins))) is not None:
        # Normalising gives no contacts to a bin that had none.
        fitting = [base for base in (0, 1) if raw[used[base : base + raw.size]].all()]
        if len(fitting) == 1:
            notes.choices.append(f"counted from {fitting[0]}, as its raw map shows")
            return fitting[0]
    cause = "neither the first bin nor the last has a contact"
    if bed.annotated and not lines.from_cooler:
        raise request.error(
            f"{cause}, so its bins may be counted from 0, as by cooler dump, or from 1. "
            "Say which with index_base (--index-base)."
        )
    warn_of_index_base(notes, base := 0 if lines.from_cooler else 1, cause)
    return base


def _bins_of_raw_map(request: MatrixRequest, count: int) -> BoolArray | None:
    """The bins with contacts in the map that HiC-Pro gave to iced, if that is at hand."""
    folder, name = posixpath.split(request.path)
    name = re.sub(r"_iced(?=\.matrix)", "", name, flags=re.IGNORECASE)
    for place in (folder, _raw_folder(folder)):
        if (path := posixpath.join(place, name)) == request.path or not _exists(path):
            continue
        raw, used = replace(request, path=path, options=ReadOptions()), np.zeros(count + 1, bool)
        with suppress(InputError):
            for _, pairs in Triplets(raw, ReadNotes(), what="bin", most=count, contact_map=True):
                used[pairs] = True
            return None if used[0] else used[1:]
    return None


def _raw_folder(folder: str) -> str:
    """HiC-Pro writes iced/N/sample_N_iced.matrix, but raw/N/sample_N_abs.bed."""
    whole = folder if is_url(folder) else os.path.abspath(folder)
    raw = re.sub(r"/iced/(\d+)$", r"/raw/\1", whole)
    return folder if raw == whole else raw


def _find_bed(request: MatrixRequest) -> str:
    location, query = split_query(request.path)
    if given := request.bed or request.part:
        beside = posixpath.join(posixpath.dirname(location), given) + query
        return given if _exists(given) or not _exists(beside) else beside
    folder, name = posixpath.split(location)
    stem = re.sub(r"\.matrix(\.\w+)?$", "", name, flags=re.IGNORECASE)
    sample = stem.removesuffix("_iced")
    for place in (folder, _raw_folder(folder)):
        for base in (f"{sample}_abs", stem, sample):
            for suffix in (".bed", ".bed.gz", ".BED"):
                if _exists(path := posixpath.join(place, base + suffix + query)):
                    return path
    raise request.error(
        f"its bins are missing: neither {sample}_abs.bed nor {stem}.bed is beside it. "
        "Name that file as FILE.matrix::BINS.bed."
    )


def _exists(path: str) -> bool:
    with suppress(InputError), open_binary(path):
        return True
    return False
