"""How the solution of OEI moves with the mean and the covariance (Theorems 2.2.2 and 2.2.3).

In the notation of `_simplex`, put T = L⁻ᵀQ. The gradient in Σ is D = ½ T diag(s) Tᵀ, which
solves 4 DΣD = diag(p) − ppᵀ. Differentiating that equation and the optimality condition leaves
one system of k + 1 unknowns, in place of the thesis's sparse system with O(k³) nonzeros.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._simplex import SimplexIterate, curvature, solve_on_plane


def _whitener(point: SimplexIterate) -> FloatArray:
    """T, without inverting L, so that it exists for a singular Σ too."""
    return point.p[1:, None] * point.W[1:] / point.s**2


def covariance_gradient(point: SimplexIterate) -> FloatArray:
    """D = ∂OEI/∂Σ."""
    half = _whitener(point) * np.sqrt(point.s / 2)
    return half @ half.T


@dataclass
class Sensitivity:
    """A solution, found with all values divided by `scale`. Directions come in stacks."""

    point: SimplexIterate
    scale: float

    @property
    def smooth(self) -> bool:
        """Whether Σ has full rank, which makes OEI twice differentiable."""
        return len(self.point.s) == len(self.point.p) - 1

    def gradient_changes(
        self, d_means: FloatArray, d_covs: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The derivatives of ∂OEI/∂μ and ∂OEI/∂Σ along each direction."""
        s, W, T = self.point.s, self.point.W, self._T
        E = T.T @ d_covs @ T / self.scale**2
        dp = self._probability_changes(d_means, E, exact=True)
        X = ((W.T * dp[:, None, :]) @ W - E * np.outer(s, s)) * self._halves
        return -dp[:, 1:], T @ X @ T.T / self.scale

    def predict(self, d_mean: FloatArray, d_cov: FloatArray) -> FloatArray:
        """The probabilities after a small change, to first order: a first-order warm start."""
        p, T = self.point.p, self._T
        E = T.T @ d_cov @ T / self.scale**2
        dp = self._probability_changes(d_mean[None], E[None], exact=False)[0]
        return p * np.exp(np.clip(dp / p, -1.0, 1.0))

    def _probability_changes(self, d_means: FloatArray, E: FloatArray, exact: bool) -> FloatArray:
        point = self.point
        d_gradient = ((point.W @ (E * self._halves)) * point.W).sum(axis=2)
        d_gradient[:, 1:] -= d_means / self.scale
        balance = np.sqrt(point.p / point.room)
        matrix = curvature(point, balance, exact=exact)
        matrix.flat[:: len(balance) + 1] += 1e-12
        solved = solve_on_plane(matrix, (d_gradient * balance).T, balance, 0.0)
        return np.zeros_like(d_gradient) if solved is None else solved.T * balance

    @cached_property
    def _T(self) -> FloatArray:
        return _whitener(self.point)

    @cached_property
    def _halves(self) -> FloatArray:
        return 0.5 / np.add.outer(self.point.s, self.point.s)
