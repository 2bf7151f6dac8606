"""NumPy's .npy, and .npz as ``scipy.sparse.save_npz`` or ``numpy.savez`` writes it."""

import math
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray
from scipy import sparse

from dask_opt import InputError, IntArray
from dask_opt.storage import check_memory, check_size, open_binary
from dask_opt.storage.formats._source import (
    MatrixRequest,
    MatrixSource,
    batch_ranges,
    check_indices,
    compressed_batches,
    dense_batches,
    read_offsets,
)
from dask_opt.storage.matrix import EntryBatch, not_real_error


class ArrayStream:
    """The array in an .npy stream, read piece by piece. Pickled objects are refused."""

    def __init__(self, file: IO[bytes], name: str, kinds: str = "biuf") -> None:
        self._file, self._name = file, name
        first = npy.read_magic(file) == (1, 0)
        header = npy.read_array_header_1_0(file) if first else npy.read_array_header_2_0(file)
        self.shape, self.fortran, self.dtype = header
        self.size = math.prod(self.shape)
        if self.dtype.kind not in kinds:
            raise not_real_error(name, "pickled objects" if self.dtype.hasobject else self.dtype)
        check_size(name, (0, 0), -1 if min(self.shape, default=0) < 0 else 0)

    def take(self, start: int, stop: int) -> NDArray[Any]:
        size = (stop - start) * self.dtype.itemsize
        check_memory(self._name, f"{stop - start:,} of its numbers", 2 * size)
        content = self._file.read(size)
        if len(content) < size or stop > self.size:
            raise InputError(
                f"{self._name}: the file is truncated: its header claims an array of shape "
                f"{self.shape}, which ends after {start + len(content) // self.dtype.itemsize:,} "
                "numbers"
            )
        if stop == self.size:
            self._file.read(1)  # A compressed stream checks its sum at the end.
        return np.frombuffer(content, self.dtype)

    def read(self) -> NDArray[Any]:
        return self.take(0, self.size).reshape(self.shape, order="F" if self.fortran else "C")


@contextmanager
def open_npy(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_binary(request.path) as file:
        yield _dense(ArrayStream(file, request.path, "biufc"), request, "npy")


@contextmanager
def open_npz(request: MatrixRequest) -> Iterator[MatrixSource]:
    with open_binary(request.path) as file, zipfile.ZipFile(file) as archive:
        names = {name[:-4] for name in archive.namelist() if name.endswith(".npy")}
        if not names:
            raise request.error(
                "this zip archive holds no NumPy array. Unpack it, or if it is a spreadsheet, "
                "save it as .xlsx or CSV."
            )

        def array(name: str, kinds: str = "biufc") -> ArrayStream:
            if name not in names:
                raise request.error(f"the file is damaged: it lacks the array {name!r}")
            return ArrayStream(archive.open(f"{name}.npy"), request.path, kinds)

        if request.part is not None or not {"data", "shape"} <= names:
            yield _dense(array(request.choose(names)), request, "npz")
            return
        layout = array("format", "SU").read().astype(str).item() if "format" in names else None
        if layout is None:
            raise request.error("it does not say 'csr' or 'csc'. Use scipy.sparse.save_npz.")
        shape = _matrix_shape(check_indices(request.path, array("shape").read()).tolist(), request)
        entries, is_complex = array("data").size, array("data").dtype.kind == "c"
        check_size(request.path, shape, entries)
        yield MatrixSource(
            "npz",
            shape,
            entries,
            lambda: _sparse_entries(array, layout, shape, request),
            is_complex=is_complex,
        )


def _matrix_shape(shape: Any, request: MatrixRequest) -> tuple[int, int]:
    if len(shape) != 2:
        raise request.error(f"expected a matrix, but the array has shape {tuple(shape[:9])}")
    return int(shape[0]), int(shape[1])


def _dense(array: ArrayStream, request: MatrixRequest, format: str) -> MatrixSource:
    shape = _matrix_shape(array.shape, request)
    check_size(request.path, shape, array.size)

    def batches() -> Iterator[EntryBatch]:
        return dense_batches(array.take, shape, by_rows=not array.fortran)

    return MatrixSource(
        format, shape, array.size, batches, exact=False, is_complex=array.dtype.kind == "c"
    )


def _sparse_entries(
    array: Callable[[str], ArrayStream], layout: str, shape: tuple[int, int], request: MatrixRequest
) -> Iterator[EntryBatch]:
    name, data = request.path, array("data")
    if layout in ("csr", "csc"):
        offsets = read_offsets(name, array("indptr").take, shape[layout == "csc"], data.size)
        indices = array("indices")
        yield from compressed_batches(
            name, offsets, indices.take, data.take, by_rows=layout == "csr"
        )
    elif layout == "coo":
        rows, columns = array("row"), array("col")
        for span in batch_ranges(0, data.size):
            places = [check_indices(name, axis.take(*span)) for axis in (rows, columns)]
            yield places[0], places[1], data.take(*span)
    elif layout in ("bsr", "dia"):
        check_memory(name, f"its {data.size:,} entries", 48 * data.size + 16 * max(shape))
        keys = ("data", "indices", "indptr") if layout == "bsr" else ("data", "offsets")
        arrays = tuple(array(key).read().copy() for key in keys)
        matrix = (sparse.bsr_array if layout == "bsr" else sparse.dia_array)(arrays, shape=shape)
        if layout == "bsr":
            matrix.check_format(full_check=True)
        entries = matrix.tocoo()
        yield entries.row, entries.col, entries.data
    else:
        raise request.error(f"unknown sparse layout {layout[:20]!r}")


def write_npz(
    path: Path,
    shape: tuple[int, int],
    indptr: IntArray,
    blocks: Callable[[], Iterable[sparse.csr_array]],
) -> None:
    """Write what ``scipy.sparse.load_npz`` reads, a row block at a time."""
    nnz = int(indptr[-1])
    index = np.dtype(np.int32 if nnz < 2**31 else np.int64)
    small = {"format": b"csr", "shape": shape, "_is_array": True, "indptr": indptr.astype(index)}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                npy.write_array(file, np.asarray(value), allow_pickle=False)
        for name, dtype in (("indices", index), ("data", np.dtype(np.float64))):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                header = {"descr": dtype.str, "fortran_order": False, "shape": (nnz,)}
                npy.write_array_header_1_0(file, header)
                for block in blocks():
                    file.write(getattr(block, name).astype(dtype, copy=False).tobytes())
