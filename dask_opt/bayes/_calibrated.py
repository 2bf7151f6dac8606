"""OEI of a batch whose points each have a given worth, such as EI times a chance of feasibility.

The gains are those of `_calibration.py`, with any worth for e. With a covariance that tells how
alike the points' outcomes are, OEI is then exact for one point, and counts what points share once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dask_opt import BoolArray, FloatArray
from dask_opt.bayes._metric_scores import FeasibleGain, Scored
from dask_opt.bayes._oei import solve_oei, solve_simplex
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._scores import log_improvement
from dask_opt.bayes._sensitivity import covariance_gradient

#: For z deviations of gain, from far above to far below: log(EI / σ), and its rising slope.
_LOG_EI, _LOG_EI_SLOPE = log_improvement(
    np.append(np.geomspace(1e3, 4, 30), np.arange(3.9, -4, -0.1))
)
#: A point worth less than e⁻¹⁵ of the best has no say, and would only strain the solver.
_NEGLIGIBLE = -15.0


class CalibratedOEI:
    """log OEI of batches near `start`, where point i is worth ``scores[i]``.

    A point's outcome is taken as one normal variable: the sum of all metrics, weighted by how much
    each matters to its worth at `start`. Far from any constraint, that is the one objective.
    """

    def __init__(
        self,
        posteriors: Sequence[Posterior],
        scores: Sequence[FeasibleGain],
        start: FloatArray,
        applies: BoolArray,
        method: str = "simplex",
    ) -> None:
        self._posteriors, self._scores, self._applies = posteriors, scores, applies
        self._method = method
        #: Of the last batch: that no point improves, and that each is the best.
        self.probabilities: FloatArray | None = None
        moments = [posterior.whiten(start) for posterior in posteriors]
        variances = np.column_stack([variance for _, variance, _ in moments])
        worth, slopes, _ = self._worth(np.hstack([mean for mean, _, _ in moments]), variances)
        self._unit = worth.max()
        # The deviation of the normal variable whose EI has this worth, and falls as steeply.
        steepness = np.sqrt((slopes**2 * variances).sum(axis=1)) + 1e-30
        relative = np.maximum(worth - self._unit, _NEGLIGIBLE)
        deviations = np.exp(relative - np.interp(steepness, _LOG_EI_SLOPE, _LOG_EI))
        weights = (slopes * (deviations / steepness)[:, None]).T
        self._products = weights[:, :, None] * weights[:, None, :]

    def __call__(self, X: FloatArray) -> tuple[float, FloatArray]:
        means, covs, pullbacks = zip(*(p.joint(X) for p in self._posteriors), strict=True)
        variances = np.column_stack([cov.diagonal() for cov in covs])
        worth, on_means, on_variances = self._worth(np.column_stack(means), variances)
        counts = worth - self._unit > _NEGLIGIBLE
        e = np.exp(np.clip(worth - self._unit, _NEGLIGIBLE, 50.0))
        cov = (self._products * covs).sum(axis=0)
        # Rounding can make the covariance of near-equal points indefinite.
        cov += np.eye(len(X)) * (1e-12 * e**2 + max(0.0, -2 * np.linalg.eigvalsh(cov)[0]))
        spread = cov.diagonal() / (4 * e)
        value, self.probabilities, on_cov = self._solve(e - spread, cov)
        on_gains = self.probabilities[1:] / value
        on_cov = on_cov / value - np.diag(on_gains / (4 * e))
        on_worth = on_gains * (e + spread) * counts
        gradient = np.zeros_like(X)
        for j, pullback in enumerate(pullbacks):
            on_own = on_cov * self._products[j] + np.diag(on_worth * on_variances[:, j])
            gradient += pullback(on_worth * on_means[:, j], on_own)
        return float(np.log(value) + self._unit), gradient

    def _solve(self, gains: FloatArray, cov: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The OEI, its probabilities, and its gradient in the covariance."""
        if self._method == "admm":
            result = solve_oei(-gains, cov, 0.0, 1e-3, "admm", self.probabilities)
            return max(result.value, 1e-300), result.probabilities, result.grad_cov
        solution, _ = solve_simplex(-gains, cov, 0.0, 1e-4, self.probabilities)
        point, scale = solution.point, solution.scale
        return scale * point.value, point.p, covariance_gradient(point) / scale

    def _worth(self, means: FloatArray, variances: FloatArray) -> Scored:
        if all(score is self._scores[0] for score in self._scores):
            return self._scores[0](means, variances, self._applies)
        rows = zip(self._scores, means, variances, self._applies, strict=True)
        found = [score(mean[None], var[None], applies[None]) for score, mean, var, applies in rows]
        worth, on_means, on_variances = map(np.concatenate, zip(*found, strict=True))
        return worth, on_means, on_variances
