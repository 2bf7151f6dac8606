"""The passes over all n² entries, each fused into one loop.

Dense matrices here are Fortran-ordered and only their upper triangle is used, so a packed column
and a dense column are both contiguous. The kernels take the transpose, which is C-ordered.
"""

import math

import numpy as np

from dask_opt import FloatArray, IntArray, cached_jit

ROOT_TWO = math.sqrt(2)
#: Entries handled at a time, so that a vector that is read again is still in the cache.
CHUNK = 2048
# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
_kernel = cached_jit(nogil=True, fastmath={"reassoc", "contract"})


@_kernel
def unpack(packed: FloatArray, sign: float, dense: FloatArray) -> float:
    """dense ← sign · smat(packed). Returns its Frobenius norm."""
    start, total = 0, 0.0
    off_diagonal = sign / ROOT_TWO
    for j in range(len(dense)):
        source, target = packed[start : start + j + 1], dense[j]
        for i in range(j + 1):
            target[i] = off_diagonal * source[i]
            total += source[i] * source[i]
        target[j] = sign * source[j]
        start += j + 1
    return math.sqrt(total)


@_kernel
def pack(dense: FloatArray, base: FloatArray, keep: float, out: FloatArray) -> None:
    """out ← svec(dense) + keep · base."""
    start = 0
    for j in range(len(dense)):
        source, kept, target = dense[j], base[start : start + j + 1], out[start : start + j + 1]
        for i in range(j):
            target[i] = ROOT_TWO * source[i] + keep * kept[i]
        target[j] = source[j] + keep * kept[j]
        start += j + 1


@_kernel
def subtract_reflection(
    indptr: IntArray,
    rows: IntArray,
    data: FloatArray,
    s: FloatArray,
    v: FloatArray,
    out: FloatArray,
) -> None:
    """out ← out − Aᵀ(2s − v) for A in CSC form, touching only the rows where A has entries."""
    for j in range(len(out)):
        total = 0.0
        for k in range(indptr[j], indptr[j + 1]):
            total += data[k] * (2 * s[rows[k]] - v[rows[k]])
        out[j] -= total


@_kernel
def add_product(
    indptr: IntArray, rows: IntArray, data: FloatArray, x: FloatArray, out: FloatArray
) -> None:
    """out ← out + Ax for A in CSC form."""
    for j in range(len(x)):
        for k in range(indptr[j], indptr[j + 1]):
            out[rows[k]] += data[k] * x[j]


@_kernel
def relax(v: FloatArray, alpha: float, b: FloatArray, reached: FloatArray) -> float:
    """v ← v + α(b − reached). Returns ‖b − reached‖."""
    total = 0.0
    for i in range(len(v)):
        step = b[i] - reached[i]
        v[i] += alpha * step
        total += step * step
    return math.sqrt(total)


@_kernel
def record_step(
    v: FloatArray,
    start: FloatArray,
    image: FloatArray,
    steps: FloatArray,
    slot: int,
    change: FloatArray,
    products: FloatArray,
) -> None:
    """steps[slot] ← v − start, change ← v − image, and products += steps · steps[slot]."""
    for first in range(0, len(v), CHUNK):
        part = slice(first, first + CHUNK)
        new, old, last = v[part], start[part], image[part]
        step, moved = steps[slot][part], change[part]
        for i in range(len(new)):
            step[i] = new[i] - old[i]
            moved[i] = new[i] - last[i]
        for k in range(len(products)):
            other, total = steps[k][part], 0.0
            for i in range(len(step)):
                total += np.float64(step[i]) * other[i]
            products[k] += total


@_kernel
def extrapolate(
    v: FloatArray, start: FloatArray, image: FloatArray, changes: FloatArray, weights: FloatArray
) -> None:
    """image ← v, then v ← v − changesᵀ · weights, then start ← v."""
    for first in range(0, len(v), CHUNK):
        part = slice(first, first + CHUNK)
        new, old, last = v[part], start[part], image[part]
        for i in range(len(new)):
            last[i] = new[i]
        for k in range(len(weights)):
            weight, moved = weights[k], changes[k][part]
            if weight != 0:
                for i in range(len(new)):
                    new[i] -= weight * moved[i]
        for i in range(len(new)):
            old[i] = new[i]
