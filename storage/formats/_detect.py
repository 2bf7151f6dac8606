"""Which format a file has, by its content where that tells and else by its name."""

import importlib
import os
import re
import struct
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from tokenize import TokenError

from dask_opt import InputError, check_choice
from dask_opt.storage import (
    READ_ERRORS,
    PathLike,
    describe_error,
    file_name,
    hide_secrets,
    is_folder,
    is_url,
    open_binary,
    walk_folder,
)
from dask_opt.storage.formats import _contact_formats, _matrix_market, _rutherford_boeing
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource
from dask_opt.storage.matrix import folder_at, is_store
from dask_opt.storage.text import is_workbook, open_text


@dataclass(frozen=True)
class MatrixFormat:
    name: str
    module: str
    #: A pattern for the ends of its files' names.
    suffix: str | None = None
    #: A pattern for the start of its files.
    magic: bytes | None = None
    function: str = "open_matrix"
    #: Whether ``FILE::PART`` means anything.
    parts: bool = True
    #: Whether its shape is known only once all of it is read.
    headerless: bool = False

    def open(self, request: MatrixRequest) -> AbstractContextManager[MatrixSource]:
        module = importlib.import_module(f"dask_opt.storage.formats.{self.module}")
        opener: Callable[[MatrixRequest], AbstractContextManager[MatrixSource]] = getattr(
            module, self.function
        )
        return opener(request)


STORE_FORMAT = MatrixFormat("store", "_matrix_store", parts=False)
COOL_FORMAT = MatrixFormat("cool", "_cool", "m?cool|scool", b"\x89HDF")
_ZARR = MatrixFormat("zarr", "_anndata", function="open_zarr")
_H5AD = MatrixFormat("anndata", "_anndata", "h5ad", function="open_h5ad")
_MARKET = MatrixFormat("Matrix Market", "_matrix_market", "mtx|mm", parts=False)
_BOEING = MatrixFormat(
    "Rutherford-Boeing", "_rutherford_boeing", "rb|hb|[rpic][suhzr]a", parts=False
)
_HICPRO = MatrixFormat("HiC-Pro", "_hicpro", "matrix")
_RAO = MatrixFormat("RAWobserved", "_rao", r"rawobserved(\.txt)?", headerless=True)
_BG2 = MatrixFormat("bg2", "_bg2", "bg2", parts=False, headerless=True)
_PAIRS = MatrixFormat("pairs", "_pairs", parts=False)
_HICEXPLORER = MatrixFormat("HiCExplorer", "_hicexplorer", parts=False)
_TRIPLETS = MatrixFormat("triplets", "_triplets", function="open_triplets", headerless=True)
_DENSE = MatrixFormat("delimited text", "_table", "csv|tsv|txt|tab|dat", headerless=True)
_FORMATS = (
    COOL_FORMAT,
    MatrixFormat("hic", "_hic", "hic", b"HIC\0"),
    MatrixFormat("MATLAB 7.3", "_matlab73", None, b"MATLAB 7.3"),
    MatrixFormat("MATLAB", "_matlab5", "mat", b"MATLAB 5.0"),
    MatrixFormat("npy", "_numpy", "npy", b"\x93NUMPY", "open_npy", parts=False),
    MatrixFormat("npz", "_numpy", "npz", b"PK\x03\x04", "open_npz"),
    MatrixFormat("tar", "_archive", "tar|tgz", b".{257}ustar"),
    *(_H5AD, _MARKET, _BOEING, _HICPRO, _RAO, _BG2, _DENSE),
)
_LAYOUTS = {"dense": _DENSE, "triplets": _TRIPLETS, "triangle": _TRIPLETS, "rao": _RAO}
#: What ``format=`` takes. The other formats are known by their first bytes.
_BY_OPTION = {
    "dense": _DENSE,
    "triplets": _TRIPLETS,
    "rao": _RAO,
    "hicpro": _HICPRO,
    "bg2": _BG2,
    "pairs": _PAIRS,
    "mtx": _MARKET,
    "rb": _BOEING,
    "h5ad": _H5AD,
}
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
#: Text files that accompany matrices and are none.
_NOT_MATRIX = re.compile(r"(readme|licen[cs]e|notes|sources|vocab)\b|.*_nodename\.", re.IGNORECASE)

#: What the parsers of binary formats, ours and others', raise on a damaged file.
_DAMAGE = (
    *READ_ERRORS,
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RuntimeError),
    *(SyntaxError, TokenError, struct.error, tarfile.TarError, zipfile.BadZipFile),
)


@contextmanager
def damage_as_input_error(path: str, format: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path}: reading it takes more memory than is free") from None
    except _DAMAGE as error:
        detail = " ".join(describe_error(error).split())[:200]
        raise InputError(
            f"{path}: cannot read this as {format}; it may be truncated or damaged ({detail})"
        ) from error


def read_first_bytes(path: str) -> bytes:
    """A file's first bytes, after any decompression."""
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        raise InputError(f"{path}: a pipe or device cannot be read twice. Save it to a file.")
    with open_binary(path) as file:
        try:
            return file.read(512)
        except READ_ERRORS as error:
            raise InputError(f"{path}: cannot read this: {describe_error(error)}") from None


def detect_format(request: MatrixRequest) -> MatrixFormat:
    path = request.path
    if not os.path.isfile(path) and (format := _format_of_folder(path)):
        return format
    head, named = read_first_bytes(path), _format_by_name(path)
    if not head:
        raise request.error("the file is empty")
    if (given := request.options.format) is not None:
        check_choice(given, f"{path}: the format", tuple(_BY_OPTION))
        return _BY_OPTION[given]
    if head.startswith(b"PK") and is_workbook(path):
        return _LAYOUTS.get(request.part or "", _DENSE)
    _contact_formats.refuse_unsupported(request, head)
    if head.startswith(b"\x89HDF") and named is None and _contact_formats.is_hicexplorer(request):
        return _HICEXPLORER
    for format in _FORMATS:
        if format.magic and re.match(format.magic, head, re.DOTALL):
            return _H5AD if format is COOL_FORMAT and named is _H5AD else format
    with open_text(path, encoding=request.options.encoding, lenient=True) as file:
        if named is not None and (named.magic or named is _H5AD):
            return named
        lines = [line for _, line in islice(file, 3)]
    if any(_matrix_market.is_banner(line.strip()) for line in lines):
        return _MARKET
    if len(lines) == 3 and _rutherford_boeing.TYPE_LINE.fullmatch(lines[2]) and named is not _DENSE:
        return _BOEING
    if named is _MARKET or named is _BOEING:
        return named
    return _format_of_text(request, named)


def _format_of_text(request: MatrixRequest, named: MatrixFormat | None) -> MatrixFormat:
    if request.part in _LAYOUTS:
        return _LAYOUTS[request.part]
    if kind := "bg2" if named is _BG2 else _contact_formats.kind_of_text(request):
        return _BY_OPTION[kind]
    if (
        named is _HICPRO
        or request.bed
        or (request.part or "").lower().endswith((".bed", ".bed.gz"))
    ):
        return _HICPRO
    if request.part is not None:
        raise request.error(f"after '::' expected one of: {', '.join(_LAYOUTS)}")
    return _RAO if named is _RAO else _DENSE


def _format_of_folder(path: str) -> MatrixFormat | None:
    """The format of a store, or None if `path` is no folder."""
    if is_url(path) and _format_by_name(path):
        return None
    if is_store(path):
        return STORE_FORMAT
    if file_name(path).lower().endswith(".zarr") or is_folder(path):
        with damage_as_input_error(path, "zarr"):
            folder = folder_at(path)
            marks = [mark for name in _ZARR_MARKS if (mark := folder.get(name)) is not None]
        if any(b'"dask_opt"' in mark for mark in marks):
            raise InputError(f"{path}: this store is damaged: its zarr.json is not valid")
        if marks:
            return _ZARR
        if is_url(path) or os.path.isdir(path):
            raise InputError(f"{path}: this folder is no matrix store, or an incomplete one")
    return None


def _format_by_name(path: str) -> MatrixFormat | None:
    name = file_name(path).lower()
    for format in _FORMATS:
        if format.suffix and re.search(rf"\.({format.suffix})(\.gz|\.bz2|\.xz)?$", name):
            return format
    return None


def find_matrices(folder: PathLike) -> list[str]:
    """The matrix files and stores in a folder and below it, by their names, sorted.

    Hidden files, and companions such as .bed and .KRnorm files, are left out.

    Examples
    --------
    >>> import tempfile
    >>> folder = Path(tempfile.mkdtemp())
    >>> for name in ("a.mtx", "b.matrix", "b.bed"):
    ...     (folder / name).touch()
    >>> [Path(path).name for path in find_matrices(folder)]
    ['a.mtx', 'b.matrix']
    """
    folder = hide_secrets(os.fspath(folder))
    if not is_url(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder}: no such folder")
    try:
        return _matrices_below(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot list this: {describe_error(error)}") from None


def _matrices_below(folder: str) -> list[str]:
    found = []
    for place, folders, files in walk_folder(folder):
        if place.lower().endswith(".zarr") or set(_ZARR_MARKS) & set(files):
            found.append(place)
            folders.clear()
            continue
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        # The collection describes NAME.rb in NAME.txt.
        stems = {Path(name).stem for name in files if _format_by_name(name) in (_MARKET, _BOEING)}
        for name in files:
            format = _format_by_name(name)
            notes = _NOT_MATRIX.match(name) or (name.endswith(".txt") and name[:-4] in stems)
            if format and not name.startswith(".") and not (format is _DENSE and notes):
                found.append(os.path.join(place, name))
    return sorted(found)
