"""The low-rank method's passes over the factor R and over sparse matrices.

R is C-ordered, so a sparse entry (i, j) touches two short contiguous rows.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from dask_opt import FloatArray, IntArray, cached_jit

# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
_kernel = cached_jit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
_inlined = numba.njit(inline="always")
#: A factor of more bytes than this leaves the cache, so its rows are fetched this many entries
#: ahead of their use.
CACHE_BYTES, LOOK_AHEAD = 4_000_000, 12


@intrinsic
def _prefetch(typing_context: Any, address: Any) -> Any:
    """Ask the processor to bring an address into its cache. It is a hint, and cannot fault."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        read, keep, data = flag(0), flag(3), flag(1)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), read, keep, data])

    return numba.void(numba.int64), generate


@_inlined
def _row_product(
    indptr: IntArray, indices: IntArray, S: FloatArray, R: FloatArray, i: int, out: FloatArray
) -> None:
    """out ← row i of SR. Four entries at a time, since the rows are too short to hide a loop."""
    for c in range(len(out)):
        out[c] = 0
    start, stop = np.int64(indptr[i]), np.int64(indptr[i + 1])
    if R.size * R.itemsize > CACHE_BYTES:
        for k in range(start + LOOK_AHEAD, min(int(stop) + LOOK_AHEAD, len(indices))):
            first = np.int64(R.ctypes.data) + np.int64(indices[k]) * R.strides[0]
            for address in range(first, first + R.strides[0], 64):
                _prefetch(address)  # type: ignore[call-arg]
    for k in range(start, stop - 3, 4):
        s0, s1, s2, s3 = S[k], S[k + 1], S[k + 2], S[k + 3]
        j0, j1, j2, j3 = indices[k], indices[k + 1], indices[k + 2], indices[k + 3]
        for c in range(len(out)):
            out[c] += s0 * R[j0, c] + s1 * R[j1, c] + s2 * R[j2, c] + s3 * R[j3, c]
    for k in range(stop - (stop - start) % 4, stop):
        s0, j0 = S[k], indices[k]
        for c in range(len(out)):
            out[c] += s0 * R[j0, c]


@_kernel
def product(
    indptr: IntArray, indices: IntArray, S: FloatArray, R: FloatArray, out: FloatArray
) -> None:
    """out ← SR."""
    for i in range(len(R)):
        _row_product(indptr, indices, S, R, i, out[i])


@_kernel
def sweep(
    indptr: IntArray, indices: IntArray, S: FloatArray, R: FloatArray, relaxation: float
) -> float:
    """Move each unit row in turn past its best place, for a cost ⟨S, RRᵀ⟩ with no diagonal.

    Returns the sum of the squared gradients that the rows had when their turn came.
    """
    pull, total = np.empty(R.shape[1], R.dtype), 0.0
    for i in range(len(R)):
        _row_product(indptr, indices, S, R, i, pull)
        # Scalars of R's own type keep single precision from being widened.
        square = along = across = length = R.dtype.type(0)
        for c in range(len(pull)):
            square += pull[c] * pull[c]
            along += pull[c] * R[i, c]
        if square > 0:
            keep, move = R.dtype.type(1 - relaxation), R.dtype.type(-relaxation / np.sqrt(square))
            for c in range(len(pull)):
                gradient = pull[c] - along * R[i, c]
                across += gradient * gradient
                pull[c] = keep * R[i, c] + move * pull[c]
                length += pull[c] * pull[c]
            total += float(across)
            multiple = R.dtype.type(1) / np.sqrt(length)
            for c in range(len(pull)):
                R[i, c] = multiple * pull[c]
    return total


@_kernel
def traces(
    starts: IntArray,
    row: IntArray,
    column: IntArray,
    value: FloatArray,
    U: FloatArray,
    V: FloatArray,
) -> FloatArray:
    """⟨Fₖ, UVᵀ⟩ for each matrix."""
    out = np.empty(len(starts) - 1)
    for k in range(len(out)):
        total = 0.0
        for e in range(starts[k], starts[k + 1]):
            i, j, inner = row[e], column[e], 0.0
            for c in range(U.shape[1]):
                inner += U[i, c] * V[j, c] + U[j, c] * V[i, c]
            total += value[e] * inner * (0.5 if i == j else 1.0)
        out[k] = total
    return out


@_kernel
def add_penalty_curvature(
    starts: IntArray,
    row: IntArray,
    column: IntArray,
    value: FloatArray,
    penalty: float,
    R: FloatArray,
    D: FloatArray,
    out: FloatArray,
) -> None:
    """out ← out + penalty · Σ ⟨Fₖ, RDᵀ + DRᵀ⟩ FₖR."""
    for k in range(len(starts) - 1):
        change = 0.0
        for e in range(starts[k], starts[k + 1]):
            i, j, inner = row[e], column[e], 0.0
            for c in range(R.shape[1]):
                inner += R[i, c] * D[j, c] + R[j, c] * D[i, c]
            change += value[e] * inner * (1.0 if i == j else 2.0)
        for e in range(starts[k], starts[k + 1]):
            i, j, weight = row[e], column[e], penalty * change * value[e]
            for c in range(R.shape[1]):
                out[i, c] += weight * R[j, c]
            if i != j:
                for c in range(R.shape[1]):
                    out[j, c] += weight * R[i, c]


@_kernel
def sphere_products(sphere: IntArray, count: int, U: FloatArray, V: FloatArray) -> FloatArray:
    """⟨U, V⟩ over the rows of each of `count` spheres, and last over the free rows."""
    out = np.zeros(count + 1)
    for i in range(len(U)):
        inner = 0.0
        for c in range(U.shape[1]):
            inner += U[i, c] * V[i, c]
        out[sphere[i]] += inner
    return out


@_kernel
def inner(U: FloatArray, V: FloatArray) -> float:
    """⟨U, V⟩."""
    u, v, total = U.ravel(), V.ravel(), 0.0
    for i in range(len(u)):
        total += u[i] * v[i]
    return total


@_kernel
def add_rows(out: FloatArray, multiples: FloatArray, R: FloatArray) -> None:
    """out ← out + multiples ∘ R, where ∘ scales the rows."""
    for i in range(len(R)):
        multiple = multiples[i]
        for c in range(R.shape[1]):
            out[i, c] += multiple * R[i, c]


@_kernel
def advance_residual(
    residual: FloatArray,
    length: float,
    HD: FloatArray,
    R: FloatArray,
    normal: FloatArray,
    scale: FloatArray,
) -> tuple[float, float]:
    """residual ← residual + length · (HD − normal ∘ R). Returns its square, plain and scaled."""
    plain = scaled = 0.0
    for i in range(len(R)):
        square, along = 0.0, normal[i]
        for c in range(R.shape[1]):
            moved = residual[i, c] + length * (HD[i, c] - along * R[i, c])
            residual[i, c] = moved
            square += moved * moved
        plain += square
        scaled += scale[i] * square
    return plain, scaled


@_kernel
def advance_direction(
    step: FloatArray,
    length: float,
    D: FloatArray,
    keep: float,
    residual: FloatArray,
    scale: FloatArray,
) -> None:
    """step ← step + length · D, then D ← keep · D − scale ∘ residual."""
    for i in range(len(D)):
        own = scale[i]
        for c in range(D.shape[1]):
            step[i, c] += length * D[i, c]
            D[i, c] = keep * D[i, c] - own * residual[i, c]


@_kernel
def lanczos_steps(
    indptr: IntArray,
    indices: IntArray,
    S: FloatArray,
    vectors: FloatArray,
    weights: FloatArray,
    state: FloatArray,
    alpha: FloatArray,
    beta: FloatArray,
    mix: FloatArray,
    out: FloatArray,
) -> None:
    """Fill `alpha` and `beta` by Lanczos's recurrence on S + Σ wⱼaⱼaⱼᵀ.

    `state` holds the current Lanczos vector, and the one before times its β. Row k of `mix` says
    how much of vector k to add to each row of `out`.
    """
    v, w = state[0], state[1]
    for step in range(len(alpha)):
        for j in range(len(out)):
            for i in range(len(v)):
                out[j, i] += mix[step, j] * v[i]
        for j in range(len(weights)):
            along = 0.0
            for i in range(len(v)):
                along += vectors[j, i] * v[i]
            for i in range(len(v)):
                w[i] -= weights[j] * along * vectors[j, i]
        diagonal = square = 0.0
        for i in range(len(v)):
            total = -w[i]
            for k in range(indptr[i], indptr[i + 1]):
                total += S[k] * v[indices[k]]
            w[i] = total
            diagonal += total * v[i]
        for i in range(len(v)):
            w[i] -= diagonal * v[i]
            square += w[i] * w[i]
        length = math.sqrt(square)
        alpha[step], beta[step] = diagonal, length
        inverse = 1 / length if length > 0 else 0.0
        for i in range(len(v)):
            v[i], w[i] = inverse * w[i], length * v[i]


@_kernel
def rules_out(alpha: FloatArray, beta: FloatArray, point: float, share: float) -> bool:
    """Whether eigenvectors below `point` make up less than `share` of Lanczos's start, squared.

    The Lanczos polynomials pⱼ are orthonormal for the start's spectral measure. So below all Ritz
    values, the measure up to t is at most 1 / Σ pⱼ(t)² (Chebyshev, Markov and Stieltjes).
    """
    before, size, total = 0.0, 1.0, 1.0
    for j in range(len(alpha)):
        pivot = (alpha[j] - point) * size - before
        if not pivot > 0:
            return False
        before, size = beta[j] * size, pivot / beta[j]
        total += size * size
        if total * share > 1:
            return True
    return False
