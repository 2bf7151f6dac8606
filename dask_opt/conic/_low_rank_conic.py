"""The low-rank method for `solve_conic`: a conic problem as an SDP, and its solution back.

Either of two matrices can be the one of low rank. An SDPA file asks for it in the multiplier y. A
CVXPY model with a matrix variable has it in the slack s. The form with fewer constraints is taken.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, InputError, IntArray, Status
from dask_opt.conic._low_rank import LowRankLoop
from dask_opt.conic._low_rank_check import FactoredPoint
from dask_opt.conic._low_rank_problem import SparseSDP
from dask_opt.conic._low_rank_solve import LEAST_ORDER, describe_low_rank_ending, low_rank_pays
from dask_opt.conic._method import ConicSettings, build_result
from dask_opt.conic._optimality import OptimalityCheck, OptimalityErrors, PrimalDualPoint, dot
from dask_opt.conic._problem import ConicProblem, own_rows
from dask_opt.conic._result import ConicResult


def why_not_low_rank(problem: ConicProblem) -> str:
    """What in the problem the method cannot take, or nothing."""
    cones = problem.cones
    if problem.P.nnz:
        return "a quadratic objective"
    if cones.nonsymmetric:
        return "an exponential or power cone"
    if len(problem.b) > cones.scalars + sum(n * (n + 1) // 2 for n in cones.orders):
        return "a second-order cone"
    return ""


def suits_low_rank(problem: ConicProblem, tol: float) -> bool:
    """Whether ``auto`` should try this method first."""
    if why_not_low_rank(problem) or max(problem.cones.orders, default=0) < LEAST_ORDER:
        return False
    return low_rank_pays(_choose_form(problem).sdp, tol)


def solve_conic_low_rank(problem: ConicProblem, settings: ConicSettings) -> ConicResult:
    """Solve on factors, and check the packed point as every other method's is."""
    if obstacle := why_not_low_rank(problem):
        raise InputError(
            f"method 'low-rank' does not take {obstacle}. It takes a linear objective with "
            "equalities, inequalities and PSD cones; use method 'auto'."
        )
    form = _choose_form(problem)

    def report(iteration: int, point: FactoredPoint) -> bool:
        return settings.report(iteration, form.errors(point))

    loop, check = LowRankLoop(form.sdp, settings, report), OptimalityCheck(problem)
    tol = settings.tol
    while True:
        status, factored = loop.run(tol)
        point = form.point(factored)
        errors = check.errors_with_complementarity(point)
        if status != Status.OPTIMAL or errors.worst <= settings.tol:
            break
        # The two forms weigh their errors differently.
        tol = min(tol, factored.worst) * min(0.5, max(settings.tol / errors.worst, 0.01))
        if ending := settings.limit(loop.iterations) or (not tol > 1e-15 and Status.STALLED):
            status = ending
            break
    result = build_result(
        problem,
        settings,
        point,
        errors,
        method="low-rank",
        status=status,
        iterations=loop.iterations,
    )
    figures = errors.primal, errors.dual, errors.gap
    message = describe_low_rank_ending(
        status, loop.iterations, figures, settings.tol, proved=factored.proved
    )
    return replace(result, message=message, estimated=not factored.proved)


class _Form:
    """An SDP whose packed matrices hold the PSD rows first, then `extras` nonnegative scalars."""

    sdp: SparseSDP

    def __init__(self, problem: ConicProblem) -> None:
        self.problem, cones = problem, problem.cones
        self._scalars, self._psd_rows = cones.scalars, len(problem.b) - cones.scalars
        self._psd_order = sum(cones.orders)

    def point(self, factored: FactoredPoint) -> PrimalDualPoint:
        """The conic problem's point."""
        raise NotImplementedError

    def errors(self, point: FactoredPoint) -> OptimalityErrors:
        """The figures for a callback, without the cost of packing the point."""
        raise NotImplementedError

    def _build(self, c: FloatArray, packed: sp.sparray) -> None:
        """Set `sdp` from a column for each packed matrix, F₀ first."""
        self._packed, cones = sp.csc_array(packed), self.problem.cones
        entries = self._packed.tocoo()
        psd = entries.row < self._psd_rows
        row = entries.row.astype(np.int64) + (self._psd_order - self._psd_rows)
        column = row.copy()
        for index, nodes in ((row, cones.left), (column, cones.right)):
            index[psd] = nodes[self._scalars + entries.row[psd]] - self._scalars
        value = entries.data / np.where(row == column, 1, math.sqrt(2))
        order = packed.shape[0] - self._psd_rows + self._psd_order
        self.sdp = SparseSDP.from_entries(c, order, entries.col, row, column, value)

    def _diagonal_rows(self) -> IntArray:
        psd = self.problem.cones.node_rows[self._scalars :] - self._scalars
        return np.append(psd, np.arange(self._psd_rows, self._packed.shape[0]))

    def _packed_slack(self, point: FactoredPoint) -> FloatArray:
        X = self._packed @ np.append(-1, point.x)
        X[self._diagonal_rows()] += point.diagonal
        X[self._psd_rows :] = np.maximum(X[self._psd_rows :], 0)
        return X

    def _packed_product(self, R: FloatArray) -> FloatArray:
        """RRᵀ, packed."""
        Y, first, end = np.empty(self._packed.shape[0]), 0, 0
        for order in self.problem.cones.orders:
            block = R[first : first + order]
            for j in range(order):
                np.dot(block[: j + 1], math.sqrt(2) * block[j], out=Y[end : end + j + 1])
                end += j + 1
            first += order
        Y[self._diagonal_rows()] = np.einsum("ij,ij->i", R, R)
        return Y

    def _clipped(self, s: FloatArray) -> FloatArray:
        cones = self.problem.cones
        s[: self._scalars] = np.clip(s[: self._scalars], cones.lower, cones.upper)
        return s


class _LowRankMultiplier(_Form):
    """X is b − Ax and Y is y. Each finite bound of a scalar row is a scalar of X."""

    def __init__(self, problem: ConicProblem) -> None:
        super().__init__(problem)
        lower, upper = problem.cones.lower, problem.cones.upper
        below, above = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
        rows, signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
        self._sides = sp.csr_array(
            (signs, (np.arange(len(rows)), rows)), shape=(len(rows), self._scalars)
        )
        data = sp.hstack([sp.csc_array(problem.b[:, None]), problem.A], format="csc")
        bounds = sp.csc_array((signs * np.append(lower[below], upper[above]))[:, None])
        bounds.resize(len(rows), data.shape[1])
        scalars = self._sides @ data[: self._scalars] - bounds
        self._build(problem.q, -sp.vstack([data[self._scalars :], scalars.tocsc()], format="csc"))

    def point(self, factored: FactoredPoint) -> PrimalDualPoint:
        problem, Y = self.problem, self._packed_product(factored.factor)
        s = self._clipped(problem.b - problem.A @ factored.x)
        psd_diagonal = problem.cones.node_rows[self._scalars :]
        s[psd_diagonal] += factored.diagonal[: self._psd_order]
        y = np.append(self._sides.T @ Y[self._psd_rows :], Y[: self._psd_rows])
        return PrimalDualPoint(factored.x, s, y)

    def errors(self, point: FactoredPoint) -> OptimalityErrors:
        objectives = point.objective, point.dual_objective
        return OptimalityErrors(*objectives, point.primal, point.dual, point.gap, 0)


class _LowRankSlack(_Form):
    """Y is s and X is y. A variable that has a row to itself is read off that row's slack.

    With z for the packed Y, s = s₀ + Ez and x = x₀ + Gz. The other rows become constraints, and
    any other variable the difference of two scalars.
    """

    def __init__(self, problem: ConicProblem, own_row: IntArray) -> None:
        super().__init__(problem)
        A, lower, upper = problem.A, problem.cones.lower, problem.cones.upper
        rows, variables = A.shape
        sided = np.flatnonzero(lower < upper)
        free, read = np.flatnonzero(own_row < 0), np.flatnonzero(own_row >= 0)
        slacks = self._psd_rows + len(sided)
        size = slacks + 2 * len(free)
        signs = np.append(np.ones(self._psd_rows), np.where(np.isfinite(lower[sided]), 1.0, -1.0))
        at = np.append(np.arange(self._scalars, rows), sided), np.arange(slacks)
        self._E = sp.csr_array((signs, at), shape=(rows, size))
        self._s0 = np.append(np.where(np.isfinite(lower), lower, upper), np.zeros(self._psd_rows))
        pivots = sp.csr_array(A)[own_row[read]].data
        solve = sp.csr_array((1 / pivots, (read, own_row[read])), shape=(variables, rows))
        at = np.tile(free, 2), np.arange(slacks, size)
        split = sp.csr_array((np.repeat([1.0, -1.0], len(free)), at), shape=(variables, size))
        self._x0, self._G = solve @ (problem.b - self._s0), split - solve @ self._E
        self._others = np.flatnonzero(np.bincount(own_row[read], minlength=rows) == 0)
        constraints = sp.csr_array(A)[self._others] @ self._G + self._E[self._others]
        cost = sp.csr_array((self._G.T @ problem.q)[None])
        c = (problem.b - self._s0 - A @ self._x0)[self._others]
        self._build(c, sp.vstack([-cost, constraints], format="csr").T)

    def point(self, factored: FactoredPoint) -> PrimalDualPoint:
        z, y = self._packed_product(factored.factor), np.zeros(len(self._s0))
        y[self._others] = factored.x
        y[np.diff(self._E.indptr) > 0] = 0
        y += self._E @ self._packed_slack(factored)
        return PrimalDualPoint(self._x0 + self._G @ z, self._s0 + self._E @ z, y)

    def errors(self, point: FactoredPoint) -> OptimalityErrors:
        constant = dot(self.problem.q, self._x0)
        objectives = constant - point.dual_objective, constant - point.objective
        return OptimalityErrors(*objectives, point.dual, point.primal, point.gap, 0)


def _choose_form(problem: ConicProblem) -> _Form:
    A, cones = problem.A, problem.cones
    rows, variables = A.shape
    inequality = cones.lower < cones.upper
    one_sided = np.isfinite(cones.lower) != np.isfinite(cones.upper)
    if rows >= 2 * variables or (inequality != one_sided).any():
        return _LowRankMultiplier(problem)
    own_row = own_rows(problem)
    if rows - np.count_nonzero(own_row >= 0) < variables:
        return _LowRankSlack(problem, own_row)
    return _LowRankMultiplier(problem)
