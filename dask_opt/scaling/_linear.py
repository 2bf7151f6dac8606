"""Systems with the matrix diag(d) + S of Theorem 5.3.2, where S has the pattern of C or less."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, IntArray
from dask_opt.scaling._lazy_kernels import kernels

LinearMap = Callable[[FloatArray], FloatArray]


def dot(a: FloatArray, b: FloatArray) -> float:
    """The inner product, in an order that does not depend on the BLAS or its threads."""
    return kernels.dot(a, b)


def plain_dot(a: FloatArray, b: FloatArray) -> float:
    """`dot` without numba."""
    return float((a * b).sum())


def _plain_step(
    product: FloatArray, diagonal: FloatArray, inverse: FloatArray, scale: FloatArray,
    x: FloatArray, residual: FloatArray, direction: FloatArray, rho: float, floor: float,
) -> tuple[float, int]:  # fmt: skip
    """`_kernels.conjugate_step` without numba."""
    product += diagonal * direction
    if not (curvature := plain_dot(product, direction)) > 0:
        return 0.0, 0
    residual -= rho / curvature * product
    x += rho / curvature * direction
    next_rho = plain_dot(preconditioned := inverse * residual, residual)
    direction *= next_rho / rho
    direction += preconditioned
    return next_rho, int(np.count_nonzero(np.abs(residual * scale) > floor))


def conjugate_gradients(
    multiply: LinearMap, diagonal: FloatArray, rhs: FloatArray,
    *, reduction: float, scale: FloatArray, floor: float, limit: int,
    interrupted: Callable[[], bool] = bool, box: tuple[float, float] | None = None,
    compiled: bool = True,
) -> tuple[FloatArray, bool]:  # fmt: skip
    """Jacobi-preconditioned CG from zero; `multiply` applies S. Says if it ended within `limit`.

    It ends once the residual has shrunk by `reduction`, or `scale` times it is below `floor`,
    or where it would leave the `box`. Unless `compiled`, it does without numba.
    """
    x, residual, inverse = np.zeros(rhs.size), rhs.copy(), 1 / diagonal
    direction = inverse * residual
    rho = (dot if compiled else plain_dot)(direction, residual)
    step = kernels.conjugate_step if compiled else _plain_step
    goal = reduction**2 * rho
    for _ in range(limit):
        before = x.copy() if box else x
        rho, above = step(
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
