"""MATLAB files of version 7.3, which are HDF5 files with every array transposed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from dask_opt.storage import check_memory, check_size
from dask_opt.storage.formats._matlab5 import LABELS, USUAL_NAMES, decode_labels
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    ReadRange,
    compressed_batches,
    dense_batches,
    flat_range_reader,
    hdf5_text,
    open_hdf5,
    range_reader,
    read_offsets,
)
from dask_opt.storage.matrix import EntryBatch, not_real_error

FORMAT = "MATLAB 7.3"
_MAX_DEPTH = 8


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_hdf5(request.path) as file:
        nodes = dict(_walk(file, "", 0))
        numeric = {name: node for name, node in nodes.items() if _class(node) != "char"}
        wide = [n for n, node in numeric.items() if min(_shape(node)) > 1 or n in USUAL_NAMES]
        name = request.choose(list(numeric) if request.part or not wide else wide, USUAL_NAMES)
        node, shape = nodes[name], _shape(nodes[name])
        sparse = isinstance(node, h5py.Group)
        values = node.get("data") if sparse else node  # An all-zero matrix has no data.
        entries = 0 if values is None else values.size
        check_size(request.path, shape, entries)
        dtype = np.dtype(float) if values is None else values.dtype
        is_complex = dtype.kind == "c" or dtype.names == ("real", "imag")
        if not is_complex and dtype.kind not in "biuf":
            raise not_real_error(request.path, dtype)

        def numbers(take: ReadRange) -> ReadRange:
            def joined(start: int, stop: int) -> NDArray[Any]:
                parts = take(start, stop)
                return parts["real"] + 1j * parts["imag"]

            return joined if dtype.names else take

        def batches() -> Iterator[EntryBatch]:
            if not sparse:
                return dense_batches(numbers(flat_range_reader(node)), shape, by_rows=False)
            offsets = read_offsets(request.path, range_reader(node["jc"]), shape[1], entries)
            rows = range_reader(node.get("ir"))
            return compressed_batches(
                request.path, offsets, rows, numbers(range_reader(values)), by_rows=False
            )

        labels, text = None, nodes.get(LABELS)
        if name == USUAL_NAMES[0] and text is not None and _shape(text)[0] == shape[0]:
            check_memory(request.path, "its labels", 16 * text.size + 64 * shape[0])
            labels = decode_labels(text[...].T) if _class(text) == "char" else None
        yield MatrixSource(
            FORMAT, shape, entries, batches, exact=sparse, labels=labels, is_complex=is_complex
        )


def _walk(group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    """The two-dimensional arrays of a group, with names such as ``Problem.A``."""
    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node = group[key]
        if isinstance(node, h5py.Dataset):
            if node.ndim == 2 and node.dtype.kind != "O":
                yield prefix + key, node
        elif "MATLAB_sparse" in node.attrs:
            yield prefix + key, node
        elif depth < _MAX_DEPTH:
            yield from _walk(node, f"{prefix}{key}.", depth + 1)


def _class(node: Any) -> str:
    return hdf5_text(node.attrs.get("MATLAB_class", ""))


def _shape(node: Any) -> tuple[int, int]:
    if isinstance(node, h5py.Dataset):
        return node.shape[1], node.shape[0]
    return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
