"""Reading a matrix from any source: into memory, into a store, or only its description."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Unpack

from scipy.sparse import csr_array

from dask_opt import InputError
from dask_opt.storage._files import PathLike, file_size
from dask_opt.storage._limits import check_memory
from dask_opt.storage._secrets import hide_secrets
from dask_opt.storage._urls import (
    is_url,
    split_part,
    split_query,
)
from dask_opt.storage.formats import (
    STORE_FORMAT,
    MatrixFormat,
    MatrixRequest,
    MatrixSource,
    as_real,
    damage_as_input_error,
    detect_format,
    restrict_to_chromosome,
)
from dask_opt.storage.matrix import (
    BYTES_PER_ENTRY,
    TOO_LARGE_ADVICE,
    LabelledMatrix,
    MatrixInfo,
    MatrixStore,
    Mirror,
    add_mirror_entries,
    assemble_csr,
    assemble_row_blocks,
    is_store,
    open_store,
    write_store,
)
from dask_opt.storage.text import ReadKeywords, ReadOptions

_COLLECTION = "suitesparse:"
#: A file without a header is described by reading it, up to this size.
_QUICK_BYTES = 1 << 22


class Selection(ReadKeywords, total=False):
    """Which of a file's matrices is meant, and how the file is laid out."""

    chromosome: str | None
    resolution: int | None
    bed: PathLike | None
    complex_as_absolute: bool


def read_matrix(source: PathLike, **selection: Unpack[Selection]) -> csr_array:
    """Read a matrix from any supported file or store.

    Parameters
    ----------
    source : str or path
        A path or fsspec URL; ``FILE::PART`` for one of several matrices, as in
        ``map.mcool::/resolutions/10000``; or ``suitesparse:GROUP/NAME``.
    chromosome : str, optional
        Of a contact map, only the contacts within this chromosome.
    resolution : int, optional
        The same as ``::/resolutions/N``.
    bed : str or path, optional
        The bins of a HiC-Pro matrix, if they are not beside it.
    header, row_names : bool, optional
        Whether the first row of a text file names the columns, and its first column the rows.
    delimiter, decimal, encoding : str, optional
        The separator, the decimal mark, and the encoding of a file that is not Unicode.
    index_base : {0, 1}, optional
        The number of the first row and column in a list of entries.
    triangle : bool, optional
        Whether the file holds one triangle of a symmetric matrix, which is then mirrored.
    format : str, optional
        Such as ``"dense"`` or ``"triplets"``, where the file's name and content do not tell.
    complex_as_absolute : bool
        Read complex entries as their absolute values. Real ones keep their signs.

    Returns
    -------
    scipy.sparse.csr_array
        Finite float64 entries in sorted rows. A stored triangle is mirrored, repeated entries
        are added up, and a file's explicit zeros are dropped.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or too large, or holds NaN or complex entries.

    Examples
    --------
    >>> from dask_opt.storage import write_store
    >>> _ = write_store("memory://c.zarr", [[0, 2], [2, 1]])
    >>> read_matrix("memory://c.zarr").toarray()
    array([[0., 2.],
           [2., 1.]])
    """
    return load_matrix(source, **selection).matrix


def load_matrix(source: PathLike, **selection: Unpack[Selection]) -> LabelledMatrix:
    """Read a matrix as `read_matrix` does, with its bins, labels, settings and vectors.

    Examples
    --------
    >>> from dask_opt.storage import write_store
    >>> _ = write_store("memory://d.zarr", [[0, 2], [2, 1]], labels=["a", "b"])
    >>> load_matrix("memory://d.zarr").labels
    ('a', 'b')
    """
    request = parse_source(source, **selection)
    format, name = detect_format(request), request.path
    with _open_source(format, request) as opened:
        if opened.exact and format is not STORE_FORMAT:
            count = opened.entries * (2 if opened.mirror else 1)
            check_memory(name, f"its {count:,} entries", BYTES_PER_ENTRY * count, TOO_LARGE_ADVICE)
        if opened.rows is None:
            matrix = assemble_csr(opened.batches(), opened.shape, name=name, mirror=opened.mirror)
        else:
            matrix = opened.rows()
            matrix = (
                matrix
                if format is STORE_FORMAT
                else add_mirror_entries(matrix, name, opened.mirror)
            )
        opened.notes.warn(name)
        return LabelledMatrix(matrix, **_annotations(opened), reading=_describe_reading(opened))


def convert_matrix(source: PathLike, url: PathLike, **selection: Unpack[Selection]) -> MatrixStore:
    """Stream a matrix from any source of `read_matrix` into a store, in bounded memory.

    The entries are sorted in a scratch file beside a local store, and else in ``TMPDIR``.

    Examples
    --------
    >>> from dask_opt.storage import write_store
    >>> _ = write_store("memory://e.zarr", [[0, 2], [2, 1]])
    >>> convert_matrix("memory://e.zarr", "memory://copy.zarr").nnz
    3
    """
    return convert_and_describe(source, url, **selection)[0]


def convert_and_describe(
    source: PathLike, url: PathLike, **selection: Unpack[Selection]
) -> tuple[MatrixStore, str]:
    """`convert_matrix`, with the line on how the source was read."""
    request = replace(parse_source(source, **selection), scratch=_scratch_beside(url))
    format = detect_format(request)
    with _open_source(format, request) as opened:
        blocks: Iterator[csr_array]
        if format is STORE_FORMAT and request.chromosome is None:
            store = open_store(request.path)
            blocks = (store.read_rows(*rows) for rows in store.row_blocks())
        else:
            blocks = assemble_row_blocks(
                _read_batches(opened, request),
                opened.shape,
                name=request.path,
                mirror=opened.mirror,
                scratch=request.scratch,
            )
        written = write_store(url, blocks, shape=opened.shape, **_annotations(opened))
        opened.notes.warn(request.path)
        return written, _describe_reading(opened)


def describe_matrix(source: PathLike, **selection: Unpack[Selection]) -> MatrixInfo:
    """Tell a matrix's format, size and chromosomes from its header.

    Examples
    --------
    >>> from dask_opt.storage import write_store
    >>> _ = write_store("memory://f.zarr", [[0, 2], [2, 1]])
    >>> info = describe_matrix("memory://f.zarr")
    >>> info.format, info.shape, info.nnz
    ('store', (2, 2), 3)
    """
    request = replace(parse_source(source, **selection), absolute=True)
    format, path = detect_format(request), request.path
    if format.headerless and (size := file_size(path)) > _QUICK_BYTES:
        from dask_opt.storage.formats import describe_without_reading

        return describe_without_reading(format.name, request, size)
    with _open_source(format, request) as opened:
        if format is STORE_FORMAT or format.name == "zarr":
            folder, query = split_query(path)
            marks = (
                f"{folder.rstrip('/')}/{name}{query}"
                for name in ("zarr.json", ".zgroup", ".zarray")
            )
            path = next((mark for mark in marks if is_url(path) or os.path.exists(mark)), path)
        return MatrixInfo(
            opened.format,
            opened.shape,
            _nonzeros(opened),
            opened.mirror is Mirror.SYMMETRIC or opened.attrs.get("symmetric") is True,
            () if opened.bins is None else opened.bins.names,
            (path, *opened.companions),
        )


def parse_source(
    source: PathLike,
    *,
    chromosome: str | None = None,
    resolution: int | None = None,
    bed: PathLike | None = None,
    complex_as_absolute: bool = False,
    **options: Unpack[ReadKeywords],
) -> MatrixRequest:
    """Split ``FILE::PART``, and fetch a matrix of the collection."""
    path, part = split_part(hide_secrets(os.fspath(source)))
    if resolution is not None and (resolution != int(resolution) or resolution < 1):
        raise InputError(f"{path}: the resolution must be a positive integer, not {resolution!r}")
    if path.lower().startswith(_COLLECTION) and not os.path.exists(path):
        from dask_opt.storage._suitesparse import fetch_suitesparse

        path = str(fetch_suitesparse(path[len(_COLLECTION) :].lstrip("/")))
    elif re.fullmatch(r"[\w-]+/[\w-]+", path) and not os.path.exists(path) and not is_store(path):
        raise InputError(
            f"{path}: no such file. For the matrix of the SuiteSparse collection, "
            f"write {_COLLECTION}{path}"
        )
    bed_path = None if bed is None else hide_secrets(os.fspath(bed))
    return MatrixRequest(
        path,
        part,
        chromosome,
        resolution and int(resolution),
        bed_path,
        options=ReadOptions(**options),
        absolute=complex_as_absolute,
    )


@contextmanager
def _open_source(format: MatrixFormat, request: MatrixRequest) -> Iterator[MatrixSource]:
    if request.part is not None and not format.parts:
        raise request.error(f"it holds one matrix, so '::{request.part}' means nothing")
    with damage_as_input_error(request.path, format.name), format.open(request) as source:
        resolution = None if source.bins is None else source.bins.resolution
        if request.resolution not in (None, resolution) and format.name != "RAWobserved":
            raise request.error(f"it has no resolution {request.resolution}")
        if format is not STORE_FORMAT:
            source = _with_triangle(as_real(source, request), request)
        elif request.options.triangle:
            raise request.error("a store holds a whole matrix, not a triangle")
        yield restrict_to_chromosome(source, request)


def _with_triangle(source: MatrixSource, request: MatrixRequest) -> MatrixSource:
    triangle, rows, columns = request.options.triangle, source.labels, source.column_labels
    if triangle is None or triangle == bool(source.mirror):
        return source
    if triangle and rows and columns and rows != columns and set(rows) == set(columns):
        raise request.error("a triangle needs its rows and its columns in the same order")
    return replace(source, mirror=Mirror.SYMMETRIC if triangle else Mirror.NONE)


def _describe_reading(source: MatrixSource) -> str:
    mirrored = ["one triangle, mirrored"] if source.mirror else []
    notes = replace(source.notes, choices=[*source.notes.choices, *mirrored])
    return notes.describe(f"{source.shape[0]:,} x {source.shape[1]:,} from {source.format}")


def _read_batches(source: MatrixSource, request: MatrixRequest) -> Iterator[Any]:
    """The batches. Only an error in reading them blames the file, and none in writing them."""
    with damage_as_input_error(request.path, source.format):
        yield from source.batches()


def _nonzeros(source: MatrixSource) -> int:
    return min(source.entries * (2 if source.mirror else 1), source.shape[0] * source.shape[1])


def _annotations(source: MatrixSource) -> dict[str, Any]:
    symmetric = {"symmetric": True} if source.mirror is Mirror.SYMMETRIC else {}
    return {
        "bins": source.bins,
        "labels": source.labels,
        "column_labels": source.column_labels,
        "attrs": source.attrs | symmetric,
        "vectors": source.vectors,
    }


def _scratch_beside(url: PathLike) -> str | None:
    """The nearest folder that exists above a local store, since ``/tmp`` may be in memory."""
    if is_url(url):
        return None
    folder = os.path.dirname(os.path.realpath(url))
    while not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    return folder
