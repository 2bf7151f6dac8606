"""How a solve ended."""

from enum import StrEnum


class Status(StrEnum):
    """How a solve ended. Members equal their strings: ``result.status == "optimal"``.

    ``optimal`` is said only after the returned point itself has passed the tolerance.
    """

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    PRIMAL_INFEASIBLE = "primal_infeasible"
    DUAL_INFEASIBLE = "dual_infeasible"
    UNBOUNDED = "unbounded"
    #: A heuristic search for a feasible point failed, which proves nothing.
    NOT_FOUND = "not_found"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    #: No step makes progress, short of the tolerance.
    STALLED = "stalled"
    NUMERICAL_ERROR = "numerical_error"
    #: A callback asked the solver to stop.
    INTERRUPTED = "interrupted"
