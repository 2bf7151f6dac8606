"""The product of a problem's cones, with the rows in the order that projects fastest.

Scalar rows come first, each as an interval, then second-order, exponential and power cones, then
PSD blocks by order.

A *node* is what may be scaled on its own without changing the cone: a scalar row, a whole
second-order cone, or one index of a PSD block (since DSD ⪰ 0 exactly when S ⪰ 0). Each row has a
left and a right node, which differ only off the diagonal of a PSD block. A *group* is a scalar
row or a whole cone. An exponential cone has two nodes and a power cone three. Scaling those does
change the cone, so the projections are told the scales.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.conic import _cones
from dask_opt.conic._cones import packed_index, triangle
from dask_opt.conic._nonsymmetric import NonsymmetricCones
from dask_opt.conic._psd_blocks import BATCH_ORDER, LargePSDBlock, SmallPSDBlocks


class ConeProduct:
    """Intervals, second-order cones of `soc_sizes`, `nonsymmetric` cones, and PSD blocks.

    The blocks' `orders` are sorted.
    """

    def __init__(
        self,
        lower: FloatArray,
        upper: FloatArray,
        soc_sizes: Sequence[int],
        orders: Sequence[int],
        nonsymmetric: NonsymmetricCones | None = None,
    ) -> None:
        self.lower, self.upper, self.scalars = lower, upper, len(lower)
        self._soc_sizes = np.array(soc_sizes, dtype=np.int64)
        self._soc_heads = np.cumsum(self._soc_sizes) - self._soc_sizes
        self._soc_rows = slice(self.scalars, self.scalars + sum(soc_sizes))
        self.soc_sizes, self.orders = self._soc_sizes, list(orders)
        #: Empty, and so false, where the problem has no exponential or power cone.
        self.nonsymmetric = nonsymmetric or NonsymmetricCones(0, [])
        triples = np.full(len(self.nonsymmetric), 3)
        self.nonsymmetric_rows = slice(self._soc_rows.stop, self._soc_rows.stop + 3 * len(triples))
        sizes = np.concatenate(
            [np.ones(self.scalars), soc_sizes, triples, [n * (n + 1) // 2 for n in orders]]
        ).astype(np.int64)
        self.group_starts = np.cumsum(sizes) - sizes
        plain = self.scalars + len(soc_sizes)
        nodes = np.concatenate(
            [np.repeat(np.arange(plain), sizes[:plain]), plain + self.nonsymmetric.nodes()]
        ).astype(np.int32)
        last_rows = np.flatnonzero(np.diff(nodes[self.nonsymmetric_rows], append=-1))
        self.nonsymmetric_nodes = slice(plain, plain + len(last_rows))
        left, right = [nodes], [nodes]
        self._blocks: list[tuple[slice, slice, SmallPSDBlocks | LargePSDBlock]] = []
        self._rng = np.random.default_rng(0)
        row, node = len(nodes), self.nonsymmetric_nodes.stop
        for order, count in _batches(orders):
            firsts = node + order * np.arange(count, dtype=np.int32)[:, None]
            i, j = triangle(order)
            left.append((firsts + i).ravel())
            right.append((firsts + j).ravel())
            rows, own = slice(row, row + count * len(i)), slice(node, node + count * order)
            block = (
                SmallPSDBlocks(order) if order <= BATCH_ORDER else LargePSDBlock(order, self._rng)
            )
            self._blocks.append((rows, own, block))
            row, node = rows.stop, own.stop
        self.left, self.right = np.concatenate(left), np.concatenate(right)
        diagonal = np.flatnonzero(self.left == self.right)
        #: The row that stands for each node: a scalar, a cone's head or a diagonal entry.
        self.node_rows = np.concatenate(
            [self.group_starts[:plain], self._soc_rows.stop + last_rows, diagonal[len(nodes) :]]
        )
        self.node_group = np.searchsorted(self.group_starts, self.node_rows, side="right") - 1

    @property
    def approximate_calls(self) -> int:
        """How many projections LOBPCG has done."""
        return sum(b.approximate_calls for _, _, b in self._blocks if isinstance(b, LargePSDBlock))

    @property
    def exact(self) -> bool:
        """Whether the last projection was exact in every block."""
        return all(b.exact for _, _, b in self._blocks if isinstance(b, LargePSDBlock))

    def project(
        self,
        v: FloatArray,
        out: FloatArray,
        bounds: tuple[FloatArray, FloatArray],
        tol: float,
        scales: FloatArray | None = None,
    ) -> None:
        """out ← Π(v), with these bounds on the scalar rows; exactly if `tol` is 0.

        `scales` are the `row_scales` that v has been multiplied by, if any.
        """
        self._project_non_psd(v, out, bounds, scales)
        for rows, _, block in self._blocks:
            block.project(v[rows], out[rows], tol / len(self._blocks) ** 0.5)

    def project_recession(self, v: FloatArray, scales: FloatArray | None = None) -> FloatArray:
        """The exact projection onto the directions in which the set is unbounded."""
        out = np.empty_like(v)
        self._project_non_psd(v, out, self.recession_bounds(), scales)
        for rows, nodes, block in self._blocks:
            # A fresh block, so that the one that ADMM uses keeps its warm start.
            large = isinstance(block, LargePSDBlock)
            fresh = LargePSDBlock(nodes.stop - nodes.start, self._rng) if large else block
            fresh.project(v[rows], out[rows], 0.0)
        return out

    def select(self, groups: BoolArray, lower: FloatArray, upper: FloatArray) -> "ConeProduct":
        """The product of the marked groups, with new bounds on the scalar rows."""
        counts = self.scalars, len(self._soc_sizes), len(self.nonsymmetric)
        scalars, second_order, triples, blocks = np.split(groups, np.cumsum(counts))
        alphas = self.nonsymmetric.alphas[triples]
        return ConeProduct(
            lower[scalars],
            upper[scalars],
            self._soc_sizes[second_order].tolist(),
            list(itertools.compress(self.orders, blocks)),
            NonsymmetricCones(np.count_nonzero(alphas == 0), alphas[alphas > 0].tolist()),
        )

    def recession_bounds(self) -> tuple[FloatArray, FloatArray]:
        """The scalar rows' bounds with each finite one moved to zero."""
        lower, upper = (np.where(np.isinf(side), side, 0.0) for side in (self.lower, self.upper))
        return lower, upper

    def expect_low_rank(self, variables: int) -> None:
        """Tell each large block what rank Pataki's bound allows a solution.

        An extreme point of rank r needs r(r+1)/2 equations to fix it. The multiplier has one for
        each variable that no equality removes, and the slack has all the other rows.
        """
        on_y = max(variables - int(np.count_nonzero(self.lower == self.upper)), 1)
        on_s = max(len(self.left) - variables, 1)
        for _, _, block in self._blocks:
            if isinstance(block, LargePSDBlock):
                block.start_at_rank(-1.0 if on_y < on_s else 1.0, math.isqrt(2 * min(on_y, on_s)))

    def rescale(self, factors: FloatArray) -> None:
        """Carry the warm starts over a change of each node's scale by `factors`."""
        for _, nodes, block in self._blocks:
            if isinstance(block, LargePSDBlock):
                block.rescale(factors[nodes])

    def row_scales(self, node_scales: FloatArray) -> FloatArray:
        """The scale of each row: the geometric mean of its two nodes' scales."""
        roots = np.sqrt(node_scales)
        scales = roots[self.left]
        scales *= roots[self.right]
        return scales

    def node_sizes(self, v: FloatArray) -> FloatArray:
        """The size of each node in a v of the cones or of their duals."""
        sizes = np.abs(v[self.node_rows])
        # An exponential cone's y, which stands for the node it shares with x, does not bound x.
        x_rows = self.nonsymmetric_rows.start + 3 * np.arange(self.nonsymmetric.exponentials)
        sizes[self.left[x_rows]] += np.abs(v[x_rows])
        return sizes

    def group_norms(self, v: FloatArray) -> FloatArray:
        """The Euclidean norm of each group of rows."""
        return np.sqrt(np.add.reduceat(v * v, self.group_starts)) if len(v) else v

    def _project_non_psd(
        self,
        v: FloatArray,
        out: FloatArray,
        bounds: tuple[FloatArray, FloatArray],
        scales: FloatArray | None,
    ) -> None:
        if self.scalars:
            head = out[: self.scalars]
            np.minimum(np.maximum(v[: self.scalars], bounds[0], out=head), bounds[1], out=head)
        if len(self._soc_sizes):
            out[self._soc_rows] = self._project_second_order(v[self._soc_rows])
        if self.nonsymmetric:
            rows = self.nonsymmetric_rows
            out[rows] = self.nonsymmetric.project(v[rows], None if scales is None else scales[rows])

    def _project_second_order(self, v: FloatArray) -> FloatArray:
        heads = v[self._soc_heads]
        squares = v * v
        squares[self._soc_heads] = 0
        tails = np.sqrt(np.add.reduceat(squares, self._soc_heads))
        new_heads = np.maximum(np.maximum(heads, (heads + tails) / 2), 0)
        shrink = np.divide(new_heads, tails, out=np.ones_like(tails), where=tails > new_heads)
        out = v * np.repeat(shrink, self._soc_sizes)
        out[self._soc_heads] = new_heads
        return out


def _batches(orders: Sequence[int]) -> Iterator[tuple[int, int]]:
    for order, run in itertools.groupby(orders):
        count = len(list(run))
        yield from [(order, count)] if order <= BATCH_ORDER else [(order, 1)] * count


def arrange_rows(cones: Sequence[_cones.Cone], used: BoolArray) -> tuple[ConeProduct, IntArray]:
    """The product of `cones`, and the caller's row for each of its rows.

    `used` marks the rows where A or b has an entry. A PSD block that is block diagonal in those
    rows is split, and the rows between its parts, where both s and y may be zero, are left out.
    """
    none = np.zeros(0, dtype=np.int64)
    scalar_rows, lower, upper = [none], [np.zeros(0)], [np.zeros(0)]
    soc_rows, exponential_rows, power_rows, powers, psd_rows = [], [], [], [], []
    start = 0
    for cone in cones:
        if isinstance(cone, _cones.PSDCone):
            alone, parts = _split_psd_block(cone.order, used[start : start + cone.size])
            psd_rows += [(order, start + rows) for order, rows in parts]
            scalar_rows.append(start + alone)
        elif isinstance(cone, _cones.SecondOrderCone):
            soc_rows.append(np.arange(start, start + cone.size))
            scalar_rows.append(none)
        elif isinstance(cone, _cones.ExponentialCone):
            exponential_rows.append(np.arange(start, start + 3))
            scalar_rows.append(none)
        elif isinstance(cone, _cones.PowerCone):
            power_rows.append(np.arange(start, start + 3))
            powers.append(cone.alpha)
            scalar_rows.append(none)
        else:
            scalar_rows.append(np.arange(start, start + cone.size))
        for side, bound in zip((lower, upper), _interval(cone), strict=True):
            side.append(np.full(len(scalar_rows[-1]), bound))
        start += cone.size
    psd_rows.sort(key=lambda part: part[0])
    product = ConeProduct(
        np.concatenate(lower),
        np.concatenate(upper),
        [len(rows) for rows in soc_rows],
        [order for order, _ in psd_rows],
        NonsymmetricCones(len(exponential_rows), powers),
    )
    others = soc_rows + exponential_rows + power_rows + [rows for _, rows in psd_rows]
    return product, np.concatenate(scalar_rows + others)


def _interval(cone: _cones.Cone) -> tuple[object, object]:
    if isinstance(cone, _cones.Box):
        return cone.lower, cone.upper
    return 0.0, 0.0 if isinstance(cone, _cones.ZeroCone) else np.inf


def _split_psd_block(order: int, used: BoolArray) -> tuple[IntArray, list[tuple[int, IntArray]]]:
    """The packed rows of a block's parts of order 1, and the order and rows of each other part."""
    if order > 1 and used.all():
        return np.zeros(0, dtype=np.int64), [(order, np.arange(len(used)))]
    i, j = (index[used] for index in triangle(order))
    graph = sp.coo_array((np.ones(len(i), dtype=bool), (i, j)), shape=(order, order))
    _, labels = connected_components(graph, directed=False)
    sizes = np.bincount(labels)
    alone = np.flatnonzero(sizes[labels] == 1)
    parts = []
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        i, j = triangle(len(members))
        parts.append((len(members), packed_index(members[i], members[j])))
    return packed_index(alone, alone), parts
