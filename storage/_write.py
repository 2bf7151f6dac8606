"""Writing a matrix, or its balancing weights, for other programs."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from dask_opt import InputError
from dask_opt.storage._files import PathLike, atomic_path, describe_error
from dask_opt.storage._read import Selection, convert_matrix, parse_source
from dask_opt.storage._secrets import hide_secrets
from dask_opt.storage._urls import (
    as_os_error,
    is_url,
    make_folders,
    open_filesystem,
)
from dask_opt.storage.formats import (
    COOL_FORMAT,
    damage_as_input_error,
    detect_format,
    write_matrix_market,
    write_npz,
)
from dask_opt.storage.matrix import (
    Bins,
    LabelledMatrix,
    MatrixStore,
    as_csr,
    cut_rows,
    json_value,
    write_store,
)

SUFFIXES = (".mtx", ".mtx.gz", ".npz", ".cool", ".zarr")
_BLOCK_ENTRIES = 1 << 20


def write_matrix(path: PathLike, matrix: Any, *, bins: Bins | None = None) -> None:
    """Write a matrix as .mtx, .mtx.gz, .npz, .cool or .zarr, by the end of `path`.

    What is at `path` stays until the new file is whole.

    Parameters
    ----------
    path : str or path
        A path or an fsspec URL.
    matrix : sparse or dense matrix, LabelledMatrix or MatrixStore
        A store is streamed. Its vectors become columns of a .cool file's bins. The entries of a
        balanced result have their weights applied already, so its ``weight`` becomes 1, or NaN.
    bins : Bins, optional
        Needed for .cool, unless `matrix` brings its own. They must cover their chromosomes.

    Examples
    --------
    >>> from dask_opt.storage import read_matrix
    >>> write_matrix("memory://a.mtx", [[1, 0], [2, 3]])
    >>> read_matrix("memory://a.mtx").nnz
    3
    """
    name = os.fspath(path)
    suffix = next((end for end in SUFFIXES if name.rstrip("/").lower().endswith(end)), None)
    if suffix is None:
        raise InputError(f"{name}: the name must end in one of: {', '.join(SUFFIXES)}")
    given = matrix if isinstance(matrix, MatrixStore | LabelledMatrix) else LabelledMatrix(matrix)
    rows = given if isinstance(given, MatrixStore) else as_csr(given.matrix, name)
    bins = given.bins if bins is None else bins

    def blocks() -> Iterator[csr_array]:
        for start, stop in cut_rows(rows.indptr, _BLOCK_ENTRIES):
            yield rows.read_rows(start, stop) if isinstance(rows, MatrixStore) else rows[start:stop]

    if suffix == ".zarr":
        kept = {key: getattr(given, key) for key in ("labels", "column_labels", "attrs", "vectors")}
        write_store(name, blocks(), shape=rows.shape, bins=bins, **kept)
        return
    if suffix == ".cool" and (bins is None or rows.shape != (len(bins), len(bins))):
        raise InputError(
            f"{name}: a .cool file needs a square matrix with a genomic bin for each row. "
            "Write .mtx or .npz instead."
        )
    with _destination(name) as scratch:
        if suffix == ".npz":
            write_npz(scratch, rows.shape, rows.indptr, blocks)
        elif suffix == ".cool" and bins is not None:
            from dask_opt.storage.formats import bins_for_cool, write_cool

            try:
                bins = bins_for_cool(bins)
            except InputError as error:
                raise InputError(f"{name}: {error}") from None
            write_cool(scratch, blocks, bins, _columns(given), json_value(given.attrs, name))
        else:
            write_matrix_market(scratch, rows.shape, int(rows.nnz), blocks())


def _columns(matrix: MatrixStore | LabelledMatrix) -> Mapping[str, Any]:
    """The vectors for a .cool file. cooler must not apply weights a second time."""
    vectors = dict(matrix.vectors)
    if matrix.attrs.get("method") == "balance" and "weight" in vectors:
        rows = vectors["weight"]
        masked = np.isnan(rows) & np.isnan(vectors.pop("column_weight", rows))
        vectors["weight"] = np.where(masked, np.nan, 1.0)
    return vectors


def write_weights(
    source: PathLike,
    weights: ArrayLike,
    *,
    name: str = "weight",
    out: PathLike | None = None,
    attrs: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **selection: Unpack[Selection],
) -> str:
    """Add balancing weights to a contact map, as a column that cooler applies.

    The file is replaced by a changed copy, so a crash cannot spoil it.

    Parameters
    ----------
    source : str or path
        A .cool or .mcool file; with `out`, any contact map that `read_matrix` reads.
    weights : array
        One factor for each bin, NaN where it is masked. With `chromosome`, one for each bin of
        that chromosome, and all other bins get NaN.
    name : str
        The column. cooler divides by ``KR``, ``VC`` and ``VC_SQRT``, so those get reciprocals.
    out : str or path, optional
        Where the file with the column goes. By default it replaces `source`.
    attrs : dict, optional
        Settings and convergence, kept with the column.
    overwrite : bool
        Whether a column of `source` itself may be replaced.
    chromosome, resolution, bed : optional
        As for `read_matrix`.

    Returns
    -------
    str
        What to pass to ``cooler.Cooler``.

    Examples
    --------
    >>> write_weights("map.cool", weights, name="kr")  # doctest: +SKIP
    'map.cool'
    """
    from dask_opt.storage.formats import add_weights

    request = parse_source(source, **selection)
    target = request.path if out is None else os.fspath(out)
    column = np.asarray(weights, dtype=np.float64)
    if is_url(target):
        raise InputError(f"{target}: weights can only be written to a local file")
    if detect_format(request) is not COOL_FORMAT:
        if not target.lower().endswith(".cool"):
            raise request.error("weights need a .cool file. Name one to write the map to.")
        with as_cool_file(source, **selection) as copy:
            return write_weights(copy, column, name=name, out=target, attrs=attrs)
    with damage_as_input_error(request.path, COOL_FORMAT.name):
        settings = json_value(attrs or {}, target)
        group = add_weights(request, target, column, name, settings, overwrite)
    return target if group == "/" else f"{target}::{group}"


@contextmanager
def as_cool_file(source: PathLike, **selection: Unpack[Selection]) -> Iterator[str]:
    """Any contact map as a temporary .cool file."""
    with tempfile.TemporaryDirectory() as folder:
        store = convert_matrix(source, f"{folder}/map.zarr", **selection)
        try:
            write_matrix(path := f"{folder}/map.cool", store)
        except InputError as error:
            raise InputError(str(error).replace(path, os.fspath(source))) from None
        yield path


def maps_in_file(source: PathLike) -> dict[str, int]:
    """`list_maps`, or nothing if `source` is no whole .mcool or .scool file."""
    from dask_opt.storage.formats import list_maps

    request = parse_source(source)
    if request.part is not None or detect_format(request) is not COOL_FORMAT:
        return {}
    with damage_as_input_error(request.path, COOL_FORMAT.name):
        return list_maps(request)


@contextmanager
def _destination(path: str) -> Iterator[Path]:
    """A local scratch file, which goes to `path` once it is whole."""
    if not is_url(path):
        with atomic_path(path) as scratch:
            yield scratch
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (scratch := Path(folder, "matrix" + Path(path).suffix))
        try:
            filesystem, inner = open_filesystem(path)
            make_folders(filesystem, inner.rpartition("/")[0] or filesystem.root_marker or inner)
            with as_os_error():
                filesystem.put_file(str(scratch), inner + ".partial")
                filesystem.mv(inner + ".partial", inner)
        except OSError as error:
            cause = describe_error(error)
            raise InputError(f"{hide_secrets(path)}: cannot write this: {cause}") from None
