"""What the methods of `solve_conic` share: their signature, their settings and their result."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dask_opt import REMEDIES, FloatArray, Status, asks_to_stop
from dask_opt.conic._optimality import OptimalityErrors, PrimalDualPoint
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._result import ConicProgress, ConicResult

MethodName = Literal["auto", "admm", "interior", "low-rank"]

#: The message of each status that answers the problem.
ANSWERS = {
    Status.OPTIMAL: "",
    Status.PRIMAL_INFEASIBLE: (
        "No point satisfies the constraints. The nonzeros of the certificate mark those that "
        "contradict each other."
    ),
    Status.DUAL_INFEASIBLE: (
        "If any point is feasible, the objective falls without end along the certificate. Look "
        "for a missing constraint or a wrong sign."
    ),
}


@dataclass(frozen=True)
class ConicSettings:
    """The checked options of `solve_conic`."""

    tol: float
    max_iterations: int
    time_limit: float
    approximate: bool
    callback: Callable[[ConicProgress], object] | None
    #: The reading of `time.perf_counter` when the solve began.
    started: float

    def seconds(self) -> float:
        """The time since the solve began."""
        return time.perf_counter() - self.started

    def out_of_time(self) -> bool:
        """Whether `time_limit` has passed."""
        return self.seconds() >= self.time_limit

    def limit(self, iteration: int) -> Status | None:
        """The limit that is reached once this iteration is done, if any."""
        if iteration >= self.max_iterations:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.out_of_time() else None

    def report(self, iteration: int, errors: OptimalityErrors) -> bool:
        """Call the callback, and return whether it asks to stop."""
        if self.callback is None:
            return False
        figures = errors.objective, errors.primal, errors.dual, errors.gap
        return asks_to_stop(self.callback(ConicProgress(iteration, self.seconds(), *figures)))


#: A method counts its iterations from 1, and says ``optimal`` only of a point in the cones that
#: has passed `OptimalityCheck`.
Method = Callable[[ConicProblem, ConicSettings], ConicResult]


def describe_ending(status: Status, iterations: int, errors: tuple[float, ...], tol: float) -> str:
    """The message of a result with this primal residual, dual residual and gap."""
    if status in ANSWERS:
        return ANSWERS[status]
    primal, dual, gap = errors
    return (
        f"Stopped after {iterations} iterations with a primal residual of {primal:.2g}, a dual "
        f"residual of {dual:.2g} and a gap of {gap:.2g}, where tol is {tol:g}. {REMEDIES[status]}"
    )


def build_result(
    problem: ConicProblem,
    settings: ConicSettings,
    point: PrimalDualPoint,
    errors: OptimalityErrors,
    *,
    method: str,
    status: Status,
    iterations: int,
    certificate: FloatArray | None = None,
) -> ConicResult:
    """The result for a point and a certificate over the rows of `problem`."""
    objectives = errors.objective, errors.dual_objective
    if certificate is not None and status == Status.PRIMAL_INFEASIBLE:
        certificate, objectives = problem.to_caller(certificate), (np.inf, np.inf)
    elif certificate is not None:
        objectives = -np.inf, -np.inf
    figures = errors.primal, errors.dual, errors.gap
    return ConicResult(
        status=status,
        message=describe_ending(status, iterations, figures, settings.tol),
        method=method,
        x=point.x,
        s=problem.to_caller(point.s),
        y=problem.to_caller(point.y),
        objective=objectives[0],
        dual_objective=objectives[1],
        primal_residual=errors.primal,
        dual_residual=errors.dual,
        gap=errors.gap,
        certificate=certificate,
        iterations=iterations,
        seconds=settings.seconds(),
        approximate_projections=0,
    )
