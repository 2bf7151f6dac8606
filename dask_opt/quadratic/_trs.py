"""The trust-region subproblem: choice of method, and the check of its answer."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dask_opt import (
    REMEDIES,
    FloatArray,
    InputError,
    Status,
    Summarized,
    check_choice,
    check_count,
    check_number,
    check_vector,
)
from dask_opt.quadratic._affine_set import AffineSet, ReducedTRS, affine_set
from dask_opt.quadratic._arguments import as_constraints, as_hessian, as_radius
from dask_opt.quadratic._linalg import Matrix, dense, norm, unit_rows
from dask_opt.quadratic._secular_equation import Minimisers, TRSPoint, solve_diagonal
from dask_opt.quadratic._trs_arnoldi import solve_by_arnoldi
from dask_opt.quadratic._trs_lanczos import solve_by_lanczos

_METHODS = ("auto", "direct", "lanczos", "arnoldi")
#: Up to this order an eigendecomposition is the fastest method.
_DIRECT_IS_FASTEST = 500
#: Up to this order it takes over when a Krylov method fails; under "auto", up to its own limit
#: if P is dense.
_MAX_DIRECT_FALLBACK = 4000
_MAX_DIRECT = 15_000


@dataclass(frozen=True, repr=False)
class TRSResult(Summarized):
    """The minimisers of a trust-region subproblem.

    Attributes
    ----------
    x, objective, multiplier
        The global minimiser, its value, and μ in Px + q + μx + Aᵀκ = 0. NaN if infeasible.
    local_x, local_objective, local_multiplier
        The same for the strict local minimiser that is not global; None where there is none.
    hard_case
        Whether P + μI is singular. `x` is then in general one of several global minimisers.
    residual
        The larger relative error of the two points in the optimality conditions.
    status
        ``optimal``, ``infeasible``, ``iteration_limit`` or ``numerical_error``.
    message
        Empty if the status is ``optimal``. Otherwise why it is not, and what to try.
    method
        The method that gave the answer.
    products
        Products with P that the Krylov methods took.
    """

    x: FloatArray
    objective: float
    multiplier: float
    local_x: FloatArray | None
    local_objective: float | None
    local_multiplier: float | None
    hard_case: bool
    residual: float
    status: Status
    method: str
    products: int
    message: str = field(default="", kw_only=True)


def solve_trs(
    P: Any,
    q: Any,
    radius: float,
    *,
    ball: bool = False,
    A: Any = None,
    b: Any = None,
    method: Literal["auto", "direct", "lanczos", "arnoldi"] = "auto",
    tol: float = 1e-8,
    max_products: int = 50_000,
) -> TRSResult:
    """Minimise ½xᵀPx + qᵀx subject to ‖x‖ = radius and Ax = b, globally.

    Parameters
    ----------
    P : (n, n) array, sparse matrix or LinearOperator
        Symmetric; it may be indefinite.
    q : (n,) array
    radius : float
    ball : bool
        Ask for ‖x‖ ≤ radius instead.
    A, b : (m, n) array or sparse matrix and (m,) array, optional
        Rows may depend on each other.
    method : {"auto", "direct", "lanczos", "arnoldi"}
        "direct" takes an eigendecomposition; the two others only multiply by P. "auto" is
        "direct" up to n = 500 and "lanczos" above. Where "arnoldi" fails "lanczos" takes over,
        and after that "direct" up to n = 4,000. "auto" gives "lanczos" only a few times n products
        before that, and for a dense P goes on to "direct" up to n = 15,000.
    tol : float
        Bound on the relative `residual` of an ``optimal`` answer.
    max_products : int
        Products with P after which a Krylov method stops extending its space.

    Returns
    -------
    TRSResult

    Examples
    --------
    >>> result = solve_trs([[-2.0, 0.0], [0.0, 1.0]], [0.5, 0.0], 1.0)
    >>> result.objective, result.local_objective
    (-1.5, -0.5)
    """
    P = as_hessian(P)
    n = P.shape[0]
    q = check_vector(q, "q", n)
    radius = as_radius(radius, "radius")
    A, b = as_constraints(("A", "b"), A, b, n)
    tol = check_number(tol, "tol")
    max_products = check_count(max_products, "max_products", least=1)

    products = 0
    is_dense = isinstance(P, np.ndarray)
    methods = _methods_to_try(method, n, is_dense=is_dense)
    if method == "auto" and "direct" in methods:
        max_products = min(max_products, _products_worth_trying(n, is_dense=is_dense))
    for name in methods:
        affine = affine_set(A, b, with_basis=name == "direct")
        offset = norm(affine.origin)
        room = np.sqrt(max(0.0, (radius - offset) * (radius + offset)))
        problem = ReducedTRS(P, q, room, affine, ball)
        single = norm(problem.random_vector()) < 1e-8
        if _violation(A, b, affine.origin) > tol:
            return _infeasible(n, name, "Ax = b has no solution: its rows contradict each other.")
        too_short = single and not ball and offset < radius * (1 - 1e-12)
        if too_short or offset > radius * (1 + 1e-12):
            return _infeasible(n, name, _why_off_sphere(offset, radius))
        if single or room == 0:
            x = affine.origin
            value = _objective(P, q, x)
            return TRSResult(x, value, 0.0, None, None, None, False, 0.0, Status.OPTIMAL, name, 0)
        found = _minimise(name, problem, affine, tol, max_products)
        products += problem.products
        if found is not None:
            result = _verified_result(problem, affine, q, A, b, found, tol, name, products)
            if result.status == Status.OPTIMAL:
                return result
    return replace(result, message=_why_short(result, tol, problem.products >= max_products))


def _methods_to_try(method: str, n: int, *, is_dense: bool) -> list[str]:
    check_choice(method, "method", _METHODS)
    if method == "direct" and n > _MAX_DIRECT:
        raise InputError(f"method 'direct' takes n up to {_MAX_DIRECT:,}, not {n:,}; use 'auto'")
    if method == "direct" or (method == "auto" and n <= _DIRECT_IS_FASTEST):
        return ["direct"]
    largest = _MAX_DIRECT if method == "auto" and is_dense else _MAX_DIRECT_FALLBACK
    return ["arnoldi"] * (method == "arnoldi") + ["lanczos"] + ["direct"] * (n <= largest)


def _products_worth_trying(n: int, *, is_dense: bool) -> int:
    """After so many products, Lanczos has taken longer than the direct method would."""
    return 2 * n if is_dense else max(2 * n, n * n // 700)


def _minimise(
    method: str, problem: ReducedTRS, affine: AffineSet, tol: float, max_products: int
) -> Minimisers | None:
    if method == "arnoldi":
        return solve_by_arnoldi(problem, max_products)
    if method == "lanczos":
        return solve_by_lanczos(problem, tol, max_products)
    Z = affine.basis
    values, vectors = np.linalg.eigh(dense(problem.P) if Z is None else Z.T @ (problem.P @ Z))
    if Z is not None:
        vectors = Z @ vectors
    found = solve_diagonal(values, problem.q @ vectors, problem.radius, ball=problem.ball)
    return found.in_basis(vectors)


def _verified_result(
    problem: ReducedTRS,
    affine: AffineSet,
    q: FloatArray,
    A: Matrix,
    b: FloatArray,
    found: Minimisers,
    tol: float,
    method: str,
    products: int,
) -> TRSResult:
    """The result, with a status that rests on the returned points themselves."""
    P, radius = problem.P, float(np.hypot(problem.radius, norm(affine.origin)))
    size = _norm_lower_bound(problem)

    def error(point: TRSPoint) -> float:
        x = affine.origin + point.x
        gradient = problem.project(P @ x + q + point.multiplier * x)
        excess = norm(x) / radius - 1
        inside = problem.ball and point.multiplier == 0
        stationarity = norm(gradient) / ((size + abs(point.multiplier)) * norm(x) + norm(q) or 1.0)
        return float(np.max([stationarity, excess if inside else abs(excess), _violation(A, b, x)]))

    residual = float(np.max([error(point) for point in (found.best, found.local) if point]))
    status = Status.OPTIMAL if residual <= tol else Status.NUMERICAL_ERROR
    x = affine.origin + found.best.x
    local_x = None if found.local is None else affine.origin + found.local.x
    return TRSResult(
        x=x,
        objective=_objective(P, q, x),
        multiplier=float(found.best.multiplier),
        local_x=local_x,
        local_objective=None if local_x is None else _objective(P, q, local_x),
        local_multiplier=None if found.local is None else float(found.local.multiplier),
        hard_case=found.hard_case,
        residual=residual,
        status=status if found.converged else Status.ITERATION_LIMIT,
        method=method,
        products=products,
    )


def _norm_lower_bound(problem: ReducedTRS) -> float:
    """A lower bound on ‖P‖ that is not far below it."""
    if not isinstance(problem.P, LinearOperator):
        return float(abs(problem.P).max())
    v = problem.P @ problem.random_vector()
    return norm(problem.P @ v) / (norm(v) or 1.0)


def _violation(A: Matrix, b: FloatArray, x: FloatArray) -> float:
    """The distance of x from the furthest plane of Ax = b, relative to the lengths involved."""
    if not b.size:
        return 0.0
    A, norms = unit_rows(A)
    return float(np.abs(A @ x - b / norms).max() / (max(norm(x), np.abs(b / norms).max()) or 1.0))


def _objective(P: Matrix, q: FloatArray, x: FloatArray) -> float:
    return float(x @ (P @ x) / 2 + q @ x)


def _why_short(result: TRSResult, tol: float, out_of_products: bool) -> str:
    summary = f"Method {result.method!r} ended with a residual of {result.residual:.2g}"
    summary += f", where tol is {tol:g}."
    if result.status == Status.NUMERICAL_ERROR:
        cause = Status.STALLED if np.isfinite(result.residual) else Status.NUMERICAL_ERROR
        return f"{summary} {REMEDIES[cause]}"
    remedy = "Raise max_products or tol" if out_of_products else "Raise tol"
    if result.x.size <= _MAX_DIRECT:
        remedy += ", or use method='direct'"
    return f"{summary} It had not converged after {result.products:,} products with P. {remedy}."


def _why_off_sphere(length: float, radius: float) -> str:
    if length > radius:
        return (
            f"The shortest solution of Ax = b has length {length:.15g}, and radius is only "
            f"{radius:.15g}: raise radius."
        )
    return (
        f"The only solution of Ax = b has length {length:.15g}, and radius is {radius:.15g}: "
        "use ball=True, or drop a row."
    )


def _infeasible(n: int, method: str, message: str) -> TRSResult:
    x, nan = np.full(n, np.nan), float("nan")
    return TRSResult(
        x, nan, nan, None, None, None, False, nan, Status.INFEASIBLE, method, 0, message=message
    )
