"""The request that a format's reader gets, the source that it returns, and shared helpers."""

import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from dask_opt import InputError, IntArray
from dask_opt.storage import check_memory, check_size, collect_in_reader, is_url, open_binary
from dask_opt.storage.matrix import Bins, EntryBatch, Mirror, expand_offsets
from dask_opt.storage.text import NumberBlock, ReadNotes, ReadOptions

#: The most entries that a binary format hands over at once.
BATCH_ENTRIES = 1 << 19

#: Gives an array's items from `start` up to `stop`. Each call starts where the last one stopped.
ReadRange = Callable[[int, int], NDArray[Any]]


@dataclass(frozen=True)
class MatrixRequest:
    """A file, and which of the matrices in it is wanted."""

    path: str
    #: What follows ``::``: a group, a variable, an archive's member or a layout.
    part: str | None = None
    chromosome: str | None = None
    resolution: int | None = None
    bed: str | None = None
    #: The folder for scratch files, or None for the system's.
    scratch: str | None = None
    options: ReadOptions = field(default_factory=ReadOptions)
    #: Whether complex entries are read as their absolute values, and not refused.
    absolute: bool = False

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.path}: {cause}")

    def choose(self, names: Collection[str], usual: Iterable[str] = ()) -> str:
        """The matrix that `part` names, or else the usual or the only one."""
        if self.part is not None and self.part in names:
            return self.part
        if self.part is None:
            for name in (*usual, *(names if len(names) == 1 else ())):
                if name in names:
                    return name
        if not names:
            raise self.error("it holds no matrix")
        listed = ", ".join(sorted(names)[:30])
        cause = f"it holds no matrix {self.part!r}" if self.part else "it holds several matrices"
        raise self.error(f"{cause}. Choose one as FILE::NAME from: {listed}")


@dataclass(frozen=True)
class MatrixSource:
    """An open matrix file whose header has been read."""

    format: str
    shape: tuple[int, int]
    #: The entries that the file holds, or an estimate.
    entries: int
    #: Reads the entries. It can be called only once.
    batches: Callable[[], Iterable[EntryBatch]]
    mirror: Mirror = Mirror.NONE
    #: A faster way to the stored entries in memory, as sorted rows.
    rows: Callable[[], csr_array] | None = None
    #: False if `entries` may be too high, and so is no ground to refuse the file as too large.
    exact: bool = True
    bins: Bins | None = None
    labels: tuple[str, ...] | None = None
    column_labels: tuple[str, ...] | None = None
    attrs: dict[str, Any] = field(default_factory=dict)
    vectors: dict[str, NDArray[Any]] = field(default_factory=dict)
    #: Files that it depends on besides its own.
    companions: tuple[str, ...] = ()
    #: Whether `batches` gives complex values.
    is_complex: bool = False
    #: It is looked at once all entries are read, so `batches` may add to it.
    notes: ReadNotes = field(default_factory=ReadNotes)


def batch_ranges(start: int, stop: int) -> Iterator[tuple[int, int]]:
    return ((at, min(at + BATCH_ENTRIES, stop)) for at in range(start, stop, BATCH_ENTRIES))


def range_reader(array: Any) -> ReadRange:
    """Read an HDF5 or zarr array."""
    return lambda start, stop: np.asarray(array[start:stop])


def read_offsets(name: str, take: ReadRange, count: int, entries: int, base: int = 0) -> IntArray:
    """Where each of `count` rows or columns starts among at most `entries` entries."""
    check_size(name, (count, 0), entries)
    check_memory(name, f"the offsets of its {count:,} rows or columns", 24 * count)
    offsets = check_indices(name, take(0, count + 1)).astype(np.int64) - base
    if offsets.shape != (count + 1,) or offsets[0] != 0 or (offsets[1:] < offsets[:-1]).any():
        raise InputError(f"{name}: the file is damaged: its offsets do not rise from {base}")
    if offsets[-1] > entries:
        raise InputError(
            f"{name}: the file is truncated: its offsets count {offsets[-1]:,} entries, "
            f"and it holds {entries:,}"
        )
    return offsets


def check_indices(name: str, values: NDArray[Any]) -> IntArray:
    if values.dtype.kind not in "iu" or values.ndim != 1:
        raise InputError(f"{name}: the file is damaged: its indices are not a list of integers")
    return values


def compressed_batches(
    name: str, offsets: IntArray, indices: ReadRange, values: ReadRange, *, by_rows: bool
) -> Iterator[EntryBatch]:
    """The entries of compressed sparse rows, or columns."""
    for start, stop in batch_ranges(int(offsets[0]), int(offsets[-1])):
        outer, inner = (
            expand_offsets(offsets, start, stop),
            check_indices(name, indices(start, stop)),
        )
        numbers = values(start, stop)
        if not inner.shape == numbers.shape == (stop - start,):
            raise InputError(f"{name}: the file is truncated after {start:,} entries or so")
        yield (outer, inner, numbers) if by_rows else (inner, outer, numbers)


def dense_batches(
    take: ReadRange, shape: tuple[int, int], *, by_rows: bool
) -> Iterator[EntryBatch]:
    """The nonzeros of a dense matrix that `take` gives as one long array."""
    for start, stop in batch_ranges(0, shape[0] * shape[1]):
        values = take(start, stop)
        nonzero = np.flatnonzero(values)
        outer, inner = np.divmod(nonzero + start, shape[1 if by_rows else 0])
        yield (outer, inner, values[nonzero]) if by_rows else (inner, outer, values[nonzero])


def flat_range_reader(array: Any) -> ReadRange:
    """Read a two-dimensional HDF5 or zarr array as one long one."""
    width = array.shape[1]

    def take(start: int, stop: int) -> NDArray[Any]:
        first, last = start // width, -(-stop // width)
        if last - first > 2:
            return np.ravel(array[first:last])[start - first * width : stop - first * width]
        ranges = ((row, start - row * width, stop - row * width) for row in range(first, last))
        return np.concatenate([array[row, max(low, 0) : high] for row, low, high in ranges])

    return take


def whole_numbers(block: NumberBlock, column: int, low: int, high: int, what: str) -> IntArray:
    """A column of a text block as integers from `low` to `high`."""
    values = block.values[:, column]
    bad = (values < low) | (values > high) | (values != np.floor(values))
    if bad.any():
        at = int(bad.argmax())
        raise block.error(at, f"{what} {values[at]:.15g} is not one of {low:,} to {high:,}")
    return values.astype(np.int64)


class Spool:
    """Arrays that wait in a scratch file, for a format that tells its shape only at its end."""

    def __init__(self, folder: str | None) -> None:
        self._file = tempfile.SpooledTemporaryFile(1 << 24, dir=folder)  # noqa: SIM115
        self._records: list[int] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def add(self, *arrays: NDArray[Any]) -> None:
        self._records.append(len(arrays))
        for array in arrays:
            np.lib.format.write_array(_WithoutFileno(self._file), array, allow_pickle=False)

    def __iter__(self) -> Iterator[list[NDArray[Any]]]:
        self._file.seek(0)
        for count in self._records:
            yield [np.lib.format.read_array(_WithoutFileno(self._file)) for _ in range(count)]


class _WithoutFileno:
    """A file without ``fileno``. NumPy would call it, which moves a spooled file to disk."""

    def __init__(self, file: Any) -> None:
        self.read, self.write = file.read, file.write


@contextmanager
def open_hdf5(path: str) -> Iterator[Any]:
    import h5py

    if is_url(path) or path.lower().endswith((".gz", ".bz2", ".xz")):
        with collect_in_reader(), open_binary(path) as stream, h5py.File(stream, "r") as file:
            yield file
    else:
        with h5py.File(path, "r") as file:
            yield file


def hdf5_text(value: Any) -> str:
    """An HDF5 string, which h5py gives as bytes or as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
