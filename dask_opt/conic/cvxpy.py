"""`solve_conic` as a CVXPY solver. It needs the extra ``cvxpy``."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any, get_args

import numpy as np

from dask_opt import InputError, Status, check_callback, check_number, import_extra
from dask_opt.conic._cones import (
    Cone,
    ExponentialCone,
    NonnegativeCone,
    PowerCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
)
from dask_opt.conic._method import MethodName
from dask_opt.conic._result import ConicProgress, ConicResult
from dask_opt.conic._solve import solve_conic

import_extra("cvxpy", extra="cvxpy", purpose="The CVXPY solver")

from cvxpy import Problem  # noqa: E402
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL  # noqa: E402
from cvxpy.settings import LOGGER  # noqa: E402

__all__ = ["DaskOptSolver"]

_OPTIONS = (
    "method",
    "tol",
    "max_iterations",
    "time_limit",
    "projection",
    "linear_solver",
    "callback",
)
#: The names that other solvers give those options, and one for `method` that CVXPY lets through.
_OTHER_NAMES = {
    "eps": "tol",
    "eps_abs": "tol",
    "eps_rel": "tol",
    "max_iters": "max_iterations",
    "max_iter": "max_iterations",
    "time_limit_secs": "time_limit",
    "conic_method": "method",
}
_CONES = ("Zero", "NonNeg", "SOC", "PSD", "SvecPSD", "ExpCone", "PowCone3D")
_STATUS_NAMES = {
    Status.OPTIMAL: "Solved",
    Status.PRIMAL_INFEASIBLE: "PrimalInfeasible",
    Status.DUAL_INFEASIBLE: "DualInfeasible",
    Status.NUMERICAL_ERROR: "NumericalError",
}


# Clarabel takes the same form and packs triangles the same way. Building on its interface leaves
# to CVXPY how a layout is declared, which changes from release to release.
class DaskOptSolver(CLARABEL):
    """Pass an instance as ``solver=``, with any options of `solve_conic` beside it.

    ``eps`` and ``max_iters`` are other names for ``tol`` and ``max_iterations``.

    A solve that ends at a limit has CVXPY's status ``user_limit``. The `ConicResult` is in
    ``problem.solver_stats.extra_stats``, and its `message` says what to try. The log of
    ``verbose=True`` ends with the status and that message, also where CVXPY raises `SolverError`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> X = cp.Variable((2, 2), PSD=True)
    >>> problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == 1])
    >>> round(float(problem.solve(solver=DaskOptSolver(), tol=1e-6)), 4)
    2.0
    """

    SUPPORTED_CONSTRAINTS = [c for c in CLARABEL.SUPPORTED_CONSTRAINTS if c.__name__ in _CONES]  # noqa: RUF012

    def name(self) -> str:
        """The name that CVXPY shows."""
        return "DASK_OPT"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        """The source of the method, as BibTeX."""
        return (
            "@phdthesis{rontsis2019, author = {Rontsis, N.}, year = {2019},\n"
            "  title = {Numerical Optimization with Applications to Machine Learning},\n"
            "  school = {University of Oxford}}\n"
        )

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Any:
        """Solve the problem that CVXPY has compiled."""
        options = _options(solver_opts)
        if verbose:
            options["callback"] = _logging(check_callback(options.get("callback")))
        cache = {} if solver_cache is None else solver_cache
        last = cache.get(self.name()) if warm_start else None
        if last is not None and (len(last.s), len(last.x)) == data["A"].shape:
            options["warm_start"] = last
        cones, b = _cones(data["dims"]), data["b"]
        result = solve_conic(data.get("P"), data["c"], data["A"], b, cones, **options)
        if verbose:
            LOGGER.info(_outcome(result))
        if np.isfinite(result.objective):
            cache[self.name()] = result
        proves_infeasible = result.status == Status.PRIMAL_INFEASIBLE
        return SimpleNamespace(
            status=_STATUS_NAMES.get(result.status, "MaxIterations"),
            x=result.x,
            z=result.certificate if proves_infeasible else result.y,
            obj_val=result.objective,
            solve_time=result.seconds,
            iterations=result.iterations,
            result=result,
        )

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        """Map primal and dual values back to the user's problem."""
        inverted = super().invert(solution, inverse_data)
        inverted.attr["solver_specific_stats"] = solution.result
        return inverted


def _cones(dims: Any) -> list[Cone]:
    linear: list[Cone] = [ZeroCone(dims.zero), NonnegativeCone(dims.nonneg)]
    symmetric = [*linear, *map(SecondOrderCone, dims.soc), *map(PSDCone, dims.psd)]
    return [*symmetric, *[ExponentialCone()] * dims.exp, *map(PowerCone, dims.p3d)]


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """The options under the names that `solve_conic` gives them."""
    options: dict[str, Any] = {}
    names: dict[str, str] = {}
    for key, value in given.items():
        name = _OTHER_NAMES.get(key, key)
        if key == "use_quad_obj":
            continue
        if name not in _OPTIONS:
            known = ", ".join([*_OPTIONS, *_OTHER_NAMES])
            raise InputError(f"there is no option {key!r}. The options are {known}")
        if {key, names.get(name)} == {"eps_abs", "eps_rel"}:
            # Each error is measured against 1 + its scale, so the smaller meets both. SCS's and
            # OSQP's users turn one off with 0.
            pair = [check_number(given[k], k, positive=False) for k in (key, names[name])]
            value = min(pair) or max(pair)
        elif name in options and options[name] != value:
            raise InputError(f"{names[name]} and {key} are the same option: give only one")
        options[name], names[name] = value, key
    return options


def _logging(
    callback: Callable[[ConicProgress], object] | None,
) -> Callable[[ConicProgress], object]:
    """`callback`, after a line of the log for each report up to iteration 50, then for each 100."""
    last = 0

    def log(progress: ConicProgress) -> object:
        nonlocal last
        if progress.iteration <= 50 or progress.iteration // 100 > last // 100:
            LOGGER.info(
                f"iteration {progress.iteration}: objective {progress.objective:.6g}, primal "
                f"{progress.primal_residual:.1e}, dual {progress.dual_residual:.1e}, "
                f"gap {progress.gap:.1e}"
            )
        last = progress.iteration
        return None if callback is None else callback(progress)

    return log


def _outcome(result: ConicResult) -> str:
    details = result.message or (
        f"The primal residual is {result.primal_residual:.1e}, the dual residual "
        f"{result.dual_residual:.1e} and the gap {result.gap:.1e}."
    )
    return (
        f"{result.status} after {result.iterations} iterations and {result.seconds:.3g} s, by "
        f"method {result.method!r}. {details}"
    )


def _solve_by(method: str, problem: Problem, solver: Any = None, *args: Any, **options: Any) -> Any:
    solver = DaskOptSolver() if solver is None else solver
    if not isinstance(solver, DaskOptSolver):
        raise InputError(f"method={method!r} is an option of DaskOptSolver, not of {solver!r}")
    return problem.solve(solver, *args, conic_method=method, **options)


# `Problem.solve` keeps the argument `method` for itself, and looks it up among these.
for _method in get_args(MethodName):
    if _method not in Problem.REGISTERED_SOLVE_METHODS:
        Problem.register_solve(_method, partial(_solve_by, _method))
