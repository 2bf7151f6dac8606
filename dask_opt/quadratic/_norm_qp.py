"""Quadratic problems with linear constraints and a two-sided bound on the norm."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_opt import (
    REMEDIES,
    FloatArray,
    InputError,
    IntArray,
    Status,
    Summarized,
    asks_to_stop,
    check_callback,
    check_count,
    check_number,
    check_time_limit,
    check_vector,
)
from dask_opt.quadratic._active_set import ActiveSetMethod
from dask_opt.quadratic._feasible_start import find_start
from dask_opt.quadratic._iterate import ActiveSetIterate, GradientSplit
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._problem import KKTCandidate, NormQP, build_problem

#: The whole message of each status that no limit caused.
_MESSAGES = {
    Status.OPTIMAL: "",
    Status.INFEASIBLE: (
        "No point within r_max satisfies the linear constraints and the bounds. Loosen them, or "
        "raise r_max (--r-max), which is 1 unless given."
    ),
    Status.UNBOUNDED: "The objective falls without end: give a finite r_max (--r-max), or bounds.",
    Status.NOT_FOUND: (
        "No feasible point as long as r_min was found, though one may exist. Give one as start "
        "(x0 in a file), try random starts (--restarts), or lower r_min (--r-min)."
    ),
}
#: The method runs to rounding error whatever tol is, so a larger tol would save it no steps.
_REMEDIES = REMEDIES | {
    Status.ITERATION_LIMIT: "Raise max_iterations (--max-iterations).",
    Status.TIME_LIMIT: "Raise time_limit (--time-limit).",
    Status.STALLED: (
        "No multipliers pass tol, as when the constraints only touch the sphere: loosen them, or "
        "raise tol (--tol)."
    ),
}


@dataclass(frozen=True, repr=False)
class NormQPResult(Summarized):
    """A KKT point of a norm-constrained quadratic problem.

    The multipliers satisfy Px + q + Aᵀ`multipliers` + A_eqᵀ`eq_multipliers` +
    `bound_multipliers` + `norm_multiplier` x = 0. Where no feasible point is known, they, `x`,
    `objective` and `kkt_error` are NaN.

    Attributes
    ----------
    x, objective
        The last point, which is feasible, and its value.
    multipliers, eq_multipliers
        One for each row of A, none negative; and one for each row of A_eq.
    bound_multipliers
        One for each variable: negative at a lower bound, positive at an upper one.
    norm_multiplier
        Positive at r_max, negative at r_min.
    kkt_error
        The largest absolute error in feasibility, signs, stationarity and complementarity.
    status
        ``optimal`` (a KKT point, which need not be the global minimiser), ``infeasible``,
        ``not_found``, ``unbounded``, ``stalled``, ``iteration_limit``, ``time_limit`` or
        ``interrupted``.
    message
        Empty if the status is ``optimal``. Otherwise why it is not, and what to try.
    iterations, seconds
        Steps taken, those to reach r_min included, and the time of the whole call.
    """

    x: FloatArray
    objective: float
    multipliers: FloatArray
    eq_multipliers: FloatArray
    bound_multipliers: FloatArray
    norm_multiplier: float
    kkt_error: float
    status: Status
    iterations: int
    seconds: float
    message: str = field(default="", kw_only=True)


def solve_norm_qp(
    P: Any,
    q: Any,
    A: Any = None,
    b: Any = None,
    *,
    r_min: float = 0.0,
    r_max: float = 1.0,
    A_eq: Any = None,
    b_eq: Any = None,
    lb: Any = None,
    ub: Any = None,
    start: Any = None,
    tol: float = 1e-8,
    max_iterations: int | None = None,
    time_limit: float | None = None,
    callback: Callable[[int, float, float], object] | None = None,
) -> NormQPResult:
    """Minimise ½xᵀPx + qᵀx subject to r_min ≤ ‖x‖ ≤ r_max and linear constraints, locally.

    Parameters
    ----------
    P : (n, n) array or sparse matrix
        Symmetric; it may be indefinite.
    q : (n,) array
    A, b : optional
        The inequalities Ax ≤ b.
    r_min, r_max : float
        They may be equal, and r_max may be infinite.
    A_eq, b_eq : optional
        The equalities A_eq x = b_eq.
    lb, ub : float or (n,) array, optional
        Bounds on x; infinite where there is none.
    start : (n,) array or NormQPResult, optional
        A warm start, which need not be feasible. An earlier result also passes on its active set.
    tol : float
        Bound on the KKT error of an ``optimal`` answer, relative to the size of x and of the
        gradient's terms. The method itself runs to rounding error.
    max_iterations : int, optional
        By default 1,000 and 50 more for each variable and constraint.
    time_limit : float, optional
        In seconds.
    callback : callable, optional
        Called before each step with the iteration, the objective and the norm of the projected
        gradient. Returning True stops the solver.

    Returns
    -------
    NormQPResult

    Examples
    --------
    >>> P, q = [[-2.0, 0.0], [0.0, 1.0]], [0.0, -1.0]
    >>> result = solve_norm_qp(P, q, [[1.0, 0.0]], [0.6], lb=0.0, r_min=1.0, r_max=1.0)
    >>> print(result.status, result.x.round(6))
    optimal [0.6 0.8]
    """
    began = time.perf_counter()
    problem = build_problem(P, q, A, b, A_eq, b_eq, lb, ub, r_min, r_max)
    tol = check_number(tol, "tol")
    if max_iterations is None:
        max_iterations = 1000 + 50 * (problem.n + problem.d.size)
    max_iterations = check_count(max_iterations, "max_iterations", least=1)
    deadline = began + check_time_limit(time_limit)
    limits = _StepLimits(problem, max_iterations, deadline, check_callback(callback))

    guess, rows = _warm_start(problem, start)
    status, best = _solve(problem, problem, guess, rows, limits, tol)
    if status in (Status.INFEASIBLE, Status.STALLED):
        # Rows that nearly depend on each other, or on the sphere's normal, can cause both. Moving
        # each out by a different small part of the tolerance separates them.
        guess = guess if status == Status.INFEASIBLE else best.x
        loose = _loosened(problem, best.x, min(tol, 1e-8) / 100)
        second = _solve(loose, problem, guess, rows[:0], limits, tol)
        if second[0] == Status.OPTIMAL or status == Status.INFEASIBLE:
            status, best = second
        elif second[0] in (Status.INTERRUPTED, Status.ITERATION_LIMIT, Status.TIME_LIMIT):
            # The first point stays, since the second is feasible only for the loosened rows.
            status = second[0]

    equalities, inequalities, lower, upper = problem.split(best.kappa)
    kkt_error = best.kkt_error(problem)
    return NormQPResult(
        x=best.x,
        objective=problem.objective(best.x),
        multipliers=inequalities,
        eq_multipliers=equalities,
        bound_multipliers=upper - lower,
        norm_multiplier=float(best.mu),
        kkt_error=kkt_error,
        status=status,
        message=_message(status, limits.iterations, kkt_error),
        iterations=limits.iterations,
        seconds=time.perf_counter() - began,
    )


def _message(status: Status, iterations: int, kkt_error: float) -> str:
    if status in _MESSAGES:
        return _MESSAGES[status]
    reached = f"at a feasible point with a KKT error of {kkt_error:.2g}"
    if np.isnan(kkt_error):
        reached = "with no feasible point yet"
    return f"Stopped after {iterations} iterations {reached}. {_REMEDIES[status]}"


@dataclass
class _StepLimits:
    """Counts the steps of all stages, and stops at a limit or when the callback asks."""

    problem: NormQP
    max_iterations: int
    deadline: float
    callback: Callable[[int, float, float], object] | None
    iterations: int = 0

    def __call__(self, point: ActiveSetIterate, split: GradientSplit) -> Status | None:
        if self.iterations >= self.max_iterations:
            return Status.ITERATION_LIMIT
        if time.perf_counter() > self.deadline:
            return Status.TIME_LIMIT
        self.iterations += 1
        if self.callback is None:
            return None
        returned = self.callback(self.iterations, self.problem.objective(point.x), split.size)
        return Status.INTERRUPTED if asks_to_stop(returned, any_true_value=True) else None


def _warm_start(problem: NormQP, start: Any) -> tuple[FloatArray | None, IntArray]:
    """The point to start from, and the rows that were active there."""
    no_rows = np.zeros(0, dtype=np.intp)
    if not isinstance(start, NormQPResult):
        return (None if start is None else check_vector(start, "start", problem.n)), no_rows
    if start.x.size != problem.n:
        raise InputError(f"start has {start.x.size} variables, but the problem has {problem.n}")
    if np.isnan(start.x).any():
        return None, no_rows
    if start.multipliers.size != problem.inequalities:
        return start.x, no_rows
    bounds = start.bound_multipliers
    stack = np.concatenate([np.zeros(problem.equalities), start.multipliers, -bounds, bounds])
    return start.x, np.flatnonzero(stack[problem.source] > 0)


def _loosened(problem: NormQP, x: FloatArray, amount: float) -> NormQP:
    shift = np.random.default_rng(0).uniform(amount / 2, amount, problem.d.size)
    shift[: problem.equalities] = 0.0
    length = max(problem.length_scale(np.nan_to_num(x)), problem.r_min)
    return replace(problem, d=problem.d + shift * np.maximum(length, np.abs(problem.d)))


def _solve(
    solved: NormQP,
    problem: NormQP,
    guess: FloatArray | None,
    rows: IntArray,
    limits: _StepLimits,
    tol: float,
) -> tuple[Status, KKTCandidate]:
    """Run the method on `solved`. It is ``optimal`` only if the point passes `tol` in `problem`."""
    point = find_start(solved, guess, rows, limits, limits.deadline)
    if isinstance(point, Status):
        return point, KKTCandidate(
            np.full(problem.n, np.nan), np.full(problem.d.size, np.nan), np.nan
        )
    if problem.r_max == 0:
        # The norm's gradient vanishes at the only feasible point, so it has no multipliers.
        return Status.OPTIMAL, KKTCandidate(point.x, np.zeros(problem.d.size), 0.0)
    method = ActiveSetMethod(point)
    status = method.run(limits)
    if status not in (Status.OPTIMAL, Status.STALLED):
        return status, _clip_multipliers(problem, point.candidate(point.split_gradient()))
    candidates = [
        _clip_multipliers(problem, c) for c in (*_refinements(point), method.certificate) if c
    ]
    passing = [c for c in candidates if c.relative_error(problem, point.gradient_scale) <= tol]
    if passing:
        return Status.OPTIMAL, min(passing, key=lambda c: c.kkt_error(problem))
    return Status.STALLED, candidates[0]


def _refinements(point: ActiveSetIterate) -> list[KKTCandidate]:
    """The point, and Newton steps from it on the last face, which undo the drift of the updates."""
    problem, working = point.problem, point.working
    point.move_to(point.x)
    split = point.split_gradient()
    candidates = [point.candidate(split)]
    radius = problem.r_max if point.side > 0 else problem.r_min
    for _ in range(4):
        x = working.onto_face(point.x, problem.d)
        if not split.face_is_tangent:
            residual = KKTCandidate(x, candidates[-1].kappa, split.mu).residual(problem)
            growth = (radius**2 - float(x @ x)) / 2 if point.side else None
            x = x + point.face.newton(residual, split.mu, x, growth)
        if not norm(x - point.x) <= 1e-3 * point.length:
            break
        problem.snap_to_bounds(x, working.rows)
        point.move_to(x)
        split = point.split_gradient()
        candidates.append(_refine_multipliers(point, point.candidate(split)))
        if candidates[-1].relative_error(problem, point.gradient_scale) <= 1e-14:
            break
    return candidates


def _refine_multipliers(point: ActiveSetIterate, candidate: KKTCandidate) -> KKTCandidate:
    working = point.working
    candidate.kappa[working.rows] -= working.solve(candidate.residual(point.problem) @ working.Y)
    return candidate


def _clip_multipliers(problem: NormQP, candidate: KKTCandidate) -> KKTCandidate:
    """The candidate without negative multipliers; the error moves into stationarity."""
    kappa = candidate.kappa.copy()
    kappa[problem.equalities :] = np.maximum(kappa[problem.equalities :], 0.0)
    return KKTCandidate(candidate.x, kappa, candidate.mu)
