"""How far the slack is from semidefinite, and the directions in which it is not.

A stationary factor is optimal only if its slack has no negative eigenvalue. Each part of the slack
gets a *shift* δ with S + δI ⪰ 0. It is proved by LAPACK where the part is small or has a narrow
band. Elsewhere it is an estimate by Lanczos from a random start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dask_opt import FloatArray, IntArray
from dask_opt.conic import _low_rank_kernels as kernels
from dask_opt.conic._low_rank_problem import FactoredProblem

#: Parts up to this order are decomposed in full.
DENSE_ORDER = 64
#: A Cholesky factor is worth its proof up to this many entries, or this many for each row.
BAND_ENTRIES, BAND_WIDTH = 1_100_000, 64
#: The chance that a random start hides an eigenvalue below −δ: in a final check, and on the way.
FINAL_RISK, PASSING_RISK = 1e-4, 0.3
MAX_LANCZOS_STEPS = 200_000
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class PartSpectrum:
    """The bottom of one part's spectrum."""

    #: A Ritz value, so at least the least eigenvalue.
    least: float
    shift: float
    proved: bool
    #: Given a count, at most that many unit vectors of negative curvature, as columns.
    directions: Callable[[int], FloatArray]


class SlackSpectrum:
    """The shift of each row, for the slack that has these weights.

    The search ends once a part's shift is known to be under `allowed`, or known to be over it.
    With `final`, a shift under `allowed` can be relied on.
    """

    def __init__(
        self,
        problem: FactoredProblem,
        weights: FloatArray,
        allowed: float,
        *,
        final: bool,
        rng: np.random.Generator,
        out_of_time: Callable[[], bool] = lambda: False,
    ) -> None:
        values, starts = problem.slack_values(weights), problem.part_starts
        # A part of one row is its own eigenvalue.
        self.least = values[problem.diagonal]
        self.shifts = np.maximum(-self.least, 0)
        self._single = np.repeat(np.diff(starts) == 1, np.diff(starts))
        self._parts: list[tuple[slice, PartSpectrum]] = []
        for index in np.flatnonzero(np.diff(starts) > 1):
            rows = slice(starts[index], starts[index + 1])
            part = _Part(problem, values, weights, rows)
            found = (
                part.decompose()
                if part.order <= DENSE_ORDER
                else part.search(allowed, final, rng, out_of_time)
            )
            self.least[rows], self.shifts[rows] = found.least, found.shift
            self._parts.append((rows, found))
        self.proved = all(found.proved for _, found in self._parts)
        #: Whether the shifts are good enough to call a point optimal.
        self.reliable = self.proved or (final and self.shifts.max() <= 1.02 * allowed)

    def directions(self, below: float, count: int) -> FloatArray:
        """At most `count` columns of negative curvature, on the parts that reach below `below`."""
        out = np.zeros((len(self.least), count))
        out[self._single & (self.least < below), 0] = 1
        for rows, found in self._parts:
            if found.least < below:
                vectors = found.directions(count)
                out[rows, : vectors.shape[1]] = vectors * math.sqrt(len(vectors))
        return out[:, out.any(axis=0)]


class _Part:
    """One part of the slack: a sparse matrix, and a few terms of rank one."""

    def __init__(
        self, problem: FactoredProblem, values: FloatArray, weights: FloatArray, rows: slice
    ) -> None:
        indptr = problem.pattern.indptr[rows.start : rows.stop + 1]
        own = slice(indptr[0], indptr[-1])
        self.order = len(indptr) - 1
        self._indptr, self._values = indptr - indptr[0], values[own]
        self._indices = problem.pattern.indices[own] - np.uint32(rows.start)
        here = problem.vectors[:, rows].any(axis=1)
        self._vectors = np.ascontiguousarray(problem.vectors[here, rows])
        self._weights = problem.rank_one_weights(weights)[here]
        size = np.add.reduceat(np.abs(self._values), self._indptr[:-1]).max()
        #: What rounding may hide of an eigenvalue.
        self._rounding = 8 * _EPS * math.sqrt(self.order) * (size + np.abs(self._weights).sum())

    def decompose(self) -> PartSpectrum:
        values, vectors = np.linalg.eigh(self._dense())
        negative = vectors[:, values < 0]
        shift = max(self._rounding - values[0], 0)
        return PartSpectrum(values[0], shift, True, lambda count: negative[:, :count])

    def search(
        self, allowed: float, final: bool, rng: np.random.Generator, out_of_time: Callable[[], bool]
    ) -> PartSpectrum:
        start = rng.standard_normal(self.order)
        run = _LanczosRun(self, start / math.sqrt(start @ start))
        width = self._band_width()
        provable = final and self.order * width <= max(BAND_ENTRIES, BAND_WIDTH * self.order)
        if provable:
            run.extend(min(self.order, 64))
            if run.least > -allowed and (shift := self._proved_shift(allowed, width)) is not None:
                return PartSpectrum(run.least, shift, True, run.directions)
        risk = FINAL_RISK if final else PASSING_RISK
        while True:
            run.extend(max(32, run.steps // 8))
            beyond = run.least < -0.9 * allowed
            shift = max(allowed, -2 * run.least) if beyond else allowed
            if run.rules_out(shift, PASSING_RISK if beyond else risk):
                shift = shift if beyond else run.least_shift(shift, risk)
                break
            if run.steps >= MAX_LANCZOS_STEPS or out_of_time():
                shift = run.least_shift(max(allowed, self._rounding / _EPS), risk)
                break
        if provable:
            # The factorisation has the last word, and it failed at `allowed`.
            shift = max(shift, 2 * allowed)
        return PartSpectrum(run.least, shift + self._rounding, False, run.directions)

    def lanczos(
        self, state: FloatArray, mix: FloatArray, out: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """α and β of one more step for each row of `mix`."""
        alpha, beta = np.empty((2, len(mix)))
        matrix = self._indptr, self._indices, self._values, self._vectors, self._weights
        kernels.lanczos_steps(*matrix, state, alpha, beta, mix, out)
        return alpha, beta

    def _row_of_entries(self) -> IntArray:
        return np.repeat(np.arange(self.order), np.diff(self._indptr))

    def _dense(self) -> FloatArray:
        dense = (self._vectors.T * self._weights) @ self._vectors
        dense[self._row_of_entries(), self._indices] += self._values
        return dense

    def _band_width(self) -> int:
        if len(self._weights):
            return self.order
        return 1 + int((np.arange(self.order) - self._indices[self._indptr[:-1]]).max())

    def _proved_shift(self, allowed: float, width: int) -> float | None:
        """`allowed` or a fraction of it, if a Cholesky factorisation succeeds with that shift."""
        if dense := 2 * width > self.order:
            matrix = self._dense()
        else:
            matrix, row = np.zeros((width, self.order), order="F"), self._row_of_entries()
            lower = row >= self._indices
            matrix[(row - self._indices)[lower], self._indices[lower]] = self._values[lower]
        factorise = scipy.linalg.lapack.dpotrf if dense else scipy.linalg.lapack.dpbtrf
        diagonal = np.diag_indices(self.order) if dense else 0
        proved = None
        for shift in (allowed, allowed / 4):
            shifted = matrix.copy(order="F")
            shifted[diagonal] += shift - self._rounding
            if factorise(shifted, 1)[1] != 0:
                break
            proved = shift
        return proved


class _LanczosRun:
    """Lanczos's recurrence, keeping no basis: Ritz vectors come from a second run."""

    def __init__(self, part: _Part, start: FloatArray) -> None:
        self._part, self._start = part, start
        self._state = np.stack([start, np.zeros_like(start)])
        self._alpha = self._beta = np.empty(0)
        self.steps, self.least = 0, math.inf

    def extend(self, steps: int) -> None:
        nothing = np.empty((steps, 0)), np.empty((0, self._part.order))
        alpha, beta = self._part.lanczos(self._state, *nothing)
        self._alpha, self._beta = np.append(self._alpha, alpha), np.append(self._beta, beta)
        self.steps += steps
        self.least = scipy.linalg.eigvalsh_tridiagonal(
            self._alpha, self._beta[:-1], select="i", select_range=(0, 0)
        )[0]

    def rules_out(self, shift: float, risk: float) -> bool:
        """Whether an eigenvalue below −shift would have shown, but for this chance."""
        # A random unit vector's component along a given one is below γ with chance γ√(2n/π).
        share = risk**2 * math.pi / (2 * self._part.order)
        return self.least >= -shift and kernels.rules_out(self._alpha, self._beta, -shift, share)

    def least_shift(self, enough: float, risk: float) -> float:
        """The least shift up to `enough` that the steps so far support."""
        low, high = 0.0, enough
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (low, middle) if self.rules_out(middle, risk) else (middle, high)
            if high - low < 0.01 * high:
                break
        return high

    def directions(self, count: int) -> FloatArray:
        values, mix = scipy.linalg.eigh_tridiagonal(
            self._alpha, self._beta[:-1], select="i", select_range=(0, min(count, self.steps) - 1)
        )
        mix = np.ascontiguousarray(mix[:, values < 0.1 * values[0]])
        out = np.zeros((mix.shape[1], self._part.order))
        self._part.lanczos(np.stack([self._start, np.zeros_like(self._start)]), mix, out)
        # Without reorthogonalisation a Ritz vector can come twice, and with any length.
        basis, sizes, _ = np.linalg.svd(out.T, full_matrices=False)
        return basis[:, sizes > 0.1 * sizes.max(initial=0)]
