"""Results in other programs' formats. A .cool file gives the sums that the solve reported."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.storage import (
    MatrixStore,
    as_cool_file,
    convert_matrix,
    describe_matrix,
    open_store,
    write_matrix,
    write_weights,
)
from dask_opt.storage.runs import JobRecord
from dask_opt.workflows.scaling._inputs import MapCollection, MatrixInput


def export(item: MatrixInput, store: MatrixStore, suffix: str) -> str:
    """Write the answer in `store` as a file with this suffix, and return what opens it."""
    if suffix == "cool" and item.collected_at is not None:
        return item.collected_at  # `write_collection` writes it once all maps are balanced.
    path = item.file(suffix)
    if suffix != "cool" or not _weights_balance_the_counts(item, store):
        write_matrix(path, store)
        return str(path)
    # As cooler has it: the counts stay, and a column of weights balances them.
    weights, attrs = _weight_column(store)
    info = describe_matrix(item.source, **item.selection)
    if info.format == "cool" and not info.symmetric:
        # hictk reads only a map that is stored as a triangle.
        with as_cool_file(item.source, **item.selection) as copy:
            return write_weights(copy, weights, out=path, attrs=attrs)
    return write_weights(item.source, weights, out=path, attrs=attrs, **item.selection)


def _weights_balance_the_counts(item: MatrixInput, store: MatrixStore) -> bool:
    """Whether the answer is the input's own entries times weights."""
    settings = store.attrs["settings"]
    if store.attrs["method"] != "balance" or settings["add_diagonal"]:
        return False
    if not settings["absolute"]:
        return True
    with tempfile.TemporaryDirectory() as folder:
        counts = convert_matrix(item.source, f"{folder}/map.zarr", **item.selection)
        return all((counts.read_rows(*rows).data >= 0).all() for rows in counts.row_blocks())


def _weight_column(store: MatrixStore) -> tuple[FloatArray, dict[str, Any]]:
    settings, weights = store.attrs["settings"], store.vectors["weight"]
    if settings["trans_only"] and store.bins is not None:
        # The store has cooler's weights, whose sums differ from one chromosome to the next.
        sizes = np.diff(store.bins.offsets)
        weights = weights / np.repeat(1 - sizes / weights.size, sizes)
    attrs = {key: value for key, value in settings.items() if value is not None}
    return weights, attrs | {"converged": True}


def write_collection(collection: MapCollection, records: Mapping[str, JobRecord]) -> Sequence[str]:
    """Copy an .mcool or .scool with weights for all its maps. Return those that got only NaN."""
    from dask_opt.storage.formats import WeightColumn, copy_with_weights, damage_as_input_error

    failed = [m.group for m in collection.maps if not records[m.job].fields.get("exports")]

    def columns() -> Iterator[WeightColumn]:
        for job, group, bins in collection.maps:
            if records[job].fields.get("exports"):
                yield WeightColumn(group, *_weight_column(open_store(records[job].fields["out"])))
            else:
                # Weights from the input must not pass for ours.
                yield WeightColumn(group, np.full(bins, np.nan), {"converged": False})

    with damage_as_input_error(collection.source, "cool"):
        copy_with_weights(collection.source, str(collection.path), "weight", columns())
    return failed
