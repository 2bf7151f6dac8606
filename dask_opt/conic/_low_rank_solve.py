"""The low-rank method on an SDP's entries: when it pays, and a result that stays in factors."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from dask_opt import REMEDIES, FloatArray, Status
from dask_opt.conic._low_rank import LowRankLoop, first_rank
from dask_opt.conic._low_rank_check import FactoredPoint
from dask_opt.conic._low_rank_problem import SparseSDP, find_rank_ones, find_spheres
from dask_opt.conic._method import ConicSettings, describe_ending
from dask_opt.conic._optimality import OptimalityErrors
from dask_opt.conic._result import ConicProgress

#: Under this many linked rows, the other methods take a moment and give more digits.
LEAST_ORDER = 100
#: The same, where some constraints need the augmented Lagrangian.
LEAST_PENALISED_ORDER = 500
_STALL_REMEDY = (
    "The low-rank method makes no more progress. The problem may be badly conditioned, infeasible "
    "or unbounded, which the other methods can tell. Try those, or raise tol (--tol)."
)
_ESTIMATE = (
    "That the point is in the PSD cone is an estimate by Lanczos's method, and no proof: the block "
    "is too large to factorise."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class FactoredResult:
    """Like `ConicResult`, with all blocks along one diagonal: X sparse, and Y = RRᵀ."""

    status: Status
    message: str
    x: FloatArray = field(repr=False)
    #: The upper triangle of X.
    slack: sp.coo_array = field(repr=False)
    factor: FloatArray = field(repr=False)
    objective: float
    dual_objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    estimated: bool
    iterations: int
    seconds: float
    method: str = "low-rank"
    certificate: None = None


def low_rank_pays(sdp: SparseSDP, tol: float) -> bool:
    """Whether this method is likely to be the fastest, judged by sizes and structure."""
    order = np.count_nonzero(sdp.linked_rows())
    if order < LEAST_ORDER or tol < 1e-9:
        return False
    owner, rank_ones = find_spheres(sdp), list(find_rank_ones(sdp))
    others = np.setdiff1d(np.arange(1, len(sdp.c) + 1), np.append(owner, rank_ones))
    if owner.all() and not len(others):
        return True
    # Many constraints for each row mean a high rank, and dense ones cost as much as a dense method.
    entries = np.count_nonzero(np.isin(sdp.matrix, others))
    return bool(
        order >= LEAST_PENALISED_ORDER
        and entries <= order**2 / 20
        and sdp.order - order <= 2 * order
    )


def low_rank_memory(sdp: SparseSDP, tol: float) -> int:
    """About how many bytes a solve takes, if the rank need not grow much."""
    rank = first_rank(sdp.order, len(sdp.c), tol, fixed_diagonal=bool(find_spheres(sdp).all()))
    return (80 * rank + 200) * sdp.order + 250 * len(sdp.value)


def describe_low_rank_ending(
    status: Status, iterations: int, errors: tuple[float, ...], tol: float, *, proved: bool
) -> str:
    """The message of a result. That of an optimal one is empty unless the check is an estimate."""
    if status == Status.OPTIMAL:
        return "" if proved else _ESTIMATE
    message = describe_ending(status, iterations, errors, tol)
    return message.replace(REMEDIES[Status.STALLED], _STALL_REMEDY)


def solve_on_factors(
    sdp: SparseSDP,
    *,
    tol: float = 1e-4,
    max_iterations: int = 20_000,
    time_limit: float | None = None,
    callback: Callable[[ConicProgress], object] | None = None,
) -> FactoredResult:
    """Solve with no array of a block's full size. The options are `solve_conic`'s, checked."""
    seconds = math.inf if time_limit is None else time_limit
    settings = ConicSettings(tol, max_iterations, seconds, True, callback, time.perf_counter())

    def report(iteration: int, point: FactoredPoint) -> bool:
        figures = point.objective, point.dual_objective, point.primal, point.dual, point.gap
        return settings.report(iteration, OptimalityErrors(*figures, 0))

    # Iterates that overflow end in the status numerical_error, which says it better.
    with np.errstate(over="ignore", invalid="ignore"):
        loop = LowRankLoop(sdp, settings, report)
        status, point = loop.run(settings.tol)
        values = np.append(np.append(-1, point.x)[sdp.matrix] * sdp.value, point.diagonal)
    diagonal = np.arange(sdp.order)
    at = np.append(sdp.row, diagonal), np.append(sdp.column, diagonal)
    errors = point.primal, point.dual, point.gap
    return FactoredResult(
        status=status,
        message=describe_low_rank_ending(
            status, loop.iterations, errors, settings.tol, proved=point.proved
        ),
        x=point.x,
        slack=sp.csr_array((values, at), shape=(sdp.order, sdp.order)).tocoo(),
        factor=point.factor,
        objective=point.objective,
        dual_objective=point.dual_objective,
        primal_residual=point.primal,
        dual_residual=point.dual,
        gap=point.gap,
        estimated=not point.proved,
        iterations=loop.iterations,
        seconds=settings.seconds(),
    )
