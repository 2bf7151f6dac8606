"""The test behind `optimal`, on the caller's unscaled data."""

from dataclasses import dataclass, replace

import numpy as np

from dask_opt import FloatArray
from dask_opt.conic._problem import ConicProblem


@dataclass(frozen=True)
class PrimalDualPoint:
    """x, a slack s in the cones, and a multiplier y normal to the cones at s."""

    x: FloatArray
    s: FloatArray
    y: FloatArray


@dataclass(frozen=True)
class OptimalityErrors:
    """The objectives at a point, and its three relative errors."""

    objective: float
    dual_objective: float
    primal: float
    dual: float
    gap: float
    #: The variable with the largest dual residual.
    worst_variable: int

    @property
    def worst(self) -> float:
        """The largest of the three; NaN if any is."""
        return float(np.max([self.primal, self.dual, self.gap]))


def _unit_of(*arrays: FloatArray) -> float:
    """The 1 in an error such as r / (1 + ‖b‖), or the largest entry if all are below 1."""
    largest = max(float(np.abs(array).max(initial=0)) for array in arrays)
    return min(1.0, largest) or 1.0


def dot(a: FloatArray, b: FloatArray) -> float:
    """aᵀb, but not through NumPy's BLAS, whose threads would spin against SciPy's."""
    return float(np.einsum("i,i->", a, b))


def norm(vector: FloatArray) -> float:
    """The Euclidean norm."""
    return dot(vector, vector) ** 0.5


class OptimalityCheck:
    """Measures points of one problem.

    Each constraint and each variable is measured against its own data, so that one large entry
    cannot hide the errors of the others.
    """

    def __init__(self, problem: ConicProblem) -> None:
        self._problem, self._At = problem, problem.A.T
        P, q, A, b, cones = problem.P, problem.q, problem.A, problem.b, problem.cones
        sizes = np.abs(A.data)
        group_size = np.zeros(len(cones.group_starts))
        groups = cones.node_group[cones.left[A.indices]]
        np.maximum.at(group_size, groups, sizes)
        column_size = np.abs(P.diagonal())
        columns = np.repeat(np.arange(len(q)), np.diff(A.indptr))
        np.maximum.at(column_size, columns, sizes)
        bounds = np.concatenate([cones.lower, cones.upper])
        b_unit, q_unit = _unit_of(b, bounds[np.isfinite(bounds)]), _unit_of(q, P.data * _unit_of(b))
        self._primal_scale = cones.group_norms(b) + np.minimum(_or_one(group_size), b_unit)
        self.dual_scale = np.abs(q) + np.minimum(_or_one(column_size), q_unit)
        self.objective_unit = b_unit * q_unit / sizes.max(initial=1.0)

    def errors(self, point: PrimalDualPoint) -> OptimalityErrors:
        """How far `point` is from the optimality conditions."""
        problem, x, s, y = self._problem, point.x, point.s, point.y
        Px = problem.P @ x
        primal = problem.A @ x
        primal += s
        primal -= problem.b
        dual = Px + problem.q + self._At @ y
        objective = dot(x, Px / 2 + problem.q)
        # The duality gap is the difference of these two, which could cancel by chance.
        from_dual, from_primal = dot(x, dual), dot(y, primal)
        shares = np.abs(dual) / (self.dual_scale + np.abs(Px))
        return OptimalityErrors(
            objective=objective,
            dual_objective=objective - from_dual + from_primal,
            primal=float(np.max(problem.cones.group_norms(primal) / self._primal_scale, initial=0)),
            dual=float(shares.max()),
            gap=(abs(from_dual) + abs(from_primal)) / (self.objective_unit + abs(objective)),
            worst_variable=int(shares.argmax()),
        )

    def errors_with_complementarity(self, point: PrimalDualPoint) -> OptimalityErrors:
        """The errors, with sᵀy in the gap. Only a projection would make that zero."""
        cones, errors = self._problem.cones, self.errors(point)
        y = point.y[: cones.scalars]
        bound = np.where(y > 0, cones.lower, cones.upper)
        distances = point.s[: len(y)] - np.where(np.isfinite(bound), bound, 0)
        product = dot(distances, y) + dot(point.s[len(y) :], point.y[len(y) :])
        return replace(
            errors,
            dual_objective=errors.dual_objective - product,
            gap=errors.gap + abs(product) / (self.objective_unit + abs(errors.objective)),
        )


def _or_one(sizes: FloatArray) -> FloatArray:
    return np.where(sizes > 0, sizes, 1.0)
