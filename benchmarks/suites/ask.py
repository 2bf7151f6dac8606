"""The time of one ask, on one thread, against Optuna's GPSampler and as the trials grow.

    python -m benchmarks.suites.ask peers [--earlier CHECKOUT]
    python -m benchmarks.suites.ask growth

Each case runs in a process of its own. An untimed ask on other data comes first, so that imports
count for nobody. The timed optimiser is new, has been told random points, and fits from cold.
"""

import argparse
import importlib
import json
import os
import statistics
import subprocess
import sys
from functools import partial

from benchmarks.common import ONE_THREAD, PEERS_PYTHON, print_table, timed
from benchmarks.suites import protocol

#: The module that has each method, and its table of methods.
HOMES = {
    "auto": ("ours", "METHODS"),
    "release": ("release", "METHODS"),
    "optuna-gp": ("peers", "PEERS"),
}
LCBENCH, ELLIPSOID = ("lcbench", 7593), ("long-unimodal", 10)
#: The task, the goal, how many trials are known, and how many points are asked for.
AGAINST_PEERS = [
    *((LCBENCH, goal, 60, 10) for goal in protocol.GOALS),
    (ELLIPSOID, "error", 100, 20),
    (ELLIPSOID, "error", 100, 1),
]
GROWTH = (100, 3000, 30_000)


def measure(method: str, task: list, goal: str, known: int, count: int, repeats: int) -> float:
    module, table = HOMES[method]
    build = getattr(importlib.import_module(f"benchmarks.suites.{module}"), table)[method]
    problem, seconds = protocol.task_of(*task), []
    for seed, (told, asked) in enumerate([(12, 2)] + [(known, count)] * repeats):
        optimizer = build(problem, goal, seed)
        points = protocol.random_points(problem, told, 2, seed)
        optimizer.tell(points, problem.evaluate(points))
        seconds.append(timed(partial(optimizer.ask, asked))[0])
    return statistics.median(seconds[1:])


def seconds_of(method: str, *case, earlier: str | None = None) -> float:
    python, repeats = (PEERS_PYTHON, 3) if method == "optuna-gp" else (sys.executable, 7)
    arguments = json.dumps([method, *case, repeats])
    command = [python, "-P", "-m", "benchmarks.suites.ask", "case", arguments]
    path = {"PYTHONPATH": os.pathsep.join(filter(None, [earlier, "."]))}
    return float(subprocess.check_output(command, env=os.environ | ONE_THREAD | path))


def against_peers(earlier: str | None):
    for case in AGAINST_PEERS:
        ours, optuna = seconds_of("auto", *case), seconds_of("optuna-gp", *case)
        before = earlier and case[1] == "error" and seconds_of("release", *case, earlier=earlier)
        yield case[0][0], *case[1:], ours, optuna, optuna / ours, before or ""


def growth():
    seconds = [seconds_of("auto", ELLIPSOID, "error", known, 50) for known in GROWTH]
    return [(known, each, each / seconds[0]) for known, each in zip(GROWTH, seconds, strict=True)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["peers", "growth", "case"])
    parser.add_argument("case", nargs="?", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--earlier", help="a folder that holds an earlier dask_opt")
    options = parser.parse_args()
    if options.what == "case":
        print(measure(*options.case))
    elif options.what == "growth":
        print_table(["Trials", "Seconds of ask(50)", "Over the first"], growth())
    else:
        header = ["Suite", "Goal", "Trials", "Batch", "dask-opt, s", "Optuna, s", "Ratio"]
        print_table([*header, "Earlier, s"], against_peers(options.earlier))
