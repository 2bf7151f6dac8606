"""The interior-point method for `solve_conic`: on the problem as it is given, or on its dual."""

from dataclasses import replace

import numpy as np

from dask_opt import InputError, Status, asks_to_stop
from dask_opt.conic._certificates import Certificate, dual_certificate, primal_certificate
from dask_opt.conic._costs import count_unknowns, interior_bytes, interior_seconds
from dask_opt.conic._interior_dual import DualProblem, smaller_dual
from dask_opt.conic._interior_loop import InteriorLoop
from dask_opt.conic._method import ANSWERS, ConicSettings, build_result
from dask_opt.conic._optimality import OptimalityCheck
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._result import ConicProgress, ConicResult

#: The most variables and equalities together. The dense matrices would need about 10 GB.
MAX_UNKNOWNS = 20_000
#: The most memory that the method may be estimated to need.
MAX_BYTES = 16e9
#: The dual is solved to this share of `tol`, since the two problems weigh their errors differently.
DUAL_TOL_SHARE = 0.1


class InteriorMethod:
    """The method on one problem: whether it applies, what it would cost, and the solve."""

    def __init__(self, problem: ConicProblem) -> None:
        self._dual = smaller_dual(problem)
        solved = self._dual.problem if self._dual else problem
        self.seconds, self.bytes = interior_seconds(solved), interior_bytes(solved)
        #: Why the method does not apply, if it does not.
        self.obstacle = ""
        if problem.cones.nonsymmetric:
            self.obstacle = "it takes no exponential or power cones"
        elif (unknowns := count_unknowns(solved)) > MAX_UNKNOWNS:
            self.obstacle = (
                f"it takes at most {MAX_UNKNOWNS:,} variables and equalities, not {unknowns:,}"
            )
        elif self.bytes > MAX_BYTES:
            self.obstacle = (
                f"it would need about {self.bytes / 1e9:.0f} GB, and its limit is "
                f"{MAX_BYTES / 1e9:.0f} GB"
            )

    def __call__(self, problem: ConicProblem, settings: ConicSettings) -> ConicResult:
        """Solve the problem that this was made for."""
        if self.obstacle:
            raise InputError(f"method 'interior' does not apply: {self.obstacle}. Use 'auto'")
        with np.errstate(divide="ignore"):
            if self._dual:
                return _solve_dual(problem, self._dual, settings)
            return InteriorLoop(problem, settings).run()


def solve_interior(problem: ConicProblem, settings: ConicSettings) -> ConicResult:
    """Solve by the primal-dual interior-point method."""
    return InteriorMethod(problem)(problem, settings)


def _solve_dual(problem: ConicProblem, dual: DualProblem, settings: ConicSettings) -> ConicResult:
    """Solve the dual, and judge its point and its certificate on `problem` itself."""
    check, done, interrupted, tol = OptimalityCheck(problem), 0, False, settings.tol

    def report(now: ConicProgress) -> bool:
        nonlocal interrupted
        if settings.callback is not None:
            figures = -dual.constant - now.objective, now.dual_residual, now.primal_residual
            mirrored = ConicProgress(done + now.iteration, now.seconds, *figures, now.gap)
            interrupted = asks_to_stop(settings.callback(mirrored))
        return interrupted

    while True:
        tol *= DUAL_TOL_SHARE
        rest = replace(
            settings, tol=tol, max_iterations=settings.max_iterations - done, callback=report
        )
        result = InteriorLoop(dual.problem, rest).run()
        done += result.iterations
        point = dual.original_point(result.x, result.s, result.y)
        errors = check.errors_with_complementarity(point)
        limit = Status.INTERRUPTED if interrupted else settings.limit(done)
        if errors.worst <= settings.tol or result.status != Status.OPTIMAL or limit:
            break
        tol *= settings.tol / errors.worst
    certificate = _original_certificate(problem, dual, result)
    if certificate or errors.worst <= settings.tol:
        status = certificate.status if certificate else Status.OPTIMAL
    else:
        status = (limit or Status.STALLED) if result.status in ANSWERS else result.status
    return build_result(
        problem,
        settings,
        point,
        errors,
        method="interior",
        status=status,
        iterations=done,
        certificate=certificate.direction if certificate else None,
    )


def _original_certificate(
    problem: ConicProblem, dual: DualProblem, result: ConicResult
) -> Certificate | None:
    if result.certificate is None:
        return None
    if result.status == Status.PRIMAL_INFEASIBLE:
        x = dual.original_direction(result.certificate)
        return dual_certificate(problem, x, np.abs(x))
    y = dual.original_multiplier(result.certificate)
    return primal_certificate(problem, y, np.ones(len(problem.cones.node_rows)))
