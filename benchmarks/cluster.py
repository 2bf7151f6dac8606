"""What a trial and a scaling pass cost the scheduler, the driver and the network, under TLS.

    python -m benchmarks.cluster trials|scaling

Each host has a network namespace, whose counters give the traffic, so this needs root on Linux.
"""

import argparse
import os
import resource
import tempfile
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import ONE_THREAD, print_table
from dask_opt.storage import read_study, write_store
from deploy.drill.cluster import Cluster, unwind_on_signals
from deploy.drill.network import Namespaces
from deploy.drill.scaling import banded_counts, result_of, start_scaling


def meters(cluster):
    """CPU seconds of the scheduler and of the drivers that have ended, then their hosts' bytes."""
    scheduler = psutil.Process(cluster.scheduler.process.pid).cpu_times()
    drivers = resource.getrusage(resource.RUSAGE_CHILDREN)
    traffic = [cluster.network.traffic(host) for host in ("scheduler", "driver")]
    return np.array([sum(scheduler[:2]), drivers.ru_utime + drivers.ru_stime, *traffic])


def trials(cluster, few=100, many=1100):
    """The difference between a long and a short run, so that start-up cancels."""

    def run(name, budget, *flags):
        out, before = cluster.home / f"{name}-{budget}", meters(cluster)
        command = ["tune", "--example=hartmann6", "--strategy=random", f"--budget={budget}"]
        result_of(cluster.drive(*command, "--out", out, *flags))
        done = read_study(out).trials
        span = max(trial.finished for trial in done) - min(trial.started for trial in done)
        return np.array([span, *meters(cluster) - before])

    def row(name, *flags):
        short, long = (run(name, budget, *flags) for budget in (few, many))
        return name, *((long - short) / (many - few) * [1e3, 1e3, 1e3, 1e-3, 1e-3]).tolist()

    cluster.fill(2)
    run("warm-up", 10)
    header = [
        "Mode",
        "Wall, ms",
        "Scheduler CPU, ms",
        "Driver CPU, ms",
        "Scheduler, kB",
        "Driver, kB",
    ]
    modes = [("batches of 100", "--batch-size=100"), ("asynchronous", "--asynchronous")]
    print_table(header, (row(*mode) for mode in modes))


def scaling(cluster, size=100_000):
    """Likewise the difference between a whole solve and one stopped after an iteration."""
    store = cluster.shared / "map.zarr"
    write_store(str(store), banded_counts(size, 10))
    flags = ("--target=100", "--tol=1e-9", f"--block-size={size * 19 // 16 + 1}")

    def run(out, *more):
        hosts = ["driver", "scheduler", *cluster.workers]
        before = np.array([*map(cluster.network.traffic, hosts)])
        result = result_of(start_scaling(cluster, store, out, *flags, *more), 1 if more else 0)
        traffic = [*map(cluster.network.traffic, hosts)] - before
        return np.array([result["iterations"], result["passes"], *traffic])

    def row(workers):
        cluster.fill(workers)
        short = run(f"short-{workers}", "--max-iterations=1")
        iterations, passes, *traffic = run(f"long-{workers}") - short
        driver, scheduler, *each = (np.array(traffic) / passes / (8 * size)).tolist()
        return workers, passes / iterations, driver, scheduler, max(each), sum(each) / workers

    header = ["Workers", "Passes an iteration", "Driver, n-vectors a pass", "Scheduler"]
    print_table([*header, "Busiest worker", "Mean worker"], map(row, (2, 4, 8)))


if __name__ == "__main__":
    parts = {"trials": trials, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    unwind_on_signals()
    os.environ.update(ONE_THREAD)
    with tempfile.TemporaryDirectory() as root, Cluster(Namespaces(), Path(root)) as started:
        part(started)
