"""Bounds that are infinite, or far beyond the rest of the data, kept away from the methods.

People write 1e9 or 1e30 for "no limit". Every method takes its scales from the data, and one such
number spoils them. So the problem is solved without its far bounds, and again with those that the
answer breaks. An answer that breaks none is an answer to the whole problem, with multipliers of
zero on them.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray, Status, asks_to_stop
from dask_opt.conic._cones import smat
from dask_opt.conic._method import ConicSettings, Method, describe_ending
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._result import ConicProgress, ConicResult

#: A bound is far if x must be this many times larger to reach it than the other data require.
FAR = 1e4
#: Without its far bounds a problem can be unbounded and have no certificate, as max log(x) has
#: none. So the nearest come back if four times the iterations have not gained a digit. That is
#: first judged at this iteration, times a root of how much further than `FAR` they lie: the
#: further a bound, the less likely it is meant, and the more harm it does.
FIRST_PROGRESS_CHECK = 80
PATIENCE_POWER = 0.2


def solve_with_bounds(
    method: Method, problem: ConicProblem, settings: ConicSettings
) -> ConicResult:
    """Run `method`, which never sees an infinite b, on the problem without its idle far bounds."""
    cones = problem.cones
    sides = np.concatenate([cones.lower, cones.upper])
    numbers = np.append(
        sides[np.isfinite(sides)], [problem.b.min(initial=0), problem.b.max(initial=0)]
    )
    if (
        np.abs(numbers).max() <= FAR / 2
        and not (np.isinf(cones.lower) & np.isinf(cones.upper)).any()
    ):
        return method(problem, settings)
    bounds, progress = _Bounds(problem), _Progress(settings)
    reach = FAR * bounds.required_size
    while True:
        far = bounds.distances > reach
        pending = far & np.isfinite(bounds.distances)
        excess = bounds.distances[pending].min(initial=np.inf) / reach
        patience = FIRST_PROGRESS_CHECK * excess**PATIENCE_POWER
        result = method(bounds.without(far), progress.next_settings(patience))
        progress.iterations += result.iterations
        given_up = progress.gave_up and result.status == Status.INTERRUPTED
        needed = pending if given_up else pending & bounds.broken_by(result)
        if not needed.any():
            return progress.total(replace(result, s=bounds.slack(result, far)))
        reach = FAR * bounds.distances[needed].min()


class _Bounds:
    """The lower and the upper side of each group of rows. A cone has only a lower side."""

    def __init__(self, problem: ConicProblem) -> None:
        self._problem, cones, A = problem, problem.cones, problem.A
        self._group_sizes = np.diff(cones.group_starts, append=len(problem.b))
        coefficients = np.zeros(len(cones.group_starts))
        np.maximum.at(coefficients, cones.node_group[cones.left[A.indices]], np.abs(A.data))
        #: How far the slack at x = 0 lies inside each side. It is negative outside.
        self._margins = np.full((2, len(coefficients)), np.inf)
        b = problem.b[: cones.scalars]
        self._margins[0, : cones.scalars] = np.where(np.isinf(cones.lower), np.inf, b - cones.lower)
        self._margins[1, : cones.scalars] = np.where(np.isinf(cones.upper), np.inf, cones.upper - b)
        self._margins[0, cones.scalars :] = _cone_margins(problem)
        #: About how large x must be to reach each side.
        self.distances = self._margins / np.maximum(coefficients, 1.0)
        #: About how large the constraints that x = 0 breaks force x to be, and at least 1.
        self.required_size = float(
            np.max(
                -self._margins / np.where(coefficients > 0, coefficients, np.inf),
                initial=1.0,
                where=self._margins < 0,
            )
        )

    def without(self, far: BoolArray) -> ConicProblem:
        """The problem without these sides."""
        problem, cones = self._problem, self._problem.cones
        kept = ~far.all(axis=0)
        lower = np.where(far[0, : cones.scalars], -np.inf, cones.lower)
        upper = np.where(far[1, : cones.scalars], np.inf, cones.upper)
        rows = np.repeat(kept, self._group_sizes)
        return replace(
            problem,
            A=problem.A if kept.all() else sp.csc_array(problem.A[rows]),
            b=problem.b[rows],
            cones=cones.select(kept, lower, upper),
            rows=problem.rows[rows],
        )

    def broken_by(self, result: ConicResult) -> BoolArray:
        """The sides that the point breaks, or that the direction of descent meets.

        A cone counts as soon as the slack moves by half its margin.
        """
        problem, cones = self._problem, self._problem.cones
        if result.status == Status.PRIMAL_INFEASIBLE:
            return np.zeros(self._margins.shape, dtype=bool)
        x = result.x if result.certificate is None else result.certificate
        change = problem.A @ x
        used = np.tile(2 * cones.group_norms(change), (2, 1))
        used[:, : cones.scalars] = change[: cones.scalars], -change[: cones.scalars]
        if result.certificate is None:
            return used > self._margins
        return used > 1e-12 * cones.group_norms(abs(problem.A) @ np.abs(x))

    def slack(self, result: ConicResult, far: BoolArray) -> FloatArray:
        """The result's s, with b − Ax in the rows that were left out."""
        problem, s = self._problem, result.s.copy()
        rows = np.repeat(far.all(axis=0), self._group_sizes)
        s[problem.rows[rows]] = (problem.b - problem.A @ result.x)[rows]
        return s


def _cone_margins(problem: ConicProblem) -> FloatArray:
    """How deep b lies in each cone, if that is far; otherwise minus the size of b."""
    cones, b = problem.cones, problem.b
    margins = -np.maximum.reduceat(np.abs(b), cones.group_starts) if len(b) else b
    least = np.full(len(margins), np.inf)
    np.minimum.at(least, cones.node_group, b[cones.node_rows])
    least[: cones.scalars] = least[cones.node_group[cones.nonsymmetric_nodes]] = 0
    ends = np.append(cones.group_starts[1:], len(b))
    for group in np.flatnonzero(least > FAR):
        part = b[cones.group_starts[group] : ends[group]]
        if group < len(margins) - len(cones.orders):
            depth = part[0] - np.linalg.norm(part[1:])
        else:
            depth = scipy.linalg.eigvalsh(smat(part), subset_by_index=(0, 0))[0]
        margins[group] = (
            depth if depth > -margins[group] / FAR or depth == np.inf else margins[group]
        )
    return margins[cones.scalars :]


@dataclass
class _Progress:
    """Makes several solves look like one to the callback, the limits and the result."""

    settings: ConicSettings
    #: Those of the solves that have ended.
    iterations: int = 0
    #: Whether the last solve was stopped for lack of progress.
    gave_up: bool = False
    _interrupted: bool = False

    def next_settings(self, patience: float) -> ConicSettings:
        """The settings of the next solve, which may give up after `patience` iterations."""
        self.gave_up = False
        best, earlier_best, next_check = np.inf, np.inf, patience / 4

        def callback(now: ConicProgress) -> bool:
            nonlocal best, earlier_best, next_check
            if self.settings.callback is not None and not self._interrupted:
                overall = replace(now, iteration=self.iterations + now.iteration)
                self._interrupted = asks_to_stop(self.settings.callback(overall))
            best = min(best, max(now.primal_residual, now.dual_residual, now.gap))
            if now.iteration >= next_check:
                self.gave_up = best > earlier_best / 10
                earlier_best, next_check = best, 4 * next_check
            return self._interrupted or self.gave_up

        left = max(self.settings.max_iterations - self.iterations, 1)
        return replace(self.settings, max_iterations=left, callback=callback)

    def total(self, last: ConicResult) -> ConicResult:
        """The last solve's result, with the iterations of all."""
        if last.iterations == self.iterations:
            return last
        errors = last.primal_residual, last.dual_residual, last.gap
        message = describe_ending(last.status, self.iterations, errors, self.settings.tol)
        return replace(last, iterations=self.iterations, message=message)


def starting_slack(problem: ConicProblem, x: FloatArray, s: FloatArray) -> FloatArray:
    """A warm start's s, but b − Ax where s belongs to a far bound that has since come near."""
    fresh = problem.b - problem.A @ x
    return np.where(np.abs(s) > FAR * np.abs(fresh).max(initial=1), fresh, s)
