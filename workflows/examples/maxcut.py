"""Max-cut by Goemans and Williamson's relaxation.

Run it as ``python -m dask_opt.workflows.examples.maxcut [NODES]``.
"""

import sys
import tempfile

import numpy as np
import scipy.sparse as sp

from dask_opt import BoolArray, FloatArray
from dask_opt.storage import SDPProblem, read_solution
from dask_opt.workflows import solve_sdp


def random_graph(nodes: int, *, degree: float = 8, seed: int = 0) -> sp.csr_array:
    """The symmetric adjacency matrix of a random graph with about this mean degree."""
    ends = np.random.default_rng(seed).integers(nodes, size=(2, int(nodes * degree / 2)))
    edges = sp.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes))
    upper = sp.triu(edges + edges.T, k=1).sign()
    return sp.csr_array(upper + upper.T)


def relaxation(weights: sp.csr_array) -> SDPProblem:
    """Maximise ⟨L/4, Y⟩ over Y ⪰ 0 with a unit diagonal, where L is the graph's Laplacian."""
    n = weights.shape[0]
    F0 = sp.triu(sp.diags_array(weights.sum(axis=1)) - weights, format="coo") / 4
    nodes = np.arange(n)
    return SDPProblem(
        c=np.ones(n),
        block_sizes=(n,),
        matrix=np.concatenate([np.zeros(F0.nnz, dtype=int), nodes + 1]),
        block=np.zeros(F0.nnz + n, dtype=int),
        row=np.concatenate([F0.row, nodes]),
        column=np.concatenate([F0.col, nodes]),
        value=np.concatenate([F0.data, np.ones(n)]),
    )


def round_cut(
    weights: sp.csr_array, Y: FloatArray, *, trials: int = 200, seed: int = 0
) -> tuple[BoolArray, float]:
    """The side of each node in the best of many cuts by random hyperplanes, and its weight."""
    values, vectors = np.linalg.eigh(Y)
    return round_factor(weights, vectors * np.sqrt(np.maximum(values, 0)), trials=trials, seed=seed)


def round_factor(
    weights: sp.csr_array, R: FloatArray, *, trials: int = 200, seed: int = 0
) -> tuple[BoolArray, float]:
    """As `round_cut` for Y = RRᵀ, with no array of Y's size."""
    normals = np.random.default_rng(seed).standard_normal((R.shape[1], trials))
    signs = np.where(R @ normals > 0, 1.0, -1.0)
    cuts = (weights.sum() - np.sum(signs * (weights @ signs), axis=0)) / 4
    return signs[:, cuts.argmax()] > 0, float(cuts.max())


def main(nodes: int = 500) -> None:
    """Bound the largest cut of a random graph, and find one that comes close."""
    weights = random_graph(nodes)
    with tempfile.TemporaryDirectory() as out:
        problems = {"cut": relaxation(weights)}
        run = solve_sdp(problems, method="low-rank", out=out, progress=False, dashboard=False)
        solution = read_solution(run.records[0].fields["out"])
    assert solution.Y_factors is not None
    _, cut = round_factor(weights, solution.Y_factors[0])
    print(f"{nodes} nodes, {weights.nnz // 2} edges: {solution.status}")
    print(f"The relaxation bounds every cut by {solution.objective:.1f}. Rounding found {cut:.0f}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
