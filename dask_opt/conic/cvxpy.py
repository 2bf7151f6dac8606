"""`solve_conic` as a CVXPY solver. It needs the extra ``cvxpy``."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from dask_opt import InputError, Status, import_extra
from dask_opt.conic._cones import (
    Cone,
    ExponentialCone,
    NonnegativeCone,
    PowerCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
)
from dask_opt.conic._result import ConicProgress
from dask_opt.conic._solve import solve_conic

import_extra("cvxpy", extra="cvxpy", purpose="The CVXPY solver")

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

    A solve that ends at a limit has CVXPY's status ``user_limit``. The `ConicResult` is in
    ``problem.solver_stats.extra_stats``, and its `message` says what to try. ``verbose=True``
    logs that message, also where CVXPY raises `SolverError`.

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
        options = {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        for key in options.keys() - _OPTIONS:
            raise InputError(f"there is no option {key!r}. The options are {', '.join(_OPTIONS)}")
        if verbose:
            options.setdefault("callback", _log)
        cache = {} if solver_cache is None else solver_cache
        last = cache.get(self.name()) if warm_start else None
        if last is not None and (len(last.s), len(last.x)) == data["A"].shape:
            options["warm_start"] = last
        cones, b = _cones(data["dims"]), data["b"]
        result = solve_conic(data.get("P"), data["c"], data["A"], b, cones, **options)
        if verbose and result.message:
            LOGGER.info(result.message)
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


def _log(progress: ConicProgress) -> None:
    if progress.iteration == 1 or progress.iteration % 100 == 0:
        LOGGER.info(
            f"iteration {progress.iteration}: objective {progress.objective:.6g}, primal "
            f"{progress.primal_residual:.1e}, dual {progress.dual_residual:.1e}, "
            f"gap {progress.gap:.1e}"
        )
