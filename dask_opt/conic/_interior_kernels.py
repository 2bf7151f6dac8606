"""The compiled loops of the interior-point method. Dense matrices here are C-ordered and whole."""

import math

import numpy as np

from dask_opt import FloatArray, IntArray, cached_jit

#: The side of the tiles in which a matrix meets its transpose, so that both stay in the cache.
TILE = 32
LANCZOS_STEPS = 40
#: How many rows of the Schur complement are formed in one pass over the data.
LANES = 8
_kernel = cached_jit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
# Without reassociation the compiler leaves a short loop as it is.
_ordered_kernel = cached_jit(nogil=True, fastmath={"contract"})


@_kernel
def _dot(a: FloatArray, b: FloatArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@_kernel
def _add(weight: float, source: FloatArray, target: FloatArray) -> None:
    for i in range(len(source)):
        target[i] += weight * source[i]


@_kernel
def _assign(weight: float, source: FloatArray, target: FloatArray) -> None:
    for i in range(len(source)):
        target[i] = weight * source[i]


@_kernel
def add_sparse_product(
    starts: IntArray, columns: IntArray, values: FloatArray, dense: FloatArray, out: FloatArray
) -> None:
    """out ← out + C · dense, for C in CSR form."""
    for i in range(len(out)):
        row, rest = out[i], starts[i] + (starts[i + 1] - starts[i]) % 4
        for k in range(starts[i], rest):
            _add(values[k], dense[columns[k]], row)
        # Four terms at a time, since writing the row costs more than the arithmetic.
        for k in range(rest, starts[i + 1], 4):
            a, b = dense[columns[k]], dense[columns[k + 1]]
            c, d = dense[columns[k + 2]], dense[columns[k + 3]]
            p, q, r, s = values[k], values[k + 1], values[k + 2], values[k + 3]
            for j in range(len(row)):
                row[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@_kernel
def product_entries(
    left: FloatArray, right: FloatArray, rows: IntArray, columns: IntArray
) -> FloatArray:
    """Some entries of the symmetric part of left · rightᵀ."""
    out = np.empty(len(rows))
    for k in range(len(rows)):
        i, j = rows[k], columns[k]
        out[k] = _dot(left[i], right[j])
        if i != j:
            out[k] = (out[k] + _dot(left[j], right[i])) / 2
    return out


@_kernel
def add_transpose(matrix: FloatArray, weight: float, diagonal_weight: float) -> None:
    """matrix ← weight · (matrix + matrixᵀ), but diagonal_weight · matrix on the diagonal."""
    n = len(matrix)
    for top in range(0, n, TILE):
        for left in range(top, n, TILE):
            for i in range(top, min(top + TILE, n)):
                for j in range(max(left, i + 1), min(left + TILE, n)):
                    matrix[i, j] = matrix[j, i] = weight * (matrix[i, j] + matrix[j, i])
    for i in range(n):
        matrix[i, i] *= diagonal_weight


@_kernel
def _apply_pencil(
    R: FloatArray, D: FloatArray, u: FloatArray, v: FloatArray, w: FloatArray
) -> None:
    """v ← R⁻¹u and w ← R⁻ᵀDv, from the upper triangles."""
    # Unsigned indices need no test for counting from the end, so these loops are vectorised.
    n = np.uint64(len(R))
    for i in range(len(R) - 1, -1, -1):
        solved = product = 0.0
        for j in range(np.uint64(i + 1), n):
            solved += R[i, j] * v[j]
            product += D[i, j] * v[j]
        v[i] = entry = (u[i] - solved) / R[i, i]
        w[i] = product + D[i, i] * entry
        for j in range(np.uint64(i + 1), n):
            w[j] += entry * D[i, j]
    for i in range(len(R)):
        w[i] = entry = w[i] / R[i, i]
        for j in range(np.uint64(i + 1), n):
            w[j] -= entry * R[i, j]


@_kernel
def least_eigenvalue(R: FloatArray, D: FloatArray, start: FloatArray, tol: float) -> float:
    """An estimate from below of the least eigenvalue of R⁻ᵀDR⁻¹, for an upper triangular R.

    Lanczos's method stops once the error is within `tol` of the value, or of 1 if that is more.
    """
    n = len(R)
    steps = min(n, LANCZOS_STEPS)
    basis, v, w = np.empty((steps, n)), np.empty(n), np.empty(n)
    alpha, beta = np.empty(steps), np.empty(steps)
    _assign(1 / math.sqrt(_dot(start, start)), start, basis[0])
    value = error = 0.0
    for k in range(steps):
        _apply_pencil(R, D, basis[k], v, w)
        alpha[k] = _dot(w, basis[k])
        for j in range(k, -1, -1):
            _add(-_dot(w, basis[j]), basis[j], w)
        beta[k] = math.sqrt(_dot(w, w))
        value, error = _least_ritz_value(alpha, beta, k + 1)
        allowed = tol * max(1.0, -value)
        if k + 1 == steps or not beta[k] > 1e-8 * allowed or (k >= 4 and error <= allowed):
            break
        _assign(1 / beta[k], w, basis[k + 1])
    return value - error


@_kernel
def _least_ritz_value(alpha: FloatArray, beta: FloatArray, size: int) -> tuple[float, float]:
    """The least eigenvalue of a tridiagonal matrix, by bisection, and its Ritz residual."""
    low, high = alpha[0] - beta[0], alpha[0]
    for i in range(1, size):
        low, high = min(low, alpha[i] - beta[i] - beta[i - 1]), min(high, alpha[i])
    while high - low > 1e-7 * max(1.0, abs(high)):
        middle = (low + high) / 2
        pivot = alpha[0] - middle
        for i in range(1, size):
            if pivot > 0:
                pivot = alpha[i] - middle - beta[i - 1] ** 2 / pivot
        low, high = (middle, high) if pivot > 0 else (low, middle)
    # The eigenvector from its last entry back, the direction in which the recurrence is stable.
    later, entry, squares = 0.0, 1.0, 1.0
    for i in range(size - 1, 0, -1):
        later, entry = entry, ((low - alpha[i]) * entry - beta[i] * later) / beta[i - 1]
        squares += entry * entry
    return low, beta[size - 1] / math.sqrt(squares)


@_kernel
def add_schur_rows(
    Y: FloatArray,
    Z: FloatArray,
    pieces: IntArray,
    lines: IntArray,
    others: IntArray,
    values: FloatArray,
    places: IntArray,
    place_rows: IntArray,
    place_columns: IntArray,
    M: FloatArray,
) -> None:
    """Add tr(AᵢYAⱼZ) to M[i, j] for i ≤ j, over a stack of blocks. See `SparseSchur`."""
    n = Y.shape[1]
    U, V, G = np.empty((n, n)), np.empty((n, n)), np.empty((n, n))
    slots, g = np.empty(n, np.int64), np.zeros((len(place_rows), LANES))
    first = 0
    while first < len(pieces) - 1:
        block, end = pieces[first, 0], pieces[first, 4]
        needed = slice(pieces[first, 5], pieces[end, 5])
        count = min(LANES, end - first)
        for lane in range(count):
            own = lines[pieces[first + lane, 2] : pieces[first + lane + 1, 2] + 1]
            rank = _factor_piece(Y[block], Z[block], own, others, values, U, V, G, slots)
            rows, columns = place_rows[needed], place_columns[needed]
            _symmetric_entries(U[:rank], V[:rank], rows, columns, G, g[needed, lane])
        _add_inner_products(pieces[first : end + 1], count, values, places, g, M)
        first += count


@_ordered_kernel
def _add_inner_products(
    pieces: IntArray, count: int, values: FloatArray, places: IntArray, g: FloatArray, M: FloatArray
) -> None:
    """Multiply each piece by the columns of g, which belong to the first `count` pieces."""
    flat = g.ravel()
    for j in range(len(pieces) - 1):
        t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = 0.0
        for k in range(pieces[j, 3], pieces[j + 1, 3]):
            value, at = values[k], LANES * places[k]
            t0 += value * flat[at]
            t1 += value * flat[at + 1]
            t2 += value * flat[at + 2]
            t3 += value * flat[at + 3]
            t4 += value * flat[at + 4]
            t5 += value * flat[at + 5]
            t6 += value * flat[at + 6]
            t7 += value * flat[at + 7]
        totals, variable = (t0, t1, t2, t3, t4, t5, t6, t7), pieces[j, 1]
        for lane in range(LANES):
            if lane < count and lane <= j:
                M[pieces[lane, 1], variable] += totals[lane]


@_kernel
def _factor_piece(
    Y: FloatArray,
    Z: FloatArray,
    lines: IntArray,
    others: IntArray,
    values: FloatArray,
    U: FloatArray,
    V: FloatArray,
    scratch: FloatArray,
    slots: IntArray,
) -> int:
    """Fill the first rows of U and V so that YAZ = UᵀV, and return how many they are.

    That takes two rows for each line, or one for each index at which A has entries, or all n.
    """
    n, count = len(Y), len(lines) - 1
    if lines[count, 1] > lines[0, 1] + n * n // 16 + 4 * n:
        scratch.fill(0.0)
        for t in range(count):
            for k in range(lines[t, 1], lines[t + 1, 1]):
                scratch[lines[t, 0], others[k]] = values[k]
        add_transpose(scratch, 1.0, 2.0)
        np.dot(scratch, Z, V)
        _assign(1.0, Y.ravel(), U.ravel())
        return n
    slots.fill(-1)
    support = 0
    for indices in (lines[:count, 0].copy(), others[lines[0, 1] : lines[count, 1]]):
        for index in indices:
            if slots[index] < 0:
                slots[index] = support
                support += 1
    by_lines = 2 * count < support
    rank = 2 * count if by_lines else support
    U[:rank].fill(0.0)
    V[:rank].fill(0.0)
    for t in range(count):
        index = lines[t, 0]
        if by_lines:
            _assign(1.0, Y[index], U[2 * t])
            _assign(1.0, Z[index], V[2 * t + 1])
        for k in range(lines[t, 1], lines[t + 1, 1]):
            value, other = values[k], others[k]
            if by_lines:
                for j in range(n):
                    V[2 * t, j] += value * Z[other, j]
                    U[2 * t + 1, j] += value * Y[other, j]
            else:
                mine, theirs = slots[index], slots[other]
                for j in range(n):
                    V[mine, j] += value * Z[other, j]
                for j in range(n):
                    V[theirs, j] += value * Z[index, j]
    for index in range(0 if by_lines else n):
        if slots[index] >= 0:
            _assign(1.0, Y[index], U[slots[index]])
    return rank


@_kernel
def _symmetric_entries(
    U: FloatArray, V: FloatArray, rows: IntArray, columns: IntArray, G: FloatArray, out: FloatArray
) -> None:
    """out ← some entries of UᵀV + VᵀU, one by one or from the whole product if that is faster."""
    rank, n = U.shape
    if (rank - 1) * len(out) > 300 + n * n * (rank + 6) // 30:
        np.dot(U.T, V, G)
        for k in range(len(out)):
            out[k] = G[rows[k], columns[k]] + G[columns[k], rows[k]]
        return
    u, v = U[0], V[0]
    for k in range(len(out)):
        out[k] = rank % 2 * (u[rows[k]] * v[columns[k]] + u[columns[k]] * v[rows[k]])
    for t in range(rank % 2, rank, 2):
        u, v, next_u, next_v = U[t], V[t], U[t + 1], V[t + 1]
        for k in range(len(out)):
            i, j = rows[k], columns[k]
            out[k] += u[i] * v[j] + u[j] * v[i] + next_u[i] * next_v[j] + next_u[j] * next_v[i]


@_kernel
def add_sparse_gram(
    starts: IntArray, columns: IntArray, values: FloatArray, weights: FloatArray, M: FloatArray
) -> None:
    """Add the upper triangle of Aᵀ diag(weights) A to M, for A in CSR form with sorted rows."""
    for i in range(len(weights)):
        for k in range(starts[i], starts[i + 1]):
            weight, row = weights[i] * values[k], M[columns[k]]
            for later in range(k, starts[i + 1]):
                row[columns[later]] += weight * values[later]


@_kernel
def invert_lower(stack: FloatArray) -> FloatArray:
    """The inverses of a stack of lower triangular matrices."""
    out = np.zeros_like(stack)
    for block in range(len(stack)):
        L, inverse = stack[block], out[block]
        for i in range(len(L)):
            inverse[i, i] = 1 / L[i, i]
            for k in range(i):
                _add(-L[i, k] / L[i, i], inverse[k, : k + 1], inverse[i])
    return out


@_kernel
def pack_stack(stack: FloatArray, out: FloatArray) -> None:
    """Each row of `out` ← svec of a symmetric matrix of the stack."""
    for block in range(len(stack)):
        start = 0
        for j in range(stack.shape[1]):
            _assign(math.sqrt(2), stack[block, j, :j], out[block, start:])
            out[block, start + j] = stack[block, j, j]
            start += j + 1
