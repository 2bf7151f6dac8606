"""A conic problem as the interior-point method needs it, and the way back to the caller's."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.linalg.lapack import dpstrf

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.conic._interior_cones import InteriorCones, NonnegativeRows, SecondOrderCones
from dask_opt.conic._interior_psd import STACK_ORDER, LargeBlock, StackedBlocks
from dask_opt.conic._interior_rank_one import BlockWithRankOnes, split_rank_ones
from dask_opt.conic._interior_schur import add_gram
from dask_opt.conic._optimality import PrimalDualPoint
from dask_opt.conic._problem import ConicProblem
from dask_opt.conic._row_scaling import equilibrate

#: Some cones, with their rows of A and of b.
_Part = tuple[InteriorCones, sp.csr_array, FloatArray]


class InteriorForm:
    """Minimise ½xᵀPx + qᵀx subject to Ex = f and Ax + s = b, with s in `cones`.

    Rows and columns are scaled. Each finite bound of an interval is an inequality of its own. The
    variables with the most entries come first, which is the cheap order for the Schur complement.
    """

    def __init__(self, problem: ConicProblem) -> None:
        self.problem, product = problem, problem.cones
        self.node_scales = equilibrate(problem)
        self._scales = product.row_scales(self.node_scales)
        self._order = np.argsort(-np.diff(problem.A.indptr), kind="stable")
        A = problem.A[:, self._order]
        A.data *= self._scales[A.indices]
        P = problem.P[self._order][:, self._order]
        lengths = np.sqrt(A.power(2).sum(axis=0) + P.diagonal())
        self._units = 1 / np.where(lengths > 0, lengths, 1.0)
        D = sp.diags_array(self._units)
        self.P, self.q = sp.csr_array(D @ P @ D), self.scaled_gradient(problem.q)
        rows, b = sp.csr_array(A @ D), problem.b * self._scales
        self._scalar_rows = rows[: product.scalars]
        lower, upper = (
            side * self._scales[: product.scalars] for side in (product.lower, product.upper)
        )
        equal = np.flatnonzero(product.lower == product.upper)
        independent, ray = _independent_rows(rows[equal], b[equal] - lower[equal])
        self._equal = equal[independent]
        #: Where some equalities follow from the others, the multiplier that comes nearest to
        #: proving that their right sides disagree.
        self.contradiction = None if ray is None else np.bincount(equal, ray, len(b)) * self._scales
        self.E, self.f = rows[self._equal], b[self._equal] - lower[self._equal]
        below, above = (
            np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (lower, upper)
        )
        self._bounded = np.concatenate([below, above])
        self._signs = np.repeat([1.0, -1.0], [len(below), len(above)])
        parts: list[_Part] = []
        if len(self._bounded):
            signed = sp.csr_array(sp.diags_array(self._signs) @ rows[self._bounded])
            room = np.concatenate([b[below] - lower[below], upper[above] - b[above]])
            parts.append((NonnegativeRows(signed, room), signed, room))
        parts += self._curved_parts(rows, b)
        self.cones = [cones for cones, _, _ in parts]
        self.A = sp.csr_array(sp.vstack([rows[:0], *(own for _, own, _ in parts)]))
        self.b = np.concatenate([np.zeros(0), *(own for _, _, own in parts)])
        ends = itertools.accumulate((len(own) for _, _, own in parts), initial=0)
        self._slices = [slice(*pair) for pair in itertools.pairwise(ends)]

    def _curved_parts(self, A: sp.csr_array, b: FloatArray) -> Iterator[_Part]:
        product = self.problem.cones
        first = product.scalars + int(product.soc_sizes.sum())
        if len(product.soc_sizes):
            own = A[product.scalars : first]
            yield SecondOrderCones(own, product.soc_sizes), own, b[product.scalars : first]
        for order, count in _stacks(product.orders):
            rows = slice(first, first + count * order * (order + 1) // 2)
            always = (b[rows] != 0) | (product.left[rows] == product.right[rows])
            yield _psd_part(A[rows], b[rows], always, order, count)
            first = rows.stop

    def split(self, v: FloatArray) -> list[FloatArray]:
        """A vector over the rows of A, as a part for each member of `cones`."""
        return [v[rows] for rows in self._slices]

    def original_x(self, x: FloatArray) -> FloatArray:
        """The variables in the caller's order and units."""
        return self.in_original_order(x * self._units)

    def in_original_order(self, v: FloatArray) -> FloatArray:
        """An entry for each variable, in the caller's order."""
        out = np.empty_like(v)
        out[self._order] = v
        return out

    def scaled_gradient(self, gradient: FloatArray) -> FloatArray:
        """A vector such as q, in the order and units here."""
        return np.asarray(gradient[self._order] * self._units)

    def point(self, x: FloatArray, z: FloatArray) -> PrimalDualPoint:
        """The caller's point for x, the equalities' multiplier z, and the cones' iterate."""
        problem, product = self.problem, self.problem.cones
        wholes = [cones.whole() for cones in self.cones]
        head = np.zeros(product.scalars)
        if len(self._bounded):
            head += np.bincount(self._bounded, self._signs * wholes.pop(0)[1], len(head))
        head[self._equal] = z
        s = np.concatenate([-(self._scalar_rows @ x), *(s for s, _ in wholes)])
        y = np.concatenate([head, *(y for _, y in wholes)])
        s /= self._scales
        y *= self._scales
        slack = s[: len(head)]
        np.clip(slack + problem.b[: len(head)], product.lower, product.upper, out=slack)
        return PrimalDualPoint(self.original_x(x), s, y)


def _psd_part(A: sp.csr_array, b: FloatArray, always: BoolArray, order: int, count: int) -> _Part:
    """Blocks of one order, on the rows where A has entries or `always` is true."""
    if order > STACK_ORDER:
        A, extra, vectors = split_rank_ones(A, order)
    kept = np.flatnonzero(always | (np.diff(A.indptr) > 0))
    A, b = A[kept], b[kept]
    if order <= STACK_ORDER:
        return StackedBlocks(A, order, count, kept), A, b
    if not len(vectors):
        return LargeBlock(A, order, kept), A, b
    block = BlockWithRankOnes(A, kept, extra, vectors)
    return block, sp.csr_array(sp.vstack([A, extra])), np.append(b, np.zeros(len(vectors)))


def _independent_rows(E: sp.csr_array, f: FloatArray) -> tuple[IntArray, FloatArray | None]:
    """A basis of E's rows, and if it leaves any out, a z with Eᵀz = 0 and fᵀz ≤ 0."""
    lengths = np.sqrt(E.power(2).sum(axis=1))
    lengths[lengths == 0] = 1
    rows, f = E.toarray() / lengths[:, None], f / lengths
    gram = np.zeros((len(f), len(f)))
    add_gram(gram, rows.T)
    # Cholesky's method is the faster way to see that none depends on the others.
    if not len(f) or dpstrf(gram, tol=1e-10)[2] == len(f):
        return np.arange(len(f)), None
    R, pivots = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(R.diagonal()) > 1e-11))
    basis, rest = pivots[:rank], pivots[rank:]
    weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])
    mismatch = f[rest] - f[basis] @ weights
    z = np.zeros(len(f))
    z[basis], z[rest] = weights @ mismatch, -mismatch
    return np.sort(basis), z / lengths if len(rest) else None


def _stacks(orders: list[int]) -> Iterator[tuple[int, int]]:
    for order, run in itertools.groupby(orders):
        count = len(list(run))
        yield from [(order, count)] if order <= STACK_ORDER else [(order, 1)] * count
