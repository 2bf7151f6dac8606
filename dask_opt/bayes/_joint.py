"""OEI as a function of a batch's locations, (2.7) and (2.8), and its maximisation."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from dask_opt import BoolArray, FloatArray, InputError, Map
from dask_opt.bayes._ascent import newton_ascent
from dask_opt.bayes._oei import OEIResult, optimistic_ei, solve_simplex
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._prior import NumpyPrior
from dask_opt.bayes._region import Region, RowFunction
from dask_opt.bayes._sensitivity import Sensitivity, covariance_gradient

#: Up to this many coordinates, Newton's method reaches a given OEI sooner than L-BFGS.
NEWTON_COORDINATES = 60
#: Restarts go to the cluster when they would take longer than this here.
_CLUSTER_SECONDS = 0.25

#: For each round, how many of the best starts take part, and for how many iterations.
Rounds = list[tuple[int, int]]


class BatchOEI:
    """log OEI of batches of one size, each solve warm-started from the one before.

    The logarithm keeps the optimisers' tolerances meaningful as improvements shrink.
    """

    def __init__(
        self, posterior: Posterior, *, tol: float = 1e-6, first_order: bool = True
    ) -> None:
        self._posterior, self._tol, self._first_order = posterior, tol, first_order
        self._last: tuple[FloatArray, FloatArray, Sensitivity] | None = None
        self.solves = self.decompositions = 0

    def __call__(self, X: FloatArray) -> tuple[float, FloatArray]:
        mean, cov, pullback = self._posterior.joint(X)
        try:
            value, on_mean, on_cov = self._solve(mean, cov)
        except InputError:
            # Rounding has made the covariance of near-equal points indefinite.
            shift = -2 * np.linalg.eigvalsh(cov)[0]
            value, on_mean, on_cov = self._solve(mean, cov + shift * np.eye(len(cov)))
        self.solves += 1
        value = max(value, 1e-300)
        self._X, self._weights = X, (on_mean / value, on_cov / value)
        self._value, self._gradient = value, pullback(*self._weights)
        return float(np.log(value)), self._gradient

    def _solve(self, mean: FloatArray, cov: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        start = None
        if self._last is not None:
            old_mean, old_cov, old = self._last
            predicts = self._first_order and old.smooth
            start = old.predict(mean - old_mean, cov - old_cov) if predicts else old.point.p
        solution, count = solve_simplex(mean, cov, self._posterior.best[0], self._tol, start)
        self._last = mean, cov, solution
        self.decompositions += count
        point, scale = solution.point, solution.scale
        return scale * point.value, -point.p[1:], covariance_gradient(point) / scale

    def hessian(self) -> FloatArray:
        """The Hessian at the last batch, over its entries row by row."""
        assert self._last is not None
        solution, gradient = self._last[2], self._gradient.ravel()
        d_means, d_covs, hessian = self._posterior.second_order(self._X, *self._weights)
        if solution.smooth:
            on_means, on_covs = solution.gradient_changes(d_means, d_covs)
            size = len(gradient)
            moved = on_means @ d_means.T + on_covs.reshape(size, -1) @ d_covs.reshape(size, -1).T
            hessian += (moved + moved.T) / (2 * self._value)
        return hessian - np.outer(gradient, gradient)


class _BatchOEIByADMM(BatchOEI):
    _result: OEIResult | None = None

    def _solve(self, mean: FloatArray, cov: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        best = self._posterior.best[0]
        result = optimistic_ei(mean, cov, best, tol=1e-3, method="admm", warm_start=self._result)
        self._result = result
        return result.value, result.grad_mean, result.grad_cov


@dataclass(frozen=True)
class LocalAscent:
    """One restart of the maximisation: a task that needs only NumPy. `free` columns move."""

    posterior: Posterior
    free: BoolArray
    method: str = "simplex"
    iterations: int = 50
    region: Region | None = None

    def __call__(self, start: FloatArray) -> tuple[float, FloatArray]:
        if self.method == "admm":
            return self.quasi_newton(_BatchOEIByADMM(self.posterior), start)
        second_order = isinstance(self.posterior.prior, NumpyPrior)
        in_box = self.region is None or not self.region.constraints
        if second_order and in_box and start.size <= NEWTON_COORDINATES:
            return self.newton(BatchOEI(self.posterior), start)
        return self.quasi_newton(BatchOEI(self.posterior), start)

    def newton(self, oei: BatchOEI, start: FloatArray) -> tuple[float, FloatArray]:
        free = _movable(start, self.region, self.free).ravel()
        function = partial(_flat, oei, start.shape, 1.0)
        x, value = newton_ascent(function, oei.hessian, start.ravel(), free, self.iterations, 1e-4)
        return value, x.reshape(start.shape)

    def quasi_newton(self, oei: BatchOEI, start: FloatArray) -> tuple[float, FloatArray]:
        return ascend_batch(oei, start, self.region, self.free, self.iterations)


def ascend_batch(
    oei: RowFunction,
    start: FloatArray,
    region: Region | None,
    free: BoolArray,
    iterations: int,
    widths: FloatArray | None = None,
) -> tuple[float, FloatArray]:
    """The value and the batch that L-BFGS-B reaches within `region`, moving `free` columns.

    `widths` says for each row how far a modest move is, if that is known.
    """
    if not free.any():
        return oei(start)[0], start
    function = region.restrict(oei, free) if region else oei
    # L-BFGS-B's first step has length 1. Stretching the cube makes that a modest move.
    stretch: FloatArray | float = 20 / len(start) ** 0.5
    movable = _movable(start, region, free)
    bounds = np.stack([np.where(movable, end, start).ravel() for end in (0, 1)], axis=1)
    if widths is not None:
        stretch = np.repeat(stretch / 10 / widths, start.shape[1])

    def loss(x: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = _flat(function, start.shape, stretch, x)
        return -value, -gradient

    found = minimize(
        loss,
        stretch * start.ravel(),
        jac=True,
        method="L-BFGS-B",
        bounds=(stretch * bounds.T).T,
        options={"maxfun": 3 * iterations, "ftol": 1e-5},
    )
    return -float(found.fun), (found.x / stretch).reshape(start.shape)


def _movable(X: FloatArray, region: Region | None, free: BoolArray) -> BoolArray:
    return np.broadcast_to(region.space.movable(X, free) if region else free, X.shape)


def _flat(
    oei: RowFunction, shape: tuple[int, ...], stretch: FloatArray | float, x: FloatArray
) -> tuple[float, FloatArray]:
    value, gradient = oei((x / stretch).reshape(shape))
    return value, gradient.ravel() / stretch


def _on_one_thread(ascent: LocalAscent, start: FloatArray) -> tuple[float, FloatArray]:
    """Rounding then matches the driver's, so the batch is the same wherever it is computed."""
    with threadpool_limits(1, user_api="blas"):
        return ascent(start)


def maximize_oei(
    ascent: LocalAscent, starts: list[FloatArray], rounds: Rounds, cluster_map: Map | None
) -> FloatArray:
    """The best batch that the starts lead to, dropping the worst of them after each round."""
    if ascent.method == "admm":
        # Each solve costs as much as a whole ascent by the simplex method.
        rounds = [(1, rounds[-1][1])]
    if len(starts) > rounds[0][0]:
        oei = BatchOEI(ascent.posterior, tol=1e-2)
        starts = sorted(starts, key=lambda start: -oei(start)[0])
    for kept, iterations in rounds:
        results = _run(replace(ascent, iterations=iterations), starts[:kept], cluster_map)
        starts = [X for _, X in sorted(results, key=lambda result: -result[0])]
    return starts[0]


def _run(
    ascent: LocalAscent, starts: list[FloatArray], cluster_map: Map | None
) -> list[tuple[float, FloatArray]]:
    """Ascend from each start. The first one's time decides where the rest run."""
    began = time.perf_counter()
    first, rest = ascent(starts[0]), starts[1:]
    saving = (time.perf_counter() - began) * (len(rest) - 1)
    portable = isinstance(ascent.posterior.prior, NumpyPrior)
    if cluster_map is not None and portable and saving > _CLUSTER_SECONDS:
        return [first, *cluster_map(partial(_on_one_thread, ascent), rest)]
    return [first, *map(ascent, rest)]
