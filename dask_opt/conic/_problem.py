"""A conic problem after its checks, with its rows arranged for the solver."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dask_opt import (
    LARGEST_ENTRY,
    FloatArray,
    InputError,
    IntArray,
    check_matrix,
    check_symmetric,
    check_vector,
)
from dask_opt.conic._cone_product import ConeProduct, arrange_rows
from dask_opt.conic._cones import MAX_ROWS, Cone
from dask_opt.conic._linear_system import is_positive_semidefinite


@dataclass(frozen=True)
class ConicProblem:
    """Minimise ½xᵀPx + qᵀx subject to Ax + s = b with s in `cones`.

    b is infinite in rows that limit nothing, until `solve_with_bounds` has removed those.
    """

    P: sp.csc_array
    q: FloatArray
    A: sp.csc_array
    b: FloatArray
    cones: ConeProduct
    #: The caller's row for each row here, and how many rows the caller has.
    rows: IntArray
    caller_rows: int

    def to_caller(self, vector: FloatArray) -> FloatArray:
        """A vector over the rows here, in the caller's order."""
        out = np.zeros(self.caller_rows)
        out[self.rows] = vector
        return out


def build_problem(P: Any, q: Any, A: Any, b: Any, cones: Iterable[Cone]) -> ConicProblem:
    """Check the arguments of `solve_conic` and arrange the rows."""
    cones, m = _checked_cones(cones)
    q, b = _checked_costs(q), check_vector(b, "b", infinite=True)
    n = len(q)
    if n == 0:
        raise InputError("q is empty, so the problem has no variables")
    if len(b) != m:
        raise InputError(f"b has {len(b):,} entries, but the cones have {m:,} rows in all")
    A = _checked_sparse(A, "A", (m, n))
    P = sp.csc_array((n, n)) if P is None else _checked_quadratic(P, n)
    used = b != 0
    used[A.indices] = True
    product, rows = arrange_rows(cones, used)
    place = np.empty(m, dtype=np.int32)
    place[rows] = np.arange(len(rows), dtype=np.int32)
    A = sp.csc_array((A.data, place[A.indices], A.indptr), shape=(len(rows), n))
    return ConicProblem(
        P, q, A, _checked_limits(b, product, rows), product, rows.astype(np.int32), m
    )


def _checked_limits(given: FloatArray, cones: ConeProduct, rows: IntArray) -> FloatArray:
    """b in the solver's order. Numbers past `LARGEST_ENTRY` become infinite, there and in boxes."""
    b = given[rows]
    cones.lower[cones.lower < -LARGEST_ENTRY] = -np.inf
    cones.upper[cones.upper > LARGEST_ENTRY] = np.inf
    huge = np.flatnonzero(np.abs(b) > LARGEST_ENTRY)
    if not len(huge):
        return b
    heads = cones.node_rows[cones.scalars : cones.nonsymmetric_nodes.start]
    open_above = np.append(np.flatnonzero(np.isinf(cones.upper)), heads)
    open_below = np.flatnonzero(np.isinf(cones.lower))
    allowed = np.where(b[huge] > 0, np.isin(huge, open_above), np.isin(huge, open_below))
    if not allowed.all():
        row = rows[huge[~allowed]].min()
        raise InputError(
            f"b[{row}] is {given[row]}. An entry beyond {LARGEST_ENTRY:g} in size must lift a "
            "limit, as in x ≤ inf: it cannot be a limit that nothing meets, as in x ≤ -inf, or be "
            "part of an equality, a matrix, or an exponential or power cone"
        )
    b[huge] *= np.inf
    return b


def own_rows(problem: ConicProblem) -> IntArray:
    """For each variable, an inequality or a row of a cone that holds no other variable, or −1."""
    A, cones = problem.A, problem.cones
    rows, variables = A.shape
    in_cone = np.append(cones.lower < cones.upper, np.ones(rows - cones.scalars, dtype=bool))
    alone = (in_cone & (np.bincount(A.indices, minlength=rows) == 1))[A.indices]
    # The last such row is taken, since the PSD rows come last.
    own = np.full(variables, -1)
    np.maximum.at(own, np.repeat(np.arange(variables), np.diff(A.indptr))[alone], A.indices[alone])
    return own


def _checked_cones(cones: Any) -> tuple[list[Cone], int]:
    listed = list(cones) if isinstance(cones, Iterable) else [cones]
    for cone in listed:
        if not isinstance(cone, Cone):
            raise InputError(
                "cones must list ZeroCone, NonnegativeCone, Box, SecondOrderCone, PSDCone, "
                f"ExponentialCone and PowerCone objects, but holds {cone!r}"
            )
    rows = sum(int(cone.size) for cone in listed)
    if rows > MAX_ROWS:
        raise InputError(f"the cones have {rows:,} rows in all; the limit is {MAX_ROWS:,}")
    return listed, rows


def _checked_costs(value: Any) -> FloatArray:
    q = check_vector(value, "q")
    # q sets the number of variables, so nothing tells a row from an A in the wrong place.
    if len(q) > 1 and np.shape(value) == (1, len(q)):
        raise InputError(f"q must be a vector or a column, but has shape {np.shape(value)}")
    return q


def _checked_sparse(value: Any, name: str, shape: tuple[int, int]) -> sp.csc_array:
    """A dense or sparse `value` as a new CSC array of this shape, with no stored zeros."""
    given = check_matrix(value, name, sparse_as=sp.coo_array)
    if 0 in given.shape and 0 in shape:
        return sp.csc_array(shape)
    if given.shape != shape:
        raise InputError(f"{name} has shape {given.shape}, but the other arguments need {shape}")
    matrix = sp.coo_array(given).tocsc()
    matrix.eliminate_zeros()
    return matrix


def _checked_quadratic(value: Any, n: int) -> sp.csc_array:
    P = sp.csc_array(check_symmetric(_checked_sparse(value, "P", (n, n)), "P"))
    if not is_positive_semidefinite(P):
        raise InputError("P must be positive semidefinite, but has a negative eigenvalue")
    return P
