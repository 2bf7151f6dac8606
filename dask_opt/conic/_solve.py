"""`solve_conic`: checks the arguments, and hands the problem to a method."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from dask_opt import (
    InputError,
    check_callback,
    check_choice,
    check_count,
    check_number,
    check_time_limit,
    check_vector,
)
from dask_opt.conic._admm import ADMMIterate
from dask_opt.conic._admm_loop import ADMMLoop
from dask_opt.conic._auto import solve_auto
from dask_opt.conic._cones import Cone
from dask_opt.conic._far_bounds import solve_with_bounds, starting_slack
from dask_opt.conic._interior import solve_interior
from dask_opt.conic._low_rank_conic import solve_conic_low_rank
from dask_opt.conic._method import ConicSettings, Method, MethodName
from dask_opt.conic._optimality import PrimalDualPoint
from dask_opt.conic._problem import ConicProblem, build_problem
from dask_opt.conic._result import ConicProgress, ConicResult
from dask_opt.conic._row_scaling import equilibrate

WarmStart = ConicResult | tuple[ArrayLike, ArrayLike, ArrayLike]


def solve_conic(
    P: Any,
    q: ArrayLike,
    A: Any,
    b: ArrayLike,
    cones: Iterable[Cone],
    *,
    method: MethodName = "auto",
    tol: float = 1e-4,
    max_iterations: int = 20_000,
    time_limit: float | None = None,
    projection: Literal["auto", "exact"] = "auto",
    linear_solver: Literal["direct", "cg"] = "direct",
    warm_start: WarmStart | None = None,
    callback: Callable[[ConicProgress], object] | None = None,
) -> ConicResult:
    """Minimise ½xᵀPx + qᵀx subject to Ax + s = b, with s in a product of cones.

    Parameters
    ----------
    P : (n, n) array, sparse array or None
        Symmetric positive semidefinite, with both triangles given. None means zero.
    q : (n,) array
    A : (m, n) array or sparse array
    b : (m,) array
        Infinite where an inequality has no limit.
    cones
        `ZeroCone`, `NonnegativeCone`, `Box`, `SecondOrderCone`, `PSDCone`, `ExponentialCone` and
        `PowerCone` objects, in any order. Each takes the next rows of A and b.
    method
        ``"interior"`` for small or badly conditioned problems, ``"low-rank"`` for large PSD blocks
        with a solution of low rank, and ``"admm"`` for many variables. ``"auto"`` chooses from the
        sizes and the structure, and goes on to another method if one stalls. It starts with
        ADMM given a `warm_start`, and keeps to ADMM if `projection` or `linear_solver` is set.
    tol
        The largest relative primal residual, dual residual and gap that count as ``optimal``.
    max_iterations, time_limit
        Where to give up. The time, in seconds, is read once an iteration.
    projection
        ``"auto"`` projects large PSD blocks by LOBPCG while that is cheaper than LAPACK, and
        ``"exact"`` never does. The point returned is always projected exactly.
    linear_solver
        ``"direct"`` keeps a factorisation. ``"cg"`` needs only products with P and A.
    warm_start
        The result of a problem of the same shape, or a tuple (x, s, y).
    callback
        Called with a `ConicProgress` after each interior-point step or round of the low-rank
        method, and every 10 or 20 iterations of ADMM. It returns True to stop the solve.

    Returns
    -------
    ConicResult

    Examples
    --------
    The largest eigenvalue of C is the least x with xI − C positive semidefinite:

    >>> import numpy as np
    >>> from dask_opt.conic import PSDCone, svec
    >>> C = np.array([[2.0, 1.0], [1.0, 2.0]])
    >>> result = solve_conic(None, [1], -svec(np.eye(2))[:, None], -svec(C), [PSDCone(2)])
    >>> print(result.status, round(result.objective, 2))
    optimal 3.0
    """
    started = time.perf_counter()
    limits = check_conic_options(tol, max_iterations, time_limit, projection)
    check_conic_method(method)
    check_choice(linear_solver, "linear_solver", ("direct", "cg"))
    settings = ConicSettings(*limits, projection == "auto", check_callback(callback), started)
    problem = build_problem(P, q, A, b, cones)
    admm = partial(_solve_admm, warm_start=warm_start, direct=linear_solver == "direct")
    asks_for_admm = projection != "auto" or linear_solver != "direct"
    auto = partial(solve_auto, admm=admm, warm=warm_start is not None)
    methods: dict[str, Method] = {
        "auto": admm if asks_for_admm else auto,
        "admm": admm,
        "interior": solve_interior,
        "low-rank": solve_conic_low_rank,
    }
    # Iterates that overflow end in the status numerical_error, which says it better.
    with np.errstate(over="ignore", invalid="ignore"):
        return solve_with_bounds(methods[method], problem, settings)


def solve_after_low_rank(
    data: tuple[Any, ...],
    *,
    tol: float,
    max_iterations: int,
    time_limit: float | None,
    callback: Callable[[ConicProgress], object],
) -> ConicResult:
    """`solve_conic` with ``"auto"``, for a caller on whom the low-rank method has just stalled."""
    limits = check_conic_options(tol, max_iterations, time_limit, "auto")
    settings = ConicSettings(*limits, True, callback, time.perf_counter())
    admm = partial(_solve_admm, warm_start=None, direct=True)
    with np.errstate(over="ignore", invalid="ignore"):
        method = partial(solve_auto, admm=admm, low_rank=False)
        return solve_with_bounds(method, build_problem(*data), settings)


def check_conic_method(method: Any) -> None:
    """Refuse a `method` that `solve_conic` does not know."""
    check_choice(method, "method", get_args(MethodName))


def check_conic_options(
    tol: Any, max_iterations: Any, time_limit: Any, projection: Any
) -> tuple[float, int, float]:
    """Check the options that `solve_conic` shares with its callers, and return the first three."""
    check_choice(projection, "projection", ("auto", "exact"))
    # The errors are relative, so a tolerance of 1 would call nearly any point optimal.
    return (
        check_number(tol, "tol", below=1),
        check_count(max_iterations, "max_iterations", least=1),
        check_time_limit(time_limit),
    )


def _solve_admm(
    problem: ConicProblem, settings: ConicSettings, *, warm_start: WarmStart | None, direct: bool
) -> ConicResult:
    iterate = _first_iterate(problem, warm_start, direct=direct)
    return ADMMLoop(iterate, settings, warm=warm_start is not None).run()


def _first_iterate(
    problem: ConicProblem, warm_start: WarmStart | None, *, direct: bool
) -> ADMMIterate:
    if warm_start is None:
        problem.cones.expect_low_rank(len(problem.q))
        return ADMMIterate(problem, equilibrate(problem), direct=direct)
    point = _checked_point(problem, warm_start)
    solved = isinstance(warm_start, ConicResult) and warm_start.certificate is None
    scales = warm_start._scales if isinstance(warm_start, ConicResult) and solved else None
    if scales is None or len(scales) != len(problem.cones.node_rows):
        scales = equilibrate(problem)
    iterate = ADMMIterate(problem, scales, direct=direct)
    # The iterates of an infeasible problem are on their way to infinity, and no place to start.
    if solved or isinstance(warm_start, tuple | list):
        iterate.start_from(point)
    return iterate


def _checked_point(problem: ConicProblem, warm_start: Any) -> PrimalDualPoint:
    if isinstance(warm_start, ConicResult):
        warm_start = warm_start.x, warm_start.s, warm_start.y
    if not isinstance(warm_start, tuple | list) or len(warm_start) != 3:
        raise InputError("warm_start must be a ConicResult or a tuple (x, s, y)")
    vectors = []
    lengths = len(problem.q), problem.caller_rows, problem.caller_rows
    for name, value, length in zip("xsy", warm_start, lengths, strict=True):
        vectors.append(check_vector(value, f"warm_start's {name}", infinite=name == "s"))
        if len(vectors[-1]) != length:
            raise InputError(f"warm_start's {name} has {len(vectors[-1])} entries, not {length}")
    x, s, y = vectors
    return PrimalDualPoint(x, starting_slack(problem, x, s[problem.rows]), y[problem.rows])
