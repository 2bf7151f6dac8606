"""Whether any nonnegative matrix on the pattern has the target sums (Lemma 5.3.3).

A matching, or a flow for unequal sums, is sought in a sample of a few entries a row. Where it
falls short, its minimum cut names rows that need more than their columns can take. The blocks
are asked for entries that cross the cut: either there are none, which proves the whole pattern
infeasible, or they join the sample. So the matrix need never be in one place.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.scaling import _tasks
from dask_opt.scaling._problem import Namer, Problem, name_some, reciprocal

#: Past this many sampled entries the question is left open, for the solver's residual to show.
MAX_SAMPLE = 30_000_000


@dataclass(frozen=True)
class Obstacle:
    """The `needy` rows (or columns) have entries only in `partners`, whose sums are too small."""

    needy: IntArray
    partners: IntArray
    need: float
    room: float
    side: str = "row"
    #: The rows' and the columns' sums have different totals, whatever the pattern.
    totals: bool = False

    @property
    def rows(self) -> IntArray:
        return self.needy if self.side == "row" else self.partners

    def describe(self, namer: Namer = str, *, remedy: str) -> str:
        if not self.need and not self.room:
            return f"Every row is masked, so nothing is left to scale. {remedy}"
        if self.totals:
            return (
                f"The row sums add up to {self.need:.12g} and the column sums to "
                f"{self.room:.12g}, but the two totals must be equal."
            )
        other = "column" if self.side == "row" else "row"
        start = (
            f"No matrix on this pattern has these sums: {name_some(self.needy, self.side, namer)}"
        )
        has = "has" if self.needy.size == 1 else "have"
        if not self.partners.size:
            return f"{start} {has} no entry that may be positive. {remedy}"
        return (
            f"{start} must hold {self.need:.6g}, but {has} entries only in "
            f"{name_some(self.partners, other, namer)}, with room for {self.room:.6g}. {remedy}"
        )


def find_obstacle(problem: Problem, tol: float) -> Obstacle | None:
    """A proof that the problem is infeasible, or None."""
    rows, columns = problem.sides(problem.targets)
    mismatch = abs(rows.sum() - columns.sum()) / (max(rows.sum(), columns.sum()) or np.inf)
    if not rows.any() or mismatch > max(min(tol / 4, 1e-7), 1e-13):
        nothing = np.empty(0, np.int64)
        return Obstacle(nothing, nothing, rows.sum(), columns.sum(), totals=True)
    view = problem.view
    if rows.size == columns.size and np.array_equal(rows * problem.survey.has_diagonal, columns):
        return None
    supply, demand = np.zeros(view.nodes), np.zeros(view.nodes)
    supply[: rows.size], demand[view.offset :] = rows, columns
    diagonal = np.flatnonzero(problem.survey.has_diagonal)
    cut = _search(problem, supply, demand, diagonal, diagonal + view.offset, mismatch)
    if cut is None:
        return None
    needy, partners = cut
    if not view.symmetric and needy.size > 8:
        # One empty column shows as all the rows wanting too much, so look from the other side.
        other = _search(problem, demand, supply, diagonal + view.offset, diagonal, mismatch)
        if other is not None and other[0].size < needy.size:
            need, room = demand[other[0]].sum(), supply[other[1]].sum()
            return Obstacle(other[0] - view.offset, other[1], need, room, "column")
    return Obstacle(needy, partners - view.offset, supply[needy].sum(), demand[partners].sum())


def _search(
    problem: Problem, supply: FloatArray, demand: FloatArray,
    tails: IntArray, heads: IntArray, slack: float,
) -> tuple[IntArray, IntArray] | None:  # fmt: skip
    """Nodes with more supply than their neighbours' demand, and those neighbours."""
    operator, view = problem.operator, problem.view
    usable = (supply[tails] > 0) & (demand[heads] > 0)
    tails, heads = tails[usable], heads[usable]
    wanted = demand > 0
    crossing = operator.total(_tasks.multiply_pattern, view, wanted.astype(float))
    isolated = np.flatnonzero((supply > 0) & (crossing == 0))
    if isolated.size:
        return isolated, isolated[:0]
    # The first sample serves only the rows that their diagonal entry does not.
    asking = supply > 0
    asking[tails] = supply[tails] > demand[heads]
    for attempt in itertools.count():
        chance = asking * reciprocal(crossing) * (6.0 * 2**attempt)
        if tails.size + (np.minimum(chance, 1) * crossing).sum() > MAX_SAMPLE + 8 * view.nodes:
            break
        found = np.concatenate(operator.each(_tasks.sample_edges, view, chance, wanted, attempt))
        tails = np.concatenate([tails, found >> 32])
        heads = np.concatenate([heads, found & 0xFFFFFFFF])
        graph = _graph(tails, heads, view.nodes)
        needy, partners = _minimum_cut(graph, supply, demand, slack)
        if not needy.any():
            break
        asking, wanted = supply > 0, (demand > 0) & ~partners
        crossing = operator.total(_tasks.multiply_pattern, view, wanted.astype(float))
        if not crossing[needy].any():
            return np.flatnonzero(needy), np.flatnonzero(partners)
        if attempt % 2:
            # Entries that avoid one cut tend to run into the next, so sample all in turn.
            wanted = demand > 0
            crossing = operator.total(_tasks.multiply_pattern, view, wanted.astype(float))
    return None


def _graph(
    tails: IntArray, heads: IntArray, size: int, capacity: IntArray | None = None
) -> sp.csr_array:
    data = np.ones(tails.size, bool) if capacity is None else capacity.astype(np.int32)
    return sp.csr_array((data, (tails.astype(np.int32), heads.astype(np.int32))), (size, size))


def _minimum_cut(
    graph: sp.csr_array, supply: FloatArray, demand: FloatArray, slack: float
) -> tuple[BoolArray, BoolArray]:
    """The suppliers and the receivers that unsent supply can reach, after a maximum flow."""
    from scipy.sparse import csgraph

    n = supply.size
    short: IntArray
    senders: IntArray
    if np.unique(np.concatenate([supply[supply > 0], demand[demand > 0]])).size == 1:
        match = csgraph.maximum_bipartite_matching(graph, perm_type="column")
        short, senders = np.flatnonzero((supply > 0) & (match < 0)), np.flatnonzero(match >= 0)
        receivers = match[senders]
    else:
        short, senders, receivers = _maximum_flow(graph, supply, demand, slack)
    reached = np.zeros(2 * n + 1, bool)
    if short.size:
        tails, heads = graph.nonzero()
        residual = _graph(
            np.concatenate([tails, n + receivers, np.full(short.size, 2 * n)]),
            np.concatenate([n + heads, senders, short]),
            2 * n + 1,
        )
        reached[csgraph.breadth_first_order(residual, 2 * n, return_predecessors=False)] = True
    return reached[:n], reached[n:-1]


def _maximum_flow(
    graph: sp.csr_array, supply: FloatArray, demand: FloatArray, slack: float
) -> tuple[IntArray, IntArray, IntArray]:
    """The suppliers left short, and both ends of each edge that carries flow."""
    from scipy.sparse import csgraph

    # SciPy's flows are 32-bit integers. Rounding favours feasibility, so a cut is a real one.
    n, unit = supply.size, max(supply.max(), demand.max()) / 2**29
    offered = np.floor(supply / unit * (1 - 2 * slack - 1e-12)).astype(np.int64)
    taken = np.ceil(demand / unit).astype(np.int64)
    tails, heads = graph.nonzero()
    source, sink, nodes = 2 * n, 2 * n + 1, np.arange(n)
    network = _graph(
        np.concatenate([np.full(n, source), tails, n + nodes]),
        np.concatenate([nodes, n + heads, np.full(n, sink)]),
        2 * n + 2,
        np.concatenate([offered, np.full(tails.size, 2**30), taken]),
    )
    flow = csgraph.maximum_flow(network, source, sink).flow
    senders, receivers = (flow[:n, n:source] > 0).nonzero()
    return np.flatnonzero(flow[[source], :n].toarray()[0] < offered), senders, receivers
