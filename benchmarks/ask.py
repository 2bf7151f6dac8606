"""The time of one ask, fit included, against Optuna and BoTorch, on Hartmann-6.

Each case runs in a process of its own. An untimed ask on other data comes first, so that imports,
tracing and compilation count for nobody. The timed optimiser is new, and fits from cold.
"""

import argparse
import json
import resource
import statistics
import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks.common import PEERS_PYTHON, print_table, timed
from benchmarks.regret.problems import PROBLEMS
from benchmarks.regret.protocol import random_points

#: A peer is stopped after this many seconds.
CAP = 30
#: Method, observations, batch size, repeats.
CASES = [
    ("dask-opt", 100, 20, 5),
    ("optuna", 100, 20, 3),
    ("botorch", 100, 20, 1),
    ("dask-opt", 100, 200, 3),
    ("dask-opt", 2000, 20, 1),
    ("optuna", 2000, 20, 1),
]


def measure(method, observations, size, repeats):
    if method == "dask-opt":
        from benchmarks.regret.ours import Ours as build
    else:
        from benchmarks.regret.peers import PEERS

        build = PEERS[method]
    problem, seconds = PROBLEMS["hartmann-6"], []
    for seed, (count, asked) in enumerate([(12, 2)] + [(observations, size)] * repeats):
        optimizer = build(problem, seed)
        points = random_points(problem, count, np.random.default_rng(seed))
        optimizer.tell(points, [problem.function(point) for point in points])
        if seed == 1:
            print("timing", flush=True)
        seconds.append(timed(partial(optimizer.ask, asked))[0])
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([statistics.median(seconds[1:]), megabytes]))


def rows():
    first = {}
    for method, observations, size, repeats in CASES:
        python = sys.executable if method == "dask-opt" else PEERS_PYTHON
        case = json.dumps([method, observations, size, repeats])
        command = [python, "-m", "benchmarks.ask", "--case", case]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            process.stdout.readline()
            try:
                process.wait(CAP * repeats)
            except subprocess.TimeoutExpired:
                process.kill()
                yield method, observations, size, f"over {CAP}", "", CAP / first[observations]
                continue
            seconds, megabytes = json.loads(process.stdout.read())
        ratio = seconds / first.setdefault(observations, seconds)
        yield method, observations, size, seconds, megabytes, ratio


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    if case := parser.parse_args().case:
        measure(*case)
    else:
        header = ["Method", "Observations", "Batch", "Seconds", "Peak MB", "Times our ask(20)"]
        print_table(header, rows())
