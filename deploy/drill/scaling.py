"""Scale a matrix in blocks while workers and the scheduler fail."""

import json
import uuid
from pathlib import Path

import numpy as np
from scipy import sparse

from dask_opt.storage import read_matrix, write_store
from deploy.drill.cluster import Cluster, Node, check, passed


def banded_counts(size: int, width: int) -> sparse.csr_array:
    """A symmetric matrix like a contact map: biased counts that fall off from the diagonal."""
    random = np.random.default_rng(0)
    bands = [1.0 + random.poisson(50 / (1 + k), size - k) for k in range(width)]
    bias = sparse.diags_array(random.lognormal(0, 0.4, size))
    upper = bias @ sparse.diags_array(bands, offsets=range(width)) @ bias
    return sparse.csr_array(upper + upper.T)


def start_scaling(cluster: Cluster, store: Path, out: str, *flags: str) -> Node:
    return cluster.drive("scale", store, "--out", cluster.shared / out, "--no-plot", *flags)


def result_of(driver: Node, status: int = 0) -> dict:
    driver.until(lambda: driver.process.returncode == status, f"exit status {status}")
    return next(json.loads(line) for line in driver.output.splitlines() if line.startswith("{"))


def halt(cluster: Cluster, driver: Node, *, after: int, task: str = "", host: str = "*") -> str:
    """Let `after` more tasks start on a worker, halt it at the next, and return its name."""
    token = uuid.uuid4().hex
    cluster.set_brake(f"{token} {after} {host} {task}")
    pattern = f"halted {token} *"
    driver.until(lambda: any(cluster.shared.glob(pattern)), f"a task for worker {host}")
    return next(cluster.shared.glob(pattern)).name.split()[-1]


def scale_under_faults(cluster: Cluster) -> None:
    cluster.fill(2)
    store = cluster.shared / "map.zarr"
    write_store(str(store), banded_counts(3000, 40))
    flags = ("--target=150", "--tol=1e-9", "--block-size=20000")
    quiet = result_of(start_scaling(cluster, store, "quiet", *flags))

    driver = start_scaling(cluster, store, "faulty", *flags)
    cluster.kill_worker(halt(cluster, driver, after=5))
    halt(cluster, driver, after=3)
    (first,) = cluster.workers
    late = cluster.add_worker()
    halt(cluster, driver, after=3, host=late)
    passed("a killed worker's blocks move on, and a worker that joins late gets some")
    if cluster.isolated:
        cluster.network.cut(late)
        halt(cluster, driver, after=5, host=first)
        passed("the passes go on without a worker that is cut off")
        cluster.network.reconnect(late)
    checkpoint = cluster.shared / "faulty" / "map.checkpoint.npz"
    while not checkpoint.exists():
        halt(cluster, driver, after=3)
    halt(cluster, driver, after=10)

    cluster.scheduler.kill()
    check(driver.finish() == 1, "the driver exits with status 1 when the scheduler dies")
    cluster.replace_scheduler()
    driver = start_scaling(cluster, store, "faulty", *flags)
    cluster.kill_worker(halt(cluster, driver, after=0, task="write"))
    cluster.set_brake("")
    faulty = result_of(driver)

    check(faulty["resumed_at"], "the run resumes from its checkpoint")
    check(faulty["status"] == quiet["status"] == "optimal", "both runs end optimal")
    ours, theirs = read_matrix(faulty["out"]), read_matrix(quiet["out"])
    check(np.allclose(ours.sum(axis=1), 150, 1e-8), "the stored answer has the target sums")
    check((ours != theirs).nnz == 0, "the matrix equals that of a quiet run, bit for bit")
