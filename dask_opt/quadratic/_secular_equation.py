"""The trust-region subproblem in the eigenbasis of P, by the secular equation (6.3)."""

from dataclasses import dataclass, replace

import numpy as np

from dask_opt import FloatArray
from dask_opt.quadratic._linalg import norm

#: Eigenvalues closer than this, relative to the problem's scale, cannot be told apart.
_RESOLUTION = 1e-13
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class TRSPoint:
    """A solution of (P + μI)x = −q."""

    x: FloatArray
    multiplier: float


@dataclass(frozen=True)
class Minimisers:
    """The global minimiser, and the local-nonglobal one if there is one."""

    best: TRSPoint
    local: TRSPoint | None = None
    hard_case: bool = False
    converged: bool = True

    def in_basis(self, basis: FloatArray) -> "Minimisers":
        """The same points, with their coordinates applied to the columns of `basis`."""
        local = self.local and replace(self.local, x=basis @ self.local.x)
        return replace(self, best=replace(self.best, x=basis @ self.best.x), local=local)


def solve_diagonal(
    eigenvalues: FloatArray, q: FloatArray, radius: float, *, ball: bool = False
) -> Minimisers:
    """Minimise ½ Σ λᵢxᵢ² + qᵀx on the sphere or in the ball, for ascending λ.

    The unknown is the distance δ = μ + λ₁ from the first pole, and not μ itself. So a root within
    rounding of that pole, the nearly hard case, keeps all its digits.
    """
    scale = max(np.abs(eigenvalues).max(), np.abs(q).max() / radius) or 1.0
    lowest, gaps = eigenvalues[0], (eigenvalues - eigenvalues[0]) / scale
    c = q / radius / scale
    c[np.abs(c) < _EPS**3] = 0.0

    distance, x = _global_root(gaps, c)
    multiplier = float(distance * scale - lowest)
    if ball and multiplier < 0:
        return Minimisers(TRSPoint(-q / eigenvalues, 0.0))
    best = TRSPoint(radius * x, multiplier)
    if distance <= _RESOLUTION:
        return Minimisers(best, hard_case=True)

    root = _local_root(gaps, c)
    if root is None:
        return Minimisers(best)
    local = TRSPoint(radius * root[1], float(root[0] * scale - lowest))
    # In the ball, a negative multiplier means that the objective falls towards the inside.
    return Minimisers(best, None if ball and local.multiplier <= _RESOLUTION * scale else local)


def _global_root(gaps: FloatArray, c: FloatArray) -> tuple[float, FloatArray]:
    """The rightmost root δ ≥ 0, and its unit vector.

    1/‖x(δ)‖ is concave, so Newton's method rises to the root from any lower bound.
    """
    used = c != 0
    x = np.zeros_like(c)
    distance = max(0.0, float((np.abs(c) - gaps).max()))
    for _ in range(200):
        shifted = gaps[used] + distance
        x[used] = part = -c[used] / shifted
        length = norm(part)
        if length <= 1 + 2 * _EPS:
            break
        distance += (length - 1) * length**2 / float(part @ (part / shifted))
    if distance == 0 and length < 1:
        # (6.6) and (6.7): the first eigenvector makes up the missing length.
        x[0] = np.sqrt(1 - length**2)
    return distance, x / norm(x)


def _local_root(gaps: FloatArray, c: FloatArray) -> tuple[float, FloatArray] | None:
    """The root in (λ₁ − λ₂, 0) at which ‖x(δ)‖ rises (Lemma 6.2.5), or None.

    1/‖x(δ)‖ is concave between the poles too. Newton's method moves left from the first pole, and
    meets the root unless it passes the function's maximum, which proves that there is none.
    """
    second = gaps[1] if gaps.size > 1 else np.inf
    distance = -abs(float(c[0]))
    for _ in range(200):
        if not 0 < -distance < second - _RESOLUTION:
            return None
        shifted = gaps + distance
        x = -c / shifted
        length, slope = norm(x), float(x @ (x / shifted))
        # A double root is no strict minimiser, and rounding places it only to √ε.
        if slope >= -1e-7 * x[0] ** 2 / -distance:
            return None
        if length <= 1 + 2 * _EPS:
            break
        distance += (length - 1) * length**2 / slope
    return distance, x / length
