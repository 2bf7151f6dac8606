"""OEI as a concave maximisation over the simplex, solved by Newton's method.

The optimal distribution has k + 1 atoms (Lemma 2.A.2). Outcome 0 is "no improvement", outcome i
is "point i wins". With Σ = LLᵀ, rows lᵢ of L, gains bᵢ = best − μᵢ, l₀ = 0 and b₀ = 0,

    OEI = max over probabilities p of  bᵀp + trace G^½,   G = Σ pᵢ (lᵢ − v)(lᵢ − v)ᵀ,  v = Σ pᵢ lᵢ.

Below, G^½ = Q diag(s) Qᵀ, the rows of W are wᵢ = Qᵀ(lᵢ − v), and the gradient in p is b + t with
tᵢ = ½ Σₐ wᵢₐ² / sₐ. At the optimum bᵢ + tᵢ equals one level ν wherever pᵢ > 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import lapack, svd

from dask_opt import FloatArray, IntArray

_EPS = float(np.finfo(float).eps)
_TINY = 1e-100
_MAX_ITERATIONS = 200
#: Up to this rank the exact Hessian, O(k⁴), is cheaper than its expansion.
_EXACT_HESSIAN_RANK = 28
#: One step leaves a probability at least this fraction of itself, so that it can come back.
_KEPT = 0.1


@dataclass(slots=True)
class SimplexIterate:
    """Probabilities, and all that one decomposition says about them."""

    p: FloatArray
    s: FloatArray
    W: FloatArray
    t: FloatArray
    #: ν − b, which t should equal.
    room: FloatArray
    value: float
    gap: float
    #: How much of `gap` is the decomposition's rounding.
    rounding: float


class SimplexProblem:
    """One instance, from the gains and the k × rank factor of the covariance."""

    def __init__(self, gains: FloatArray, factor: FloatArray, tol: float) -> None:
        b = np.concatenate(([0.0], gains))
        rows = np.concatenate((np.zeros((1, factor.shape[1])), factor))
        # Measuring from the most promising outcome avoids cancellation when it is near certain.
        top = int(b.argmax())
        self.offset = float(b[top])
        self.b, self.rows, self.tol = b - b[top], rows - rows[top], tol
        self.decompositions = 0
        self._use_svd = False

    def solve(self, start: FloatArray | None) -> SimplexIterate:
        """The iterate with the smallest gap, stopping at the first that meets the tolerance."""
        point = best = self._evaluate(self._first_guess() if start is None else start + _TINY)
        for _ in range(_MAX_ITERATIONS):
            if best.gap <= max(self.tol * best.value, 2 * best.rounding):
                break
            point = self._improve(point)
            if point.gap < best.gap:
                best = point
        return best

    def _first_guess(self) -> FloatArray:
        """The answer if outcomes were independent, when tᵢ is about σᵢ / (2 √pᵢ)."""
        spread = 0.5 * np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows))
        spread[self.b.argmax()] = spread.sum() / (len(spread) - 1)
        weights = spread**2 + _TINY
        return weights / (_level(weights, self.b, 0.0) - self.b) ** 2

    def _improve(self, point: SimplexIterate) -> SimplexIterate:
        """A Newton step, shortened until it helps; failing that, a step along the gradient."""
        gradient = point.t - point.room
        for direction in self._newton_target, _fixed_point_target:
            target = direction(point)
            step = target / target.sum() - point.p
            if gradient @ step < -point.rounding:
                continue
            for length in 1.0, 0.4, 0.1, 0.01:
                trial = self._evaluate(target if length == 1 else point.p + length * step)
                if trial.value >= point.value - point.rounding - trial.rounding:
                    return trial
        return self._evaluate(point.p + 1e-3 * step)

    def _newton_target(self, point: SimplexIterate) -> FloatArray:
        """Newton's step for pᵢ (ν − bᵢ − tᵢ) = 0, which also finds the pᵢ that vanish."""
        p, t, room = point.p, point.t, point.room
        scale = np.sqrt(p / np.maximum(room, t))
        matrix = curvature(point, scale)
        matrix.flat[:: len(p) + 1] += np.maximum(1 - t / room, 1e-12)
        rhs, floor = scale * (t - room), (_KEPT - 1) * p / scale
        step = _bounded_step(matrix, rhs, scale, floor)
        if step is None:
            return _fixed_point_target(point)
        # This factor is 1 + O(error²), and makes the step exact where tᵢ is aᵢ / √pᵢ.
        ratio = np.maximum(t / room, 1e-8)
        above = np.maximum(ratio, 1.0)
        correction = np.where(ratio < 1, ratio * (2 - ratio), above**3 / (3 * above - 2))
        return (p + scale * step) * correction + _TINY

    def _evaluate(self, weights: FloatArray) -> SimplexIterate:
        p = weights / weights.sum()
        centred = self.rows - p @ self.rows
        B = np.sqrt(p)[:, None] * centred
        if not self._use_svd:
            self.decompositions += 1
            squares, Q, info = lapack.dsyevd(B.T @ B, lower=1, overwrite_a=1)
            noise = _EPS * squares[-1] + _TINY
            if info == 0 and squares[0] > 10 * noise:
                s = np.sqrt(squares)
                point = self._iterate(p, s, centred @ Q, float((noise / s).sum()))
                sharp = squares[0] > 1e4 * noise and point.rounding < 0.2 * self.tol * point.value
                if sharp or point.gap > max(self.tol, 3e-3) * point.value + 100 * point.rounding:
                    return point
            # Squaring has lost the small singular values. The SVD keeps them, at twice the cost.
            self._use_svd = True
        self.decompositions += 1
        _, s, Qt, info = lapack.dgesdd(B, full_matrices=0)
        if info != 0:
            _, s, Qt = svd(B, full_matrices=False, lapack_driver="gesvd")
        noise = _EPS * s[0] + _TINY
        return self._iterate(p, np.maximum(s, noise), centred @ Qt.T, float(2 * noise * len(s)))

    def _iterate(
        self, p: FloatArray, s: FloatArray, W: FloatArray, rounding: float
    ) -> SimplexIterate:
        """The value, gradient and gap that follow from a decomposition."""
        squares = W * W
        t = squares @ (0.5 / s) + _TINY
        trace, linear = float(s.sum()), float(self.b @ p)
        level = _level(p * t * t, self.b, linear + 0.5 * trace)
        room = level - self.b
        # Any S ≻ 0 and v bound OEI by ½ trace S + max(bᵢ + ½ (lᵢ − v)ᵀ S⁻¹ (lᵢ − v)). Take G^½ as
        # it is, or grow it by rank-one terms until each bᵢ + tᵢ is down to the level. The second
        # charges a hopeless point only in proportion to its own share of the value.
        excess = t - room
        growth = float((np.maximum(excess, 0.0) / (t * room)) @ squares.sum(axis=1)) / 4
        slack = level + min(float(excess.max()), growth) - linear - 0.5 * trace
        value = self.offset + linear + trace
        rounding += 4 * _EPS * (self.offset + trace - linear)
        return SimplexIterate(p, s, W, t, room, value, max(slack, 0.0) + rounding, rounding)


def _fixed_point_target(point: SimplexIterate) -> FloatArray:
    """The optimum if each tᵢ were aᵢ / √pᵢ. It moves every pᵢ the way its gradient points."""
    return point.p * (point.t / point.room) ** 2 + _TINY


def _level(weights: FloatArray, b: FloatArray, guess: float) -> float:
    """The ν > max b with Σ weightsᵢ / (ν − bᵢ)² = 1, by Newton on the secular equation."""
    lowest = float((b + np.sqrt(weights)).max()) + _TINY
    level = max(guess, lowest)
    for _ in range(30):
        inverse = 1 / (level - b)
        terms = weights * inverse * inverse
        total = float(terms.sum())
        level = max(level + total * (math.sqrt(total) - 1) / float(terms @ inverse), lowest)
        if abs(total - 1) < 1e-3:
            break
    return level


def _bounded_step(
    matrix: FloatArray, rhs: FloatArray, normal: FloatArray, floor: FloatArray
) -> FloatArray | None:
    """Maximise rhsᵀx − ½ xᵀ matrix x with normalᵀx = 0, holding at `floor` what falls below it."""
    step = solve_on_plane(matrix, rhs, normal, 0.0)
    held = np.zeros(len(rhs), dtype=bool)
    for _ in range(4):
        if step is None or not (below := step < floor).any():
            return step
        held |= below
        free = np.flatnonzero(~held)
        step, rows = floor * held, matrix[free]
        part = solve_on_plane(rows[:, free], rhs[free] - rows @ step, normal[free], -normal @ step)
        if part is None:
            return None
        step[free] = part
    return None if step is None else np.maximum(step, floor)


def solve_on_plane(
    matrix: FloatArray, rhs: FloatArray, normal: FloatArray, total: float
) -> FloatArray | None:
    """x with matrix x = rhs − λ normal and normalᵀx = total; None if the matrix is singular."""
    _, solved, info = lapack.dposv(matrix, np.column_stack((normal, rhs)), lower=1)
    if info != 0:
        return None
    along = normal @ solved
    x = solved[:, 1:] - solved[:, :1] * ((along[1:] - total) / along[0])
    return x.reshape(rhs.shape)


def curvature(point: SimplexIterate, scale: FloatArray, *, exact: bool = False) -> FloatArray:
    """Minus the Hessian in p, with rows and columns multiplied by `scale`.

    Entry ij is Σₐᵦ wᵢₐ wᵢᵦ wⱼₐ wⱼᵦ / (2 sₐ sᵦ (sₐ + sᵦ)) + Σₐ wᵢₐ wⱼₐ / sₐ.
    """
    s = point.s
    Z = point.W * (scale[:, None] / np.sqrt(s))
    matrix = Z @ Z.T
    Z = point.W * (np.sqrt(scale / 2)[:, None] * s**-0.75)
    root = np.sqrt(s)
    if len(s) <= _EXACT_HESSIAN_RANK:
        a, b, twice = _upper_triangle(len(s))
        columns = Z.T.copy()
        products = columns[a] * columns[b]
        products *= np.sqrt(twice * 2 * root[a] * root[b] / (s[a] + s[b]))[:, None]
        return matrix + products.T @ products
    # 2 √(sₐ sᵦ) / (sₐ + sᵦ) is a Cauchy matrix, of low numerical rank: each of its pivoted
    # Cholesky columns costs one matrix product. The next column follows in closed form.
    # A Newton step needs only one digit of it, so single precision serves.
    cutoff, precision = (1e-7, np.float64) if exact else (0.3, np.float32)
    Z = np.asarray(np.where(np.abs(Z) > 1e-8, Z, 0.0), precision)
    residual = np.ones_like(s)
    total: FloatArray = np.zeros((len(Z), len(Z)), Z.dtype)
    while abs(residual[pivot := int(np.abs(residual).argmax())]) > cutoff:
        column = residual * (2 * root * root[pivot] / (s + s[pivot]))
        # s is sorted, so a column fades away on both sides of its pivot.
        first, last = np.flatnonzero(np.abs(column) > cutoff / 8)[[0, -1]]
        near = Z[:, first : last + 1]
        term = (near * column[first : last + 1].astype(precision)) @ near.T
        total += np.square(term, out=term)
        residual = residual * (s - s[pivot]) / (s + s[pivot])
    total.flat[:: len(total) + 1] *= 1 + 20 * np.finfo(precision).eps
    return matrix + total


@cache
def _upper_triangle(size: int) -> tuple[IntArray, IntArray, FloatArray]:
    a, b = np.triu_indices(size)
    return a, b, np.where(a == b, 1.0, 2.0)
