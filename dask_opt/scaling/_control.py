"""What all the iterative methods share: their limits, progress, checkpoints and result."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from dask_opt import (
    FloatArray,
    Status,
    asks_to_stop,
    check_callback,
    check_count,
    check_number,
    check_time_limit,
)

#: Called with the iteration and the residual. Returning True stops the solver.
Callback = Callable[[int, float], object]

MAX_ITERATIONS = {"newton": 1000, "admm": 20_000, "balance": 200}
LINEAR_SOLVERS = ("auto", "factor", "cg", "dense")


@dataclass(frozen=True)
class SolverState:
    """All that a method needs to go on exactly as if it had never stopped."""

    iteration: int
    #: The method's own numbers and vectors. Checkpoints store them under these names.
    variables: Mapping[str, Any]


class StateWriter(Protocol):
    def save(self, state: SolverState) -> None:
        """Write `state` now or not at all, since the method goes on to change it."""


@dataclass(frozen=True)
class MethodResult:
    """Where a method stopped. Its status stands only once the matrix is formed and checked."""

    status: Status
    #: The multipliers or the weights, by node.
    vector: FloatArray
    iterations: int
    message: str = ""
    #: X and the objective, from ADMM, whose `vector` does not determine them.
    formed: tuple[Any, float] | None = None


@dataclass(frozen=True)
class SolveControl:
    """When a solve stops, and where its progress goes. The clock starts when this is made."""

    tol: float
    max_iterations: int
    time_limit: float | None = None
    callback: Callback | None = None
    resume: SolverState | None = None
    checkpoint: StateWriter | None = None
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        checked = {
            "tol": check_number(self.tol, "tol"),
            "max_iterations": check_count(self.max_iterations, "max_iterations"),
            "time_limit": None if self.time_limit is None else check_time_limit(self.time_limit),
            "callback": check_callback(self.callback),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def out_of_time(self) -> bool:
        return self.time_limit is not None and self.seconds > self.time_limit

    def save_state(self, iteration: int, **variables: Any) -> None:
        if self.checkpoint is not None:
            self.checkpoint.save(SolverState(iteration, variables))

    def stop_status(self, iteration: int, residual: float) -> Status | None:
        """Report an iteration to the callback. Return the reason to stop, or None to go on."""
        returned = self.callback is not None and self.callback(iteration, residual)
        # The formed matrix is summed in another order, so leave room for rounding.
        if residual <= self.tol - min(1e-13, self.tol / 2):
            return Status.OPTIMAL
        if not residual < float("inf"):
            return Status.NUMERICAL_ERROR
        if asks_to_stop(returned, any_true_value=True):
            return Status.INTERRUPTED
        if iteration >= self.max_iterations:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if self.out_of_time() else None
