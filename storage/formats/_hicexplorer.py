"""HiCExplorer's .h5: compressed sparse rows and a list of intervals, written by PyTables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dask_opt.storage import check_memory, check_size
from dask_opt.storage.formats._source import (
    BATCH_ENTRIES,
    MatrixRequest,
    MatrixSource,
    ReadRange,
    compressed_batches,
    hdf5_text,
    open_hdf5,
    range_reader,
    read_offsets,
)
from dask_opt.storage.formats._triplets import describe_missing
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror, expand_offsets, standard_bins
from dask_opt.storage.text import ReadNotes, quote_for_message

FORMAT = "HiCExplorer"
#: HDF5's number for the Blosc filter.
_BLOSC = 32001


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_hdf5(request.path) as file:
        bins, notes = _read_bins(file["intervals"], request), ReadNotes()
        n, group = len(bins), file["matrix"]
        shape, indptr, indices, data = (
            _reader(group[key], request) for key in ("shape", "indptr", "indices", "data")
        )
        if shape(0, 2).tolist() != [n, n]:
            raise request.error(f"the file is damaged: its matrix does not fit its {n:,} bins")
        offsets = read_offsets(request.path, indptr, n, len(group["data"]))
        # Its tools save the upper triangle, unless the matrix is not symmetric.
        some = min(int(offsets[-1]), BATCH_ENTRIES)
        whole = some > 0 and (indices(0, some) < expand_offsets(offsets, 0, some)).any()
        vectors = {}
        if "correction_factors" in file and file["correction_factors"].shape == (n,):
            factors = _reader(file["correction_factors"], request)(0, n)
            vectors["correction_factors"] = factors.astype(np.float64)
            notes.choices.append("values that HiCExplorer has corrected")

        def batches() -> Iterator[EntryBatch]:
            missing = 0
            for rows, columns, values in compressed_batches(
                request.path, offsets, indices, data, by_rows=True
            ):
                present = ~np.isnan(values)
                missing += int((~present).sum())
                yield rows[present], columns[present], values[present]
            notes.left_out += [describe_missing(missing)] * bool(missing)

        mirror = Mirror.NONE if whole else Mirror.SYMMETRIC
        yield MatrixSource(
            FORMAT, (n, n), int(offsets[-1]), batches, mirror,
            bins=bins, vectors=vectors, notes=notes,
        )  # fmt: skip


def _read_bins(group: Any, request: MatrixRequest) -> Bins:
    count = len(group["chr_list"])
    check_size(request.path, (count, count))
    check_memory(request.path, f"its {count:,} bins", 64 * count + group["chr_list"].nbytes)
    labels, start, end = (
        _reader(group[f"{key}_list"], request)(0, count) for key in ("chr", "start", "end")
    )
    if not count or not len(start) == len(end) == count:
        raise request.error("the file is damaged: its lists of intervals are empty or unequal")
    firsts = np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1])
    names = [hdf5_text(label) for label in labels[firsts]]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise request.error(f"the bins of {quote_for_message(twice)} do not stand together")
    return standard_bins(Bins(tuple(names), np.append(firsts, count), start, end))


def _reader(array: Any, request: MatrixRequest) -> ReadRange:
    """h5py lacks PyTables' Blosc filter, so the codec of our own stores unpacks those chunks."""
    settings = array.id.get_create_plist()
    if [settings.get_filter(k)[0] for k in range(settings.get_nfilters())] != [_BLOSC]:
        return range_reader(array)
    from numcodecs import Blosc

    (size,) = array.chunks
    check_memory(request.path, "one of its chunks", size * array.dtype.itemsize)

    def chunk(first: int) -> NDArray[Any]:
        skipped, content = array.id.read_direct_chunk((first,))
        if skipped:  # Blosc could not make it smaller.
            return np.frombuffer(content, array.dtype)
        # Blosc trusts the packed length in its header, and would read past a shorter chunk.
        if len(content) < 16 or int.from_bytes(content[12:16], "little") > len(content):
            raise request.error("the file is damaged: a chunk is cut short")
        out = np.zeros(size * array.dtype.itemsize, np.uint8)
        Blosc().decode(content, out)
        return out.view(array.dtype)

    def take(start: int, stop: int) -> NDArray[Any]:
        first, stop = start - start % size, min(stop, len(array))
        chunks = [np.empty(0, array.dtype), *map(chunk, range(first, stop, size))]
        return np.concatenate(chunks)[start - first : stop - first]

    return take
