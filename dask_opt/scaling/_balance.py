"""Matrix balancing as a Hi-C analyst knows it: filters, then weights that even out the sums."""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_opt import BoolArray, FloatArray, InputError, IntArray, Status, check_choice
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._blocks import BlockOperator, MatrixView, in_memory_operator
from dask_opt.scaling._control import MAX_ITERATIONS, Callback, MethodResult, SolveControl
from dask_opt.scaling._feasibility import FeasibilityTest, InfeasibilityCertificate
from dask_opt.scaling._filters import BalanceFilters, blacklisted_bins, chromosome_bounds
from dask_opt.scaling._knight_ruiz import solve_knight_ruiz
from dask_opt.scaling._matrix import as_matrix
from dask_opt.scaling._problem import ScalingProblem, matrix_stats, target_sums
from dask_opt.scaling._solver import AnswerFormula, ScalingSolver


@dataclass(frozen=True)
class BalanceResult:
    """The result of `balance`.

    Attributes
    ----------
    weights, column_weights
        Entry (i, j) is balanced by multiplying it by ``weights[i] * column_weights[j]``. They
        are the same for a symmetric matrix, and NaN for masked bins or an infeasible pattern.
    matrix
        The balanced matrix, without masked bins and ignored entries.
    residual
        The largest error in a row or column sum of `matrix`, relative to its target.
    status
        ``optimal``, ``infeasible``, or the limit that was met.
    message
        Why the status is not ``optimal``, or a warning that the weights have no limit.
    masked_rows, masked_columns
        The bins that the filters left out.
    infeasible_rows
        The rows that `message` names, if the pattern is infeasible.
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
    method
        ``"knight-ruiz"`` falls back on a Sinkhorn step wherever its own fails.
    max_iterations, time_limit, threads, callback
        As in `nearest_doubly_stochastic`.

    Examples
    --------
    >>> result = balance([[1, 2], [2, 16]], ignore_diags=0, min_nnz=0, mad_max=0)
    >>> print(result.status, result.weights.round(3))
    optimal [0.816 0.204]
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
    )  # fmt: skip


def balance_solver(
    operator: BlockOperator, view: MatrixView, filters: BalanceFilters,
    *, target: Any, column_target: Any, blacklist: Any, add_diagonal: bool, newton: bool = True,
) -> ScalingSolver:  # fmt: skip
    """Apply the filters, and return a solver that balances what they leave."""
    if (filters.cis_only or filters.trans_only) and not view.bounds:
        raise InputError("cis_only and trans_only need to know the bins' chromosomes")
    view = dataclasses.replace(
        view, ignore_diags=int(filters.ignore_diags), contacts="cis" if filters.cis_only else "all"
    )
    stats = matrix_stats(operator, view)
    if stats.smallest < 0:
        raise InputError(
            f"balancing needs a nonnegative matrix, but one entry is {stats.smallest:g}; "
            "take absolute values (--abs), or find the nearest matrix instead"
        )
    view = dataclasses.replace(view, symmetric=stats.symmetric and column_target is None)
    masked = _masked_nodes(operator, view, filters, blacklist)
    if filters.trans_only:
        view = dataclasses.replace(view, contacts="trans")
    if add_diagonal and not masked.all():
        fill = min(operator.each(_block_tasks.smallest_positive, view))
        view = dataclasses.replace(view, diagonal=fill if np.isfinite(fill) else 1.0)
    if filters.trans_only or add_diagonal:
        stats = matrix_stats(operator, view)
    sums = ~masked * operator.total(_block_tasks.multiply, view, ~masked * 1.0)
    live = sums > 0
    rows, columns = target_sums(
        target, column_target, stats, live[: view.shape[0]], live[view.offset :]
    )
    targets = rows if view.symmetric else np.concatenate([rows, columns])
    defaults = _default_weights(view, sums, masked, targets)
    problem = ScalingProblem(operator, view, stats, targets, np.isnan(defaults))
    return _BalanceSolver(problem, defaults, newton)


def _masked_nodes(
    operator: BlockOperator, view: MatrixView, filters: BalanceFilters, blacklist: Any
) -> BoolArray:
    ones = np.ones(view.nodes)
    counts = operator.total(_block_tasks.multiply_pattern, view, ones)
    sums = operator.total(_block_tasks.multiply, view, ones)
    bounds = view.bounds or (0, view.shape[0])
    if not view.symmetric:
        bounds += tuple(view.offset + bound for bound in view.bounds[1:] or view.shape[1:])
    masked = filters.bins_to_mask(counts, sums, bounds)
    bins = blacklisted_bins(blacklist, view.shape[0])
    masked[bins] = True
    if view.shape[0] == view.shape[1]:
        masked[view.offset + bins] = True
    return masked


def _default_weights(
    view: MatrixView, sums: FloatArray, masked: BoolArray, targets: FloatArray
) -> FloatArray:
    """The weights of the bins that the method leaves out, and 0 for the others.

    A masked bin gets NaN. As in cooler, one whose partners are all masked gets a typical weight.
    """
    weights = np.full(view.nodes, np.nan)
    by_chromosome = view.contacts == "cis" and view.symmetric
    for start, stop in itertools.pairwise(view.bounds if by_chromosome else (0, view.nodes)):
        if (total := sums[start:stop].sum()) > 0:
            weights[start:stop] = np.sqrt(targets[start:stop].sum() / total)
    weights[sums > 0] = 0.0
    weights[masked] = np.nan
    return weights


@dataclass(frozen=True)
class _BalanceSolver(ScalingSolver):
    default_weights: FloatArray
    #: False takes Sinkhorn steps only.
    newton: bool

    def _run_method(self, control: SolveControl, test: FeasibilityTest) -> MethodResult:
        return solve_knight_ruiz(self.problem, control, test, newton=self.newton)

    def _formula(self, vector: FloatArray) -> AnswerFormula:
        return AnswerFormula(_block_tasks.form_balanced, self.problem.view, vector)

    def _reported_vector(self, vector: FloatArray) -> FloatArray:
        view = self.problem.view
        weights = np.where(self.problem.targets > 0, vector, self.default_weights)
        if view.contacts == "trans":
            # cooler's convention: a chromosome's sums are in proportion to the bins outside it.
            sizes = np.diff(view.bounds)
            weights *= np.resize(np.repeat(1 - sizes / view.shape[0], sizes), view.nodes)
        return weights

    def _remedy(self, certificate: InfeasibilityCertificate) -> str:
        view = self.problem.view
        if not self.problem.targets.any():
            return (
                "If the matrix is small or no contact map, turn off the filters: set ignore_diags, "
                "min_nnz and mad_max (--ignore-diags, --min-nnz, --mad-max) to 0."
            )
        remedy = "Mask these with a higher min_nnz (--min-nnz) or a blacklist (--blacklist)"
        if view.diagonal is None and view.shape[0] == view.shape[1]:
            remedy += ", or use add_diagonal=True (--add-diagonal)"
        return remedy + "."
