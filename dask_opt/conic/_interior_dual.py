"""The dual of a conic problem, for when it has far fewer unknowns.

A model with a matrix variable of order n has n(n+1)/2 variables, each alone in a row of the cone.
Its equation in Aᵀy + q = 0 then gives that row's y. So y = y₀ + Nz, where z is y on the other rows,
and the dual is a conic problem in z, with about one variable for each of the model's constraints.
"""

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, IntArray
from dask_opt.conic._cones import NonnegativeCone, PSDCone, SecondOrderCone, ZeroCone
from dask_opt.conic._costs import count_unknowns
from dask_opt.conic._optimality import PrimalDualPoint, dot
from dask_opt.conic._problem import ConicProblem, build_problem, own_rows

#: Under this many unknowns nothing is gained.
LEAST_UNKNOWNS = 100


def smaller_dual(problem: ConicProblem) -> "DualProblem | None":
    """The dual, if it has at most half as many unknowns."""
    cones, unknowns = problem.cones, count_unknowns(problem)
    one_sided = np.isfinite(cones.lower) != np.isfinite(cones.upper)
    if problem.P.nnz or cones.nonsymmetric or not (one_sided | (cones.lower == cones.upper)).all():
        return None
    rows, variables = problem.A.shape
    if unknowns < LEAST_UNKNOWNS or rows - variables > unknowns / 2:
        return None
    own = own_rows(problem)
    taken = np.count_nonzero(own >= 0)
    smaller = taken < rows and rows + variables - 2 * taken <= unknowns / 2
    return DualProblem(problem, own) if smaller else None


class DualProblem:
    """`problem` is the dual. Its slack is the original's y, and its multiplier the original's s."""

    def __init__(self, original: ConicProblem, own: IntArray) -> None:
        self._original, cones, A = original, original.cones, sp.csr_array(original.A)
        rows, variables = A.shape
        self._free, read = np.flatnonzero(own < 0), np.flatnonzero(own >= 0)
        others = np.flatnonzero(np.bincount(own[read], minlength=rows) == 0)
        #: Reads the variables off their own rows of Ax.
        self._read = sp.csr_array((1 / A[own[read]].data, (read, own[read])), (variables, rows))
        self._N = sp.csr_array(
            sp.eye_array(rows, format="csc")[:, others] - self._read.T @ A[others].T
        )
        self._y0, below = -(self._read.T @ original.q), np.isfinite(cones.lower)
        #: The slack at the cones' vertex.
        self._s0 = np.zeros(rows)
        self._s0[: cones.scalars] = np.where(below, cones.lower, cones.upper)
        sided = np.flatnonzero(cones.lower < cones.upper)
        at = np.append(sided, np.arange(cones.scalars, rows))
        signs = np.append(np.where(below[sided], 1.0, -1.0), np.ones(rows - cones.scalars))
        #: Takes the rows that are no equalities, with each upper bound turned into a lower one.
        self._select = sp.csr_array((signs, (np.arange(len(at)), at)), (len(at), rows))
        room = original.b - self._s0
        #: The original's objective is minus this, minus the dual's.
        self.constant = dot(room, self._y0)
        self.problem = build_problem(
            None,
            self._N.T @ room,
            sp.vstack([A[others][:, self._free].T, -(self._select @ self._N)]),
            np.append(-original.q[self._free], self._select @ self._y0),
            [
                ZeroCone(len(self._free)),
                NonnegativeCone(len(sided)),
                *map(SecondOrderCone, cones.soc_sizes),
                *map(PSDCone, cones.orders),
            ],
        )

    def original_point(self, z: FloatArray, s: FloatArray, y: FloatArray) -> PrimalDualPoint:
        """The original's point, from a result of the dual."""
        free = len(self._free)
        multiplier = self._y0 + self._N @ z
        multiplier[self._select.indices] = self._select.data * s[free:]
        x = self._read @ (self._original.b - self._s0) + self.original_direction(y)
        return PrimalDualPoint(x, self._s0 + self._select.T @ y[free:], multiplier)

    def original_direction(self, y: FloatArray) -> FloatArray:
        """The change in x that goes with a change in the dual's multiplier."""
        x: FloatArray = -(self._read @ (self._select.T @ y[len(self._free) :]))
        x[self._free] = -y[: len(self._free)]
        return x

    def original_multiplier(self, z: FloatArray) -> FloatArray:
        """The change in y that goes with a change in z, put exactly into the dual cones."""
        y: FloatArray = self._N @ z
        return y + self._original.cones.project_recession(-y)
