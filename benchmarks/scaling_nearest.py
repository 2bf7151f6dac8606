"""The nearest doubly stochastic matrix, in memory on one thread.

python -m benchmarks.scaling_nearest [reference] [peers] [hic] [threads]
"""

import statistics
import sys
import time
from functools import partial

import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.common import data_dir, print_table, timed
from dask_opt.scaling import nearest_doubly_stochastic, rbf_affinity
from dask_opt.storage import read_matrix, read_table
from dask_opt.workflows.scaling._example import write_contact_map

#: ½‖X − C‖²/r², on which Clarabel and OSQP agree to seven digits.
REFERENCE = {
    "USAir97": 106.5123,
    "Journals": 1.6293012,
    "MISKnowledgeMap": 10580.299,
    "nopoly": 119.36414,
    "de2010": 2656.1861,
    "ak2010": 6650.373,
    "cond-mat": 2219.498,
    "Spambase": 3898.4272,
}
MAPS = [
    "yeast.10kb.cool",
    "gm12878_raw_values.cool",
    "GSE63525_GM12878_insitu_primary_2_5mb.cool",
    "mm9_reduced_chr1.cool",
    "float_counts.cool",
    "straw_test.hic",
    "CN.mm9.10000kb.cool",
    "hg19.GM12878-MboI.matrix.2000kb.cool",
]
solve = partial(nearest_doubly_stochastic, target="max", add_diagonal=True, tol=1e-4, threads=1)


def graphs():
    """The collection's weighted graphs as |C|, by name."""
    folders = [data_dir() / "suitesparse" / name for name in ("weighted", "converted")]
    paths = {path.stem: path for folder in folders for path in sorted(folder.iterdir())}
    return {name: abs(read_matrix(path)) for name, path in sorted(paths.items())}


def reference():
    matrices = graphs()
    matrices["Spambase"] = rbf_affinity(read_table(data_dir() / "tables/spambase.data").values, 1)
    for name, value in REFERENCE.items():
        C = matrices[name]
        result = solve(C, tol=1e-9)
        found = result.objective / C.max() ** 2
        error = np.abs(result.matrix.sum(axis=1) / C.max() - 1).max()
        yield name, str(value), f"{found:.9g}", abs(found / value - 1), error, result.iterations


def quadratic_program(C):
    """Problem (P₂), one variable for each entry of the upper triangle, with sums of 1."""
    n = C.shape[0]
    edges = sp.triu(C, 1).tocoo()
    c = np.concatenate([edges.data, C.diagonal()]) / C.max()
    weights = np.concatenate([np.full(edges.nnz, 2.0), np.ones(n)])
    numbers = np.arange(edges.nnz)
    places = np.r_[edges.row, edges.col, np.arange(n)], np.r_[numbers, numbers, edges.nnz : c.size]
    sums = sp.csc_matrix((np.ones(places[0].size), places))
    A = sp.vstack([sums, -sp.eye(c.size)], format="csc")
    b = np.concatenate([np.ones(n), np.zeros(c.size)])
    return sp.diags(weights, format="csc"), -weights * c, A, b, n


def time_osqp(P, q, A, b, n):
    import osqp

    lower = np.concatenate([b[:n], np.full(b.size - n, -np.inf)])
    started, solver = time.perf_counter(), osqp.OSQP()
    solver.setup(P, q, A, lower, b, eps_abs=1e-4, eps_rel=1e-4, verbose=False)
    solved = solver.solve(raise_error=False).info.status == "solved"
    return time.perf_counter() - started if solved else np.inf


def time_clarabel(P, q, A, b, n, limit):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.time_limit = False, 1, limit
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-4
    cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(b.size - n)]
    started = time.perf_counter()
    status = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve().status
    return time.perf_counter() - started if str(status) == "Solved" else np.inf


def peers():
    ratios = []
    for name, C in graphs().items():
        if C.nnz < 50_000:
            continue
        assert solve(C).status == "optimal"
        ours = timed(partial(solve, C), repeats=7)[0]
        admm_seconds, admm = timed(partial(solve, C, method="admm"))
        assert admm.status == "optimal"
        program = quadratic_program(C)
        osqp = time_osqp(*program)
        # Only the faster peer counts, so Clarabel may stop once OSQP would have finished.
        clarabel = time_clarabel(*program, limit=min(osqp, 600))
        ratios.append(min(osqp, clarabel) / ours)
        shown = 1e3 * clarabel if clarabel < np.inf else "slower"
        yield name, f"{C.nnz:,}", 1e3 * ours, 1e3 * admm_seconds, 1e3 * osqp, shown, ratios[-1]
    yield "geometric mean", *[""] * 5, statistics.geometric_mean(ratios)


def hic():
    for name in MAPS:
        C = read_matrix(data_dir() / "hic" / name)
        product = timed(partial(C.dot, np.ones(C.shape[1])), repeats=31)[0]
        row = [name, f"{C.nnz:,}", 1e3 * product]
        for target in ("mean", "max", 1.0):
            run = partial(solve, C, target=target, mask_empty=True, add_diagonal=False)
            if run().status == "infeasible":
                row[0] = f"{name} (with the diagonal)"
                run = partial(run, add_diagonal=True)
            seconds, result = timed(run, repeats=7)
            assert result.status == "optimal"
            row.append(seconds / product)
        yield row


def threads():
    C = write_contact_map("memory://threads.zarr", bins=8000, depth=300).read()
    for count in (1, 2):
        run = partial(solve, C, target="mean", mask_empty=True, threads=count)
        yield f"{C.nnz:,}", count, timed(run, repeats=3)[0]


TABLES = {
    reference: ["matrix", "reference", "found", "difference", "row sums", "iterations"],
    peers: [
        "matrix",
        "nonzeros",
        "Newton (ms)",
        "ADMM (ms)",
        "OSQP (ms)",
        "Clarabel (ms)",
        "ratio",
    ],
    hic: ["map", "nonzeros", "one product (ms)", "target mean", "target max", "target 1"],
    threads: ["nonzeros", "threads", "seconds"],
}

if __name__ == "__main__":
    with threadpool_limits(1):
        for table, header in TABLES.items():
            if table.__name__ in (sys.argv[1:] or [table.__name__]):
                print_table(header, table())
