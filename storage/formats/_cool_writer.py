"""Writing .cool files through cooler, and balancing weights as a column that cooler applies."""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dask_opt import FloatArray, InputError, import_extra
from dask_opt.storage import atomic_path, open_binary
from dask_opt.storage.formats._cool import find_group, read_bins
from dask_opt.storage.formats._genome import chromosome_rows
from dask_opt.storage.formats._source import MatrixRequest, open_hdf5
from dask_opt.storage.matrix import Bins, first_gap, standard_bins

#: cooler divides by columns of these names, as Juicer does, and multiplies by all others.
_DIVISIVE = ("KR", "VC", "VC_SQRT")
_RESERVED = ("chrom", "start", "end")
#: cooler and hictk keep positions in 32 bits.
_MAX_LENGTH = 2**31 - 1


class WeightColumn(NamedTuple):
    """A column for the bins of the map in `group`, and what is kept with it."""

    group: str
    values: FloatArray
    attrs: Mapping[str, Any]


def bins_for_cool(bins: Bins) -> Bins:
    """The bins as a .cool file needs them. Those that cooler or hictk cannot take are refused."""
    bins = standard_bins(bins)
    if (k := first_gap(bins)) is not None:
        cause = (
            "its bins must cover each chromosome from its start, without gaps or overlaps, and "
            f"{bins.names[bins.chrom[k]]}:{bins.start[k]}-{bins.end[k]} does not follow on"
        )
    elif bins.end.max(initial=0) > _MAX_LENGTH:
        cause = f"its chromosomes may have at most {_MAX_LENGTH:,} base pairs"
    elif bad := [name for name in bins.names if not name.isascii() or name.lower() in ("", "all")]:
        cause = f"a chromosome cannot be named {bad[0]!r} in it"
    else:
        return bins
    raise InputError(f"this map cannot be a .cool file: {cause}. Write .mtx or .npz instead.")


def write_cool(
    path: Path,
    blocks: Callable[[], Iterable[csr_array]],
    bins: Bins,
    vectors: Mapping[str, NDArray[Any]],
    attrs: Mapping[str, Any],
) -> None:
    """Write a map: its upper triangle if it is symmetric, and integers if all counts are.

    `bins` are those of `bins_for_cool`.
    """
    cooler = import_extra("cooler", extra="hic", purpose="Writing a .cool file")
    import h5py
    import pandas as pd

    symmetric, integral = _is_symmetric_and_whole(blocks(), len(bins))
    dtype = np.int32 if integral else np.float64
    columns = {key: v for key, v in vectors.items() if len(v) == len(bins) and key not in _RESERVED}
    chrom = np.array(bins.names, dtype=object)[bins.chrom]
    table = pd.DataFrame({"chrom": chrom, "start": bins.start, "end": bins.end, **columns})

    def pixels() -> Iterator[dict[str, NDArray[Any]]]:
        first = 0
        for block in blocks():
            entries = block.tocoo()
            rows = entries.row.astype(np.int64) + first
            keep = (entries.data != 0) & ((entries.col >= rows) | (not symmetric))
            first += block.shape[0]
            counts = entries.data[keep].astype(dtype)
            yield {"bin1_id": rows[keep], "bin2_id": entries.col[keep], "count": counts}

    cooler.create_cooler(
        str(path),
        table,
        pixels(),
        dtypes={"count": dtype},
        metadata=dict(attrs),
        assembly=bins.assembly,
        ordered=True,
        symmetric_upper=symmetric,
        boundscheck=False,
        dupcheck=False,
        triucheck=False,
    )
    # cooler infers a bin size from the widths alone, and overlooks a last bin that is longer.
    with h5py.File(path, "r+") as file:
        _declare_bins(file, bins)


def _declare_bins(group: Any, bins: Bins) -> None:
    group.attrs["bin-type"] = "variable" if bins.resolution is None else "fixed"
    group.attrs["bin-size"] = "null" if bins.resolution is None else bins.resolution


def _is_symmetric_and_whole(blocks: Iterable[csr_array], n: int) -> tuple[bool, bool]:
    """Whether a matrix is symmetric to rounding (Ax = A'x for a random x), and holds integers."""
    probe = np.random.default_rng(0).uniform(1, 2, n)
    difference, scale = np.zeros(n), np.zeros(n)
    integral, first = True, 0
    for block in blocks:
        rows = slice(first, first := first + block.shape[0])
        difference[rows] += block @ probe
        difference -= block.T @ probe[rows]
        scale[rows] = abs(block) @ probe
        whole = (block.data == np.floor(block.data)) & (np.abs(block.data) < 2**31)
        integral = integral and bool(whole.all())
    return bool((np.abs(difference) <= 1e-12 * scale).all()), integral


def add_weights(
    request: MatrixRequest,
    target: str,
    weights: FloatArray,
    name: str,
    attrs: Mapping[str, Any],
    overwrite: bool,
) -> str:
    """Put a copy of a cooler file with one more column at `target`; return the map's group."""
    if name in _RESERVED or not name or "/" in name or name == ".":
        raise InputError(f"{target}: a column of weights cannot be named {name!r}")
    with open_hdf5(request.path) as file:
        group = find_group(file, request)
        place, bins, taken = group.name, read_bins(group, request), name in group["bins"]
    rows = chromosome_rows(bins, request)
    if weights.shape != (rows.stop - rows.start,):
        raise request.error(f"{weights.size} weights for {rows.stop - rows.start} bins")
    if taken and not overwrite and os.path.realpath(target) == os.path.realpath(request.path):
        raise request.error(f"it has a column {name!r} already. Overwrite it, or choose a name.")
    column = np.full(len(bins), np.nan)
    with np.errstate(divide="ignore"):
        column[rows] = 1 / weights if name in _DIVISIVE else weights
    copy_with_weights(request.path, target, name, [WeightColumn(place, column, attrs)])
    return str(place)


def copy_with_weights(source: str, target: str, name: str, columns: Iterable[WeightColumn]) -> None:
    """Put a copy of a cooler file at `target`, in which some maps have a new column `name`."""
    import h5py

    is_export = os.path.realpath(target) != os.path.realpath(source)
    # HDF5 has no transactions: a write that is cut short can spoil the whole file.
    with atomic_path(target) as scratch:
        with open_binary(source) as original, open(scratch, "wb") as copy:
            shutil.copyfileobj(original, copy, 1 << 20)
        with h5py.File(scratch, "r+") as file:
            for place, values, attrs in columns:
                table = _own_bins(file[place])
                table.pop(name, None)
                dataset = table.create_dataset(name, data=values, compression="gzip")
                for key, value in {**attrs, "divisive_weights": name in _DIVISIVE}.items():
                    plain = isinstance(value, bool | int | float | str) or _is_numbers(value)
                    dataset.attrs[key] = value if plain else json.dumps(value)
                if is_export:
                    _complete_header(file[place], MatrixRequest(source))
            if is_export and "resolutions" in file:
                _set_missing(file, {"format": "HDF5::MCOOL", "format-version": 2})


def _own_bins(group: Any) -> Any:
    """A map's table of bins. The cells of an .scool may share one, which is then split off."""
    import h5py

    table = group["bins"]
    linked = not isinstance(group.get("bins", getlink=True), h5py.HardLink)
    if linked or h5py.h5o.get_info(table.id).rc > 1:
        columns = dict(table.items())
        del group["bins"]
        table = group.create_group("bins")
        table.update(columns)
    return table


def _complete_header(group: Any, request: MatrixRequest) -> None:
    """hictk opens only a map that declares its format and its bins rightly, as old ones do not."""
    stated = read_bins(group, request)
    bins = standard_bins(stated)
    if first_gap(bins) is None:
        if not np.array_equal(bins.start, stated.start):
            del group["bins/start"]
            group["bins/start"] = bins.start.astype(group["bins/end"].dtype)
        _declare_bins(group, bins)
    _set_missing(group, {"format": "HDF5::Cooler", "format-version": 2})


def _set_missing(group: Any, attrs: Mapping[str, Any]) -> None:
    group.attrs.update({key: value for key, value in attrs.items() if key not in group.attrs})


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)
