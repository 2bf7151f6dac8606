"""The nearest matrix with given row and column sums: problem (P) and section 5.3.1."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_opt import FloatArray, IntArray, Status, Summarized, check_choice
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._admm import solve_admm
from dask_opt.scaling._blocks import BlockOperator, MatrixView, in_memory_operator
from dask_opt.scaling._control import (
    LINEAR_SOLVERS,
    MAX_ITERATIONS,
    Callback,
    MethodResult,
    SolveControl,
)
from dask_opt.scaling._feasibility import FeasibilityTest, InfeasibilityCertificate
from dask_opt.scaling._matrix import as_matrix
from dask_opt.scaling._newton import solve_newton
from dask_opt.scaling._problem import nearest_problem
from dask_opt.scaling._solver import AnswerFormula, ScalingSolver


@dataclass(frozen=True, repr=False)
class ScalingResult(Summarized):
    """The result of `nearest_doubly_stochastic`.

    Attributes
    ----------
    matrix
        X, with its positive entries stored. It is all zero if the problem is infeasible.
    objective
        ½‖W∘(X − C)‖²_F, or infinity if the problem is infeasible.
    residual
        The largest error in a row or column sum of `matrix`, relative to its target.
    status
        ``optimal``, ``infeasible``, or the limit that was met.
    message
        Unless the status is ``optimal``: why, and what to try.
    row_targets, column_targets
        The sums that were asked for; 0 where masked.
    row_multipliers, column_multipliers
        u and v in X = max(0, C + (uᵢ + vⱼ)/W²); -∞ where the target is 0.
    masked_rows, masked_columns
        The empty ones that `mask_empty` left out.
    infeasible_rows
        The rows that `message` names, if the problem is infeasible.
    """

    matrix: sp.csr_array
    objective: float
    residual: float
    status: Status
    message: str
    iterations: int
    seconds: float
    row_targets: FloatArray
    column_targets: FloatArray
    row_multipliers: FloatArray
    column_multipliers: FloatArray
    masked_rows: IntArray
    masked_columns: IntArray
    infeasible_rows: IntArray


def nearest_doubly_stochastic(
    C: Any,
    target: ArrayLike | Literal["max", "mean"] = 1.0,
    *,
    tol: float = 1e-6,
    column_target: ArrayLike | None = None,
    weights: Any = None,
    add_diagonal: bool = False,
    mask_empty: bool = False,
    method: Literal["newton", "admm"] = "newton",
    linear_solver: Literal["auto", "factor", "cg", "dense"] = "auto",
    max_iterations: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    callback: Callback | None = None,
) -> ScalingResult:
    """Find the nonnegative X nearest to C that has given sums, and zeros wherever C has them.

    Parameters
    ----------
    C
        A real matrix, sparse or dense, of any shape. A stored zero counts as a zero.
    target
        The row sums: a number, a vector, ``"max"`` (the largest entry) or ``"mean"`` (the mean
        row sum of ``abs(C)``).
    tol
        The largest error allowed in a sum, relative to its target.
    column_target
        The column sums. By default a square matrix takes `target`, and the columns of any other
        share the rows' total equally.
    weights
        W in the objective ½‖W∘(X − C)‖²_F, sparse or dense, and positive wherever C is not zero.
    add_diagonal
        Let the diagonal be positive, even where it is zero in C.
    mask_empty
        Leave out empty rows and columns, such as the unmappable bins of a Hi-C map.
    method
        ``"newton"`` works on the dual, and is far faster. ``"admm"`` is Algorithm 5.1.
    linear_solver
        How ADMM solves its reduced system: by factorisation, by conjugate gradients, or in the
        closed form for dense matrices.
    max_iterations, time_limit
        By default 1,000 Newton or 20,000 ADMM iterations, and no limit in seconds.
    threads
        By default ``OMP_NUM_THREADS`` or all cores. The result does not depend on it.
    callback
        Called as ``callback(iteration, residual)``; returning True stops the solver.

    Examples
    --------
    >>> C = np.array([[1, 9, 9], [9, 1, 0], [9, 0, 9]]) / 10
    >>> result = nearest_doubly_stochastic(C)
    >>> print(result.status, round(result.objective, 5))
    optimal 0.43167
    """
    check_choice(method, "method", ("newton", "admm"))
    check_choice(linear_solver, "linear_solver", LINEAR_SOLVERS)
    limit = MAX_ITERATIONS[method] if max_iterations is None else max_iterations
    control = SolveControl(tol, limit, time_limit, callback)
    matrix = as_matrix(C)
    view = MatrixView(matrix.shape, diagonal=0.0 if add_diagonal else None)
    with in_memory_operator(matrix, weights, threads) as operator:
        solver = nearest_solver(
            operator, view, target=target, column_target=column_target, mask_empty=mask_empty,
            weighted=weights is not None, method=method, linear_solver=linear_solver,
        )  # fmt: skip
        found = solver.solve(control)
    problem = found.problem
    row_targets, column_targets = problem.split_nodes(problem.targets)
    row_multipliers, column_multipliers = problem.split_nodes(found.vector)
    masked_rows, masked_columns = map(np.flatnonzero, problem.split_nodes(problem.masked))
    return ScalingResult(
        sp.csr_array(view.shape) if found.answer is None else found.answer.matrix,
        found.objective, found.residual, found.status, found.message, found.iterations,
        control.seconds, row_targets, column_targets, row_multipliers, column_multipliers,
        masked_rows, masked_columns, found.infeasible_rows,
    )  # fmt: skip


def nearest_solver(
    operator: BlockOperator, view: MatrixView,
    *, target: Any, column_target: Any, mask_empty: bool, weighted: bool,
    method: str, linear_solver: str,
) -> ScalingSolver:  # fmt: skip
    """Work out the target sums, and return a solver for the nearest matrix that has them."""
    problem = nearest_problem(
        operator, view, target=target, column_target=column_target,
        mask_empty=mask_empty, weighted=weighted,
    )  # fmt: skip
    return _NearestSolver(problem, method, linear_solver)


@dataclass(frozen=True)
class _NearestSolver(ScalingSolver):
    method: str
    linear_solver: str

    def _run_method(self, control: SolveControl, test: FeasibilityTest) -> MethodResult:
        if self.method == "admm":
            return solve_admm(self.problem, control, test, self.linear_solver)
        return solve_newton(self.problem, control, test)

    def _formula(self, vector: FloatArray) -> AnswerFormula:
        return AnswerFormula(_block_tasks.form_nearest, self.problem.view, vector)

    def _reported_vector(self, vector: FloatArray) -> FloatArray:
        # Newton's method may have kept each multiplier as the sum of two floats.
        return np.where(self.problem.targets > 0, np.atleast_2d(vector).sum(axis=0), -np.inf)

    def _remedy(self, certificate: InfeasibilityCertificate) -> str:
        problem, view = self.problem, self.problem.view
        if not problem.targets.any():
            return "The matrix has no nonzero entry where a sum is asked for."
        ways = []
        if not certificate.neighbours.size and not problem.masked.any():
            ways.append("mask_empty=True (--mask-empty) leaves out empty rows and columns")
        if view.diagonal is None and view.shape[0] == view.shape[1]:
            ways.append("add_diagonal=True (--add-diagonal) lets the diagonal take up the rest")
        return ("; ".join(ways) or "Choose other sums") + "."
