"""One SDP on one worker: on factors, or in the packed form that `solve_conic` takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from dask_opt import InputError, Status
from dask_opt.conic import (
    MAX_FACTORED_ORDER,
    ConicProgress,
    ConicResult,
    FactoredResult,
    MethodName,
    low_rank_memory,
    low_rank_pays,
    solve_after_low_rank,
    solve_conic,
    solve_on_factors,
)
from dask_opt.storage import check_memory
from dask_opt.storage.matrix import SDPProblem, can_pack, packed_block_lengths, stack_blocks

#: The packed form's peak memory for each entry of the blocks' triangles.
BYTES_PER_ROW = 250
_FEWER_WORKERS = "Fewer workers would leave it more."

Report = Callable[[ConicProgress], None]


@dataclass(frozen=True, kw_only=True)
class SDPSettings:
    """Keywords of `solve_conic`. Their names are part of a job's fingerprint, and of its store."""

    method: MethodName
    tol: float
    max_iterations: int
    time_limit: float | None
    projection: Literal["auto", "exact"]

    def recorded(self) -> dict[str, Any]:
        """The settings without the default method, so that runs that had no choice stay done."""
        return {k: v for k, v in vars(self).items() if (k, v) != ("method", "auto")}


def solve_problem(
    name: str, problem: SDPProblem, settings: SDPSettings, report: Report
) -> ConicResult | FactoredResult:
    """Solve by the method asked for. ``auto`` leaves the factors again if they lead nowhere."""
    factored = _solve_on_factors(name, problem, settings, report)
    if factored is None:
        return _solve_packed(name, problem, settings, report)
    stuck = factored.status in (Status.STALLED, Status.NUMERICAL_ERROR)
    done, seconds = factored.iterations, settings.time_limit
    if seconds is not None:
        seconds -= factored.seconds
    spent = done >= settings.max_iterations or (seconds is not None and seconds <= 0)
    if settings.method != "auto" or not stuck or spent or not _fits_packed(problem):
        return factored
    result = solve_after_low_rank(
        problem.to_conic(),
        tol=settings.tol,
        max_iterations=settings.max_iterations - done,
        time_limit=seconds,
        callback=lambda now: report(replace(now, iteration=done + now.iteration)),
    )
    return replace(result, iterations=done + result.iterations)


def _solve_on_factors(
    name: str, problem: SDPProblem, settings: SDPSettings, report: Report
) -> FactoredResult | None:
    """None if the problem is better left to the other methods."""
    auto = settings.method == "auto" and sum(map(abs, problem.block_sizes)) <= MAX_FACTORED_ORDER
    if not auto and settings.method != "low-rank":
        return None
    if auto and settings.projection == "exact" and _fits_packed(problem):
        return None
    sdp = stack_blocks(problem)
    # As in `solve_conic`, an option of ADMM asks for ADMM.
    preferred = settings.projection == "auto" and low_rank_pays(sdp, settings.tol)
    if auto and not preferred and _fits_packed(problem):
        return None
    check_memory(name, "solving this", low_rank_memory(sdp, settings.tol), _FEWER_WORKERS)
    return solve_on_factors(
        sdp,
        tol=settings.tol,
        max_iterations=settings.max_iterations,
        time_limit=settings.time_limit,
        callback=report,
    )


def _solve_packed(
    name: str, problem: SDPProblem, settings: SDPSettings, report: Report
) -> ConicResult:
    # Past the limits, `to_conic` says more than the memory would.
    if can_pack(problem.block_sizes):
        _check_packed_memory(name, problem)
    return solve_conic(*problem.to_conic(), callback=report, **vars(settings))


def _check_packed_memory(name: str, problem: SDPProblem) -> None:
    rows = int(packed_block_lengths(problem.block_sizes).sum())
    remedy = f"{_FEWER_WORKERS} The method 'low-rank' needs far less."
    check_memory(name, "solving this", BYTES_PER_ROW * rows, remedy)


def _fits_packed(problem: SDPProblem) -> bool:
    try:
        _check_packed_memory("", problem)
    except InputError:
        return False
    return can_pack(problem.block_sizes)
