"""Figures 4.1 and 4.2 of the thesis: the projection's error beside its gap-free bound.

The plot goes to benchmarks/out/psd_projection.png.
"""

import numpy as np
from matplotlib.figure import Figure
from scipy.sparse.linalg import eigsh

from benchmarks.common import OUT, print_table
from dask_opt.conic import bound_projection

N, PAIRS, KRYLOV = 500, 25, 50


def matrix(gap, rng):
    """The matrix of §4.4, and its exact projection."""
    values = np.concatenate([np.geomspace(1e-10, 1, 20), [gap, -gap], -rng.random(N - 22)])
    Q = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return (Q * values) @ Q.T, (Q * np.maximum(values, 0)) @ Q.T


def measure(A, truth, values, vectors, prune=False):
    result = bound_projection(A, values, vectors, remainder="exact", prune=prune)
    return np.linalg.norm(result.matrix - truth), result.error_bound


def restarted_lanczos(A, rng, restarts):
    """The Ritz pairs after each thick restart, which SciPy's ARPACK does not hand out."""
    basis = np.empty((N, 0))
    following = rng.standard_normal(N)
    for _ in range(restarts):
        while True:
            for _ in range(2):
                following = following - basis @ (basis.T @ following)
            if basis.shape[1] == KRYLOV:
                break
            basis = np.column_stack([basis, following / np.linalg.norm(following)])
            following = A @ basis[:, -1]
        values, C = np.linalg.eigh(basis.T @ A @ basis)
        basis = basis @ C[:, -PAIRS:]
        yield values[-PAIRS:], basis


def by_gap(rng):
    for gap in np.geomspace(1e-12, 1e-1, 12):
        A, truth = matrix(gap, rng)
        pairs = eigsh(A, PAIRS, which="LA", ncv=4 * PAIRS, tol=1e-14, v0=rng.standard_normal(N))
        yield gap, *measure(A, truth, *pairs)


def by_restart(rng):
    A, truth = matrix(1e-10, rng)
    for restart, pairs in enumerate(restarted_lanczos(A, rng, 80), 1):
        yield restart, *measure(A, truth, *pairs), *measure(A, truth, *pairs, prune=True)


def main():
    rng = np.random.default_rng(0)
    gaps, restarts = np.array(list(by_gap(rng))), np.array(list(by_restart(rng)))
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    first, second, third = figure.subplots(1, 3)
    first.loglog(gaps[:, 0], gaps[:, 1:], "o-", label=["error", "bound"])
    first.set(title="Figure 4.1: ARPACK, converged", xlabel="spectral gap", ylim=(1e-16, 1e-10))
    second.semilogy(restarts[:, 0], restarts[:, 1:3], label=["error", "bound"])
    second.set(title="Figure 4.2: all positive Ritz pairs", xlabel="restart")
    third.semilogy(restarts[:, 0], restarts[:, 3:], label=["error", "bound"])
    third.semilogy(restarts[:, 0], restarts[:, 1], "k:", label="error, not pruned")
    third.set(title="Figure 4.2: pruned by Lemma 4.4.1", xlabel="restart", ylim=second.get_ylim())
    for axes in (first, second, third):
        axes.legend()
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "psd_projection.png", dpi=90)
    series = {"by gap": gaps[:, 1:], "by restart": restarts[:, 1:3], "pruned": restarts[:, 3:]}
    print_table(
        ["series", "least bound / error", "median", "largest", "last error"],
        [[k, *np.percentile(v[:, 1] / v[:, 0], [0, 50, 100]), v[-1, 0]] for k, v in series.items()],
    )


if __name__ == "__main__":
    main()
