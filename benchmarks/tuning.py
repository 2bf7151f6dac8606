"""How well `tune` keeps a cluster busy, and what it costs a trial and the driver.

python -m benchmarks.tuning [PART ...] [--quick]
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
from distributed import Client, LocalCluster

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


def busy(trials, start, end, slots=WORKERS):
    """The share of the workers' time from `start` to `end` that was spent inside the objective."""
    inside = sum(max(0, min(t.finished, end) - max(t.started, start)) for t in trials)
    return inside / (slots * (end - start))


def print_busy(name, trials):
    """Start-up ends when the 21st trial begins, which the model chose."""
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


def sleeping(seconds):
    def objective(params):
        time.sleep(seconds)
        return hartmann6(params)

    return objective


def dask_cluster(workers, threads):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 60}
    return LocalCluster(n_workers=workers, threads_per_worker=threads, **options)


def slots(quick):
    """Start-up ends when the first slot gets its second trial."""
    count = 64
    with dask_cluster(2, count // 2) as cluster, Client(cluster) as client:
        trials = run(client, sleeping(10), budget=320 if quick else 1000, asynchronous=True)
    first, last = min(t.started for t in trials), max(t.finished for t in trials)
    warm, drain = trials[count].started, max(t.started for t in trials)
    spans = {
        "from the 65th trial to the last start": (warm, drain),
        "from the 65th trial to the end": (warm, last),
        "from the first trial to the end": (first, last),
    }
    rows = [
        [name, 100 * busy(trials, *span, count), span[1] - span[0]] for name, span in spans.items()
    ]
    print_table([f"{count} slots, {len(trials)} trials of 10 s", "busy, %", "seconds"], rows)


def adaptive(quick):
    """Dask's and tune's default settings. A fixed cluster's workers are there before the clock."""
    Optimizer(hartmann6.space).prepare()  # Or the first run alone would load the optimiser.
    rows = []
    for name, workers in ("adaptive, 0 to 8", 0), ("fixed, 8", 8):
        with dask_cluster(workers, 1) as cluster, Client(cluster) as client:
            if not workers:
                cluster.adapt(minimum=0, maximum=8)
            start = time.perf_counter()
            trials = run(client, sleeping(2), budget=32 if quick else None)
            seconds = time.perf_counter() - start
        most = max(sum(u.started <= t.started < u.finished for u in trials) for t in trials)
        rows.append([name, len(trials), most, seconds])
    header = ["cluster", "trials", "most at once", "seconds", "ratio"]
    print_table(header, [[*row, row[3] / rows[1][3]] for row in rows])


def main():
    parts = {
        part.__name__: part for part in (batches, asynchronous, overhead, memory, slots, adaptive)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    if arguments.parts in (["slots"], ["adaptive"]):
        return parts[arguments.parts[0]](arguments.quick)
    if len(arguments.parts) == 1:
        with connect(RunOptions(workers=WORKERS)) as client:
            return parts[arguments.parts[0]](client, arguments.quick)
    for name in arguments.parts or parts:  # A process each, so that each pays for its own imports.
        quick = ["--quick"] * arguments.quick
        subprocess.run([sys.executable, "-m", "benchmarks.tuning", name, *quick], check=True)


if __name__ == "__main__":
    main()
