"""Systems with the matrix diag(d) + S of Theorem 5.3.2, where S has the pattern of C or less."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, IntArray, cached_jit
from dask_opt.scaling._kernels import Array

LinearMap = Callable[[FloatArray], FloatArray]


# Only the driver sums vectors, so here the compiler may reorder a sum, to vectorise it.
_vectorised = cached_jit(nogil=True, error_model="numpy", fastmath={"reassoc"})


@_vectorised
def dot(a: Array, b: Array) -> float:
    """The inner product, in an order that does not depend on the BLAS or its threads."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@_vectorised
def _conjugate_step(
    product: Array, diagonal: Array, inverse: Array, scale: Array,
    x: Array, residual: Array, direction: Array, rho: float, floor: float,
) -> tuple[float, int]:  # fmt: skip
    """One step, in place, given S·`direction`. Returns the next rho, or 0 at a breakdown, and
    how many items of `scale` times the residual are above `floor`."""
    curvature = 0.0
    for i in range(x.size):
        product[i] += diagonal[i] * direction[i]
        curvature += product[i] * direction[i]
    if not curvature > 0:
        return 0.0, 0
    length, next_rho, above = rho / curvature, 0.0, 0
    for i in range(x.size):
        left = residual[i] - length * product[i]
        residual[i] = left
        next_rho += inverse[i] * left * left
        above += abs(left * scale[i]) > floor
    ratio = next_rho / rho
    for i in range(x.size):
        x[i] += length * direction[i]
        direction[i] = inverse[i] * residual[i] + ratio * direction[i]
    return next_rho, above


def conjugate_gradients(
    multiply: LinearMap, diagonal: FloatArray, rhs: FloatArray,
    *, reduction: float, scale: FloatArray, floor: float, limit: int,
    interrupted: Callable[[], bool] = bool, box: tuple[float, float] | None = None,
) -> tuple[FloatArray, bool]:  # fmt: skip
    """Jacobi-preconditioned CG from zero; `multiply` applies S. Says if it ended within `limit`.

    It ends once the residual has shrunk by `reduction`, or `scale` times it is below `floor`,
    or where it would leave the `box`.
    """
    x, residual, inverse = np.zeros(rhs.size), rhs.copy(), 1 / diagonal
    direction = inverse * residual
    rho = dot(direction, residual)
    goal = reduction**2 * rho
    for _ in range(limit):
        before = x.copy() if box else x
        rho, above = _conjugate_step(
            multiply(direction), diagonal, inverse, scale, x, residual, direction, rho, floor
        )
        if box and (x.min() < box[0] or x.max() > box[1]):
            inside = np.clip(x, *box)
            out = inside != x
            return before + ((inside - before)[out] / (x - before)[out]).min() * (x - before), True
        if rho <= goal or not above or interrupted():
            return x, True
    return x, False


def upper_triangle(
    near: IntArray, far: IntArray, values: FloatArray, diagonal: FloatArray
) -> sp.csc_array:
    """diag(`diagonal`) plus the edges."""
    nodes = np.arange(diagonal.size)
    near, far = np.minimum(near, far), np.maximum(near, far)
    ends = np.concatenate([near, nodes]), np.concatenate([far, nodes])
    return sp.csc_array((np.concatenate([values, diagonal]), ends), (nodes.size, nodes.size))


def factorises_cheaply(upper: sp.csc_array) -> bool:
    """Whether the Cholesky factor is sure to stay small: for few cycles, or a narrow band."""
    from scipy.sparse import csgraph

    n = upper.shape[0]
    components = csgraph.connected_components(upper, directed=False, return_labels=False)
    if min(n, upper.nnz - 2 * n + components) <= 1500:
        return True
    whole = sp.csr_array(upper + upper.T)
    position = np.argsort(csgraph.reverse_cuthill_mckee(whole, symmetric_mode=True))
    widths = position - np.minimum.reduceat(position[whole.indices], whole.indptr[:-1])
    # The fill-reducing order that is used does far better than this band, as a rule.
    return bool(np.square(widths, dtype=float).sum() <= 3e10)


def factorise(upper: sp.csc_array) -> LinearMap:
    import qdldl

    return qdldl.Solver(sp.csc_matrix(upper), upper=True).solve
