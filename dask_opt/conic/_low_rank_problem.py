"""An SDP given by its entries, and the scaled form in which its factor R is sought.

All blocks are stacked in one R, so that each block of Y is a diagonal block of RRᵀ. Matrix 0 is
the objective: the slack is Σ wₖFₖ for the *weights* w = (−1, x).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from dask_opt import BoolArray, FloatArray, IntArray

#: The largest order of a problem that is solved on factors, all blocks together.
MAX_FACTORED_ORDER = 10_000_000
#: A matrix ±aaᵀ is kept as its vector a from this many nonzeros of a on.
RANK_ONE_FROM = 16
#: The vectors are dense, so only the largest few are kept.
MAX_RANK_ONES = 16
#: A bound this many times beyond the rest of the data is expected to be idle.
FAR = 100
#: So many neighbouring rows are sorted by their length.
SORTED_RUN = 512


@dataclass(frozen=True, eq=False)
class SparseSDP:
    """Minimise cᵀx subject to X = Σ xₖFₖ − F₀ ⪰ 0. Its dual has ⟨Fₖ, Y⟩ = cₖ and Y ⪰ 0.

    The blocks lie along the diagonal of matrices of one `order`. The entries are those of the
    upper triangles, sorted by `matrix`, with no repeats and no zeros.
    """

    c: FloatArray
    order: int
    matrix: IntArray
    row: IntArray
    column: IntArray
    value: FloatArray

    @classmethod
    def from_entries(
        cls,
        c: FloatArray,
        order: int,
        matrix: IntArray,
        row: IntArray,
        column: IntArray,
        value: FloatArray,
    ) -> "SparseSDP":
        """From entries in any order. Repeats add up."""
        place = row.astype(np.int64) * order + column
        table = sp.csr_array((value, (matrix, place)), shape=(len(c) + 1, order * order))
        table.eliminate_zeros()
        matrix = np.repeat(np.arange(len(c) + 1), np.diff(table.indptr))
        row, column = np.divmod(table.indices.astype(np.int64), order)
        return cls(c, order, matrix, row, column, table.data)

    def linked_rows(self) -> BoolArray:
        """The rows that have an entry off the diagonal. The others are nonnegative scalars."""
        linked, off_diagonal = np.zeros(self.order, dtype=bool), self.row != self.column
        linked[self.row[off_diagonal]] = linked[self.column[off_diagonal]] = True
        return linked

    def norms(self, value: FloatArray) -> FloatArray:
        """The Frobenius norm of each matrix, if its entries had these values."""
        squares = np.where(self.row == self.column, 1.0, 2.0) * value**2
        return np.sqrt(np.bincount(self.matrix, squares, len(self.c) + 1))


class Entries(NamedTuple):
    """Upper triangles for the kernels. Matrix k has the entries from starts[k] to starts[k + 1]."""

    starts: IntArray
    row: IntArray
    column: IntArray
    value: FloatArray


def group_entries(
    count: int, matrix: IntArray, row: IntArray, column: IntArray, value: FloatArray
) -> Entries:
    """`count` matrices from entries that are sorted by matrix."""
    starts = np.searchsorted(matrix, np.arange(count + 1))
    # Unsigned indices spare the kernels a test for negative ones.
    return Entries(starts.astype(np.uint32), row.astype(np.uint32), column.astype(np.uint32), value)


def _slack_entries(sdp: SparseSDP) -> BoolArray:
    """The entries of the constraints that are the only one in their row."""
    counts = np.bincount(np.append(sdp.row, sdp.column), minlength=sdp.order)
    return (sdp.row == sdp.column) & (counts[sdp.row] == 2) & (sdp.matrix > 0)


def find_spheres(sdp: SparseSDP) -> IntArray:
    """For each row of R, the constraint that holds it on a sphere, or 0.

    A constraint Σ wᵢYᵢᵢ = c, with every wᵢ of the sign of c, puts its rows on a sphere, where they
    can be kept exactly. Of those that share a row, the shortest is taken.
    """
    count = len(sdp.c) + 1
    fits = (sdp.row == sdp.column) & (sdp.value * np.sign(np.append(0, sdp.c))[sdp.matrix] > 0)
    lengths = np.bincount(sdp.matrix, minlength=count)
    spherical = np.bincount(sdp.matrix, fits, count) == lengths
    # The radius of a far bound, such as tr Y + slack = 10⁹, says nothing of its rows' size.
    sizes = np.append(0, np.abs(sdp.c)) / np.maximum(sdp.norms(sdp.value), 1e-300)
    if (others := sizes[~spherical & (lengths > 0)]).any():
        far = sizes > FAR * np.sqrt(lengths) * np.median(others[others > 0])
        has_slack = np.bincount(sdp.matrix, _slack_entries(sdp), count) > 0
        spherical &= ~(far & has_slack & (lengths > 1))
    candidate = spherical[sdp.matrix]
    matrix, row = sdp.matrix[candidate], sdp.row[candidate]
    none = count * (sdp.order + 1)
    first_choice = np.full(sdp.order, none)
    np.minimum.at(first_choice, row, lengths[matrix] * count + matrix)
    owner = first_choice % count
    return np.where((np.bincount(owner, minlength=count) == lengths)[owner], owner, 0)


def find_rank_ones(sdp: SparseSDP) -> dict[int, tuple[float, FloatArray]]:
    """The sign and the vector a of each dense matrix that is ±aaᵀ, such as a matrix of ones."""
    starts = np.searchsorted(sdp.matrix, np.arange(len(sdp.c) + 2))
    lengths = np.diff(starts)
    long = np.flatnonzero(lengths >= RANK_ONE_FROM * (RANK_ONE_FROM + 1) // 2)
    found = {}
    for k in long[np.argsort(-lengths[long], kind="stable")][:MAX_RANK_ONES]:
        own = slice(starts[k], starts[k + 1])
        row, column, value = sdp.row[own], sdp.column[own], sdp.value[own]
        support = np.count_nonzero(row == column)
        if support * (support + 1) // 2 != len(value) or row[0] != column[0]:
            continue
        sign, a = math.copysign(1, value[0]), np.zeros(sdp.order)
        a[column[:support]] = sign * value[:support] / math.sqrt(abs(value[0]))
        if (np.abs(sign * a[row] * a[column] - value) <= 2e-15 * np.abs(value)).all():
            found[int(k)] = sign, a
    return found


class FactoredProblem:
    """`sdp` with its rows reordered, and scaled so that rows of R and of F₀ have norms near 1.

    Row i here is the caller's row ``rows[i]`` over ``row_scale[i]``, and matrix k is the caller's
    over ``matrix_scale[k]``. A *part* is a run of rows that no entry links to any other.
    """

    def __init__(self, sdp: SparseSDP) -> None:
        self.sdp, self.order, count = sdp, sdp.order, len(sdp.c) + 1
        owner, rank_ones = find_spheres(sdp), find_rank_ones(sdp)
        row_scale = _row_scales(sdp, owner)
        value = sdp.value * row_scale[sdp.row] * row_scale[sdp.column]
        #: The constraints that are kept exactly, and each row's place among them; the free rows
        #: share the place after the last.
        self.spheres = np.unique(owner[owner > 0])
        sphere = np.where(owner > 0, np.searchsorted(self.spheres, owner), len(self.spheres))
        #: The squared radius of each sphere, which is its number of rows.
        self.sphere_sizes = np.bincount(sphere, minlength=len(self.spheres) + 1)[:-1]
        norms = sdp.norms(value)
        self.matrix_scale = np.where(norms > 0, norms, 1.0)
        self.matrix_scale[0] /= math.sqrt(self.order)
        self.matrix_scale[self.spheres] = sdp.c[self.spheres - 1] / self.sphere_sizes
        self.targets = np.append(0.0, sdp.c) / self.matrix_scale

        sparse = ~np.isin(sdp.matrix, list(rank_ones))
        matrix, row, column = sdp.matrix[sparse], sdp.row[sparse], sdp.column[sparse]
        value = value[sparse] / self.matrix_scale[matrix]
        supports = [np.flatnonzero(a) for _, a in rank_ones.values()]
        self.rows, self.part_starts = _order_rows(self.order, row, column, supports)
        self.place = np.argsort(self.rows)
        self.row_scale, self.sphere = row_scale[self.rows], sphere[self.rows].astype(np.uint32)
        self.free: BoolArray = self.sphere == len(self.spheres)
        row, column = self.place[row], self.place[column]

        #: Matrix ``rank_ones[j]`` is ``signs[j]`` times the outer product of ``vectors[j]``.
        self.rank_ones = np.array(list(rank_ones), dtype=np.int64)
        self.signs = np.array([sign for sign, _ in rank_ones.values()])
        vectors = np.array([a[self.rows] for _, a in rank_ones.values()]).reshape(-1, self.order)
        self.vectors = vectors * self.row_scale / np.sqrt(self.matrix_scale[self.rank_ones, None])
        #: Constraints aᵀYa = 0. No finite multiplier enforces them, so theirs is simply raised.
        self.null_constraints = self.rank_ones[
            (self.rank_ones > 0) & (self.targets[self.rank_ones] == 0)
        ]
        #: The constraints that the augmented Lagrangian enforces.
        self.penalised: BoolArray = np.arange(count) > 0
        self.penalised[self.spheres] = self.penalised[self.null_constraints] = False
        own = self.penalised[matrix]
        self.penalised_entries = group_entries(
            count, matrix[own], row[own], column[own], value[own]
        )
        self.pattern, self._to_pattern = _slack_pattern(
            self.order, count, matrix, row, column, value
        )
        self.diagonal = np.flatnonzero(self.pattern.on_diagonal)

    @property
    def unit_diagonal(self) -> bool:
        """Whether the constraints fix each diagonal entry and nothing else, as in max-cut."""
        return len(self.spheres) == self.order == len(self.sdp.c) and not len(self.rank_ones)

    def slack_values(self, weights: FloatArray) -> FloatArray:
        """Σ wₖFₖ on `pattern`, without the matrices of rank one."""
        return self._to_pattern @ weights

    def rank_one_weights(self, weights: FloatArray) -> FloatArray:
        """The multiple of each vector's outer product in Σ wₖFₖ."""
        return self.signs * weights[self.rank_ones]


def _row_scales(sdp: SparseSDP, owner: IntArray) -> FloatArray:
    """The size that each row of R is likely to have."""
    squares = np.zeros(sdp.order)
    own = (owner[sdp.row] == sdp.matrix) & (sdp.matrix > 0)
    matrix = sdp.matrix[own]
    squares[sdp.row[own]] = sdp.c[matrix - 1] / (sdp.value[own] * np.bincount(owner)[matrix])
    if (free := owner == 0).any():
        touches = np.bincount(sdp.matrix, free[sdp.row] | free[sdp.column], len(sdp.c) + 1)[1:] > 0
        sizes = np.abs(sdp.c[touches]) / sdp.norms(sdp.value)[1:][touches]
        known = sizes[sizes > 0] if sizes.any() else squares[~free]
        squares[free] = 2 * np.median(known) if len(known) else 1.0
        _scale_far_bounds(sdp, free, squares)
    return np.sqrt(squares)


def _scale_far_bounds(sdp: SparseSDP, free: BoolArray, squares: FloatArray) -> None:
    """Rescale the scalars of idle bounds: a slack is as large as its bound, a multiplier tiny."""
    slack = _slack_entries(sdp) & free[sdp.row]
    row, bound = sdp.row[slack], sdp.c[sdp.matrix[slack] - 1] / sdp.value[slack]
    squares[row] = np.where(bound > FAR * squares[row], bound, squares[row])
    linked = sdp.linked_rows()
    cost = np.abs(sdp.value) * np.sqrt(squares[sdp.row] * squares[sdp.column])
    usual = cost[(sdp.matrix == 0) & linked[sdp.row]].max(initial=0)
    far = (sdp.matrix == 0) & (free & ~linked)[sdp.row] & (sdp.value < 0) & (cost > FAR * usual)
    if usual > 0:
        squares[sdp.row[far]] *= usual / cost[far]


def _order_rows(
    order: int, row: IntArray, column: IntArray, supports: Sequence[IntArray]
) -> tuple[IntArray, IntArray]:
    """The rows part by part, each part in a narrow band; and where the parts start."""
    row = np.concatenate([row, *(support[:-1] for support in supports)]).astype(np.int32)
    column = np.concatenate([column, *(support[1:] for support in supports)]).astype(np.int32)
    links = sp.csr_array((np.ones(len(row), dtype=bool), (row, column)), shape=(order, order))
    links = links + links.T
    part = connected_components(links, directed=False)[1]
    rows = reverse_cuthill_mckee(links, symmetric_mode=True).astype(np.int64)
    sizes = np.bincount(part)
    # Runs of rows of one length let the processor predict the kernels' loops. That widens the
    # band, so it is done only where the band is far too wide to factorise anyway.
    place = np.argsort(rows)
    wide = np.bincount(part[row], np.abs(place[row] - place[column]) > 4 * SORTED_RUN, len(sizes))
    key = np.diff(links.indptr)[rows] * (wide > 0)[part[rows]]
    rows = rows[np.lexsort((key, np.arange(order) // SORTED_RUN, part[rows]))]
    return rows, np.append(0, np.cumsum(sizes))


class Pattern(NamedTuple):
    """Both triangles and the whole diagonal of the slack, by rows."""

    indptr: IntArray
    indices: IntArray
    on_diagonal: BoolArray


def _slack_pattern(
    order: int, count: int, matrix: IntArray, row: IntArray, column: IntArray, value: FloatArray
) -> tuple[Pattern, sp.csr_array]:
    """The pattern, and the matrix that takes weights to the values on it."""
    off = row != column
    keys = [row * order + column, (column * order + row)[off], np.arange(order) * (order + 1)]
    places, position = np.unique(np.concatenate(keys), return_inverse=True)
    at = position[:-order], np.append(matrix, matrix[off])
    to_pattern = sp.csr_array((np.append(value, value[off]), at), shape=(len(places), count))
    i, j = np.divmod(places, order)
    indptr = np.searchsorted(i, np.arange(order + 1))
    return Pattern(indptr.astype(np.uint32), j.astype(np.uint32), i == j), to_pattern
