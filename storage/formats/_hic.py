"""Juicer's .hic files, through hictkpy: the observed counts, with no normalisation."""

import itertools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dask_opt import import_extra
from dask_opt.storage import check_memory, check_size, is_url, open_binary
from dask_opt.storage.formats._genome import choose_resolution, chromosome_rows
from dask_opt.storage.formats._source import BATCH_ENTRIES, MatrixRequest, MatrixSource
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror

FORMAT = "hic"
#: The side in bins of the square that one query fetches, which bounds its memory.
_TILE = 2048
#: With more scaffolds than this, a query for each pair of them is slower than one for each pixel.
_MANY_CHROMOSOMES = 300
#: A pixel takes about this much of a file, over all its resolutions.
_BYTES_PER_PIXEL = 2


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    hictkpy = import_extra("hictkpy", extra="hic", purpose="Reading a .hic file")
    with _local_copy(request) as path:
        summary = hictkpy.MultiResFile(path)
        resolution = choose_resolution([int(r) for r in summary.resolutions()], request)
        lengths = summary.chromosomes()
        count = sum(-(-length // max(resolution, 1)) for length in lengths.values())
        check_size(request.path, (count, count))
        check_memory(request.path, f"its {count:,} bins", 64 * count)
        file = hictkpy.File(path, resolution)
        assembly = file.attributes().get("assembly")
        bins = Bins.regular(
            list(lengths), list(lengths.values()), resolution=resolution, assembly=assembly
        )
        chromosome_rows(bins, request)
        if request.chromosome is not None:
            bins = bins.select(request.chromosome)
        n = len(bins)
        share = os.path.getsize(path) // _BYTES_PER_PIXEL * n // max(count, 1)

        def batches() -> Iterator[EntryBatch]:
            seen = 0
            for batch in (
                _tiles(file, bins) if len(bins.names) <= _MANY_CHROMOSOMES else _pixels(file)
            ):
                seen += len(batch[0])
                yield batch
            # hictk takes an index that it cannot make sense of for an empty one.
            if not seen and request.chromosome is None:
                raise request.error("it holds no contacts, or its index is damaged")

        entries = min(share, n * (n + 1) // 2)
        yield MatrixSource(
            FORMAT, (n, n), entries, batches, Mirror.SYMMETRIC, exact=False, bins=bins
        )


@contextmanager
def _local_copy(request: MatrixRequest) -> Iterator[str]:
    """hictkpy reads only plain local files."""
    if not is_url(request.path) and not request.path.lower().endswith((".gz", ".bz2", ".xz")):
        yield request.path
        return
    with tempfile.NamedTemporaryFile(suffix=".hic", dir=request.scratch) as copy:
        with open_binary(request.path) as stream:
            shutil.copyfileobj(stream, copy)
        copy.flush()
        yield copy.name


def _tiles(file: Any, bins: Bins) -> Iterator[EntryBatch]:
    strips = [
        (at, f"{name}\t{bins.start[at]}\t{bins.end[min(at + _TILE, stop) - 1]}")
        for name, (start, stop) in zip(bins.names, itertools.pairwise(bins.offsets), strict=True)
        for at in range(start, stop, _TILE)
    ]
    for (top, rows), (left, columns) in itertools.combinations_with_replacement(strips, 2):
        tile = file.fetch(rows, columns, count_type="float", query_type="BED").to_coo()
        yield tile.row + top, tile.col + left, tile.data


def _pixels(file: Any) -> Iterator[EntryBatch]:
    pixels = ((p.bin1_id, p.bin2_id, p.count) for p in file.fetch(count_type="float"))
    while len(batch := np.fromiter(itertools.islice(pixels, BATCH_ENTRIES), "i8,i8,f8")):
        yield batch["f0"], batch["f1"], batch["f2"]
