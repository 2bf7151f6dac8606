"""The test behind `optimal` for a factor, on the caller's unscaled entries.

The errors are those of `_optimality.py` for the point x, s = Σ xₖFₖ − F₀ + E and y = RRᵀ, where
the diagonal E is what the spectrum says s needs to be semidefinite. On a sphere's rows x can supply
that diagonal itself, so there x is raised and E is 0.
"""

from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray, IntArray
from dask_opt.conic import _low_rank_kernels as kernels
from dask_opt.conic._low_rank_problem import FactoredProblem, group_entries


@dataclass(frozen=True)
class FactoredPoint:
    """x, the factor of Y and the diagonal E, in the caller's order and units, with their errors."""

    x: FloatArray
    factor: FloatArray
    diagonal: FloatArray
    objective: float
    dual_objective: float
    primal: float
    dual: float
    gap: float
    #: Whether s ⪰ 0 is proved, and not only estimated.
    proved: bool

    @property
    def worst(self) -> float:
        """The largest of the three errors; NaN if any is."""
        return float(np.max([self.primal, self.dual, self.gap]))


class FactorCheck:
    """Measures the factors of one problem."""

    def __init__(self, problem: FactoredProblem) -> None:
        sdp, starts = problem.sdp, problem.part_starts
        self.problem, count = problem, len(sdp.c) + 1
        self.entries = group_entries(count, sdp.matrix, sdp.row, sdp.column, sdp.value)
        sizes = np.abs(sdp.value) * np.where(sdp.row == sdp.column, 1, np.sqrt(2))
        part = np.repeat(np.arange(len(starts) - 1), np.diff(starts))[problem.place[sdp.row]]
        constant = sdp.matrix == 0
        part_size, matrix_size = np.zeros(len(starts) - 1), np.zeros(count)
        np.maximum.at(part_size, part[~constant], sizes[~constant])
        np.maximum.at(matrix_size, sdp.matrix, sizes)
        b_unit = min(1.0, matrix_size[0]) or 1.0
        c_unit = min(1.0, np.abs(sdp.c).max(initial=0)) or 1.0
        norms = np.sqrt(np.bincount(part[constant], sizes[constant] ** 2, len(part_size)))
        self.primal_scale = norms + np.minimum(np.where(part_size > 0, part_size, 1), b_unit)
        self.dual_scale = np.abs(sdp.c) + np.minimum(
            np.where(matrix_size > 0, matrix_size, 1)[1:], c_unit
        )
        self.objective_unit = b_unit * c_unit / matrix_size[1:].max(initial=1.0)


class MeasuredFactor:
    """A factor and its weights, measured in all but the slack's spectrum."""

    def __init__(self, check: FactorCheck, R: FloatArray, weights: FloatArray) -> None:
        self._check, problem = check, check.problem
        self._factor = (R * problem.row_scale[:, None])[problem.place]
        self._squares = np.einsum("ij,ij->i", R, R)
        self._x = weights[1:] * problem.matrix_scale[0] / problem.matrix_scale[1:]
        self._traces = kernels.traces(*check.entries, self._factor, self._factor)
        self._missing = problem.sdp.c - self._traces[1:]
        #: The errors if the slack were semidefinite as it is.
        self.unshifted = self.point(np.zeros(problem.order), proved=False)

    def error_of(self, matrices: IntArray) -> float:
        """What these constraints add to the dual residual or to the gap, whichever is more."""
        own = np.abs(self._missing[matrices - 1])
        dual = np.max(own / self._check.dual_scale[matrices - 1], initial=0)
        gap = 2 * np.sum(own * np.abs(self._x[matrices - 1])) / self._gap_scale()
        return float(max(dual, gap))

    def _gap_scale(self) -> float:
        return self._check.objective_unit + abs(self.unshifted.objective)

    def allowed_shift(self, tol: float) -> float:
        """The largest shift of all rows that keeps the errors under `tol`, in scaled units."""
        problem = self._check.problem
        weight = np.sum(self._squares * (1 + problem.free)) * problem.matrix_scale[0]
        room = max(tol - self.unshifted.gap, tol / 4) * self._gap_scale()
        primal = self._primal(self._diagonal(np.ones(problem.order)))
        return float(0.95 / max(weight / room, primal / tol, 1e-3))

    def _diagonal(self, shifts: FloatArray) -> FloatArray:
        problem = self._check.problem
        return problem.free * shifts * problem.matrix_scale[0] / problem.row_scale**2

    def _primal(self, diagonal: FloatArray) -> float:
        norms = np.sqrt(np.add.reduceat(diagonal**2, self._check.problem.part_starts[:-1]))
        return float(np.max(norms / self._check.primal_scale))

    def point(self, shifts: FloatArray, *, proved: bool) -> FactoredPoint:
        """The point whose slack has these shifts added, and its errors."""
        check, problem = self._check, self._check.problem
        raised = np.zeros(len(problem.spheres) + 1)
        np.maximum.at(raised, problem.sphere, shifts)
        x = self._x.copy()
        scales = problem.matrix_scale[0] / problem.matrix_scale[problem.spheres]
        x[problem.spheres - 1] += raised[:-1] * scales
        diagonal = self._diagonal(shifts)
        objective = float(np.sum(problem.sdp.c * x))
        from_dual = float(np.sum(x * self._missing))
        from_primal = float(np.sum(diagonal * self._squares * problem.row_scale**2))
        complementarity = objective - self._traces[0] - from_dual + from_primal
        gap = abs(from_dual) + from_primal + abs(complementarity)
        return FactoredPoint(
            x=x,
            factor=self._factor,
            diagonal=diagonal[problem.place],
            objective=objective,
            dual_objective=float(self._traces[0]),
            primal=self._primal(diagonal),
            dual=float(np.max(np.abs(self._missing) / check.dual_scale, initial=0)),
            gap=float(gap / (check.objective_unit + abs(objective))),
            proved=proved,
        )
