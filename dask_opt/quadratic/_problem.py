"""Problem (P) as the active-set method sees it, and its optimality conditions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt import LARGEST_ENTRY, FloatArray, InputError, IntArray, check_array, check_vector
from dask_opt.quadratic._arguments import as_constraints, as_hessian, as_radius
from dask_opt.quadratic._linalg import Matrix, dense, norm, unit_rows

#: The working set's factors are dense: 1.6 GB at this order.
MAX_VARIABLES = 10_000


@dataclass(frozen=True)
class NormQP:
    """Minimise ½xᵀPx + qᵀx over r_min ≤ ‖x‖ ≤ r_max and Cx ≤ d, the first rows with equality.

    C stacks the caller's equalities, inequalities, lower bounds and upper bounds, without those
    whose right-hand side is infinite. Its rows have length one.
    """

    P: Matrix
    q: FloatArray
    C: Matrix
    d: FloatArray
    r_min: float
    r_max: float
    equalities: int
    inequalities: int
    #: For each row of C, its place in the caller's stack and its length there.
    source: IntArray
    lengths: FloatArray

    @property
    def n(self) -> int:
        return self.q.size

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.P)

    def objective(self, x: FloatArray) -> float:
        return float(x @ (self.P @ x) / 2 + self.q @ x)

    def row(self, i: int) -> FloatArray:
        if isinstance(self.C, np.ndarray):
            return self.C[i]
        row, span = np.zeros(self.n), slice(*self.C.indptr[i : i + 2])
        row[self.C.indices[span]] = self.C.data[span]
        return row

    def length_scale(self, x: FloatArray) -> float:
        """The length that a distance from a constraint is taken relative to."""
        return max(norm(x), min(self.r_max, 1.0))

    def gradient_scale(self, x: FloatArray) -> float:
        """The size of the terms that make up the gradient, and so of its rounding error."""
        return float((self.magnitudes @ np.abs(x) + np.abs(self.q)).max())

    def violation(self, x: FloatArray) -> float:
        """The distance of x from the constraint that it breaks most."""
        excess = self.C @ x - self.d
        excess[: self.equalities] = np.abs(excess[: self.equalities])
        return float(max(excess.max(initial=0.0), self.r_min - norm(x), norm(x) - self.r_max))

    def snap_to_bounds(self, x: FloatArray, rows: IntArray) -> None:
        """Put x exactly on the bounds among `rows`."""
        rows = rows[self.source[rows] >= self.equalities + self.inequalities]
        upper, variables = np.divmod(
            self.source[rows] - self.equalities - self.inequalities, self.n
        )
        x[variables] = np.where(upper, self.d[rows], -self.d[rows]) + 0.0

    def split(self, multipliers: FloatArray) -> list[FloatArray]:
        """The multipliers of the caller's equalities, inequalities, lower and upper bounds."""
        stack = np.zeros(self.equalities + self.inequalities + 2 * self.n)
        stack[self.source] = multipliers / self.lengths
        return np.split(stack, np.cumsum([self.equalities, self.inequalities, self.n]))


@dataclass(frozen=True)
class KKTCandidate:
    """A point with multipliers for Px + q + Cᵀκ + μx = 0."""

    x: FloatArray
    kappa: FloatArray
    mu: float

    def kkt_error(self, problem: NormQP) -> float:
        """Formula (6.27), in the caller's units. Its norm multiplier is half of μ."""
        x, first = self.x, problem.equalities
        slack = (problem.d - problem.C @ x) * problem.lengths
        kappa = (self.kappa / problem.lengths)[first:]
        radius = problem.r_max if self.mu > 0 else problem.r_min
        terms = [
            np.abs(slack[:first]).max(initial=0.0),
            -slack.min(initial=0.0),
            max(problem.r_min - norm(x), norm(x) - problem.r_max),
            -kappa.min(initial=0.0),
            np.abs(self.residual(problem)).max(),
            np.minimum(kappa, np.abs(slack[first:])).max(initial=0.0),
            min(abs(self.mu) / 2, abs(float(x @ x) - radius**2)),
        ]
        return float(np.max(terms)) + 0.0

    def relative_error(self, problem: NormQP, gradient_scale: float) -> float:
        """The same conditions, unchanged by a scaling of the objective or of a row."""
        x, first = self.x, problem.equalities
        length, force = problem.length_scale(x) or 1.0, gradient_scale or 1.0
        slack = np.abs(problem.d - problem.C @ x)[first:] / length
        kappa = self.kappa[first:] / force
        radius = problem.r_max if self.mu > 0 else problem.r_min
        terms = [
            problem.violation(x) / length,
            -kappa.min(initial=0.0),
            np.abs(self.residual(problem)).max() / force,
            np.minimum(kappa, slack).max(initial=0.0),
            min(abs(self.mu) * norm(x) / force, abs(norm(x) - radius) / length),
        ]
        return float(np.max(terms))

    def residual(self, problem: NormQP) -> FloatArray:
        return problem.P @ self.x + problem.q + problem.C.T @ self.kappa + self.mu * self.x


def build_problem(
    P: Any, q: Any, A: Any, b: Any, A_eq: Any, b_eq: Any, lb: Any, ub: Any, r_min: Any, r_max: Any
) -> NormQP:
    """Check the caller's arguments, and stack the constraints."""
    if (order := min(getattr(P, "shape", ()), default=0)) > MAX_VARIABLES:
        raise InputError(
            f"P has {order:,} rows; the active-set method takes up to {MAX_VARIABLES:,}"
        )
    P = as_hessian(P)
    n = P.shape[0]
    q = check_vector(q, "q", n)
    A, b = as_constraints(("A", "b"), A, b, n, infinite=True)
    A_eq, b_eq = as_constraints(("A_eq", "b_eq"), A_eq, b_eq, n)
    r_min, r_max = as_radius(r_min, "r_min"), as_radius(r_max, "r_max", infinite=True)
    if r_min > r_max:
        raise InputError(f"r_min is {r_min:g}, which is more than r_max, {r_max:g}")

    d = np.concatenate([b_eq, b, -_bound("lb", lb, n, -np.inf), _bound("ub", ub, n, np.inf)])
    if (d < -LARGEST_ENTRY).any():
        raise InputError("b and ub cannot hold -inf, nor lb +inf: no point satisfies that")
    source = np.flatnonzero(d <= LARGEST_ENTRY)
    C, lengths = unit_rows(_stack(A_eq, A, source))
    return NormQP(
        _dense_or_sparse(P),
        q,
        C,
        d[source] / lengths,
        r_min,
        r_max,
        b_eq.size,
        b.size,
        source,
        lengths,
    )


def _bound(name: str, value: Any, n: int, default: float) -> FloatArray:
    array = check_array(default if value is None else value, name, infinite=True)
    if array.size == 1:
        return np.full(n, array.item())
    return check_vector(array, name, n, infinite=True)


def _stack(A_eq: Matrix, A: Matrix, source: IntArray) -> Matrix:
    n, general = A.shape[1], A_eq.shape[0] + A.shape[0]
    has_bounds = source.size > 0 and source[-1] >= general
    if not (sp.issparse(A_eq) or sp.issparse(A) or (has_bounds and n > 100)):
        bounds = [-np.eye(n), np.eye(n)] if has_bounds else []
        return _dense_or_sparse(np.vstack([A_eq, A, *bounds])[source])
    blocks = [sp.csr_array(A_eq), sp.csr_array(A), -sp.eye_array(n), sp.eye_array(n)]
    stack = sp.csr_array(sp.vstack(blocks))[source]
    stack.sum_duplicates()
    return _dense_or_sparse(stack)


def _dense_or_sparse(A: Matrix) -> Matrix:
    """A in the form, dense or sparse, whose products cost less."""
    A = A if sp.issparse(A) else dense(A)
    nonzeros = A.nnz if sp.issparse(A) else np.count_nonzero(A)
    if 6 * nonzeros + 30_000 < A.shape[0] * A.shape[1]:
        return sp.csr_array(A)
    return np.ascontiguousarray(dense(A))
