"""The few bins that keep a sparse map from having finite balancing weights.

With equal sums, such weights exist if and only if the pattern has total support: each entry lies
in a perfect matching of rows to columns. Two things can spoil that.

- Some bins have fewer partners than their own number, so no perfect matching exists.
- Some bins have just as many, and so take up their partners' whole sums. The partners' other
  contacts must vanish, which takes infinite weights.

Both show in a maximum matching. As in `_feasibility`, it is sought in a sample of the entries, and
a bin is blamed only once all of its entries are in that sample.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.scaling import _block_tasks
from dask_opt.scaling._feasibility import MAX_SAMPLE, graph_of
from dask_opt.scaling._problem import ScalingProblem, reciprocal

#: Entries of each row in the first sample. Most rows of a sparse map have no more.
FIRST_SAMPLE = 12
#: A round masks one bin of each group. Past this many, as along a long chain, it masks them all.
CAREFUL_ROUNDS = 30
MAX_ROUNDS = 1000


class UnsupportedNodes(NamedTuple):
    """The nodes to mask, by reason."""

    #: They and others like them outnumber their partners, or they have none left.
    outnumbering: BoolArray
    #: They take up their partners' whole sums.
    absorbing: BoolArray

    @property
    def mask(self) -> BoolArray:
        return self.outnumbering | self.absorbing


def find_unsupported(problem: ScalingProblem) -> UnsupportedNodes:
    """Nodes without which the pattern has total support. Of a group, the least covered go."""
    view, live = problem.view, problem.targets > 0
    coverage = problem.operator.total(_block_tasks.multiply, view, live * 1.0)
    sample = _Sample(problem, live, np.argsort(-coverage, kind="stable"))
    found = UnsupportedNodes(np.zeros(view.nodes, bool), np.zeros(view.nodes, bool))
    for done in range(MAX_ROUNDS):
        nodes, graph = sample.among(live)
        if not nodes.size:
            break
        outnumbering, group, blamed = _examine(graph, careful=done < CAREFUL_ROUNDS)
        if not sample.holds_all_of(nodes[group]):
            if not sample.extend(nodes[group], live):
                break
        elif blamed.size:
            (found.outnumbering if outnumbering else found.absorbing)[nodes[blamed]] = True
            live[nodes[blamed]] = False
        else:
            break
    return found


def _examine(graph: sp.csr_array, *, careful: bool) -> tuple[bool, IntArray, IntArray]:
    """Whether a perfect matching is missing, the rows that are short of partners, and those of
    them to mask. Rows come in the order of falling coverage, in which the matching serves them."""
    from scipy.sparse import csgraph

    n = graph.shape[0]
    row_of = csgraph.maximum_bipartite_matching(graph, perm_type="row")
    tails, heads = graph.nonzero()
    # Row i points to the rows that hold the columns which i could take instead.
    tails, heads = tails[row_of[heads] >= 0], row_of[heads][row_of[heads] >= 0]
    unmatched = np.setdiff1d(np.arange(n), row_of)
    if unmatched.size:
        source = np.full(unmatched.size, n)
        paths = graph_of(np.concatenate([tails, source]), np.concatenate([heads, unmatched]), n + 1)
        return True, csgraph.breadth_first_order(paths, n, return_predecessors=False)[1:], unmatched
    # An entry lies in a perfect matching if and only if its arrow lies on a cycle.
    _, part = csgraph.connected_components(graph_of(tails, heads, n), connection="strong")
    crossing = part[tails] != part[heads]
    dead_ends = np.setdiff1d(part[heads[crossing]], part[tails[crossing]])
    group = np.flatnonzero(np.isin(part, dead_ends))
    last = np.unique(part[group[::-1]], return_index=True)[1]
    blamed = group[::-1][last]
    if not careful:
        small = np.bincount(part)[part] <= 2
        chained = np.flatnonzero(small & np.isin(part, part[heads[crossing]]))
        group, blamed = np.union1d(group, chained), np.union1d(blamed, chained)
    return False, group, blamed


class _Sample:
    """Some entries of each row, with their mirror images, and more of the rows that ask for it."""

    def __init__(self, problem: ScalingProblem, live: BoolArray, order: IntArray) -> None:
        self._problem, self._order = problem, order
        self._entries = problem.operator.total(
            _block_tasks.multiply_pattern, problem.view, live * 1.0
        )
        self._chance: FloatArray = FIRST_SAMPLE * reciprocal(self._entries) * live
        self._draw(live)

    def holds_all_of(self, nodes: IntArray) -> bool:
        return bool((self._chance[nodes] >= 1).all())

    def extend(self, nodes: IntArray, live: BoolArray) -> bool:
        """Sample more of these rows. False if that would be too many entries."""
        self._chance[nodes] *= 4
        expected = (np.minimum(self._chance, 1) * self._entries).sum()
        if expected > MAX_SAMPLE + FIRST_SAMPLE * live.size:
            return False
        self._draw(live)
        return True

    def among(self, live: BoolArray) -> tuple[IntArray, sp.csr_array]:
        """The live nodes in order, and the sampled pattern between them."""
        nodes = self._order[live[self._order]]
        return nodes, sp.csr_array(self._graph[nodes][:, nodes])

    def _draw(self, live: BoolArray) -> None:
        operator, view = self._problem.operator, self._problem.view
        found = np.concatenate(
            operator.each(_block_tasks.sample_edges, view, self._chance * live, live, 0)
        )
        graph = graph_of(found >> 32, found & 0xFFFFFFFF, view.nodes)
        self._graph = graph + graph.T
