"""The low-rank method: Y = RRᵀ (Burer and Monteiro), with a rank that grows until Y is optimal.

Each round lowers the augmented Lagrangian and looks at the bottom of the slack's spectrum. Then it
stops, or widens R along negative curvature if there is any, and updates the multipliers.
"""

import math
from collections.abc import Callable

import numpy as np

from dask_opt import Status
from dask_opt.conic._low_rank_check import FactorCheck, FactoredPoint, MeasuredFactor
from dask_opt.conic._low_rank_lagrangian import Lagrangian
from dask_opt.conic._low_rank_problem import FactoredProblem, SparseSDP
from dask_opt.conic._low_rank_spectrum import SlackSpectrum
from dask_opt.conic._low_rank_sweeps import RowSweeps
from dask_opt.conic._method import ConicSettings

#: A round of Newton steps aims to cut the gradient to this share, in at most this many steps.
ROUND_SHARE, ROUND_STEPS = 0.2, 12
ROUND_SWEEPS = 400
#: A solve has stalled after this many rounds that did not cut its error by a third.
PATIENCE = 25
#: The factor never grows past this many entries. The solver holds about ten arrays of its size.
MAX_FACTOR_ENTRIES = 400_000_000
#: A penalty beyond this would drown the objective in rounding errors.
MAX_PENALTY = 1e10


def first_rank(order: int, constraints: int, tol: float, *, fixed_diagonal: bool) -> int:
    """The rank to start from: a multiple of 8, which vectorises best, or Pataki's bound."""
    rank = 8.0
    if fixed_diagonal:
        # Max-cut on a random graph, the hardest usual case, has a solution of rank near
        # 0.75 order^0.4; and a rank r that is too low leaves an eigenvalue near −2/r².
        rank = max(2.5 * math.log(order), min(0.75 * order**0.4, math.sqrt(2 / tol)))
    most = min(order, math.isqrt(2 * constraints) + 1, MAX_FACTOR_ENTRIES // order)
    return min(8 * math.ceil(rank / 8), most)


class LowRankLoop:
    """Runs the rounds of one solve. `report` gets each round's point, and returns True to stop."""

    def __init__(
        self, sdp: SparseSDP, settings: ConicSettings, report: Callable[[int, FactoredPoint], bool]
    ) -> None:
        self._settings, self._report, self._rng = settings, report, np.random.default_rng(0)
        self.problem = problem = FactoredProblem(sdp)
        self._check = FactorCheck(problem)
        fixed = not problem.free.any()
        rank = first_rank(sdp.order, len(sdp.c), settings.tol, fixed_diagonal=fixed)
        edge = math.sqrt(3 / rank)
        R = self._rng.uniform(-edge, edge, (sdp.order, rank))
        self._lagrangian = Lagrangian(problem, R)
        self._sweeps = RowSweeps(problem) if problem.unit_diagonal else None
        self.iterations, self._infeasibility = 0, math.inf

    def run(self, tol: float) -> tuple[Status, FactoredPoint]:
        """Iterate until a point passes `tol`. A second call goes on from there."""
        lagrangian, allowed = self._lagrangian, tol
        best: FactoredPoint | None = None
        idle, milestone = 0, math.inf
        while True:
            converged = self._descend(allowed)
            measured = MeasuredFactor(self._check, lagrangian.R, lagrangian.weights)
            if not math.isfinite(lagrangian.stationarity + measured.unshifted.worst):
                return Status.NUMERICAL_ERROR, best or measured.unshifted
            allowed = measured.allowed_shift(tol)
            final = measured.unshifted.worst <= 0.8 * tol and lagrangian.stationarity < 3 * allowed
            spectrum = SlackSpectrum(
                self.problem,
                lagrangian.weights,
                allowed if final else max(allowed, 3 * lagrangian.stationarity),
                final=final,
                rng=self._rng,
                out_of_time=self._settings.out_of_time,
            )
            point = measured.point(spectrum.shifts, proved=spectrum.proved)
            interrupted = self._report(self.iterations, point)
            if spectrum.reliable and point.worst <= tol:
                return Status.OPTIMAL, point
            best = point if best is None or point.worst < best.worst else best
            idle, milestone = (
                (0, point.worst) if point.worst < milestone / 1.5 else (idle + 1, milestone)
            )
            if interrupted or idle > PATIENCE:
                return Status.INTERRUPTED if interrupted else Status.STALLED, best
            if limit := self._settings.limit(self.iterations):
                return limit, best
            # An eigenvalue that the gradient can explain goes away without a new column.
            below = -max(0.8 * allowed, 5 * lagrangian.stationarity)
            if saddle := spectrum.least.min() < below:
                self._widen(spectrum, below)
            self._update_multipliers(measured, point, tol, converged=converged, saddle=saddle)

    def _descend(self, allowed: float) -> bool:
        """Lower the Lagrangian for one round, and return whether the gradient met its target."""
        lagrangian = self._lagrangian
        target = ROUND_SHARE * lagrangian.stationarity
        if self._sweeps is not None:
            # Rounds of sweeps have no multipliers to update, so they go most of the way at once.
            target = min(target, max(2 * allowed, 1e-3 * target))
            R = self._sweeps.run(lagrangian.R, target, ROUND_SWEEPS, self._count_iteration)
            lagrangian.move_to(R)
        else:
            for _ in range(ROUND_STEPS):
                lagrangian.newton_step(target, self._settings.out_of_time)
                if self._count_iteration() or not lagrangian.stationarity > target:
                    break
        return lagrangian.stationarity <= target

    def _count_iteration(self) -> Status | None:
        self.iterations += 1
        return self._settings.limit(self.iterations)

    def _widen(self, spectrum: SlackSpectrum, below: float) -> None:
        """Drop the columns of R that are idle, and add some of negative curvature."""
        lagrangian, order = self._lagrangian, self.problem.order
        squares, basis = np.linalg.eigh(lagrangian.R.T @ lagrangian.R)
        kept = squares >= 1e-6 * squares[-1]
        lagrangian.move_to(lagrangian.R @ basis[:, kept])
        rank = lagrangian.R.shape[1]
        room = min(order + 1, MAX_FACTOR_ENTRIES // order) - rank
        if (count := min(4 * math.ceil(max(rank // 4, 1) / 4), room)) <= 0:
            return
        directions = spectrum.directions(below, count)
        if kept.all():
            # One Lanczos run separates few eigenvectors. Descent finds the others from noise.
            noise = self._rng.normal(0, 0.01, (order, count - directions.shape[1]))
            directions = np.hstack([directions, noise])
        lagrangian.add_columns(directions)
        if self._sweeps is not None:
            self._sweeps.momentum //= 2

    def _update_multipliers(
        self,
        measured: MeasuredFactor,
        point: FactoredPoint,
        tol: float,
        *,
        converged: bool,
        saddle: bool,
    ) -> None:
        """Raise the penalties while feasibility lags, and lower them while descent does."""
        lagrangian = self._lagrangian
        if self._sweeps is not None:
            return
        infeasibility = math.sqrt(np.sum(lagrangian.residuals**2))
        lagging = infeasibility > 0.4 * self._infeasibility and measured.unshifted.worst > tol / 2
        self._infeasibility = infeasibility
        factor = null_factor = 1.0
        if not converged:
            factor = 0.7
        elif lagging and not saddle and lagrangian.penalty < MAX_PENALTY:
            factor = 3.0
        # A heavy weight on aᵀYa slows descent, so it keeps only a little ahead of the other errors.
        excess = measured.error_of(self.problem.null_constraints) / max(tol / 4, point.worst / 20)
        if converged and excess > 1:
            null_factor = min(5.0, 1.5 * math.sqrt(excess))
        lagrangian.update_multipliers(factor, null_factor)
