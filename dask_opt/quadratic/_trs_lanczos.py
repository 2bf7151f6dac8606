"""Large trust-region subproblems by projected Lanczos, in the memory of a few vectors.

The Krylov space of q holds both minimisers, except for their part along the first eigenvector w₁
of P. A second, random Krylov space either shows that w₁ does not matter, or finds it. With w₁
split off, P + μI is positive definite for both multipliers, and the hard case is no special case.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_opt import FloatArray
from dask_opt.quadratic._affine_set import ReducedTRS
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._secular_equation import Minimisers, TRSPoint, solve_diagonal

#: The chance that a random Krylov space hides an eigenvalue below its bound.
_FAILURE_PROBABILITY = 1e-10
#: The eigenvectors of a tridiagonal matrix of this order take 130 MB.
_MAX_KRYLOV_SIZE = 4000


class _KrylovSpace:
    """The Lanczos recurrence. It keeps no basis, and runs again to form a vector."""

    def __init__(self, problem: ReducedTRS, start: FloatArray, without: FloatArray | None = None):
        self.problem, self.without = problem, without
        self.start = self._confine(self._confine(start))
        self.diagonal: list[float] = []
        self.off_diagonal: list[float] = []
        self.scale = 0.0
        self.exhausted = norm(self.start) <= 1e-15 * norm(start)
        self._steps = self._recurrence()

    def __len__(self) -> int:
        return len(self.diagonal)

    def _confine(self, v: FloatArray) -> FloatArray:
        v = self.problem.project(v)
        return v if self.without is None else v - (self.without @ v) * self.without

    def _recurrence(self) -> Iterator[tuple[FloatArray, float, float]]:
        previous, v, beta = np.zeros_like(self.start), self.start / norm(self.start), 0.0
        while True:
            w = self.problem.multiply(v)
            w -= beta * previous
            alpha = float(v @ w)
            w -= alpha * v
            w = self._confine(w)
            beta = norm(w)
            yield v, alpha, beta
            previous, v = v, w / beta

    def extend(self, steps: int) -> None:
        for _ in range(steps):
            if self.exhausted:
                return
            _, alpha, beta = next(self._steps)
            self.diagonal.append(alpha)
            self.off_diagonal.append(beta)
            self.scale = max(self.scale, abs(alpha) + beta)
            self.exhausted = beta <= 1e-13 * self.scale

    def ritz(self, lowest: int | None = None) -> tuple[FloatArray, FloatArray]:
        """All Ritz values and their coordinates, or the `lowest` few."""
        if not self.diagonal:
            return np.zeros(0), np.zeros((0, 0))
        if lowest is None:
            return eigh_tridiagonal(self.diagonal, self.off_diagonal[:-1])
        chosen = (0, min(lowest, len(self)) - 1)
        return eigh_tridiagonal(
            self.diagonal, self.off_diagonal[:-1], select="i", select_range=chosen
        )

    def residual(self, coordinates: FloatArray) -> float:
        """The length of the part of Pv outside the space, for the v with these coordinates."""
        return 0.0 if self.exhausted else abs(self.off_diagonal[-1] * float(coordinates[-1]))

    def combine(self, coordinates: FloatArray) -> FloatArray:
        """The vectors, as rows, whose coordinates are the columns given."""
        total = np.zeros((coordinates.shape[1], self.start.size))
        for weights, (v, _, _) in zip(coordinates, self._recurrence(), strict=False):
            total += weights[:, None] * v
        return total

    def lower_bound(self, lowest: float) -> float:
        """A bound below the spectrum, from a random start (Kuczyński and Woźniakowski, 1992)."""
        share = (
            np.log(1.648 * self.start.size**0.5 / _FAILURE_PROBABILITY) / (2 * len(self) - 1)
        ) ** 2
        return lowest - 3 * self.scale * share / (1 - share) if share < 0.5 else -np.inf


def solve_by_lanczos(problem: ReducedTRS, tol: float, max_products: int) -> Minimisers:
    """Both minimisers of the subproblem."""
    accuracy = max(tol * 1e-3, 1e-14)
    probe, plain = _KrylovSpace(problem, problem.random_vector()), _KrylovSpace(problem, problem.q)
    multiplier, next_look = -np.inf, 40
    while True:
        probe.extend(4 + len(probe) // 200)
        values, vectors = probe.ritz(2)
        found = probe.residual(vectors[:, 0]) <= accuracy * probe.scale
        if found or problem.products >= max_products:
            break
        if len(probe) >= next_look:
            next_look = len(probe) * 3 // 2
            if not plain.exhausted or len(plain):
                limit = min(max_products, problem.products + len(probe))
                multiplier = _converge(plain, None, accuracy, limit).best.multiplier
            # Once w₁ nears convergence, the second Ritz value may be a copy of the first.
            distinct = probe.residual(vectors[:, 0]) > 1e-6 * probe.scale
            lower_bound = probe.lower_bound(values[0])
            if distinct and len(plain) and _is_easy(problem, multiplier, lower_bound, values[1]):
                return _expand(plain, None, _converge(plain, None, accuracy, max_products))

    first = problem.project(probe.combine(vectors[:, :1])[0])
    first /= norm(first)
    rest = _KrylovSpace(problem, problem.q, without=first)
    small = _converge(rest, (values[0], float(first @ problem.q)), accuracy, max_products)
    if small.local is not None:
        small = _check_second_eigenvalue(problem, first, small, accuracy, max_products)
    return _expand(rest, first, replace(small, converged=small.converged and found))


def _is_easy(problem: ReducedTRS, multiplier: float, lower_bound: float, second: float) -> bool:
    """Whether bounds below μ and λ₁, and above λ₂, rule out the hard case and a local minimiser.

    A local minimiser exists only if μ + λ₁ < λ₂ − λ₁. Its multiplier lies between −λ₂ and −λ₁,
    and is at least as far from the pole −λ₁ of the secular equation as μ is.
    """
    return (problem.ball and lower_bound >= 0) or multiplier + lower_bound > second - lower_bound


def _converge(
    space: _KrylovSpace, first: tuple[float, float] | None, accuracy: float, max_products: int
) -> Minimisers:
    """Grow the space until it holds the minimisers; `first` is (λ₁, w₁ᵀq) if w₁ is split off.

    The points returned are coordinates: along w₁ if it is given, then in the space.
    """
    problem = space.problem
    if not len(space):
        space.extend(10)
    while True:
        values, vectors = space.ritz()
        q = norm(space.start) * vectors[:1].ravel()
        if first is not None:
            # Rounding must not put a copy of λ₁ ahead of it.
            values = np.append(first[0], np.maximum(values, first[0]))
            q = np.append(first[1], q)
            vectors = np.pad(vectors, ((1, 0), (1, 0)))
            vectors[0, 0] = 1.0
        small = solve_diagonal(values, q, problem.radius, ball=problem.ball).in_basis(vectors)
        if first is None:
            small = replace(small, local=None, hard_case=False)
        points = [point.x for point in (small.best, small.local) if point]
        size = space.scale * norm(small.best.x) + norm(problem.q)
        if all(space.residual(x) <= accuracy * size for x in points):
            return small
        if problem.products >= max_products or len(space) >= _MAX_KRYLOV_SIZE:
            return replace(small, converged=False)
        space.extend(max(10, len(space) // 4))


def _check_second_eigenvalue(
    problem: ReducedTRS, first: FloatArray, small: Minimisers, accuracy: float, max_products: int
) -> Minimisers:
    """Keep the local minimiser only if μ > −λ₂: the space of q need not contain w₂."""
    assert small.local is not None
    needed = -small.local.multiplier
    probe = _KrylovSpace(problem, problem.random_vector(), without=first)
    while not probe.exhausted:
        if problem.products >= max_products:
            return replace(small, local=None, converged=False)
        probe.extend(4 + len(probe) // 20)
        values, vectors = probe.ritz(1)
        if values[0] <= needed + accuracy * probe.scale:
            return replace(small, local=None)
        if (
            probe.lower_bound(values[0]) > needed
            or probe.residual(vectors[:, 0]) <= 1e-10 * probe.scale
        ):
            break
    return small


def _expand(space: _KrylovSpace, first: FloatArray | None, small: Minimisers) -> Minimisers:
    """Turn coordinates into vectors."""
    points = [point for point in (small.best, small.local) if point]
    coordinates = np.column_stack([point.x for point in points])
    rows = space.combine(coordinates if first is None else coordinates[1:])
    if first is not None:
        rows += coordinates[0][:, None] * first
    full = []
    for x, point in zip(rows, points, strict=True):
        # The basis is not quite orthogonal, so the length needs a last correction.
        full.append(TRSPoint(x * (norm(point.x) / (norm(x) or 1.0)), point.multiplier))
    return replace(small, best=full[0], local=full[1] if small.local else None)
