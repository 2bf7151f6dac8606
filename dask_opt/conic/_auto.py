"""``method="auto"``: which method goes first, and when the next takes over.

The choice rests on sizes and on the errors reached, never on the clock. So the same call gives the
same answer on a busy machine.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from dask_opt import Status, asks_to_stop
from dask_opt.conic._costs import admm_iteration_seconds
from dask_opt.conic._interior import InteriorMethod
from dask_opt.conic._low_rank_conic import solve_conic_low_rank, suits_low_rank
from dask_opt.conic._method import ANSWERS, ConicSettings, Method, describe_ending
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._result import ConicProgress, ConicResult

#: The interior-point method is left out where it would need more memory than this.
INTERIOR_BYTES = 4e9
#: It goes before ADMM if it costs no more than this many of ADMM's iterations, or is this quick.
INTERIOR_FIRST_ITERATIONS = 600
INTERIOR_FIRST_SECONDS = 0.1
#: The iterations that an earlier method leaves for it, if they are at most a tenth of all.
INTERIOR_RESERVE = 200


def solve_auto(
    problem: ConicProblem,
    settings: ConicSettings,
    *,
    admm: Callable[..., ConicResult],
    warm: bool = False,
    low_rank: bool = True,
) -> ConicResult:
    """Try the methods that suit the problem until one answers it.

    `admm` takes a `warm_start`. It goes first if it is `warm`, that is, has the caller's.
    """
    relay, solve_interior = _Relay(problem, settings), InteriorMethod(problem)
    seconds = math.inf if solve_interior.obstacle else solve_interior.seconds
    interior = seconds < 2 * settings.time_limit and solve_interior.bytes <= INTERIOR_BYTES
    reserve = INTERIOR_RESERVE * (interior and settings.max_iterations >= 10 * INTERIOR_RESERVE)
    if low_rank and not warm and suits_low_rank(problem, settings.tol):
        relay.run(solve_conic_low_rank, reserve=reserve)
    if interior:
        price = seconds / admm_iteration_seconds(problem)
        if warm or (price > INTERIOR_FIRST_ITERATIONS and seconds > INTERIOR_FIRST_SECONDS):
            stopped = relay.run(admm, reserve=reserve, gives_up=_Forecast(settings.tol, price))
            admm = partial(admm, warm_start=stopped)
        relay.run(solve_interior)
    relay.run(admm)
    return relay.result()


def _worst(state: ConicProgress | ConicResult) -> float:
    errors = state.primal_residual, state.dual_residual, state.gap
    return math.inf if math.isnan(sum(errors)) else max(errors)


class _Forecast:
    """Says when ADMM, at its recent rate, needs more iterations than another method's `price`."""

    def __init__(self, tol: float, price: float) -> None:
        self._tol, self._price = tol, price
        self._iterations: list[int] = []
        self._best = [math.inf]

    def __call__(self, now: ConicProgress) -> bool:
        self._iterations.append(now.iteration)
        self._best.append(max(min(self._best[-1], _worst(now)), self._tol))
        if now.iteration < max(100, self._price / 8):
            return False
        best, halfway = (
            self._best[-1],
            self._best[bisect.bisect(self._iterations, now.iteration / 2)],
        )
        rate = math.log(halfway / best) / (now.iteration / 2)
        return (
            now.iteration > 2 * self._price or not math.log(best / self._tol) < rate * self._price
        )


class _Relay:
    """Runs methods in turn, as one solve to the callback, the limits and the result."""

    def __init__(self, problem: ConicProblem, settings: ConicSettings) -> None:
        self._problem, self._settings = problem, settings
        self._results: list[ConicResult] = []
        self._iterations = 0
        self._ending: Status | None = None

    def run(
        self,
        method: Method,
        *,
        reserve: int = 0,
        gives_up: Callable[[ConicProgress], bool] | None = None,
    ) -> ConicResult | None:
        """Run a method, unless the solve has ended. Returns its result if its point is finite."""
        if self._ending:
            return None
        settings, interrupted = self._settings, False

        def callback(now: ConicProgress) -> bool:
            nonlocal interrupted
            if settings.callback is not None:
                overall = replace(now, iteration=self._iterations + now.iteration)
                interrupted |= asks_to_stop(settings.callback(overall))
            return interrupted or (gives_up is not None and gives_up(now))

        left = max(settings.max_iterations - self._iterations - reserve, 1)
        result = method(self._problem, replace(settings, max_iterations=left, callback=callback))
        self._results.append(result)
        self._iterations += result.iterations
        if result.status in ANSWERS:
            self._ending = result.status
        else:
            self._ending = Status.INTERRUPTED if interrupted else settings.limit(self._iterations)
        return result if _worst(result) < math.inf else None

    def result(self) -> ConicResult:
        """The answer, or else the best point of any method and the reason that the last ended."""
        result, settings = self._results[-1], self._settings
        if len(self._results) == 1:
            return result
        if result.status not in ANSWERS:
            status, result = self._ending or result.status, min(self._results, key=_worst)
            errors = result.primal_residual, result.dual_residual, result.gap
            message = describe_ending(status, self._iterations, errors, settings.tol)
            result = replace(result, status=status, message=message)
        return replace(
            result,
            iterations=self._iterations,
            seconds=settings.seconds(),
            approximate_projections=sum(each.approximate_projections for each in self._results),
        )
