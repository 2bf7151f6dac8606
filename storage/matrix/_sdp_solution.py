"""The zarr store of one SDP's solution.

Version 1 holds the packed triangles of X and Y. Version 2, which only the low-rank method writes,
holds the entries of X and a factor of Y.
"""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, InputError, Status, Summarized
from dask_opt.conic import ConicResult, FactoredResult
from dask_opt.storage import PathLike, check_memory, describe_error
from dask_opt.storage.matrix import _store_replacement as replacement
from dask_opt.storage.matrix._arrays import DamagedStoreError, ZarrArray, write_group
from dask_opt.storage.matrix._folder import Folder, folder_at
from dask_opt.storage.matrix._sdp_problem import packed_block_lengths, unpack_blocks

KIND = "solution"
_PACKED_VERSION, _FACTORED_VERSION = 1, 2
_CHUNK = 1 << 20
_FIGURES = ("objective", "dual_objective", "primal_residual", "dual_residual", "gap", "iterations")


@dataclass(frozen=True, eq=False, repr=False)
class SDPSolution(Summarized):
    """A stored solution, in SDPA's convention.

    Attributes
    ----------
    status : Status
    objective : float
        cᵀx; +∞ if the problem is primal infeasible and −∞ if it is dual infeasible.
    x : ndarray
    X, Y : tuple of ndarray
        The blocks of the slack and of the dual matrix; a diagonal block as a vector. Those of
        the low-rank method are built when first read, and refused if memory cannot hold them.
    X_sparse : tuple of sparse array, or None
        From the low-rank method, the blocks of X.
    Y_factors : tuple of ndarray, or None
        From the low-rank method, an R for each block with Y = RRᵀ. For a diagonal block it is one
        column, of the square roots of the diagonal.
    certificate : ndarray, tuple of ndarray or None
        If primal infeasible, the blocks of a Y ⪰ 0 with ⟨Fᵢ, Y⟩ = 0 and ⟨F₀, Y⟩ = 1. If dual
        infeasible, an x with Σ xᵢFᵢ ⪰ 0 and cᵀx = −1.
    attrs : dict
        The input's name, the settings, the method, the residuals and the iterations. ``estimated``
        is true if X ⪰ 0 is an estimate and no proof.
    """

    status: Status
    objective: float
    x: FloatArray
    X: tuple[FloatArray, ...]
    Y: tuple[FloatArray, ...]
    certificate: FloatArray | tuple[FloatArray, ...] | None
    attrs: dict[str, Any]
    X_sparse: tuple[sp.csr_array, ...] | None = field(default=None, kw_only=True)
    Y_factors: tuple[FloatArray, ...] | None = field(default=None, kw_only=True)


class _FactoredSolution(SDPSolution):
    """Builds the dense X and Y only for a program that reads them."""

    _name: str
    _sizes: Sequence[int]

    @classmethod
    def lazily(cls, name: str, sizes: Sequence[int], **fields: Any) -> "_FactoredSolution":
        solution = cls.__new__(cls)
        vars(solution).update(fields, _name=name, _sizes=sizes)
        return solution

    @cached_property
    def X(self) -> tuple[FloatArray, ...]:  # type: ignore[override]
        self._check_room("X", "X_sparse")
        blocks = zip(self._sizes, self.X_sparse or (), strict=True)
        return tuple(X.diagonal() if n < 0 else X.toarray() for n, X in blocks)

    @cached_property
    def Y(self) -> tuple[FloatArray, ...]:  # type: ignore[override]
        self._check_room("Y", "Y_factors")
        blocks = zip(self._sizes, self.Y_factors or (), strict=True)
        return tuple(R[:, 0] ** 2 if n < 0 else R @ R.T for n, R in blocks)

    def _check_room(self, dense: str, compact: str) -> None:
        size = 8 * sum(n * n if n > 0 else -n for n in self._sizes)
        check_memory(self._name, f"the dense {dense}", size, f"Read {compact} in its place.")


def summarize_sdp_result(result: ConicResult | FactoredResult) -> dict[str, Any]:
    """The status and figures of a result, as JSON can hold them."""
    figures = {key: getattr(result, key) for key in _FIGURES}
    if result.certificate is not None:
        # Beside a certificate, the last iterate's errors would only mislead.
        figures |= dict.fromkeys(["primal_residual", "dual_residual", "gap"], math.nan)
    finite = {key: value if math.isfinite(value) else None for key, value in figures.items()}
    how = {"method": result.method, "estimated": result.estimated}
    return {"status": str(result.status), **finite, **how}


def _array(folder: Folder, key: str, length: int) -> ZarrArray:
    dtype = "int64" if key in ("X_row", "X_column") else "float64"
    return ZarrArray(folder.child(key), dtype, length, max(1, min(_CHUNK, length)))


def _contents(result: ConicResult | FactoredResult) -> tuple[dict[str, Any], dict[str, int]]:
    """The arrays that hold a result, and what the manifest says of their layout."""
    if isinstance(result, FactoredResult):
        X, R = result.slack, result.factor
        entries = {"X_row": X.row, "X_column": X.col, "X_value": X.data}
        layout = {"format_version": _FACTORED_VERSION, "rank": R.shape[1], "X_entries": X.nnz}
        return {"x": result.x, **entries, "Y_factor": R.ravel()}, layout
    vectors = {"x": result.x, "X_packed": result.s, "Y_packed": result.y}
    if result.certificate is not None:
        vectors["certificate"] = result.certificate
    return vectors, {"format_version": _PACKED_VERSION}


def write_sdp_solution(
    url: PathLike,
    block_sizes: Sequence[int],
    result: ConicResult | FactoredResult,
    attrs: Mapping[str, Any],
) -> None:
    """Store a result. An earlier solution at `url` stays until the new one is whole."""
    name, place = os.fspath(url), folder_at(url)
    vectors, layout = _contents(result)
    manifest = {
        "kind": KIND,
        **layout,
        "variables": len(result.x),
        "block_sizes": list(block_sizes),
        "attrs": {**attrs, **summarize_sdp_result(result)},
    }
    try:
        staging = replacement.begin_staging(place, name, kind=KIND)
        try:
            for key, values in vectors.items():
                array = _array(staging, key, len(values))
                array.folder.make()
                array.write(0, values)
                array.write_metadata()
            write_group(staging, {replacement.MANIFEST_KEY: manifest})
            replacement.publish(staging, place, name, kind=KIND)
        finally:
            replacement.discard_staging(staging, place)
    except OSError as error:
        raise InputError(f"{name}: cannot write this solution: {describe_error(error)}") from None


def solution_input_name(url: PathLike) -> str | None:
    """The name of the input whose solution is at `url`, if there is one."""
    try:
        found = replacement.find_store(folder_at(url), os.fspath(url), kind=KIND)
        return None if found is None else str(found[1]["attrs"]["input"])
    except (LookupError, TypeError, OSError):
        return None


def read_solution(url: PathLike) -> SDPSolution:
    """Read a solution that ``dask-opt sdp`` or `dask_opt.workflows.solve_sdp` stored.

    Examples
    --------
    >>> read_solution("runs/sdp/theta1.zarr").objective  # doctest: +SKIP
    23.0
    """
    name = os.fspath(url)
    try:
        if (found := replacement.find_store(folder_at(url), name, kind=KIND)) is None:
            raise InputError(f"{name}: there is no SDP solution here")
        factored = found[1]["format_version"] == _FACTORED_VERSION
        return _load_factored(*found, name) if factored else _load(*found, name)
    except InputError:
        raise
    except (DamagedStoreError, OSError) as error:
        raise InputError(f"{name}: cannot read this solution: {describe_error(error)}") from None
    except (LookupError, TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: this solution's zarr.json is damaged") from None


def _load_factored(folder: Folder, manifest: dict[str, Any], name: str) -> SDPSolution:
    sizes, attrs, variables = manifest["block_sizes"], manifest["attrs"], manifest["variables"]
    order, rank, entries = sum(map(abs, sizes)), manifest["rank"], manifest["X_entries"]
    check_memory(name, "this solution", 8 * (order * (rank + 4) + 12 * entries + variables))
    R = _array(folder, "Y_factor", order * rank).read().reshape(order, rank)
    row, column, value = (
        _array(folder, key, entries).read() for key in ("X_row", "X_column", "X_value")
    )
    upper = sp.csr_array((value, (row, column)), shape=(order, order))
    X = sp.csr_array(upper + sp.triu(upper, k=1).T)
    ends = np.cumsum(np.abs(sizes))
    blocks = [(n, slice(end - abs(n), end)) for n, end in zip(sizes, ends, strict=True)]
    return _FactoredSolution.lazily(
        name,
        sizes,
        status=Status(attrs["status"]),
        objective=math.nan if attrs["objective"] is None else float(attrs["objective"]),
        x=_array(folder, "x", variables).read(),
        certificate=None,
        attrs=attrs,
        X_sparse=tuple(X[rows, rows] for _, rows in blocks),
        Y_factors=tuple(
            R[rows] if n > 0 else np.linalg.norm(R[rows], axis=1, keepdims=True)
            for n, rows in blocks
        ),
    )


def _load(folder: Folder, manifest: dict[str, Any], name: str) -> SDPSolution:
    sizes, attrs, variables = manifest["block_sizes"], manifest["attrs"], manifest["variables"]
    status, rows = Status(attrs["status"]), int(packed_block_lengths(sizes).sum())
    check_memory(name, "this solution", 56 * rows + 8 * variables)

    def blocks(key: str) -> tuple[FloatArray, ...]:
        return unpack_blocks(sizes, _array(folder, key, rows).read())

    certificate: FloatArray | tuple[FloatArray, ...] | None = None
    objective = math.nan if attrs["objective"] is None else float(attrs["objective"])
    if status == Status.PRIMAL_INFEASIBLE:
        certificate, objective = blocks("certificate"), math.inf
    elif status == Status.DUAL_INFEASIBLE:
        certificate, objective = _array(folder, "certificate", variables).read(), -math.inf
    x = _array(folder, "x", variables).read()
    return SDPSolution(
        status, objective, x, blocks("X_packed"), blocks("Y_packed"), certificate, attrs
    )
