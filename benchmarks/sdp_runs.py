"""Capped one-thread runs on SDPLIB, each in its own process, cached by solver version."""

import csv
import hashlib
import json
import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import dask_opt
from benchmarks import sdp_solvers
from benchmarks.common import ONE_THREAD, OUT, data_dir
from dask_opt.conic import solve_conic
from dask_opt.storage import read_sdpa

ACCURACY = 1e-3
MEMORY_CAP = 6 * 2**30
#: Seconds past the cap after which a run is killed: start-up and the check are not charged.
GRACE = 8


def optima():
    """The rows of optima.tsv by problem name."""
    with open(data_dir() / "sdplib" / "optima.tsv", encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file, delimiter="\t")}


def objective_error(name, objective):
    """The relative error against the column that has the most digits."""
    optimum = float(optima()[name]["mosek_2018"])
    return abs(objective - optimum) / max(1.0, abs(optimum))


def read(name):
    return read_sdpa(data_dir() / "sdplib" / f"{name}.dat-s")


def cache_path(solver, name, cap):
    if solver == "csdp":
        release = "command"
    elif solver in ("scs", "clarabel"):
        release = version(solver)
    else:
        sources = sorted((Path(dask_opt.__file__).parent / "conic").glob("*.py"))
        release = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]
    return OUT / "sdp" / f"{solver}-{release}" / f"{name}-{cap:g}s.json"


def cached(solver, name, cap):
    path = cache_path(solver, name, cap)
    return json.loads(path.read_text()) if path.exists() else None


def run_missing(runs, *, jobs, budget):
    """Do the (solver, name, cap) runs that the cache lacks; start none after `budget` seconds."""
    deadline = time.monotonic() + budget

    def run(task):
        if cached(*task) is None and time.monotonic() < deadline:
            record, path = _in_subprocess(*task), cache_path(*task)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(record))
            print(*task, record, file=sys.stderr, flush=True)

    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(run, runs))


def _in_subprocess(solver, name, cap):
    command = [sys.executable, "-m", __name__, solver, name, str(cap)]
    timeout = cap + GRACE if solver in sdp_solvers.SOLVERS else None
    try:
        done = subprocess.run(
            command, env=os.environ | ONE_THREAD, capture_output=True, timeout=timeout
        )
    except subprocess.TimeoutExpired:
        return {"outcome": "cap"}
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    if b"alloc" in done.stderr or b"Memory" in done.stderr:
        return {"outcome": "memory"}
    raise RuntimeError(f"{solver} failed on {name}: {done.stderr.decode()}")


def _first_accurate_point(solver, name, cap):
    problem, record = read(name), {"outcome": "inaccurate"}
    for seconds, iterations, x, Y in sdp_solvers.SOLVERS[solver](problem, cap):
        if seconds >= cap:
            return record | {"outcome": "cap", "iterations": iterations}
        if not all(abs(x) < float("inf")):
            continue
        errors = _errors(name, problem, x, Y)
        record |= {"seconds": seconds, "iterations": iterations, "errors": errors}
        if max(errors.values()) <= ACCURACY:
            return record | {"outcome": "solved"}
    return record


def _claim(name, cap, **options):
    """What one cold solve says within `cap` seconds of CPU time, and the outside check of that."""
    problem = read(name)
    sdp_solvers.warm_up()
    deadline = time.process_time() + cap

    def out_of_time(progress):
        print(progress, file=sys.stderr, flush=True)
        return time.process_time() > deadline

    result = solve_conic(*problem.to_conic(), method="admm", callback=out_of_time, **options)
    record = {"status": result.status, "seconds": result.seconds, "iterations": result.iterations}
    record["peak_gb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(record, file=sys.stderr, flush=True)
    if result.status == "optimal" and optima()[name]["mosek_2018"]:
        record["errors"] = _errors(name, problem, result.x, problem.blocks(result.y))
    return record


def _errors(name, problem, x, Y):
    errors = sdp_solvers.check(problem, x, Y)
    return errors | {"objective": objective_error(name, errors["objective"])}


def _main(solver, name, cap):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    if solver == "default":
        return _claim(name, cap)
    if solver == "largest":
        return _claim(name, cap, tol=ACCURACY)
    return _first_accurate_point(solver, name, cap)


if __name__ == "__main__":
    print(json.dumps(_main(sys.argv[1], sys.argv[2], float(sys.argv[3]))))
