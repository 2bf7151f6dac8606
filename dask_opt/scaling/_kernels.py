"""Compiled loops over the nonzeros of one block of rows.

Rows and columns are the nodes of one graph, and entries are its edges. A symmetric matrix has
one node for row i and column i, and only its upper triangle is visited. Any other matrix stands
for [[0, C], [Cᵀ, 0]] (section 5.3.1), so its columns are nodes after its rows.

Most loops take an ``EdgeList``, unpacked: row ``i`` of the block is node ``first + i``, its edges
are ``begin[i]:end[i]``, and column ``j`` is node ``offset + j``. They add to both ends of an edge,
but only once for a diagonal entry, which must come first in its row. ``inv_w2`` is 1/W², or None.
The multipliers are ``base + u``; ``base`` is None unless one float cannot hold enough digits.

No loop over entries uses fast-math, so every machine gives the same bits. All release the GIL.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from dask_opt import cached_jit

jit_kernel = cached_jit(nogil=True, error_model="numpy")

# numba types arguments itself, and None selects a version of the loop without weights.
Array = Any


@jit_kernel
def splitmix64(z: Any) -> Any:
    """Scramble 64 bits (the finaliser of SplitMix64)."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit_kernel
def asymmetry(first: int, indptr: Array, indices: Array, bits: Array) -> Any:
    """A checksum in which mirrored entries cancel, in whichever blocks they lie."""
    total = np.uint64(0)
    for i in range(indptr.size - 1):
        row = np.uint64(first + i)
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column = np.uint64(indices[k])
            place = (min(row, column) << np.uint64(32)) | max(row, column)
            code = splitmix64(splitmix64(place) ^ bits[k])
            total += (code if column > row else np.uint64(0)) - (
                code if column < row else np.uint64(0)
            )
    return total


@jit_kernel
def diagonal_positions(first: int, indptr: Array, indices: Array) -> tuple[Array, Array]:
    """Where each row's diagonal entry is, or would be, and whether it is there."""
    positions = np.empty(indptr.size - 1, np.int64)
    present = np.empty(indptr.size - 1, np.bool_)
    for i in range(indptr.size - 1):
        low, high = indptr[i], indptr[i + 1]
        while low < high:
            middle = (low + high) >> 1
            if indices[middle] < first + i:
                low = middle + 1
            else:
                high = middle
        positions[i] = low
        present[i] = low < indptr[i + 1] and indices[low] == first + i
    return positions, present


@jit_kernel
def halve(first: int, indptr: Array, indices: Array, values: Array, diagonal: Array) -> Any:
    """Keep one of each two mirrored entries, with the diagonal entry first in its row.

    The parity of row + column decides which, so that every block keeps half of its entries.
    Keeping the upper triangle would leave most of the work to the first blocks.
    """
    new_indptr = np.zeros(indptr.size, np.int64)
    new_indices, new_values = np.empty(values.size + 1, np.uint32), np.empty(values.size + 1)
    kept = np.uint64(0)
    for i in range(indptr.size - 1):
        row, middle, end = np.uint64(first + i), np.uint64(diagonal[i]), np.uint64(indptr[i + 1])
        for k in range(middle, end):
            new_indices[kept], new_values[kept] = indices[k], values[k]
            kept += ~(row ^ indices[k]) & np.uint64(1)
        for k in range(np.uint64(indptr[i]), middle):
            new_indices[kept], new_values[kept] = indices[k], values[k]
            kept += (row ^ indices[k]) & np.uint64(1)
        new_indptr[i + 1] = kept
    return new_indptr, new_indices[:kept], new_values[:kept]


@jit_kernel
def filter_rows(
    first: int, indptr: Array, indices: Array, values: Array,
    band: int, low: Array, high: Array, inside: bool, diagonals: int, fill: float,
) -> tuple[Array, Array, Array]:  # fmt: skip
    """Filter rows, then put `fill` in the gaps of the first `diagonals` places of the diagonal.

    An entry stays if it is not zero, lies `band` or more from the diagonal, and is `inside`, or
    else outside, its row's columns `low[i]:high[i]`.
    """
    size = indptr[-1] - indptr[0] + indptr.size
    new_indptr = np.zeros(indptr.size, np.int64)
    new_indices, new_values = np.empty(size, np.uint32), np.empty(size)
    kept = np.uint64(0)
    for i in range(indptr.size - 1):
        row = first + i
        pending = row < diagonals
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.int64(indices[k])
            if values[k] == 0 or abs(j - row) < band or (low[i] <= j < high[i]) != inside:
                continue
            if pending and j >= row:
                new_indices[kept], new_values[kept] = row, fill
                kept += np.uint64(j > row)
                pending = False
            new_indices[kept], new_values[kept] = j, values[k]
            kept += np.uint64(1)
        if pending:
            new_indices[kept], new_values[kept] = row, fill
            kept += np.uint64(1)
        new_indptr[i + 1] = kept
    return new_indptr, new_indices[:kept], new_values[:kept]


@jit_kernel
def multiply(
    first: int, offset: int, begin: Array, end: Array, indices: Array, values: Array,
    v: Array, out: Array,
) -> None:  # fmt: skip
    """Add the matrix times `v` to `out`. With `values` None, every entry is 1."""
    far, far_out = v[offset:], out[offset:]
    for i in range(begin.size):
        node, low, high = first + i, np.uint64(begin[i]), np.uint64(end[i])
        own, total = v[node], 0.0
        if low < high and indices[low] + offset == node:
            total = own if values is None else own * values[low]
            low += np.uint64(1)
        for k in range(low, high):
            j = indices[k]
            value = 1.0 if values is None else values[k]
            total += value * far[j]
            far_out[j] += value * own
        out[node] += total


@jit_kernel
def multiply_pairs(offset: int, rows: Array, indices: Array, v: Array, out: Array) -> None:
    """`multiply` for off-diagonal entries that are all 1, in one loop over the edges.

    With short rows this is faster, since the processor mispredicts the end of each row's loop.
    """
    far, far_out = v[offset:], out[offset:]
    for k in range(rows.size):
        i, j = rows[k], indices[k]
        out[i] += far[j]
        far_out[j] += v[i]


def _pair_addition(typing: Any, out: Any, at: Any, first: Any, second: Any) -> Any:
    """``out[at : at + 2] += first, second`` as one vector operation, which numba does not find."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        pair = ir.Constant(ir.VectorType(ir.DoubleType(), 2), ir.Undefined)
        place = builder.bitcast(builder.gep(data, [args[1]]), pair.type.as_pointer())
        for lane in (0, 1):
            pair = builder.insert_element(pair, args[2 + lane], ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(place, align=8), pair), place, align=8)

    return types.void(out, at, types.float64, types.float64), generate


_add_pair: Any = intrinsic(_pair_addition)


@jit_kernel
def _entry(value: float, share: float, base: Array, row: int, column: int, move: float) -> float:
    """An entry of X before it is clipped. Every loop rounds it in this one way."""
    if base is not None:
        return (value + (base[row] + base[column]) * share) + move * share
    return value + move * share


@jit_kernel
def screen(
    first: int, offset: int, begin: Array, end: Array, indices: Array, values: Array,
    ceiling: Array, kept_ptr: Array, kept_indices: Array, kept_values: Array,
) -> bool:  # fmt: skip
    """List the edges that can be positive for some u ≤ `ceiling`; False if they are too many."""
    far, kept = ceiling[offset:], 0
    for i in range(begin.size):
        if kept + end[i] - begin[i] > kept_values.size:
            return False
        own = ceiling[first + i]
        for k in range(np.uint64(begin[i]), np.uint64(end[i])):
            if values[k] + (own + far[indices[k]]) > 0:
                kept_indices[kept], kept_values[kept] = indices[k], values[k]
                kept += 1
        kept_ptr[i + 1] = kept
    return True


@jit_kernel
def evaluate(
    first: int, offset: int, begin: Array, end: Array, indices: Array, values: Array,
    inv_w2: Array, base: Array, u: Array,
    out: Array, kept_ptr: Array, kept_indices: Array, kept_inv_w2: Array, kept_rows: Array,
) -> None:  # fmt: skip
    """One pass over X = max(0, C + (uᵢ + uⱼ)/W²), which lists the positive off-diagonal entries.

    `out` receives (row sum, the Hessian's diagonal) for each node, then ¼ Σ W²X².
    """
    far, far_out = u[offset:], out[2 * offset :]
    kept, energy = np.uint64(0), 0.0
    for i in range(begin.size):
        node, low, high = first + i, np.uint64(begin[i]), np.uint64(end[i])
        own, start = u[node], kept
        total = degree = squares = 0.0
        if low < high and indices[low] + offset == node:
            share = 1.0 if inv_w2 is None else inv_w2[low]
            x = _entry(values[low], share, base, node, node, own + own)
            total = x if x > 0 else 0.0
            degree, squares = 2 * share if x > 0 else 0.0, 0.5 * total * total / share
            low += np.uint64(1)
        for k in range(low, high):
            j, share = indices[k], 1.0 if inv_w2 is None else inv_w2[k]
            x = _entry(values[k], share, base, node, offset + j, own + far[j])
            # Signs are unpredictable, so the positive entries are packed without a branch.
            positive = x > 0
            x, counted = x if positive else 0.0, share if positive else 0.0
            kept_indices[kept] = j
            if kept_rows is not None:
                kept_rows[kept] = node
            if kept_inv_w2 is not None:
                kept_inv_w2[kept] = share
                degree += counted
            kept += np.uint64(positive)
            total += x
            squares += x * x / share
            _add_pair(far_out, np.uint64(2) * j, x, counted)
        kept_ptr[i + 1] = kept
        if kept_inv_w2 is None:
            degree += float(kept - start)
        _add_pair(out, np.uint64(2 * node), total, degree)
        energy += squares
    out[-1] += 0.5 * energy


@jit_kernel
def form(
    first: int, offset: int, indptr: Array, indices: Array, values: Array, inv_w2: Array,
    base: Array, u: Array, new_indptr: Array, new_indices: Array, new_values: Array,
) -> float:  # fmt: skip
    """Write the positive entries of X, whole rows of it; return ½‖W∘(X − C)‖²."""
    far = u[offset:]
    kept, distance = np.uint64(0), 0.0
    for i in range(indptr.size - 1):
        own, squares = u[first + i], 0.0
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = indices[k]
            share = 1.0 if inv_w2 is None else inv_w2[k]
            x = _entry(values[k], share, base, first + i, offset + j, own + far[j])
            new_indices[kept], new_values[kept] = j, x
            kept += np.uint64(x > 0)
            change = (x if x > 0 else 0.0) - values[k]
            squares += change * change / share
        new_indptr[i + 1] = kept
        distance += squares
    return 0.5 * distance


@jit_kernel
def rescale(
    first: int, offset: int, indptr: Array, indices: Array, values: Array,
    x: Array, new_indptr: Array, new_indices: Array, new_values: Array,
) -> float:  # fmt: skip
    """Write the positive entries of X = diag(x) C diag(x); return ½‖X − C‖²."""
    far = x[offset:]
    kept, distance = np.uint64(0), 0.0
    for i in range(indptr.size - 1):
        own = x[first + i]
        for k in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            value = values[k] * (own * far[indices[k]])
            new_indices[kept], new_values[kept] = indices[k], value
            kept += np.uint64(value > 0)
            distance += (value - values[k]) ** 2
        new_indptr[i + 1] = kept
    return 0.5 * distance


@jit_kernel
def sample_edges(
    first: int, offset: int, begin: Array, end: Array, indices: Array,
    chance: Array, wanted: Array, seed: int,
) -> Array:  # fmt: skip
    """Edges (a, b) with `wanted[b]`, each taken with `chance[a]`, as a·2³² + b."""
    found = []
    salt = splitmix64(np.uint64(seed))
    for i in range(begin.size):
        node = np.uint64(first + i)
        for k in range(np.uint64(begin[i]), np.uint64(end[i])):
            other = np.uint64(offset) + indices[k]
            forward, backward = (node << np.uint64(32)) | other, (other << np.uint64(32)) | node
            draw = np.int64(splitmix64(forward ^ salt) >> np.uint64(11)) * 2.0**-53
            if draw < chance[node] and wanted[other]:
                found.append(np.int64(forward))
            if draw < chance[other] and wanted[node]:
                found.append(np.int64(backward))
    return np.array(found)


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
def conjugate_step(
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
