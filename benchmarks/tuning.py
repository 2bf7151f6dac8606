"""How well `tune` keeps a cluster busy, and what it costs a trial and the driver.

python -m benchmarks.tuning [batches] [asynchronous] [overhead] [memory] [--quick]
"""

import argparse
import gc
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise

import numpy as np
import psutil

from benchmarks.common import print_table
from dask_opt.bayes import Optimizer
from dask_opt.storage.runs._study_writer import StudyWriter
from dask_opt.workflows import current_trial, tune
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster._connect import connect
from dask_opt.workflows.objectives import hartmann6

WORKERS = 2


def run(client, objective, **settings):
    with tempfile.TemporaryDirectory() as out:
        options = {"client": client, "out": out, "progress": False}
        return tune(objective, hartmann6.space, seed=0, **options, **settings).trials


def burning(seconds_of):
    """An objective that keeps its core busy, so that the driver must compete with it."""

    def objective(params):
        end = time.perf_counter() + seconds_of(current_trial().seed)
        while time.perf_counter() < end:
            pass
        return hartmann6(params)

    return objective


def busy(trials, start, end):
    """The share of the workers' time from `start` to `end` that was spent inside the objective."""
    inside = sum(max(0, min(t.finished, end) - max(t.started, start)) for t in trials)
    return inside / (WORKERS * (end - start))


def print_busy(name, trials):
    """Start-up ends when the 21st trial begins: the model chose it, so GPflow has loaded."""
    first, last = min(t.started for t in trials), max(t.finished for t in trials)
    warm = min(t.started for t in trials if t.number >= 20)
    row = [name, len(trials), 100 * busy(trials, warm, last), 100 * busy(trials, first, last)]
    header = ["run", "trials", "busy after start-up, %", "busy from the first trial, %", "seconds"]
    ordered = sorted(trials, key=lambda t: (t.worker, t.started))
    gaps = [1000 * (b.started - a.finished) for a, b in pairwise(ordered) if a.worker == b.worker]
    print_table([*header, "median gap, ms"], [[*row, last - first, statistics.median(gaps)]])


def batches(client, quick):
    trials = run(client, burning(lambda seed: 0.5), budget=40 if quick else 200, batch_size=20)
    print_busy("batches of 20, 0.5 s a trial", trials)


def asynchronous(client, quick):
    uneven = burning(lambda seed: 0.1 * 20 ** (seed / 2**31))
    trials = run(client, uneven, budget=40 if quick else 150, asynchronous=True)
    print_busy("asynchronous, 0.1 to 2 s a trial", trials)


def overhead(client, quick):
    """Against bare Dask tasks, which have no process of their own and are saved nowhere."""
    count = 200 if quick else 1000
    start = time.perf_counter()
    for _ in range(count // 100):
        client.gather([client.submit(abs, n, pure=False) for n in range(100)])
    bare = 1000 * (time.perf_counter() - start) / count
    rows = [["bare Dask tasks", bare, 1.0]]
    for name, objective in ("function", hartmann6), ("command", ["echo", "{x1}"]):
        trials = run(client, objective, budget=count + 100, batch_size=100, strategy="random")[100:]
        each = 1000 * (max(t.finished for t in trials) - min(t.started for t in trials)) / count
        rows.append([f"tune, a {name}", each, each / bare])
    print_table(["batches of 100 that do nothing", "ms a trial", "ratio"], rows)


def memory(client, quick):
    """The driver's resident memory as each batch is saved. Trials print and report a curve."""

    def objective(params):
        print("x" * 8000)
        for step in range(100):
            current_trial().report(step, 1 / (1 + step))
        return hartmann6(params)

    size = 4 if quick else 20
    resident, write = [], StudyWriter.write

    def sample(writer, meta, trials=()):
        if "optimizer_state" in meta:
            resident.append(psutil.Process().memory_info().rss / 1e6)
        write(writer, meta, trials)

    Optimizer(hartmann6.space).prepare()
    gc.collect()
    StudyWriter.write = sample
    try:
        run(client, objective, budget=100 * size, batch_size=size)
    finally:
        StudyWriter.write = write
    tenths = [statistics.median(part) for part in np.reshape(resident, (10, -1))]
    ends = [str(len(resident) * (k + 1) // 10) for k in range(10)]
    print_table(["up to batch", *ends], [[f"driver, MB, batches of {size}", *map(round, tenths)]])


def main():
    parts = {part.__name__: part for part in (batches, asynchronous, overhead, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if len(arguments.parts) == 1:
        with connect(RunOptions(workers=WORKERS)) as client:
            return parts[arguments.parts[0]](client, arguments.quick)
    for name in arguments.parts or parts:  # A process each, so that each loads GPflow itself.
        quick = ["--quick"] * arguments.quick
        subprocess.run([sys.executable, "-m", "benchmarks.tuning", name, *quick], check=True)


if __name__ == "__main__":
    main()
