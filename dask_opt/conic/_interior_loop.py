"""The interior-point method's loop, and its decisions on when to stop."""

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.conic._certificates import Certificate, dual_certificate, primal_certificate
from dask_opt.conic._costs import interior_seconds
from dask_opt.conic._interior_form import InteriorForm
from dask_opt.conic._interior_step import InteriorIterate
from dask_opt.conic._method import ConicSettings, build_result
from dask_opt.conic._optimality import OptimalityCheck, OptimalityErrors, PrimalDualPoint
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._result import ConicResult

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
            self._certificate = primal_certificate(
                self._problem, self._form.contradiction, self._form.node_scales
            )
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
            self._certificate = primal_certificate(self._problem, point.y, self._form.node_scales)
        for ray in (iterate.x, iterate.dx):
            if unbounded < SCREENING_TOL and not self._certificate:
                x, sizes = self._form.original_x(ray), self._form.in_original_order(np.abs(ray))
                self._certificate = dual_certificate(self._problem, x, sizes)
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
