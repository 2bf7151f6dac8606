"""The augmented Lagrangian as a function of the factor, and the steps that lower it.

    L(R) = Σ wₖ rₖ + (σ/2) Σ rₖ²,  with rₖ = ⟨Fₖ, RRᵀ⟩ − cₖ

The second sum is over the penalised constraints, and R stays on its spheres. Half the gradient is
SR, where S is the slack for the weights w + σr and the spheres' least-squares multipliers.
"""

import math
from collections.abc import Callable

import numpy as np

from dask_opt import FloatArray
from dask_opt.conic import _low_rank_kernels as kernels
from dask_opt.conic._low_rank_problem import FactoredProblem

MAX_CG_STEPS = 400


class Lagrangian:
    """The factor, the multipliers and the penalty, with the slack and gradient that they give."""

    def __init__(self, problem: FactoredProblem, R: FloatArray) -> None:
        self.problem = problem
        self._multipliers = np.zeros(len(problem.targets))
        self._multipliers[0] = -1
        entries = problem.penalised_entries
        #: Each row's share of the penalty's curvature, for σ = 1 and rows of norm 1.
        self._load = sum(
            np.bincount(index, entries.value**2, problem.order)
            for index in (entries.row, entries.column)
        ) + np.sum(problem.vectors[problem.penalised[problem.rank_ones]] ** 2, axis=0)
        self.penalty = 1 / max(float(np.mean(self._load)), 0.1)
        null = np.isin(problem.rank_ones, problem.null_constraints)
        self._multipliers[problem.null_constraints] = 10 * problem.signs[null]
        self._radius = 0.3 * math.sqrt(problem.order)
        #: Products of the slack with a factor so far, as a measure of work.
        self.products = 0
        self.move_to(R)

    def move_to(self, R: FloatArray) -> None:
        """Take over this factor, and put it back on the spheres."""
        self.R = self._retract(R)
        self.residuals = self._traces(self.R, self.R) - self.problem.targets
        self.residuals[~self.problem.penalised] = 0
        self._differentiate()

    def update_multipliers(self, penalty_factor: float, null_factor: float) -> None:
        """The method of multipliers' step, and a change of the two kinds of penalty."""
        self._multipliers += self.penalty * self.residuals
        self._multipliers[self.problem.null_constraints] *= null_factor
        self.penalty *= penalty_factor
        self._differentiate()

    def _differentiate(self) -> None:
        problem, R = self.problem, self.R
        self.weights = self._multipliers + self.penalty * self.residuals
        self._slack = problem.slack_values(self.weights)
        self._gradient = self._times_slack(R, np.empty_like(R))
        normal = self._normal(self._gradient)
        self.weights[problem.spheres] = -normal[:-1]
        self._slack[problem.diagonal] -= normal[problem.sphere]
        kernels.add_rows(self._gradient, -normal[problem.sphere], R)
        self.trace = kernels.inner(R, R)
        #: ‖SR‖ / ‖R‖, which has the units of an eigenvalue of the slack.
        self.stationarity = math.sqrt(
            kernels.inner(self._gradient, self._gradient) / max(self.trace, 1e-8)
        )

    def _normal(self, V: FloatArray) -> FloatArray:
        """The multiple of R in V on each sphere, and a last 0 for the free rows."""
        problem = self.problem
        along = kernels.sphere_products(problem.sphere, len(problem.spheres), self.R, V)
        along[:-1] /= problem.sphere_sizes
        along[-1] = 0
        return along

    def _retract(self, R: FloatArray) -> FloatArray:
        problem = self.problem
        squares = kernels.sphere_products(problem.sphere, len(problem.spheres), R, R)
        R *= np.append(np.sqrt(problem.sphere_sizes / squares[:-1]), 1)[problem.sphere, None]
        return R

    def _traces(self, U: FloatArray, V: FloatArray) -> FloatArray:
        """⟨Fₖ, UVᵀ⟩ for the penalised constraints, and 0 for the other matrices."""
        problem = self.problem
        out = kernels.traces(*problem.penalised_entries, U, V)
        inner = np.sum((problem.vectors @ U) * (problem.vectors @ V), axis=1)
        out[problem.rank_ones] = problem.signs * inner * problem.penalised[problem.rank_ones]
        return out

    def _times_slack(self, V: FloatArray, out: FloatArray) -> FloatArray:
        problem = self.problem
        self.products += 1
        kernels.product(problem.pattern.indptr, problem.pattern.indices, self._slack, V, out)
        if len(problem.vectors):
            weights = problem.rank_one_weights(self.weights)
            out += np.dot(problem.vectors.T, weights[:, None] * np.dot(problem.vectors, V))
        return out

    def _times_hessian(self, D: FloatArray, out: FloatArray) -> None:
        """out ← half the Hessian times D, before its projection onto the spheres' tangents."""
        problem = self.problem
        self._times_slack(D, out)
        if len(problem.penalised_entries.value):
            kernels.add_penalty_curvature(*problem.penalised_entries, self.penalty, self.R, D, out)
        if len(vectors := problem.vectors[problem.penalised[problem.rank_ones]]):
            along = vectors @ self.R
            changes = 2 * self.penalty * np.sum(along * (vectors @ D), axis=1)
            out += vectors.T @ (changes[:, None] * along)

    def change_to(self, R: FloatArray) -> float:
        """L(R) less L now, from the difference of the factors so that nothing large cancels."""
        step, total = R - self.R, R + self.R
        moved = self._traces(step, total)
        first_order = kernels.inner(step, self._times_slack(total, np.empty_like(R)))
        return first_order + self.penalty / 2 * float(np.sum(moved * moved))

    def newton_step(self, target: float, out_of_time: Callable[[], bool]) -> None:
        """One trust-region step towards a stationarity of `target`."""
        step, predicted, length = self._truncated_cg(target, out_of_time)
        candidate = self._retract(self.R + step)
        quality = self.change_to(candidate) / predicted if predicted < 0 else -1.0
        if not quality > 0.25:
            self._radius = length / 3
        elif quality > 0.7:
            self._radius = max(self._radius, 2 * length)
        if quality > 0.01:
            self.move_to(candidate)

    def _preconditioner(self) -> FloatArray:
        """The inverse of each row's likely curvature, alike within a sphere and near 1."""
        problem = self.problem
        sizes = np.sqrt(np.add.reduceat(self._slack**2, problem.pattern.indptr[:-1]))
        sizes += 2 * self.penalty * self._load * self.trace / (problem.order * self.R.shape[1])
        means = np.bincount(problem.sphere, sizes) / np.maximum(np.bincount(problem.sphere), 1)
        sizes = np.where(problem.free, sizes, means[problem.sphere])
        return 1 / (sizes / (sizes.mean() or 1.0) + 0.01)

    def _truncated_cg(
        self, target: float, out_of_time: Callable[[], bool]
    ) -> tuple[FloatArray, float, float]:
        """Steihaug's CG. Returns the step, the model's change and the step's scaled length."""
        R, sphere, scale = self.R, self.problem.sphere, self._preconditioner()
        residual, step, HD = self._gradient.copy(), np.zeros_like(R), np.empty_like(R)
        D = -scale[:, None] * residual
        enough = max(0.1 * self.stationarity, 0.5 * target) ** 2 * self.trace
        size = -kernels.inner(D, residual)
        # The scaled products ⟨step, step⟩, ⟨step, D⟩ and ⟨D, D⟩ follow from CG's recurrences.
        ss, sd, dd, model = 0.0, 0.0, size, 0.0
        for _ in range(MAX_CG_STEPS if size > 0 else 0):
            self._times_hessian(D, HD)
            curvature = kernels.inner(D, HD)
            reach = (math.sqrt(max(sd * sd + dd * (self._radius**2 - ss), 0)) - sd) / dd
            if not curvature * reach > size:
                step += reach * D
                return step, model + reach * (reach * curvature - 2 * size), self._radius
            length = size / curvature
            model -= length * size
            ss += length * (2 * sd + length * dd)
            normal = self._normal(HD)[sphere]
            plain, scaled = kernels.advance_residual(residual, length, HD, R, normal, scale)
            keep, size = scaled / size, scaled
            kernels.advance_direction(step, length, D, keep, residual, scale)
            sd, dd = keep * (sd + length * dd), size + keep * keep * dd
            if not plain > enough or out_of_time():
                break
        return step, model, math.sqrt(ss)

    def add_columns(self, directions: FloatArray) -> None:
        """Widen the factor along directions of negative curvature, as far as lowers L most."""
        narrow = self.R
        self.move_to(np.hstack([narrow, np.zeros_like(directions)]))
        length = math.sqrt(max(self.trace / self.problem.order, 1.0) / self.R.shape[1])
        best, least = self.R, 0.0
        for _ in range(20):
            candidate = self._retract(np.hstack([narrow, length * directions]))
            if (change := self.change_to(candidate)) < least:
                best, least = candidate, change
            elif least < 0:
                break
            length /= 2
        self._radius = max(self._radius, length * math.sqrt(self.problem.order))
        self.move_to(best)
