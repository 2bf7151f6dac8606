"""Clusters that grow on demand, and workers that retire under their tasks."""

import itertools
import threading
import time
from contextlib import ExitStack, contextmanager

import pytest
from distributed import Client, LocalCluster, Worker, get_worker

from dask_opt.bayes import Real
from dask_opt.storage import write_store
from dask_opt.workflows import ClusterError, RunOptions, tune
from dask_opt.workflows.blocks import ClusterOperator
from dask_opt.workflows.cluster import Demand, OutlivedWorkers, _connect, _restarts, cluster_map
from dask_opt.workflows.jobs import Job, run_jobs
from tests.workflows.processes import wait_until

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
QUIET = {"progress": False, "dashboard": False}


@pytest.fixture
def empty():
    """A client of a cluster with no workers yet."""
    options = {"processes": False, "protocol": "tcp://", "silence_logs": 60, **LOOPBACK}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def adaptive(empty):
    # By its own rule, Dask would ask for one worker for an hour of work.
    empty.cluster.adapt(maximum=3, interval="100ms", target_duration="1h", wait_count=100)
    return empty


def meeting(folder):
    """A function whose calls return 1 if three of them come to run at once."""
    folder.mkdir()

    def meet(name):
        (folder / str(name)).touch()
        for _ in range(1200):
            if len(list(folder.iterdir())) >= 3:
                return 1
            time.sleep(0.05)
        return 0

    return meet


@pytest.mark.parametrize("asynchronous", [False, True])
def test_an_empty_cluster_and_the_first_batch_grow(adaptive, asynchronous, tmp_path):
    meet = meeting(tmp_path / "room")
    options = {"client": adaptive, "out": tmp_path / "run", "asynchronous": asynchronous, **QUIET}
    study = tune(lambda p: meet(p["x"]), {"x": Real(0, 1)}, budget=12, strategy="random", **options)
    assert [trial.value for trial in study.trials] == [1] * 12


def test_it_grows_under_jobs(adaptive, tmp_path):
    meet = meeting(tmp_path / "room")
    jobs = [Job(name=name, function=lambda job: {"met": meet(job.name)}) for name in "abc"]
    result = run_jobs(jobs, RunOptions(client=adaptive, out=tmp_path / "run", **QUIET), command="x")
    assert [record.fields["met"] for record in result.records] == [1, 1, 1]


def test_it_grows_under_a_map(adaptive, tmp_path):
    assert cluster_map(adaptive)(meeting(tmp_path / "room"), range(6)) == [1] * 6


def test_a_matrix_in_blocks_asks_for_a_thread_a_block(empty, tmp_path):
    store = write_store(tmp_path / "a.zarr", [[1, 2]] * 5)
    with ClusterOperator(empty, store, 2).cached_blocks():
        assert empty.cluster.scheduler.adaptive_target() == 5
    assert empty.cluster.scheduler.adaptive_target() == 0


def test_demands_add_up_count_resources_and_end_with_their_client(empty):
    scheduler = empty.cluster.scheduler
    worker = empty.sync(start_worker, scheduler.address, nthreads=4, resources={"GPU": 1})
    with Client(scheduler.address, set_as_default=False) as other:
        Demand(other).ask_for(12)
        assert scheduler.adaptive_target() == 3
        with Demand(empty, {"GPU": 0.5}) as demand:
            demand.ask_for(12)
            assert scheduler.adaptive_target() == 3 + 6
    wait_until(lambda: "dask-opt-demand" not in scheduler.plugins)
    assert scheduler.adaptive_target() == 0
    empty.sync(worker.close)


async def start_worker(address, **options):
    return await Worker(address, **LOOPBACK, **options)


@contextmanager
def retiring(client, starts, times):
    """Retire the only worker, as ``--lifetime`` does, at the first `times` files in `starts`."""
    done = threading.Event()

    def work():
        for count in itertools.count(1):
            worker = client.sync(start_worker, client.scheduler.address, nthreads=1)
            while not done.wait(0.3) and not len(list(starts.iterdir())) >= count <= times:
                pass
            client.sync(worker.close_gracefully)
            if done.is_set():
                return

    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def lasting(starts, times, is_gone=lambda: False):
    """A function whose first `times` calls last until their worker is gone."""
    starts.mkdir()

    def last(*_):
        count = len(list(starts.iterdir())) + 1
        (starts / str(count)).touch()
        while count <= times and not is_gone():
            time.sleep(0.05)
        return 0.0

    return last


@pytest.mark.parametrize("retirements", [1, 2])
def test_a_job_fails_only_if_it_outlives_every_worker(empty, retirements, tmp_path, monkeypatch):
    monkeypatch.setattr(_restarts, "MOST_STARTS", 2)
    last = lasting(
        tmp_path / "starts", retirements, lambda: get_worker().status.name in ("closing", "closed")
    )
    job = Job(name="long", function=lambda _: {"value": last()})
    with retiring(empty, tmp_path / "starts", retirements):
        options = RunOptions(client=empty, out=tmp_path / "run", **QUIET)
        (record,) = run_jobs([job], options, command="x").records
    assert record.state == ("done" if retirements == 1 else "failed")
    assert retirements == 1 or "outlived its workers" in record.error
    assert len(list((tmp_path / "starts").iterdir())) == 2


def test_a_trial_that_outlives_every_worker_fails_and_the_run_goes_on(empty, tmp_path, monkeypatch):
    monkeypatch.setattr(_restarts, "MOST_STARTS", 2)
    last = lasting(tmp_path / "starts", 2)
    with retiring(empty, tmp_path / "starts", 2):
        options = {"client": empty, "out": tmp_path / "run", **QUIET}
        first, second = tune(last, {"x": Real(0, 1)}, budget=2, strategy="random", **options).trials
    assert (first.state, second.state) == ("failed", "completed")
    assert "longer lifetime" in first.reason


@pytest.fixture
def outliving(empty, tmp_path, monkeypatch):
    """Makes a function that outlives `times` workers, where two are the limit."""
    monkeypatch.setattr(_restarts, "MOST_STARTS", 2)
    monkeypatch.setattr(_connect, "_LOOK_SECONDS", 0.02)
    starts, seen, check = tmp_path / "starts", tmp_path / "seen", _restarts.RestartWatch.check
    seen.mkdir()

    def look(watch, unfinished):
        """A worker retires only once the driver has seen it at work."""
        begun = list(starts.iterdir())
        check(watch, unfinished)
        for start in begun:
            (seen / start.name).touch()

    monkeypatch.setattr(_restarts.RestartWatch, "check", look)
    with ExitStack() as stack:

        def outliving(times):
            stack.enter_context(retiring(empty, seen, times))
            return lasting(starts, times, lambda: get_worker().status.name in ("closing", "closed"))

        yield outliving


def test_a_map_goes_on_after_a_worker_retires(empty, outliving):
    assert cluster_map(empty)(outliving(1), range(3)) == [0] * 3


def test_a_map_that_outlives_every_worker_ends(empty, outliving):
    with pytest.raises(ClusterError, match="outlived its workers"):
        cluster_map(empty)(outliving(5), range(3))


@pytest.fixture
def operator(empty, tmp_path):
    return ClusterOperator(empty, write_store(tmp_path / "a.zarr", [[1, 2]] * 5), 2)


def test_a_pass_goes_on_after_the_cluster_has_been_empty(empty, operator, outliving):
    last = outliving(1)
    empty.wait_for_workers(1)  # So that the pass prefers this one.
    assert operator.map_ranges("long", 3, last) == [0]


def test_a_pass_that_outlives_every_worker_ends(empty, operator, outliving):
    last = outliving(5)
    empty.wait_for_workers(1)
    with pytest.raises(OutlivedWorkers, match="longer lifetime"):
        operator.map_ranges("long", 3, last)
