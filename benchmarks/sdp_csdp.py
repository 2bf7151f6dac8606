"""SDPLIB at 1e-6, by the default method and by CSDP, one thread each.

python -m benchmarks.sdp_csdp [PROBLEM ...] [--budget SECONDS]

Runs are cached in benchmarks/out/sdp, so a call that ran out of budget goes on where it stopped.
CSDP is Debian's coinor-csdp, and needs libopenblas0-serial to be a fair peer.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.common import ONE_THREAD, data_dir, print_table
from benchmarks.sdp_runs import cache_path, cached, optima, read
from benchmarks.sdp_solvers import check
from dask_opt.conic import FactoredResult, solve_conic
from dask_opt.workflows.sdp._problem import SDPSettings, solve_problem

TOL, CAP, FLOOR = 1e-6, 60, 0.1
#: A run under this many seconds is done three times, and the median counts.
REPEAT_UNDER = 0.5
#: But for the first three, these are CSDP's defaults.
PARAMETERS = (
    "axtol={tol} atytol={tol} objtol={tol} pinftol=1e8 dinftol=1e8 maxiter=100 minstepfrac=0.90 "
    "maxstepfrac=0.97 minstepp=1e-8 minstepd=1e-8 usexzgap=1 tweakgap=0 affine=0 printlevel=1 "
    "perturbobj=1 fastmode=0"
)


def run_csdp(path, block_sizes, tol, cap):
    """(seconds, iterations, exit status, x, Y), or None after `cap` seconds of CPU time.

    The clock stops at the verdict, so CSDP is charged for reading but not for writing.
    """
    if not shutil.which("csdp"):
        sys.exit("This table needs the command csdp: apt install coinor-csdp libopenblas0-serial")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "param.csdp").write_text(PARAMETERS.format(tol=tol).replace(" ", "\n") + "\n")
        command = ["stdbuf", "-oL", "csdp", str(path), "solution"]
        options = {"cwd": folder, "env": os.environ | ONE_THREAD, "text": True}
        with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
            seconds, iterations = _watch(process, cap)
            if seconds >= cap:
                process.kill()
                return None
            process.communicate()
        x, Y = _read_solution(Path(folder, "solution"), block_sizes)
        return seconds, iterations, process.returncode, x, Y


def _watch(process, cap):
    started, watched, iterations = time.perf_counter(), psutil.Process(process.pid), -1
    for line in process.stdout:
        # CPU time comes in ticks of 10 ms, and the wall time bounds it.
        seconds = min(sum(watched.cpu_times()[:2]) + 0.01, time.perf_counter() - started)
        iterations += line.startswith("Iter")
        if seconds >= cap or line.startswith("Primal objective"):
            break
    return seconds, iterations


def _read_solution(path, block_sizes):
    with open(path, encoding="ascii") as file:
        x = np.array(file.readline().split(), dtype=float)
        entries = pd.read_csv(file, sep=r"\s+", header=None, float_precision="round_trip")
    Y = [np.zeros(-n if n < 0 else (n, n)) for n in block_sizes]
    for block, own in entries[entries[0] == 2].groupby(1):
        i, j, matrix = own[2].to_numpy() - 1, own[3].to_numpy() - 1, Y[block - 1]
        if matrix.ndim == 1:
            matrix[i] = own[4]
        else:
            matrix[i, j] = matrix[j, i] = own[4]
    return x, Y


def _median_run(run):
    """The outcome of `run`, a tuple that starts with its seconds, or None."""
    first = run()
    if first is None or first[0] >= REPEAT_UNDER:
        return first
    return sorted([first, run(), run()], key=lambda outcome: outcome[0])[1]


def _error(problem, x, Y):
    errors = check(problem, x, Y)
    return float(max(errors[key] for key in ("primal", "dual", "cone", "gap")))


def theirs(name):
    """CSDP is asked for 1e-6, and if that fails the check, for its usual 1e-8. One run counts."""
    problem, path = read(name), (data_dir() / "sdplib" / f"{name}.dat-s").resolve()
    for tol in (TOL, 1e-8):
        outcome = _median_run(lambda tol=tol: run_csdp(path, problem.block_sizes, tol, CAP))
        if outcome is None:
            return {"solved": False, "status": "cap"}
        seconds, iterations, exit_status, x, Y = outcome
        if exit_status in (1, 2):
            return {"solved": False, "status": "infeasible"}
        if (error := _error(problem, x, Y)) <= TOL:
            break
    record = {"seconds": seconds, "iterations": iterations, "error": error}
    return record | {"solved": error <= TOL, "status": "inaccurate"}


def ours(name):
    """What `dask-opt sdp --tol 1e-6` does, from reading the file to the verdict."""
    settings = SDPSettings(
        method="auto", tol=TOL, max_iterations=20_000, time_limit=None, projection="auto"
    )

    def run():
        start = time.process_time()
        result = solve_problem(
            name, read(name), settings, lambda now: time.process_time() > start + CAP
        )
        return time.process_time() - start, result

    (seconds, result), problem = _median_run(run), read(name)
    status = "cap" if seconds > CAP else str(result.status)
    record = {"seconds": seconds, "iterations": result.iterations, "method": result.method}
    truth = optima()[name]["optimum"].replace(" ", "_")
    false = result.certificate is not None and result.status != truth
    if result.status == "optimal":
        record["error"] = _error(problem, result.x, _multiplier(problem, result))
        false = not record["error"] <= TOL
    return record | {"status": status, "solved": status == "optimal" and not false, "false": false}


def _multiplier(problem, result):
    if not isinstance(result, FactoredResult):
        return problem.blocks(result.y)
    factors = np.split(result.factor, np.cumsum(np.abs(problem.block_sizes))[:-1])
    blocks = zip(problem.block_sizes, factors, strict=True)
    return [np.sum(R * R, axis=1) if size < 0 else R @ R.T for size, R in blocks]


def _load_kernels():
    """Like an import, loading the compiled kernels is not part of a solve."""
    for name in ("mcp100", "gpp100", "truss1", "theta1", "arch0"):
        for method in ("admm", "interior", "low-rank"):
            solve_conic(*read(name).to_conic(), method=method, tol=TOL, max_iterations=12)


def _cell(record):
    return record["seconds"] if record["solved"] else record["status"]


def print_results(names):
    runs = {name: (cached("dask-opt", name, CAP), cached("csdp", name, CAP)) for name in names}
    ratios = {
        name: max(peer["seconds"], FLOOR) / max(own["seconds"] if own["solved"] else CAP, FLOOR)
        for name, (own, peer) in runs.items()
        if peer["solved"]
    }
    print_table(
        ["problem", "method", "iterations", "dask-opt", "CSDP", "ratio"],
        (
            [name, own["method"], own["iterations"], _cell(own), _cell(peer), ratios.get(name, "")]
            for name, (own, peer) in runs.items()
        ),
    )
    solved = {name for name, (own, _) in runs.items() if own["solved"]}
    print(f"Of {len(names)}, dask-opt solved {len(solved)} and CSDP {len(ratios)}.")
    print("Only CSDP:", *sorted(ratios.keys() - solved) or ["none"])
    print("Only dask-opt:", *sorted(solved - ratios.keys()) or ["none"])
    print("False claims:", *[name for name, (own, _) in runs.items() if own["false"]] or ["none"])
    if ratios:
        least = min(ratios, key=ratios.get)
        print(f"Geometric mean of the ratios: {statistics.geometric_mean(ratios.values()):.2f}")
        print(f"Least ratio: {ratios[least]:.2f} ({least})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="PROBLEM", default=list(optima()))
    parser.add_argument("--budget", type=float, default=1e9, help="start no run after this time")
    arguments = parser.parse_args()
    deadline, solvers = time.monotonic() + arguments.budget, {"dask-opt": ours, "csdp": theirs}
    runs = [(solver, name, CAP) for name in arguments.names for solver in solvers]
    missing = [run for run in runs if cached(*run) is None]
    _load_kernels()
    with threadpool_limits(1):
        while missing and time.monotonic() < deadline:
            solver, name, _ = run = missing.pop(0)
            record, path = solvers[solver](name), cache_path(*run)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(record))
            print(solver, name, record, file=sys.stderr, flush=True)
    if missing:
        print(f"{len(missing)} runs are left.")
    else:
        print_results(arguments.names)


if __name__ == "__main__":
    main()
