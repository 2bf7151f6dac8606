"""The interior-point method's loop, and its decisions on when to stop."""

import numpy as np

from dask_opt import FloatArray, InputError, Status
from dask_opt.conic._certificates import (
    NOISE_CUTOFFS,
    Certificate,
    _support,
    proves_dual_infeasible,
    proves_primal_infeasible,
)
from dask_opt.conic._costs import interior_seconds
from dask_opt.conic._interior_form import InteriorForm
from dask_opt.conic._interior_step import InteriorIterate
from dask_opt.conic._method import ConicSettings, build_result
from dask_opt.conic._optimality import OptimalityCheck, OptimalityErrors, PrimalDualPoint, dot
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._result import ConicResult

#: The most variables and equalities together. The dense matrices would need about 6 GB.
MAX_UNKNOWNS = 20_000
#: The most entries of the matrix that a careful step factorises by QR.
MAX_ROOT_ENTRIES = 50_000_000
#: How far from the cones' boundaries each attempt starts, relative to the data, and whether it is
#: careful. The first suits most problems. The second is for a solution far away, or none attained.
ATTEMPTS = ((100.0, False), (1e4, True))
MAX_STEPS = 100
#: An attempt has stalled after this many steps that did not cut any error by a tenth.
PATIENCE = 5
#: A certificate is verified only once the iterates pass this rough tolerance.
SCREENING_TOL = 1e-3
#: x can be wrong by the square root of the gap. So where a solve takes at most this many nominal
#: seconds, the method goes on to this share of `tol`.
QUICK_SECONDS, QUICK_TOL_SHARE = 0.04, 1e-3


def why_not_interior(problem: ConicProblem) -> str | None:
    """The reason that the method does not apply, if there is one."""
    cones = problem.cones
    if cones.nonsymmetric:
        return "it takes no exponential or power cones"
    unknowns = len(problem.q) + int(np.count_nonzero(cones.lower == cones.upper))
    if unknowns > MAX_UNKNOWNS:
        return f"it takes at most {MAX_UNKNOWNS:,} variables and equalities, not {unknowns:,}"
    return None


def solve_interior(problem: ConicProblem, settings: ConicSettings) -> ConicResult:
    """Solve by the primal-dual interior-point method."""
    if reason := why_not_interior(problem):
        raise InputError(f"method 'interior' does not apply: {reason}. Use 'auto' or 'admm'")
    with np.errstate(divide="ignore"):
        return InteriorLoop(problem, settings).run()


class InteriorLoop:
    """Runs the attempts of one solve, checks each iterate, and keeps the best."""

    def __init__(self, problem: ConicProblem, settings: ConicSettings) -> None:
        self._problem, self._settings = problem, settings
        self._form, self._check = InteriorForm(problem), OptimalityCheck(problem)
        quick = interior_seconds(problem) <= QUICK_SECONDS
        self._aim = settings.tol * (QUICK_TOL_SHARE if quick else 1.0)
        self._iteration = 0
        self._best: tuple[PrimalDualPoint, OptimalityErrors] | None = None
        self._certificate: Certificate | None = None

    def run(self) -> ConicResult:
        """Iterate until there is an answer, a limit is reached, or every attempt has stalled."""
        variables = len(self._problem.q)
        root_fits = variables * (2 * len(self._problem.b) + variables) <= MAX_ROOT_ENTRIES
        for distance, careful in ATTEMPTS:
            iterate = InteriorIterate(
                self._form,
                self._check,
                tol=self._aim,
                distance=distance,
                careful=careful and root_fits,
            )
            status = self._attempt(iterate)
            point, errors = self._best or self._measure(iterate)
            if errors.worst <= self._settings.tol:
                status, self._certificate = Status.OPTIMAL, None
            if status != Status.STALLED:
                break
        if status == Status.STALLED and not np.isfinite(errors.worst):
            status = Status.NUMERICAL_ERROR
        return build_result(
            self._problem,
            self._settings,
            point,
            errors,
            method="interior",
            status=status,
            iterations=self._iteration,
            certificate=self._certificate.direction if self._certificate else None,
        )

    def _attempt(self, iterate: InteriorIterate) -> Status:
        if self._form.contradiction is not None:
            self._certificate = self._primal_certificate(self._form.contradiction)
            if self._certificate:
                return self._certificate.status
        records, idle = np.full(6, np.inf), 0
        for _ in range(MAX_STEPS):
            try:
                iterate.step()
            except np.linalg.LinAlgError:
                break
            self._iteration += 1
            point, errors = self._measure(iterate)
            if status := self._ending(iterate, point, errors):
                return status
            now = self._progress(iterate, errors)
            better = now < 0.9 * records
            records[better], idle = now[better], 0 if better.any() else idle + 1
            if idle >= PATIENCE or not np.isfinite(errors.worst):
                break
        return Status.STALLED

    def _measure(self, iterate: InteriorIterate) -> tuple[PrimalDualPoint, OptimalityErrors]:
        point = self._form.point(iterate.x, iterate.z)
        return point, self._check.errors_with_complementarity(point)

    def _ending(
        self, iterate: InteriorIterate, point: PrimalDualPoint, errors: OptimalityErrors
    ) -> Status | None:
        """Keep the best point and call the callback. Returns the status to end with, if any."""
        before = self._best[1].worst if self._best else np.inf
        if errors.worst < before:
            self._best = point, errors
        interrupted = self._settings.report(self._iteration, errors)
        # Once `tol` is met, steps go on only while each halves the errors.
        if errors.worst <= self._aim or before <= min(self._settings.tol, 2 * errors.worst):
            return Status.OPTIMAL
        # The iterates of an infeasible problem run away along a certificate.
        infeasible, unbounded = iterate.infeasibility_errors()
        if infeasible < SCREENING_TOL:
            self._certificate = self._primal_certificate(point.y)
        if unbounded < SCREENING_TOL and not self._certificate:
            self._certificate = self._dual_certificate(iterate.x, iterate.dx)
        if self._certificate:
            return self._certificate.status
        return Status.INTERRUPTED if interrupted else self._settings.limit(self._iteration)

    def _progress(self, iterate: InteriorIterate, errors: OptimalityErrors) -> FloatArray:
        """The figures of which at least one falls while an attempt is getting somewhere."""
        relative = np.maximum([errors.primal, errors.dual, errors.gap], self._aim)
        # While the objective falls from far away, the relative gap stays near 1.
        absolute_gap = relative[2] * (self._check.objective_unit + abs(errors.objective))
        rays = np.maximum(iterate.infeasibility_errors(), 1e-16)
        return np.concatenate([relative, [absolute_gap], rays])

    def _dual_certificate(self, *rays: FloatArray) -> Certificate | None:
        for ray in rays:
            for cut in NOISE_CUTOFFS:
                x = self._form.original_x(ray * (np.abs(ray) > cut * np.abs(ray).max()))
                if proves_dual_infeasible(self._problem, x):
                    return Certificate(Status.DUAL_INFEASIBLE, x / -dot(self._problem.q, x))
        return None

    def _primal_certificate(self, multiplier: FloatArray) -> Certificate | None:
        problem, cones = self._problem, self._problem.cones
        sizes = cones.node_sizes(multiplier) / self._form.node_scales
        for cut in NOISE_CUTOFFS:
            # Setting a node's rows to zero is a scaling, so y stays in the cone.
            y = multiplier * cones.row_scales(1.0 * (sizes > cut * sizes.max()))
            if proves_primal_infeasible(problem, y):
                return Certificate(Status.PRIMAL_INFEASIBLE, y / -_support(problem, y))
        return None
