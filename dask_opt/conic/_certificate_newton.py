"""Newton's method for the equations of a certificate, where ADMM gets there too slowly.

Every certificate of an unstable Lyapunov inequality is singular, so the equations only touch the
cone, and ADMM needs ten times the steps for each digit. Here a block Y moves by ZY + YZ. That is
the Levenberg–Marquardt step for a factor of Y, which turns Y's range and adds little to its rank.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from dask_opt import FloatArray
from dask_opt.conic._admm import ADMMIterate
from dask_opt.conic._cone_product import ConeProduct
from dask_opt.conic._cones import packed_index
from dask_opt.conic._optimality import norm

MAX_STEPS = 40
#: The method gives up once so many steps have not halved the residual.
PATIENCE = 6
#: The damping, as a multiple of the residual.
DAMPING = 1e-6
#: Once the residual is below this, nodes below this share of the largest are held at zero.
NEGLIGIBLE = 1e-7
#: The matrix of a step is dense, and the product with a block of order n has n³ entries. At these
#: sizes each takes about 300 MB.
MAX_VARIABLES = 6000
MAX_PRODUCT_ENTRIES = 5e6
#: The most rows and variables together for which `directions` takes a dense SVD.
MAX_SVD = 4000
_COLUMNS_AT_A_TIME = 256


def step_costs(iterate: ADMMIterate) -> tuple[float, float]:
    """About how many ADMM iterations a step of `multipliers` costs, and one of `directions`.

    A step that would need too much memory costs ∞.
    """
    (m, n), entries = iterate.A.shape, iterate.A.nnz
    cubes = sum(order**3 for order in iterate.problem.cones.orders)
    # These are in nanoseconds, and begin with the overhead of the calls.
    iteration, shared = 1e5 + 10 * entries + 2 * cubes, 1e6 + 50 * cubes
    primal = (entries + m) * n + n**3 / 60
    dual = m * max(m - n, 0) ** 2 + (m + n) ** 3 / 30
    if n > MAX_VARIABLES or cubes > MAX_PRODUCT_ENTRIES:
        return math.inf, math.inf
    return (shared + primal) / iteration, (
        shared + dual
    ) / iteration if m + n <= MAX_SVD else math.inf


def multipliers(iterate: ADMMIterate, y: FloatArray, trim: float) -> Iterator[FloatArray]:
    """Points of the dual cones that approach Aᵀy = 0, from this y. All are scaled."""
    cones = iterate.problem.cones

    def project(v: FloatArray) -> FloatArray:
        return v + cones.project_recession(-v, iterate.scales)

    A = sp.csc_array(iterate.A @ sp.diags_array(1 / iterate.lengths))
    return _newton_points(cones, project, A, y, trim)


def directions(iterate: ADMMIterate, x: FloatArray, trim: float) -> Iterator[FloatArray]:
    """Directions that approach Px = 0 with −Ax in the cones, from this x.

    The unknown is s = −Ax, and the equations say that (s, 0) is in the range of (A, P).
    """
    cones, P, lengths = iterate.problem.cones, iterate.problem.P, iterate.lengths
    bounding = np.ones(iterate.A.shape[0])
    bounding[: cones.scalars] = np.isfinite(cones.lower) | np.isfinite(cones.upper)
    curved = np.unique(P.indices)
    A = iterate.A.toarray() * bounding[:, None]
    U, values, Vt = scipy.linalg.svd(
        np.vstack([A, P.toarray()[curved] / lengths[curved, None]]) / lengths
    )
    U, rank = U[: len(A)], np.count_nonzero(values > 1e-12 * values.max(initial=0))

    def project(v: FloatArray) -> FloatArray:
        return cones.project_recession(v, iterate.scales)

    for s in _newton_points(cones, project, sp.csc_array(U[:, rank:]), -(A @ x), trim):
        yield -(s @ U[:, :rank] / values[:rank]) @ Vt[:rank] / lengths


def _newton_points(
    cones: ConeProduct,
    project: Callable[[FloatArray], FloatArray],
    A: sp.csc_array,
    y: FloatArray,
    trim: float,
) -> Iterator[FloatArray]:
    """Iterates for Aᵀy = 0 in the cone that `project` projects on, until they stall.

    ADMM's y has small eigenvalues that belong to no certificate, and removing those takes many
    steps. So each block's eigenvalues are first lowered by the share `trim` of its norm.
    """
    y, in_blocks = y.copy(), slice(cones.nonsymmetric_nodes.stop, None)
    y[cones.node_rows[in_blocks]] -= trim * cones.group_norms(y)[cones.node_group[in_blocks]]
    y, kept = project(y), np.ones(len(y))
    residuals: list[float] = []
    while len(residuals) < MAX_STEPS and norm(y) > 0:
        y = y / norm(y)
        residual = A.T @ y
        residuals.append(norm(residual))
        if not min(residuals[-PATIENCE:]) < min(residuals[:-PATIENCE], default=np.inf) / 2:
            return
        mask = sp.diags_array(kept)
        try:
            y = project(y + _step(A, mask @ _jordan_product(cones, y) @ mask, residual))
        except np.linalg.LinAlgError:
            return
        if residuals[-1] < NEGLIGIBLE:
            # A diagonal entry of 1e-14 allows 1e-7 beside it, so it must reach zero exactly.
            sizes = cones.node_sizes(y)
            kept = cones.row_scales(1.0 * (sizes > NEGLIGIBLE * sizes.max()))
            y *= kept
        yield y


def _step(A: sp.csc_array, W: sp.csr_array, residual: FloatArray) -> FloatArray:
    """The shortest step in the metric W⁻¹ that removes the residual, with damping."""
    n = A.shape[1]
    if n == 0:
        return np.zeros(A.shape[0])
    H = np.empty((n, n))
    for first in range(0, n, _COLUMNS_AT_A_TIME):
        columns = slice(first, first + _COLUMNS_AT_A_TIME)
        H[:, columns] = A.T @ (W @ A[:, columns]).toarray()
    H.flat[:: n + 1] += DAMPING * norm(residual) + 1e-15
    factor = scipy.linalg.cho_factor(H.T, overwrite_a=True, check_finite=False)
    return -(W @ (A @ scipy.linalg.cho_solve(factor, residual, check_finite=False)))


def _jordan_product(cones: ConeProduct, y: FloatArray) -> sp.csr_array:
    """The matrix of z ↦ y ∘ z, which is (YZ + ZY)/2 on a block.

    Equalities, exponential cones and power cones have no such product, and get a multiple of I.
    """
    start = cones.nonsymmetric_rows.stop
    rows = np.arange(start)
    diagonal = cones.group_norms(y)[cones.node_group[cones.left[rows]]]
    # An equality's multiplier is free to change sign, but its slack must stay zero.
    diagonal[: cones.scalars][(cones.lower == cones.upper) & (y[: cones.scalars] != 0)] = norm(y)
    second_order = rows[cones.scalars : cones.nonsymmetric_rows.start]
    heads = cones.node_rows[cones.left[second_order]]
    diagonal[second_order] = y[heads]
    tails, heads = second_order[second_order != heads], heads[second_order != heads]
    parts = [(diagonal, rows, rows), (y[tails], tails, heads), (y[tails], heads, tails)]
    for order, run in itertools.groupby(cones.orders):
        count, size = len(list(run)), order * (order + 1) // 2
        i, j = np.indices((order, order))
        place = packed_index(np.minimum(i, j), np.maximum(i, j))
        place = start + size * np.arange(count)[:, None, None] + place
        weight = np.where(i == j, 1.0, math.sqrt(0.5))
        # Y[j, k] carries Z[i, k] into entry (i, j).
        entries = weight[:, :, None] * weight[:, None, :] * (y[place] * weight)[:, None]
        entries, to, source = np.broadcast_arrays(entries, place[..., None], place[:, :, None])
        parts.append((entries.ravel(), to.ravel(), source.ravel()))
        start += count * size
    entries, to, source = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((entries, (to, source)), shape=(len(y), len(y)))
