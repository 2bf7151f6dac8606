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
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._problem import RowNamer, ScalingProblem, list_names, reciprocal

#: Past this many sampled entries the question is left open, for the solver's residual to show.
MAX_SAMPLE = 30_000_000


@dataclass(frozen=True)
class InfeasibilityCertificate:
    """Rows (or columns) whose sums cannot be met.

    The `overfull` ones must add up to `required`. All their entries lie in the columns (or rows)
    `neighbours`, whose sums add up to only `available`.
    """

    overfull: IntArray
    neighbours: IntArray
    required: float
    available: float
    side: str = "row"
    #: The rows' and the columns' sums have different totals, whatever the pattern.
    unequal_totals: bool = False

    @property
    def rows(self) -> IntArray:
        return self.overfull if self.side == "row" else self.neighbours

    def describe(self, name_row: RowNamer = str, *, remedy: str) -> str:
        if not self.required and not self.available:
            return f"Every row is masked, so nothing is left to scale. {remedy}"
        if self.unequal_totals:
            return (
                f"The row sums add up to {self.required:.12g} and the column sums to "
                f"{self.available:.12g}, but the two totals must be equal."
            )
        other = "column" if self.side == "row" else "row"
        named = list_names(self.overfull, self.side, name_row)
        start = f"No matrix on this pattern has these sums: {named}"
        has = "has" if self.overfull.size == 1 else "have"
        if not self.neighbours.size:
            return f"{start} {has} no entry that may be positive. {remedy}"
        return (
            f"{start} must hold {self.required:.6g}, but {has} entries only in "
            f"{list_names(self.neighbours, other, name_row)}, with room for "
            f"{self.available:.6g}. {remedy}"
        )


class InfeasibleError(Exception):
    """Ends a method's iterations once the pattern is known to be infeasible."""


class FeasibilityTest:
    """Runs `find_certificate` at most once, and only if needed: it can cost more than the solve."""

    def __init__(self, problem: ScalingProblem, tol: float) -> None:
        self._problem, self._tol, self._done = problem, tol, False
        self._target = problem.targets.max()
        self.certificate: InfeasibilityCertificate | None = None

    def run(self) -> InfeasibilityCertificate | None:
        if not self._done:
            self.certificate, self._done = find_certificate(self._problem, self._tol), True
        return self.certificate

    def check_feasibility(self) -> None:
        """Raise if the pattern is infeasible. A method calls this when its progress is slow."""
        if self.run() is not None:
            raise InfeasibleError

    def can_be_deferred(self) -> bool:
        """Whether a converged solve would prove feasibility, and no empty row rules it out.

        That takes one target for all nodes, and as many rows as columns.
        """
        rows, columns = self._problem.split_nodes(self._problem.targets)
        return bool(
            ((self._problem.targets == self._target) | (self._problem.targets == 0)).all()
            and np.count_nonzero(rows) == np.count_nonzero(columns) > 0
            and not rows[self._problem.stats.counts == 0].any()
        )

    def is_proved_by(self, sums: FloatArray) -> bool:
        """Whether a matrix with these node sums proves that the pattern is feasible.

        Without a perfect matching, some k + 1 rows have entries in only k columns (Hall's
        theorem), so the errors of their sums add up to at least one target. The factor 2 is for
        a symmetric matrix, where a node can be one of those rows and one of those columns.
        """
        return bool(2 * np.abs(sums - self._problem.targets).sum() < 0.9 * self._target)


def find_certificate(problem: ScalingProblem, tol: float) -> InfeasibilityCertificate | None:
    """A proof that the problem is infeasible, or None."""
    rows, columns = problem.split_nodes(problem.targets)
    mismatch = abs(rows.sum() - columns.sum()) / (max(rows.sum(), columns.sum()) or np.inf)
    if not rows.any() or mismatch > max(min(tol / 4, 1e-7), 1e-13):
        nothing = np.empty(0, np.int64)
        return InfeasibilityCertificate(
            nothing, nothing, rows.sum(), columns.sum(), unequal_totals=True
        )
    view = problem.view
    if rows.size == columns.size and np.array_equal(rows * problem.stats.has_diagonal, columns):
        return None
    supply, demand = np.zeros(view.nodes), np.zeros(view.nodes)
    supply[: rows.size], demand[view.offset :] = rows, columns
    diagonal = np.flatnonzero(problem.stats.has_diagonal)
    cut = _find_cut(problem, supply, demand, diagonal, diagonal + view.offset, mismatch)
    if cut is None:
        return None
    overfull, neighbours = cut
    if not view.symmetric and overfull.size > 8:
        # One empty column shows as all the rows wanting too much, so look from the other side.
        other = _find_cut(problem, demand, supply, diagonal + view.offset, diagonal, mismatch)
        if other is not None and other[0].size < overfull.size:
            required, available = demand[other[0]].sum(), supply[other[1]].sum()
            return InfeasibilityCertificate(
                other[0] - view.offset, other[1], required, available, "column"
            )
    return InfeasibilityCertificate(
        overfull, neighbours - view.offset, supply[overfull].sum(), demand[neighbours].sum()
    )


def _find_cut(
    problem: ScalingProblem, supply: FloatArray, demand: FloatArray,
    tails: IntArray, heads: IntArray, slack: float,
) -> tuple[IntArray, IntArray] | None:  # fmt: skip
    """Nodes with more supply than their neighbours' demand, and those neighbours."""
    operator, view = problem.operator, problem.view
    usable = (supply[tails] > 0) & (demand[heads] > 0)
    tails, heads = tails[usable], heads[usable]
    wanted = demand > 0
    crossing = operator.total(_block_tasks.multiply_pattern, view, wanted.astype(float))
    isolated = np.flatnonzero((supply > 0) & (crossing == 0))
    if isolated.size:
        return isolated, isolated[:0]
    # A row whose diagonal entry can take its whole sum is left out of the first sample.
    sampled = supply > 0
    sampled[tails] = supply[tails] > demand[heads]
    for attempt in itertools.count():
        chance = sampled * reciprocal(crossing) * (6.0 * 2**attempt)
        if tails.size + (np.minimum(chance, 1) * crossing).sum() > MAX_SAMPLE + 8 * view.nodes:
            break
        found = np.concatenate(
            operator.each(_block_tasks.sample_edges, view, chance, wanted, attempt)
        )
        tails = np.concatenate([tails, found >> 32])
        heads = np.concatenate([heads, found & 0xFFFFFFFF])
        graph = graph_of(tails, heads, view.nodes)
        overfull, neighbours = _minimum_cut(graph, supply, demand, slack)
        if not overfull.any():
            break
        sampled, wanted = supply > 0, (demand > 0) & ~neighbours
        crossing = operator.total(_block_tasks.multiply_pattern, view, wanted.astype(float))
        if not crossing[overfull].any():
            return np.flatnonzero(overfull), np.flatnonzero(neighbours)
        if attempt % 2:
            # Entries that avoid one cut tend to run into the next, so sample all in turn.
            wanted = demand > 0
            crossing = operator.total(_block_tasks.multiply_pattern, view, wanted.astype(float))
    return None


def graph_of(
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
        residual = graph_of(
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
    network = graph_of(
        np.concatenate([np.full(n, source), tails, n + nodes]),
        np.concatenate([nodes, n + heads, np.full(n, sink)]),
        2 * n + 2,
        np.concatenate([offered, np.full(tails.size, 2**30), taken]),
    )
    flow = csgraph.maximum_flow(network, source, sink).flow
    senders, receivers = (flow[:n, n:source] > 0).nonzero()
    return np.flatnonzero(flow[[source], :n].toarray()[0] < offered), senders, receivers
