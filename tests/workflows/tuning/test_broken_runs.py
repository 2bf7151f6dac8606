"""No finished trial is lost or recorded twice, whatever dies."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from dask_opt.bayes import Optimizer, Real
from dask_opt.storage import read_study
from dask_opt.workflows import ClusterError
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster._connect import connect
from tests.workflows.processes import is_gone, wait_until
from tests.workflows.tuning.helpers import experiment_file, trials_in, write

#: Trials from the fourth on wait for a file, each with a child, and say who they are.
GATED = """
    import os, subprocess, time
    from dask_opt.workflows import current_trial

    def loss(params):
        number = current_trial().number
        with open("calls", "a") as calls:
            print(number, file=calls)
        if number >= 3 and not os.path.exists("open"):
            child = subprocess.Popen(["sleep", "600"])
            open(f"waiting {number} {os.getpid()} {child.pid}", "w").close()
            while not os.path.exists("open"):
                time.sleep(0.02)
        return params["x"]
"""


@pytest.fixture
def gated(tmp_path, monkeypatch):
    write(tmp_path / "gated.py", GATED)
    monkeypatch.chdir(tmp_path)
    yield experiment_file(tmp_path, 'function = "gated:loss"', "budget = 8")
    (tmp_path / "open").touch()


def await_gate(folder, times=1):
    """Wait until three trials are saved and the fourth waits; return it and its processes."""
    wait_until(lambda: len(trials_in(folder / "run", "completed")) == 3)
    wait_until(lambda: len(list(folder.glob("waiting *"))) >= times)
    (running,) = wait_until(lambda: trials_in(folder / "run", "running"))
    return running, [pid for file in folder.glob("waiting *") for pid in file.name.split()[2:]]


def check_whole(folder, saved, reruns):
    study = read_study(folder / "run")
    expected = Optimizer({"x": Real(0, 1)}, seed=0, strategy="random")
    values = [point["x"] for _ in range(4) for point in expected.ask(2)]
    assert [(t.number, t.value) for t in study.trials] == list(enumerate(values))
    assert list(study.trials[:3]) == saved
    assert sorted(map(int, (folder / "calls").read_text().split())) == sorted(
        [*range(8), *[3] * reruns]
    )


@contextmanager
def driver(*arguments):
    words = [sys.executable, "-m", "dask_opt", "tune", "--out", "run", "--no-dashboard", *arguments]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    ("stop", "remote"), [(signal.SIGKILL, False), (signal.SIGKILL, True), (signal.SIGINT, True)]
)
def test_a_stopped_driver_takes_its_trials_along_and_resumes(gated, client, cli, stop, remote):
    folder, shared = gated.parent, ["--scheduler", client.scheduler.address]
    with driver(gated, *(shared if remote else ["--workers", "1"])) as process:
        _, pids = await_gate(folder)
        saved = trials_in(folder / "run", "completed")
        second = cli("tune", gated, "--out", "run")
        assert second.status == 2 and "in use by another run" in second.err
        process.send_signal(stop)
        errors = process.communicate(timeout=120)[1]
    assert process.returncode == (130 if stop == signal.SIGINT else -9)
    assert "Traceback" not in errors
    wait_until(lambda: all(map(is_gone, pids)))
    assert [t.number for t in trials_in(folder / "run", "pending")] == [3]
    (folder / "open").touch()
    assert cli("tune", gated, "--out", "run", "--no-dashboard", *shared).status == 0
    check_whole(folder, saved, reruns=1)


def test_a_run_outlives_its_workers_and_resumes_after_its_scheduler(gated, run, client):
    folder = gated.parent
    settings = {"budget": 8, "batch_size": 2}

    def worker_of(trial):
        found = doomed.run(lambda dask_worker: (dask_worker.name, os.getpid()))
        return next(
            (address, pid) for address, (name, pid) in found.items() if name == trial.worker
        )

    async def give_up_on(address, dask_scheduler):
        await dask_scheduler.remove_worker(address, stimulus_id="silent for too long")

    with ThreadPoolExecutor(1) as thread, connect(RunOptions(workers=1)) as doomed:
        running = thread.submit(run, "gated:loss", client=doomed, **settings)
        trial, pids = await_gate(folder)
        saved = trials_in(folder / "run", "completed")
        # Killed: the worker that replaces it is new to the run, and takes the trial over.
        os.kill(worker_of(trial)[1], signal.SIGKILL)
        wait_until(lambda: all(map(is_gone, pids)))
        # Cut off: it comes back to a scheduler that has given up on it.
        trial, pids = await_gate(folder, times=2)
        address, pid = worker_of(trial)
        os.kill(pid, signal.SIGSTOP)
        try:
            doomed.run_on_scheduler(give_up_on, address)
        finally:
            os.kill(pid, signal.SIGCONT)
        wait_until(lambda: all(map(is_gone, pids)))
        _, pids = await_gate(folder, times=3)
        os.kill(doomed.run_on_scheduler(os.getpid), signal.SIGKILL)
        with pytest.raises(ClusterError, match="lost the scheduler"):
            running.result(timeout=200)
    wait_until(lambda: all(map(is_gone, pids)))
    (folder / "open").touch()
    run("gated:loss", **settings)
    check_whole(folder, saved, reruns=3)
