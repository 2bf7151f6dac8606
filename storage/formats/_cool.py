"""Reading .cool and .mcool files.

This goes straight to the HDF5 arrays, whose index already makes them compressed sparse rows.
Importing cooler alone takes longer than reading a map of a million pixels this way.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_opt import InputError, IntArray
from dask_opt.storage import check_memory, check_size
from dask_opt.storage.formats._genome import choose_resolution, chromosome_rows
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    check_indices,
    compressed_batches,
    hdf5_text,
    open_hdf5,
    range_reader,
    read_offsets,
)
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror, check_finite, not_real_error

FORMAT = "cool"
_TABLES = ("chroms", "bins", "pixels", "indexes")


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_hdf5(request.path) as file:
        group = find_group(file, request)
        bins = read_bins(group, request)
        pixels = _Pixels(group, len(bins), chromosome_rows(bins, request), request.path)
        mode = hdf5_text(group.attrs.get("storage-mode", "symmetric-upper"))
        if mode not in ("symmetric-upper", "square"):
            raise request.error(f"unknown storage mode {mode[:40]!r}")
        columns = {key: group["bins"][key] for key in group["bins"]}
        yield MatrixSource(
            FORMAT,
            pixels.shape,
            int(pixels.offsets[-1] - pixels.offsets[0]),
            pixels.batches,
            Mirror.NONE if mode == "square" else Mirror.SYMMETRIC,
            rows=pixels.rows if pixels.whole else None,
            exact=pixels.whole,
            bins=bins if request.chromosome is None else bins.select(request.chromosome),
            vectors={
                key: column[pixels.span].astype(np.float64)
                for key, column in columns.items()
                if column.dtype.kind == "f" and column.shape == (len(bins),) and key.isidentifier()
            },
        )


def find_group(file: Any, request: MatrixRequest) -> Any:
    """The group of the one map that is asked for."""
    part = (request.part or "").strip("/")
    if "resolutions" in file and (not part or part.removeprefix("resolutions/").isdecimal()):
        offered = [int(key) for key in file["resolutions"] if key.isdecimal()]
        return file[f"resolutions/{choose_resolution(offered, request)}"]
    if part in file if part else True:
        group = file[part or "/"]
        if hasattr(group, "keys") and all(table in group for table in _TABLES[2:]):
            return group
    if _bin_size(file) is not None and part == f"resolutions/{_bin_size(file)}":
        return file
    inner = [f"/cells/{key}" for key in file.get("cells", ())] or [f"/{key}" for key in file]
    listed = ", ".join(inner[:30]) or "nothing"
    raise request.error(f"no contact map is at '/{part}'. The file holds: {listed}")


def list_maps(request: MatrixRequest) -> dict[str, int]:
    """The groups of an .mcool's resolutions or of an .scool's cells, and the bins that each has."""
    with open_hdf5(request.path) as file:
        keys = [key for key in file.get("resolutions", ()) if key.isdecimal()]
        places = [f"/resolutions/{key}" for key in sorted(keys, key=int)]
        places = places or [f"/cells/{key}" for key in file.get("cells", ())]
        return {place: len(file[place]["bins/start"]) for place in places}


def read_bins(group: Any, request: MatrixRequest) -> Bins:
    table, count = group["bins"], len(group["bins/start"])
    check_size(request.path, (count, count))
    names = group["chroms/name"]
    check_memory(request.path, f"its {count:,} bins", 64 * count + 8 * names.nbytes)
    offsets = read_offsets(
        request.path, range_reader(group["indexes/chrom_offset"]), len(names), count
    )
    resolution = _bin_size(group)
    if request.resolution not in (None, resolution):
        raise request.error(f"its resolution is {resolution}, not {request.resolution}")
    assembly = hdf5_text(group.attrs.get("genome-assembly", "unknown"))
    if not offsets[-1] == len(table["end"]) == count:
        raise request.error("the file is damaged: its bins do not fit its chromosomes")
    return Bins(
        tuple(map(hdf5_text, names[:])),
        offsets,
        table["start"][:],
        table["end"][:],
        resolution,
        None if assembly == "unknown" else assembly,
    )


def _bin_size(group: Any) -> int | None:
    size = group.attrs.get("bin-size")
    return int(size) if isinstance(size, int | float | np.number) and size > 0 else None


class _Pixels:
    """The stored pixels with both bins in `span`."""

    def __init__(self, group: Any, bins: int, span: slice, name: str) -> None:
        self._name, self._bins, self.span = name, bins, span
        if "count" not in group["pixels"]:
            raise InputError(f"{name}: its pixels have no column 'count'")
        self._columns, self._counts = group["pixels/bin2_id"], group["pixels/count"]
        if self._counts.dtype.kind not in "biuf":
            raise not_real_error(name, self._counts.dtype)
        stored = min(len(self._columns), len(self._counts))
        offsets = read_offsets(name, range_reader(group["indexes/bin1_offset"]), bins, stored)
        # An index that was never written reads as zeros, and would give an empty map.
        if offsets[-1] != int(group.attrs.get("nnz", stored)):
            raise InputError(f"{name}: the file is damaged: its index does not cover its pixels")
        self.offsets = offsets[span.start : span.stop + 1]
        self.shape = (span.stop - span.start,) * 2
        self.whole = self.shape[0] == bins

    def batches(self) -> Iterator[EntryBatch]:
        counts = range_reader(self._counts)
        for rows, columns, values in compressed_batches(
            self._name, self.offsets, self._read_columns, counts, by_rows=True
        ):
            if self.whole:
                yield rows, columns, values
            else:
                inside = (columns >= self.span.start) & (columns < self.span.stop)
                yield rows[inside], columns[inside] - self.span.start, values[inside]

    def rows(self) -> csr_array:
        count = int(self.offsets[-1])
        index = np.int32 if count < 2**31 else np.int64
        columns = self._read_columns(0, count).astype(index, copy=False)
        values = self._counts[:count]
        rows = csr_array((values, columns, self.offsets.astype(index)), shape=self.shape)
        # Counts are mirrored faster as the narrow integers that they mostly are.
        if values.dtype != np.int32 or not rows.has_canonical_format:
            rows.data = values.astype(np.float64, copy=False)
            rows.sum_duplicates()
            check_finite(rows, self._name)
        return rows

    def _read_columns(self, start: int, stop: int) -> IntArray:
        columns = check_indices(self._name, self._columns[start:stop])
        if len(columns) and (columns.min() < 0 or columns.max() >= self._bins):
            raise InputError(f"{self._name}: the file is damaged: a pixel lies outside its bins")
        return columns
