"""Large SDPs of low rank, from the file to the stored solution, on one thread.

    python -m benchmarks.sdp_low_rank [time] [peers] [check]

`time` solves each problem in a process of its own, `peers` runs CSDP and ADMM, and `check` judges
the solutions that `time` stored. With no argument, all three run.
"""

import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from benchmarks.common import ONE_THREAD, OUT, data_dir, print_table
from benchmarks.sdp_runs import objective_error
from benchmarks.sdp_solvers import check
from dask_opt.conic import solve_conic
from dask_opt.storage import SDPProblem, read_sdpa, read_solution
from dask_opt.workflows import solve_sdp
from dask_opt.workflows.examples.maxcut import random_graph, relaxation

TOL, REPEATS, ADMM_CAP = 1e-4, 3, 30
FOLDER = OUT / "sdp_low_rank"
SDPLIB = ("maxG32", "maxG55", "maxG60")


def completion(n, *, rank, share):
    """The least nuclear norm that fits this share of the entries of UVᵀ; and U and V."""
    rng = np.random.default_rng(0)
    U, V = rng.standard_normal((2, n, rank))
    i, j = np.divmod(np.sort(rng.choice(n * n, round(share * n * n), replace=False)), n)
    diagonal, m = np.arange(2 * n), len(i)
    problem = SDPProblem(
        c=np.sum(U[i] * V[j], axis=1),
        block_sizes=(2 * n,),
        matrix=np.append(0 * diagonal, 1 + np.arange(m)),
        block=np.zeros(2 * n + m, dtype=int),
        row=np.append(diagonal, i),
        column=np.append(diagonal, n + j),
        value=np.repeat([-0.5, 0.5], [2 * n, m]),
    )
    return problem, U, V


GENERATED = {
    "cut-10000": lambda: relaxation(random_graph(10_000)),
    "cut-100000": lambda: relaxation(random_graph(100_000)),
    "completion": lambda: completion(5000, rank=5, share=0.02)[0],
}


def write_sdpa(problem, path):
    sizes = problem.block_sizes
    header = [len(problem.c)], [len(sizes)], sizes, problem.c.tolist()
    table = problem.matrix, problem.block + 1, problem.row + 1, problem.column + 1, problem.value
    text = "\n".join(" ".join(map(str, line)) for line in header)
    np.savetxt(path, np.transpose(table), "%d %d %d %d %.17g", header=text, comments="")


def path_of(name):
    if name in SDPLIB:
        return data_dir() / "sdplib" / f"{name}.dat-s"
    if not (path := FOLDER / f"{name}.dat-s").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        write_sdpa(GENERATED[name](), path)
    return path


def check_factors(problem, solution, accuracy=1e-6):
    """The errors of `check` for one block that is too large to be dense.

    ARPACK finds the least eigenvalue of Σ xᵢFᵢ − F₀, and all the others count as equally low.
    """
    (n,), (R,) = problem.block_sizes, solution.Y_factors
    i, j, value = problem.row, problem.column, problem.value
    twice = np.where(i == j, 1, 2)
    entries = sum(column[i] * column[j] for column in R.T)
    traces = np.bincount(problem.matrix, twice * value * entries, len(problem.c) + 1)
    weights = np.append(-1, solution.x)[problem.matrix]
    half = sp.csr_array((weights * value * twice / 2, (i, j)), shape=(n, n))
    # ARPACK's tolerance is relative to the eigenvalue, which the identity moves away from 0.
    X = half + half.T + sp.eye_array(n)
    start = np.random.default_rng(1).standard_normal(n)
    least = eigsh(X, 1, which="SA", tol=accuracy, ncv=60, v0=start)[0][0] - 1
    constant_norm = np.sqrt(np.sum((twice * value**2)[problem.matrix == 0]))
    primal, dual = problem.c @ solution.x, traces[0]
    return {
        "primal": max(-least, 0) * np.sqrt(n) / (1 + constant_norm),
        "dual": np.linalg.norm(traces[1:] - problem.c) / (1 + np.linalg.norm(problem.c)),
        "gap": abs(primal - dual) / (1 + abs(primal) + abs(dual)),
    }


def recovery_error(R, U, V):
    """The relative distance of Y's corner from UVᵀ, in the Frobenius norm."""
    left, right = np.hstack([R[: len(U)], -U]), np.hstack([R[len(U) :], V])
    distance = np.linalg.norm(np.linalg.qr(left, "r") @ np.linalg.qr(right, "r").T)
    return distance / np.sqrt(np.sum((U.T @ U) * (V.T @ V)))


def _ours(name):
    quiet = {"tol": TOL, "progress": False, "dashboard": False}
    with tempfile.TemporaryDirectory() as out:
        # Like an import, loading the compiled kernels is not part of a solve.
        small = {"a": relaxation(random_graph(200)), "b": completion(50, rank=1, share=0.5)[0]}
        for key, problem in small.items():
            solve_sdp({key: problem}, method="low-rank", out=out, **quiet)
    seconds = []
    for _ in range(REPEATS):
        with tempfile.TemporaryDirectory(dir=FOLDER) as out:
            start = time.perf_counter()
            (record,) = solve_sdp(path_of(name), out=out, **quiet).records
            seconds.append(time.perf_counter() - start)
            shutil.rmtree(FOLDER / f"{name}.zarr", ignore_errors=True)
            shutil.move(record.fields["out"], FOLDER)
    # ru_maxrss would count the parent's memory too.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
    return {**record.fields, "seconds": statistics.median(seconds), "megabytes": peak}


def _admm(name):
    start = time.perf_counter()
    data = read_sdpa(path_of(name)).to_conic()
    result = solve_conic(*data, method="admm", tol=1e-3, time_limit=ADMM_CAP)
    return {"status": result.status, "seconds": time.perf_counter() - start}


def _csdp(name):
    with tempfile.TemporaryDirectory() as folder:
        # CSDP is asked for no more accuracy than we are, and writes no solution.
        Path(folder, "param.csdp").write_text(f"axtol={TOL}\natytol={TOL}\nobjtol={TOL}\n")
        start = time.perf_counter()
        done = subprocess.run(["csdp", path_of(name).resolve()], cwd=folder, capture_output=True)
    status = "optimal" if done.returncode == 0 else f"exit status {done.returncode}"
    return {"status": status, "seconds": time.perf_counter() - start}


def _in_subprocess(solver, name):
    path_of(name)
    command = [sys.executable, "-m", "benchmarks.sdp_low_rank", "--one", solver, name]
    done = subprocess.run(command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def time_ours():
    keys = "status", "method", "estimated", "iterations", "seconds", "megabytes"
    runs = ((name, _in_subprocess("ours", name)) for name in (*SDPLIB, *GENERATED))
    print_table(["problem", *keys], ([name, *map(run.get, keys)] for name, run in runs))


def time_peers():
    def row(peer, name):
        theirs, ours = _in_subprocess(peer, name), _in_subprocess("ours", name)["seconds"]
        return name, peer, theirs["status"], theirs["seconds"], ours, theirs["seconds"] / ours

    header = "problem", "peer", "its status", "its seconds", "ours", "ratio"
    print_table(header, (row(*pair) for pair in [("csdp", "maxG32"), ("admm", "maxG55")]))


def check_solutions():
    def row(name):
        problem, solution = read_sdpa(path_of(name)), read_solution(FOLDER / f"{name}.zarr")
        (R,), known = solution.Y_factors, ""
        if name in SDPLIB:
            errors = check(problem, solution.x, solution.Y)
            known = objective_error(name, errors["objective"])
        else:
            errors = check_factors(problem, solution)
        if name == "completion":
            known = recovery_error(R, *completion(5000, rank=5, share=0.02)[1:])
        return name, R.shape[1], errors["primal"], errors["dual"], errors["gap"], known

    header = "problem", "rank", "primal", "dual", "gap", "error against the known answer"
    print_table(header, map(row, (*SDPLIB, *GENERATED)))


if __name__ == "__main__":
    FOLDER.mkdir(parents=True, exist_ok=True)
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps({"ours": _ours, "admm": _admm, "csdp": _csdp}[sys.argv[2]](sys.argv[3])))
    else:
        steps = {"time": time_ours, "peers": time_peers, "check": check_solutions}
        for step in sys.argv[1:] or steps:
            steps[step]()
