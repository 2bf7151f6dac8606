"""A worker's memory limit covers its trials."""

import time

import pytest
from distributed import Client, LocalCluster

from dask_opt.bayes import Integer
from dask_opt.workflows.tuning.worker import _memory
from dask_opt.workflows.tuning.worker._memory import MemoryWatch, WorkerMemory


def test_of_trials_that_together_pass_the_limit_the_largest_ends(monkeypatch):
    monkeypatch.setattr(_memory, "_descendants", lambda pid: [pid])
    monkeypatch.setattr(_memory, "_bytes_of", lambda pid, table: pid * 10**6)
    worker = WorkerMemory(100 * 10**6)
    small, large = MemoryWatch(None, worker), MemoryWatch(None, worker)
    assert [small.excess(40), large.excess(70), small.excess(40), small.excess(40)] == [None] * 4
    assert "70 MB, the most of the trials" in large.excess(70)
    large.end_trial()
    assert small.excess(99) is None


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_limit_of_the_users_own_cluster_holds(run):
    def objective(params):
        held = b"x" * (params["n"] * 400_000_000)
        time.sleep(60 * params["n"])
        return len(held)

    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, memory_limit="350MB", **addresses) as own,
        Client(own, set_as_default=False) as client,
    ):
        study = run(objective, {"n": Integer(0, 1)}, budget=2, client=client)
    reasons = {trial.params["n"]: trial.reason for trial in study.trials}
    assert reasons[0] is None and "past 350 MB" in reasons[1]
