"""Algorithm 5.1: ADMM on problem (P₂), with its linear system reduced to one of nodes.

There is one variable for each edge. Column e of A has a 1 at both ends of edge e, so a diagonal
entry has a 2 and stands for half of Xᵢᵢ, as in (5.8).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray, InputError, IntArray
from dask_opt.scaling import _linear
from dask_opt.scaling._blocks import MatrixView, RowBlock, row_numbers
from dask_opt.scaling._control import MethodResult, SolveControl
from dask_opt.scaling._feasibility import FeasibilityTest
from dask_opt.scaling._problem import ScalingProblem, reciprocal

#: About 200 bytes an edge are in use.
MAX_EDGES = 100_000_000
RELAXATION = 1.6


@dataclass(frozen=True)
class EdgeVariables:
    """The edges of (P₂), or of (P₃), where those that are not `free` are held at zero."""

    near: IntArray
    far: IntArray
    c: FloatArray
    #: The diagonal of P = diag(p ⊙ p).
    P: FloatArray
    free: BoolArray


def _list_edges(
    block: RowBlock, view: MatrixView
) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    indptr, indices, values, inv_w2 = block.rows(view)
    near, far = row_numbers(block.first, indptr), indices.astype(np.int64) + view.offset
    upper = near <= far
    inv_w2 = np.ones(values.size) if inv_w2 is None else inv_w2
    return near[upper], far[upper], values[upper], 1 / inv_w2[upper]


def _edge_variables(problem: ScalingProblem, *, dense: bool) -> EdgeVariables:
    view = problem.view
    parts = zip(*problem.operator.each(_list_edges, view), strict=True)
    near, far, c, squared_weights = (np.concatenate(part) for part in parts)
    free = (problem.targets[near] > 0) & (problem.targets[far] > 0)
    if dense:
        full, allowed = np.zeros(view.shape), np.zeros(view.shape, bool)
        full[near, far - view.offset], allowed[near, far - view.offset] = c, free
        everywhere = np.ones(view.shape, bool)
        near, columns = np.nonzero(np.triu(everywhere) if view.symmetric else everywhere)
        far, c, free = columns + view.offset, full[near, columns], allowed[near, columns]
        squared_weights = np.ones(c.size)
    halves = np.where(near == far, 2.0, 1.0)
    return EdgeVariables(near, far, c / halves, 2 * halves * squared_weights, free)


def _closed_form(view: MatrixView, beta: float) -> _linear.LinearMap:
    """The inverse of I + β(diag(S1) + S) for a full S, by Sherman and Morrison (5.18)."""
    m, n = view.shape
    if view.symmetric:
        alpha = 1 + beta * n
        return lambda b: (b - beta * b.sum() / (alpha + beta * n)) / alpha

    def solve(b: FloatArray) -> FloatArray:
        # The sums of the two halves satisfy a 2×2 system, and determine the rest.
        system = [[1 + beta * n, beta * m], [beta * n, 1 + beta * m]]
        top, bottom = np.linalg.solve(system, [b[:m].sum(), b[m:].sum()])
        rows, columns = (b[:m] - beta * bottom) / system[0][0], (b[m:] - beta * top) / system[1][1]
        return np.concatenate([rows, columns])

    return solve


def _reduced_solver(
    view: MatrixView, edges: EdgeVariables, weights: FloatArray, kind: str, tol: float
) -> _linear.LinearMap:
    """Solves (5.15), I + A diag(`weights`) Aᵀ, which Theorem 5.3.2 gives without a product."""
    entries = weights * np.where(edges.near == edges.far, 2.0, 1.0)
    if kind == "dense":
        return _closed_form(view, float(entries[0]))
    S = sp.csr_array((entries, (edges.near, edges.far)), (view.nodes, view.nodes))
    S = S + sp.triu(S, 1, format="csr").T
    diagonal = 1 + S.sum(axis=1)
    if kind != "cg":
        upper = _linear.upper_triangle(edges.near, edges.far, entries, diagonal)
        if kind == "factor" or _linear.factorises_cheaply(upper):
            return _linear.factorise(upper)
    z, ones = np.zeros(view.nodes), np.ones(view.nodes)

    def solve(b: FloatArray) -> FloatArray:
        # CG starts from the last solution, so its error falls as ADMM converges.
        nonlocal z
        z = z + _linear.conjugate_gradients(
            S.dot, diagonal, b - diagonal * z - S @ z,
            reduction=1e-2, scale=ones, floor=1e-6 * tol, limit=1000,
        )[0]  # fmt: skip
        return z

    return solve


def _choose_linear_solver(problem: ScalingProblem, kind: str) -> str:
    cells, nonzeros = problem.view.shape[0] * problem.view.shape[1], problem.stats.counts.sum()
    if kind == "dense" and problem.weighted:
        raise InputError("linear_solver='dense' has no closed form with weights; use 'auto'")
    if kind == "auto" and not problem.weighted and nonzeros >= 0.9 * cells:
        kind = "dense"
    edges = (cells if kind == "dense" else nonzeros) // (2 if problem.view.symmetric else 1)
    if edges > MAX_EDGES:
        raise InputError(
            f"ADMM would keep {edges:,} variables in memory, and its limit is {MAX_EDGES:,}; "
            "use the method 'newton'"
        )
    return kind


def solve_admm(
    problem: ScalingProblem, control: SolveControl, test: FeasibilityTest, kind: str
) -> MethodResult:
    """The multipliers and X, for a feasible problem."""
    kind, view = _choose_linear_solver(problem, kind), problem.view
    test.check_feasibility()
    edges = _edge_variables(problem, dense=kind == "dense")
    # In units of the largest target and a typical weight, one pair of penalties serves all.
    size, typical = problem.targets.max(), float(np.exp(np.log(edges.P).mean())) / 2
    if not problem.weighted:
        typical = 1.0
    P, c, r = edges.P / typical, edges.c / size, problem.targets / size
    ends, numbers = np.concatenate([edges.near, edges.far]), np.tile(np.arange(c.size), 2)
    A = sp.csr_array((np.ones(ends.size), (ends, numbers)), (view.nodes, c.size))
    At, scale = A.T.tocsr(), reciprocal(r)
    edge_scale = np.maximum(scale[edges.near], scale[edges.far]) * edges.free

    x, w, y = np.zeros(c.size), np.zeros(c.size), np.zeros(view.nodes)
    penalty, iteration, next_penalty_update, solve = 2.0, 0, 25, None
    while True:
        primal = float((np.abs(A @ x - r) * scale).max())
        # Stationarity (with w ≤ 0 complementary to x), as a change in x relative to the target.
        dual = float((np.abs(x - c + (At @ y + w) / P) * edge_scale).max())
        status = control.stop_status(iteration, max(primal, dual))
        if status is not None:
            break
        if iteration == next_penalty_update:
            next_penalty_update *= 2
            change = float(np.clip(np.sqrt(primal / max(dual, 1e-300)), 0.1, 10))
            if not 0.5 < change < 2:
                penalty, solve = float(np.clip(penalty * change, 1e-3, 1e9)), None
        # σ is proportional to P, which keeps the diagonal of a dense system in closed form.
        sigma, rho = penalty * P, 100 * penalty
        inverse = 1 / (P + sigma)
        solve = solve or _reduced_solver(view, edges, rho * inverse, kind, control.tol)
        # Line 3 by Fact 5.3.1, for z̃ − r: after line 5, z is always r.
        free_x = inverse * (sigma * x - w - At @ y + P * c)
        excess = solve(A @ free_x - r)
        relaxed = RELAXATION * (free_x - rho * inverse * (At @ excess)) + (1 - RELAXATION) * x
        x = np.maximum(relaxed + w / sigma, 0) * edges.free
        w += sigma * (relaxed - x)
        y += rho * RELAXATION * excess
        iteration += 1

    upper = sp.csr_array((size * x, (edges.near, edges.far - view.offset)), view.shape)
    matrix = sp.csr_array(upper + upper.T) if view.symmetric else upper
    matrix.eliminate_zeros()
    objective = float(edges.P @ (size * x - edges.c) ** 2) / (2 if view.symmetric else 4)
    message = f"The dual residual is {dual:.2g}." if status != "optimal" else ""
    return MethodResult(status, -y * size * typical / 2, iteration, message, (matrix, objective))
