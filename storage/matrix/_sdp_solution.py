"""The zarr store of one SDP's solution."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from dask_opt import FloatArray, InputError, Status
from dask_opt.conic import ConicResult
from dask_opt.storage import PathLike, check_memory, describe_error
from dask_opt.storage.matrix import _store_replacement as replacement
from dask_opt.storage.matrix._arrays import DamagedStoreError, ZarrArray, write_group
from dask_opt.storage.matrix._folder import Folder, folder_at
from dask_opt.storage.matrix._sdp_problem import packed_block_lengths, unpack_blocks

KIND = "solution"
_CHUNK = 1 << 20
_FIGURES = ("objective", "dual_objective", "primal_residual", "dual_residual", "gap", "iterations")


@dataclass(frozen=True, eq=False)
class SDPSolution:
    """A stored solution, in SDPA's convention.

    Attributes
    ----------
    status : Status
    objective : float
        cᵀx; +∞ if the problem is primal infeasible and −∞ if it is dual infeasible.
    x : ndarray
    X, Y : tuple of ndarray
        The blocks of the slack and of the dual matrix; a diagonal block as a vector.
    certificate : ndarray, tuple of ndarray or None
        If primal infeasible, the blocks of a Y ⪰ 0 with ⟨Fᵢ, Y⟩ = 0 and ⟨F₀, Y⟩ = 1. If dual
        infeasible, an x with Σ xᵢFᵢ ⪰ 0 and cᵀx = −1.
    attrs : dict
        The input's name, the settings, the residuals and the iterations.
    """

    status: Status
    objective: float
    x: FloatArray = field(repr=False)
    X: tuple[FloatArray, ...] = field(repr=False)
    Y: tuple[FloatArray, ...] = field(repr=False)
    certificate: FloatArray | tuple[FloatArray, ...] | None = field(repr=False)
    attrs: dict[str, Any] = field(repr=False)


def summarize_sdp_result(result: ConicResult) -> dict[str, Any]:
    """The status and figures of a result, as JSON can hold them."""
    figures = {key: getattr(result, key) for key in _FIGURES}
    if result.certificate is not None:
        # Beside a certificate, the last iterate's errors would only mislead.
        figures |= dict.fromkeys(["primal_residual", "dual_residual", "gap"], math.nan)
    finite = {key: value if math.isfinite(value) else None for key, value in figures.items()}
    return {"status": str(result.status), **finite}


def _array(folder: Folder, key: str, length: int) -> ZarrArray:
    return ZarrArray(folder.child(key), "float64", length, max(1, min(_CHUNK, length)))


def write_sdp_solution(
    url: PathLike, block_sizes: Sequence[int], result: ConicResult, attrs: Mapping[str, Any]
) -> None:
    """Store a result. An earlier solution at `url` stays until the new one is whole."""
    name, place = os.fspath(url), folder_at(url)
    vectors = {"x": result.x, "X_packed": result.s, "Y_packed": result.y}
    if result.certificate is not None:
        vectors["certificate"] = result.certificate
    manifest = {
        "kind": KIND,
        "format_version": replacement.FORMAT_VERSION,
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
        return _load(*found, name)
    except InputError:
        raise
    except (DamagedStoreError, OSError) as error:
        raise InputError(f"{name}: cannot read this solution: {describe_error(error)}") from None
    except (LookupError, TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: this solution's zarr.json is damaged") from None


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
