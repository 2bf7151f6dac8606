"""Matrices that anndata wrote, to zarr or to .h5ad: ``X``, or any other as ``FILE::obsp/NAME``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dask_opt.storage import check_memory, check_size, is_url
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    compressed_batches,
    dense_batches,
    flat_range_reader,
    hdf5_text,
    open_hdf5,
    range_reader,
    read_offsets,
)
from dask_opt.storage.matrix import EntryBatch, folder_at


class _RemoteFiles(dict[str, Any]):
    """A folder's files, fetched as zarr asks for them. zarr's own URLs cannot carry a signature."""

    def __init__(self, url: str) -> None:
        self._folder = folder_at(url)

    def __missing__(self, key: str) -> Any:
        from zarr.buffer import default_buffer_prototype

        if (content := self._folder.get(key)) is None:
            raise KeyError(key)
        return default_buffer_prototype().buffer.from_bytes(content)


@contextmanager
def open_zarr(request: MatrixRequest) -> Iterator[MatrixSource]:
    import zarr

    store: Any = request.path
    if is_url(store):
        store = zarr.storage.MemoryStore(_RemoteFiles(store), read_only=True)
    yield _source(zarr.open(store, mode="r"), request)


@contextmanager
def open_h5ad(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_hdf5(request.path) as file:
        yield _source(file, request)


def _source(root: Any, request: MatrixRequest) -> MatrixSource:
    name = request.path
    key = request.part.strip("/") if request.part else "X" if _kind(root) == "anndata" else ""
    if key and key not in root:
        raise request.error(f"it holds no matrix {key!r}")
    node = root[key] if key else root
    sparse = _kind(node) in ("csr_matrix", "csc_matrix")
    size: Any = node.attrs["shape"] if sparse else getattr(node, "shape", ())
    if len(size) != 2:
        raise request.error("this is not a matrix, or only an incomplete store")
    shape = int(size[0]), int(size[1])
    entries = node["data"].shape[0] if sparse else shape[0] * shape[1]
    check_size(name, shape, entries)

    def batches() -> Iterator[EntryBatch]:
        if not sparse:
            return dense_batches(flat_range_reader(node), shape, by_rows=True)
        by_rows = _kind(node) == "csr_matrix"
        offsets = read_offsets(name, range_reader(node["indptr"]), shape[not by_rows], entries)
        indices, values = range_reader(node["indices"]), range_reader(node["data"])
        return compressed_batches(name, offsets, indices, values, by_rows=by_rows)

    axes = {"X": ("obs", "var"), "layers": ("obs", "var"), "obsp": ("obs", "obs")}
    frames = axes.get(key.partition("/")[0], ("", ""))
    rows, columns = (_index(root, frame, n, name) for frame, n in zip(frames, shape, strict=True))
    return MatrixSource(
        "anndata",
        shape,
        entries,
        batches,
        exact=sparse,
        labels=rows,
        column_labels=columns,
        is_complex=(node["data"] if sparse else node).dtype.kind == "c",
    )


def _kind(node: Any) -> str:
    return hdf5_text(node.attrs.get("encoding-type", ""))


def _index(root: Any, frame: str, count: int, name: str) -> tuple[str, ...] | None:
    if not frame or frame not in root or "_index" not in root[frame].attrs:
        return None
    index = root[frame][hdf5_text(root[frame].attrs["_index"])]
    if _kind(index) == "nullable-string-array":
        index = index["values"]
    if getattr(index, "shape", None) != (count,):
        return None
    check_memory(name, f"its {count:,} labels", 100 * count)
    return tuple(map(hdf5_text, index[:]))
