"""The loop of Algorithm 3.1, and the decisions on when to stop."""

from dataclasses import replace

import numpy as np

from dask_opt import Status
from dask_opt.conic._admm import ADMMIterate
from dask_opt.conic._anderson import Anderson
from dask_opt.conic._certificates import Certificate, CertificateSearch
from dask_opt.conic._method import ConicSettings, build_result
from dask_opt.conic._optimality import OptimalityCheck, OptimalityErrors, PrimalDualPoint
from dask_opt.conic._result import ConicResult
from dask_opt.conic._row_scaling import AdaptiveScaling

CHECK_INTERVAL = 10
#: A check costs about one iteration of a large problem, so after this iteration checks are
#: twice as far apart.
FEWER_CHECKS_AFTER = 60
#: The errors allowed in a projection and in CG, as shares of the last fixed-point residual.
PROJECTION_SHARE = 1.0
CG_SHARE = 0.01


class ADMMLoop:
    """Runs the iterations of one solve, checks them at intervals, and builds the result."""

    def __init__(self, iterate: ADMMIterate, settings: ConicSettings, *, warm: bool) -> None:
        self._iterate, self._settings = iterate, settings
        self._optimality = OptimalityCheck(iterate.problem)
        self._search = CertificateSearch(iterate, settings.out_of_time)
        self._adaptation = AdaptiveScaling(iterate, warm=warm)
        self._iteration = 0
        self._certificate: Certificate | None = None
        self._point, self._errors = self._measure()
        self._best = self._point, self._errors
        #: Multiplies the errors allowed. It is halved whenever a point meets `tol` with an inexact
        #: projection, and then fails with the exact one.
        self._error_factor = 1.0

    def run(self) -> ConicResult:
        """Iterate until there is an answer or a limit is reached."""
        try:
            status = self._loop()
        except np.linalg.LinAlgError:
            self._point, self._errors = self._best
            return self._result(Status.NUMERICAL_ERROR)
        return self._result(status if self._is_answer(status) else self._restore_best(status))

    def _loop(self) -> Status:
        iterate = self._iterate
        anderson = Anderson(iterate.v)
        residual = first_residual = np.inf
        while True:
            self._iteration += 1
            # The errors must be summable (Theorem 3.2.1), and for speed fall with the residual.
            allowed = self._error_factor * min(
                residual, 100 * first_residual / self._iteration**1.01
            )
            iterate.project(PROJECTION_SHARE * allowed if self._settings.approximate else 0.0)
            iterate.solve(CG_SHARE * allowed)
            limit = self._settings.limit(self._iteration)
            interval = CHECK_INTERVAL * (2 if self._iteration > FEWER_CHECKS_AFTER else 1)
            if limit or self._iteration % interval == 0 or self._iteration == 1:
                if status := self._check() or limit:
                    return status
                if self._adaptation.update(self._iteration, self._point, self._errors):
                    anderson.restart(iterate.v)
                    # The first step in a new metric needs the projection in that metric.
                    continue
            residual = iterate.relax()
            if not np.isfinite(residual):
                return Status.NUMERICAL_ERROR
            if self._iteration == 1:
                first_residual = residual
            anderson.advance(iterate.v)

    def _measure(self) -> tuple[PrimalDualPoint, OptimalityErrors]:
        point = self._iterate.point()
        return point, self._optimality.errors(point)

    def _measure_exactly(self) -> None:
        self._iterate.project(0.0)
        self._iterate.solve(0.0)
        self._point, self._errors = self._measure()

    def _check(self) -> Status | None:
        """Measure the iterate and call the callback. Returns the status to end with, if any."""
        tol = self._settings.tol
        self._point, self._errors = self._measure()
        if (
            not self._iterate.problem.cones.exact
            and self._errors.worst <= tol * self._error_factor**0.5
        ):
            self._measure_exactly()
            self._error_factor *= 1.0 if self._errors.worst <= tol else 0.5
        errors = self._errors
        if errors.worst <= self._best[1].worst or self._iteration == 1:
            self._best = self._point, errors
        interrupted = self._settings.report(self._iteration, errors)
        if self._iterate.problem.cones.exact and errors.worst <= tol:
            return Status.OPTIMAL
        self._certificate = self._search.find(self._iteration)
        if self._certificate:
            return self._certificate.status
        return Status.INTERRUPTED if interrupted else None

    def _is_answer(self, status: Status) -> bool:
        return status == Status.OPTIMAL or self._certificate is not None

    def _restore_best(self, status: Status) -> Status:
        """Go back to the best point seen, and put it exactly into the cones."""
        self._point, self._errors = self._best
        if self._iterate.problem.cones.approximate_calls and np.isfinite(self._errors.worst):
            self._iterate.start_from(self._point)
            self._measure_exactly()
        return Status.OPTIMAL if self._errors.worst <= self._settings.tol else status

    def _result(self, status: Status) -> ConicResult:
        problem = self._iterate.problem
        result = build_result(
            problem,
            self._settings,
            self._point,
            self._errors,
            method="admm",
            status=status,
            iterations=self._iteration,
            certificate=self._certificate.direction if self._certificate else None,
        )
        projections = problem.cones.approximate_calls
        return replace(
            result, approximate_projections=projections, _scales=self._iterate.node_scales
        )
