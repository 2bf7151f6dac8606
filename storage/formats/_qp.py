"""Norm-constrained quadratic problems in .npz and .mat files, and their solutions in .npz."""

import os
import zipfile
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import coo_array

from dask_opt import InputError, Summarized
from dask_opt.storage import PathLike, atomic_path, check_memory, check_size, open_binary
from dask_opt.storage.formats._detect import damage_as_input_error, read_first_bytes
from dask_opt.storage.formats._numpy import ArrayStream
from dask_opt.storage.formats._source import MatrixRequest, open_hdf5
from dask_opt.storage.matrix import EntryBatch
from dask_opt.storage.text import ReadNotes, list_names

if TYPE_CHECKING:
    from dask_opt.quadratic import NormQPResult

FORMAT_VERSION = 1

#: Each argument of `solve_norm_qp`, and its names in files; the later ones are MATLAB's.
_NAMES = {
    "P": ("P", "H"),
    "q": ("q", "f"),
    "A": ("A", "Aineq"),
    "b": ("b", "bineq"),
    "A_eq": ("A_eq", "Aeq"),
    "b_eq": ("b_eq", "beq"),
    "lb": ("lb",),
    "ub": ("ub",),
    "r_min": ("r_min", "rmin"),
    "r_max": ("r_max", "rmax"),
    "start": ("x0", "start"),
}
_TRIPLET = ("row", "col", "data", "shape")


@dataclass(frozen=True, eq=False, repr=False)
class QPFile(Summarized):
    """A problem as a file holds it.

    Attributes
    ----------
    arguments : dict
        For ``solve_norm_qp(**arguments)``, which checks them.
    ignored : tuple of str
        The names of the file's other arrays.
    reading : str
        One line on the arrays that were read, with their shapes, and those left out.
    """

    arguments: dict[str, Any]
    ignored: tuple[str, ...]
    reading: str = field(default="", kw_only=True)


def read_qp(path: PathLike) -> QPFile:
    """Read P, q and any of A, b, A_eq, b_eq, lb, ub, r_min, r_max and x0 from .npz or .mat.

    The names of MATLAB's ``quadprog`` are read too, as are the fields of one struct. An empty
    array counts as absent. In an .npz file a sparse matrix A is the arrays A_row, A_col, A_data
    and A_shape, counted from 0.

    Examples
    --------
    >>> import tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "problem.npz")
    >>> np.savez(path, H=np.eye(2), f=[1.0, 0.0], r_max=2.0)
    >>> sorted(read_qp(path).arguments)
    ['P', 'q', 'r_max']
    """
    name = os.fspath(path)
    head = read_first_bytes(name)
    if head.startswith(b"PK"):
        with (
            damage_as_input_error(name, "npz"),
            open_binary(name) as file,
            zipfile.ZipFile(file) as archive,
        ):
            return _collect(name, _Npz(name, archive))
    if head.startswith(b"MATLAB"):
        with damage_as_input_error(name, "MATLAB"):
            return _collect(name, _Matlab(name, head))
    raise InputError(
        f"{name}: this is neither an .npz file nor a MATLAB file of version 5 or later. "
        "Write it with numpy.savez, or with save -v7"
    )


class _Npz:
    def __init__(self, path: str, archive: zipfile.ZipFile) -> None:
        self._path, self._archive = path, archive
        members = {name[:-4] for name in archive.namelist() if name.endswith(".npy")}
        stems = {name.rpartition("_")[0] for name in members}
        self._sparse = {s for s in stems if all(f"{s}_{part}" in members for part in _TRIPLET)}
        parts = {f"{stem}_{part}" for stem in self._sparse for part in _TRIPLET}
        self.names = sorted(members - parts | self._sparse)

    def _array(self, name: str, kinds: str = "biuf") -> Any:
        with self._archive.open(f"{name}.npy") as file:
            return ArrayStream(file, f"{self._path}, array {name}", kinds).read()

    def read(self, name: str) -> Any:
        if name not in self._sparse:
            return self._array(name)
        rows, columns, shape = (self._array(f"{name}_{p}", "iu") for p in ("row", "col", "shape"))
        height, width = shape.tolist()
        return _from_entries(
            self._path, [(rows, columns, self._array(f"{name}_data"))], height, width
        )


class _Matlab:
    def __init__(self, path: str, head: bytes) -> None:
        self._path = path
        if head.startswith(b"MATLAB 7.3"):
            from dask_opt.storage.formats import _matlab73

            with open_hdf5(path) as file:
                self.names = [name for name, _ in _matlab73._walk(file, "", 0)]
            self._open = _matlab73.open_matrix
        else:
            from dask_opt.storage.formats import _matlab5

            with open_binary(path) as stream:
                order = ">" if head[126:128] == b"MI" else "<"
                self.names = [name for name, _ in _matlab5._walk_file(stream, order)]
            self._open = _matlab5.open_matrix

    def read(self, name: str) -> Any:
        with self._open(MatrixRequest(self._path, name)) as source:
            if source.is_complex:
                raise InputError(
                    f"{self._path}: the entries of {name} are complex, and must be real"
                )
            check_memory(self._path, f"its array {name}", 48 * source.entries)
            return _from_entries(self._path, source.batches(), *source.shape)


def _from_entries(path: str, batches: Iterable[EntryBatch], height: int, width: int) -> Any:
    """A sparse matrix, or a dense one if it is a vector. Infinite entries stay."""
    check_size(path, (height, width))
    check_memory(path, f"an array of {height:,} x {width:,}", 64 * max(height, width))
    if not (pieces := list(batches)):
        matrix = coo_array((height, width))
    else:
        rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
        matrix = coo_array((values.astype(float), (rows, columns)), shape=(height, width))
    return matrix.toarray() if min(height, width) <= 1 else matrix


def _collect(path: str, file: _Npz | _Matlab) -> QPFile:
    chosen = {}
    for argument, usual in _NAMES.items():
        fields = {name: name.rpartition(".")[2] for name in file.names}
        # The exact name counts first, since a workspace may hold both b and B.
        found = [name for name, last in fields.items() if last in usual] or [
            name for name, last in fields.items() if last.lower() in map(str.lower, usual)
        ]
        if len(found) > 1:
            raise InputError(f"{path}: both {found[0]!r} and {found[1]!r} could be {argument}")
        if found:
            chosen[argument] = found[0]
    arrays = {argument: file.read(name) for argument, name in chosen.items()}
    arguments = {argument: array for argument, array in arrays.items() if 0 not in array.shape}
    for argument in ("P", "q"):
        if argument not in arguments:
            held = ", ".join(map(repr, file.names[:30])) or "none"
            raise InputError(
                f"{path}: it lacks the array {' or '.join(_NAMES[argument])}. Its arrays are {held}"
            )
    ignored = tuple(name for name in file.names if name not in chosen.values())
    shapes = {name: " x ".join(map(str, array.shape)) or "1" for name, array in arguments.items()}
    notes = ReadNotes(left_out=[list_names(ignored)] if ignored else [])
    reading = notes.describe(", ".join(f"{name} ({shape})" for name, shape in shapes.items()))
    return QPFile(arguments, ignored, reading=reading)


def write_qp_solution(path: PathLike, result: "NormQPResult") -> None:
    """Write the fields of a result as plain arrays, which ``numpy.load`` reads."""
    fields: dict[str, Any] = asdict(result) | {"status": str(result.status)}
    with atomic_path(path) as scratch:
        np.savez(scratch, format_version=FORMAT_VERSION, **fields)
