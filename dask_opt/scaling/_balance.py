"""Matrix balancing as a Hi-C analyst knows it: filters, then weights that even out the sums."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_opt import FloatArray, IntArray, Status, Summarized, check_choice
from dask_opt.scaling._balance_solver import balance_solver
from dask_opt.scaling._blocks import MatrixView, in_memory_operator
from dask_opt.scaling._control import MAX_ITERATIONS, Callback, SolveControl
from dask_opt.scaling._filters import BalanceFilters, chromosome_bounds
from dask_opt.scaling._matrix import as_matrix


@dataclass(frozen=True, repr=False)
class BalanceResult(Summarized):
    """The result of `balance`.

    Attributes
    ----------
    weights, column_weights
        Entry (i, j) is balanced by multiplying it by ``weights[i] * column_weights[j]``. They
        are the same for a symmetric matrix, and NaN for masked bins or an infeasible pattern.
        With `cis_only`, only the chromosomes that are infeasible go without.
    matrix
        The balanced matrix, without masked bins and ignored entries.
    residual
        The largest error in a row or column sum of `matrix`, relative to its target.
    status
        ``optimal``, ``infeasible``, or the limit that was met.
    message
        Why the status is not ``optimal``, which bins were masked beyond the filters, or a
        warning that the weights have no limit.
    masked_rows, masked_columns
        The bins that were left out, for any reason.
    infeasible_rows
        The rows that `message` names, if the pattern is infeasible.
    masked_for_balance
        The bins that were masked beyond the filters, by reason: ``too_few_partners``,
        ``absorbs_partners`` or ``infeasible_chromosome``. It is empty if there are none.
    """

    weights: FloatArray
    column_weights: FloatArray
    matrix: sp.csr_array
    residual: float
    status: Status
    message: str
    iterations: int
    seconds: float
    masked_rows: IntArray
    masked_columns: IntArray
    infeasible_rows: IntArray
    masked_for_balance: Mapping[str, IntArray] = field(default_factory=dict, kw_only=True)


def balance(
    C: Any,
    target: ArrayLike | Literal["max", "mean"] = 1.0,
    *,
    tol: float = 1e-5,
    column_target: ArrayLike | None = None,
    ignore_diags: int = 2,
    min_nnz: int = 10,
    min_count: float = 0,
    mad_max: float = 5,
    blacklist: ArrayLike | None = None,
    chromosomes: ArrayLike | None = None,
    cis_only: bool = False,
    trans_only: bool = False,
    add_diagonal: bool = False,
    mask_infeasible: bool = False,
    method: Literal["knight-ruiz", "sinkhorn"] = "knight-ruiz",
    max_iterations: int = MAX_ITERATIONS["balance"],
    time_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> BalanceResult:
    """Find weights for the rows and columns of C that give it the target sums.

    The filters and their defaults are cooler's. For a matrix that is no contact map, turn them
    off with ``ignore_diags=0, min_nnz=0, mad_max=0``; empty rows and columns are still masked.

    Parameters
    ----------
    C
        A nonnegative matrix, sparse or dense, of any shape.
    target, column_target, tol
        As in `nearest_doubly_stochastic`.
    ignore_diags
        Leave out entries with ``abs(i - j) < ignore_diags``.
    min_nnz, min_count
        Mask bins with fewer nonzeros, or a smaller sum, than this.
    mad_max
        Mask bins whose log sum, relative to their chromosome's median, lies this many median
        absolute deviations below the median.
    blacklist
        The numbers of further bins to mask.
    chromosomes
        One label a bin. Give it for a map of several chromosomes, to get cooler's mask.
    cis_only, trans_only
        Use only the contacts within chromosomes, or only those between them.
    add_diagonal
        Fill the diagonal's gaps with the smallest positive entry, after the filters.
    mask_infeasible
        If no finite weights exist, as in many sparse maps, mask the few bins that prevent them
        and balance the rest.
    method
        ``"knight-ruiz"`` falls back on a Sinkhorn step wherever its own fails.
    max_iterations, time_limit, threads, callback
        As in `nearest_doubly_stochastic`.

    Examples
    --------
    >>> result = balance([[1, 2], [2, 16]], ignore_diags=0, min_nnz=0, mad_max=0)
    >>> print(result.status, result.weights.round(3))
    optimal [0.816 0.204]

    Bin 3 touches only bin 0, and would take up its whole sum:

    >>> C = [[0, 1, 1, 1], [1, 0, 1, 0], [1, 1, 0, 0], [1, 0, 0, 0]]
    >>> result = balance(C, ignore_diags=0, min_nnz=0, mad_max=0, mask_infeasible=True)
    >>> print(result.weights.round(3), result.masked_for_balance)
    [0.707 0.707 0.707   nan] {'absorbs_partners': array([3])}
    """
    check_choice(method, "method", ("knight-ruiz", "sinkhorn"))
    filters = BalanceFilters(ignore_diags, min_nnz, min_count, mad_max, cis_only, trans_only)
    control = SolveControl(tol, max_iterations, time_limit, callback)
    matrix = as_matrix(C)
    view = MatrixView(matrix.shape, bounds=chromosome_bounds(chromosomes, matrix.shape))
    with in_memory_operator(matrix, threads=threads) as operator:
        solver = balance_solver(
            operator, view, filters, target=target, column_target=column_target,
            blacklist=blacklist, add_diagonal=add_diagonal, newton=method == "knight-ruiz",
            mask_infeasible=mask_infeasible,
        )  # fmt: skip
        found = solver.solve(control)
    row_weights, column_weights = found.problem.split_nodes(found.vector)
    masked_rows, masked_columns = map(
        np.flatnonzero, found.problem.split_nodes(found.problem.masked)
    )
    return BalanceResult(
        row_weights, column_weights,
        sp.csr_array(view.shape) if found.answer is None else found.answer.matrix,
        found.residual, found.status, found.message, found.iterations, control.seconds,
        masked_rows, masked_columns, found.infeasible_rows,
        masked_for_balance=found.masked_for_balance,
    )  # fmt: skip
