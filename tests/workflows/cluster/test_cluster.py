import asyncio
import os
import pickle
import signal
import socket
import sys
import time
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from distributed import KilledWorker, Security

import dask_opt
from dask_opt import InputError
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster import PickledCall, _connect
from dask_opt.workflows.cluster._connect import ClusterError, cluster_map, connect, ensure_connected
from tests.workflows.processes import is_gone, python_process, wait_until


def test_the_cluster_map_keeps_order_and_runs_in_other_processes(client):
    results = cluster_map(client)(lambda item: (item, os.getpid()), range(6))
    assert [item for item, _ in results] == list(range(6))
    assert os.getpid() not in {pid for _, pid in results}
    assert cluster_map(client)(abs, []) == []


def test_the_cluster_map_passes_items_that_look_like_tasks_untouched(client):
    items = [(len, "abc"), [(len, "abc")], {"a": (len, "abc")}]
    assert cluster_map(client)(lambda item: item, items) == items


def test_the_cluster_map_raises_the_error_of_a_call(client):
    with pytest.raises(ZeroDivisionError):
        cluster_map(client)(lambda item: 1 / item, [1, 0])


def test_the_scheduler_does_not_import_what_a_pickled_call_needs(client):
    from dask_opt.workflows.examples.maxcut import random_graph

    assert client.submit(PickledCall(random_graph).run, 5).result().shape == (5, 5)
    module = random_graph.__module__
    assert not client.run_on_scheduler(lambda: module in sys.modules)


def test_a_pickled_call_is_sent_without_a_copy_of_its_arguments():
    call, buffers = PickledCall(len, bytes(10_000)), []
    sent = pickle.dumps(call, protocol=5, buffer_callback=buffers.append)
    assert len(sent) < 1000
    received = pickle.loads(sent, buffers=buffers)
    assert received.run() == pickle.loads(pickle.dumps(received, protocol=4)).run() == 10_000


def test_a_given_client_stays_open(client):
    with connect(RunOptions(client=client)) as same:
        assert same is client
    assert client.submit(abs, -1).result() == 1


def test_it_works_inside_a_running_event_loop_as_in_a_notebook(client):
    async def cell():
        with connect(RunOptions(scheduler=client.scheduler.address)) as second:
            return cluster_map(second)(abs, [-1, -2])

    with ThreadPoolExecutor(1) as kernel:
        assert kernel.submit(asyncio.run, cell()).result() == [1, 2]


def test_dask_pages_answer_only_our_own_host_and_origin(client):
    health = client.dashboard_link.replace("/status", "/health")
    for headers in ({"Host": "other.example"}, {"Origin": "http://other.example"}):
        with pytest.raises(urllib.error.HTTPError, match="403"):
            urllib.request.urlopen(urllib.request.Request(health, headers=headers))
    with urllib.request.urlopen(health) as answer:
        assert answer.read() == b"ok"


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    pytest.importorskip("cryptography")
    folder, security = tmp_path_factory.mktemp("tls"), Security.temporary()
    (folder / "cert.pem").write_text(security.tls_client_cert)
    (folder / "key.pem").write_text(security.tls_client_key)
    cert = folder / "cert.pem"
    return {"tls_ca": cert, "tls_cert": cert, "tls_key": folder / "key.pem"}


@pytest.fixture(scope="module")
def own(tls):
    """A cluster with every option set, which these tests may harm."""
    options = RunOptions(workers=1, threads=2, memory_limit="400MB", resources={"GPU": 1}, **tls)
    with connect(options) as client:
        yield client


def test_workers_cap_their_threads_and_start_without_tensorflow(own):
    def inspect():
        import numba
        import threadpoolctl

        blas = {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
        tensorflow = os.environ["TF_NUM_INTRAOP_THREADS"], "tensorflow" in sys.modules
        return max(blas), numba.config.NUMBA_NUM_THREADS, tensorflow

    blas, *others = own.submit(inspect, resources={"GPU": 1}).result()
    assert blas <= 2
    assert others == [2, ("2", False)]


def test_a_local_cluster_listens_on_loopback_only(own):
    pids = [own.run_on_scheduler(os.getpid), *own.run(os.getpid).values()]
    sockets = [c for pid in pids for c in psutil.Process(pid).net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == "LISTEN"} == {"127.0.0.1"}


def test_a_worker_past_its_memory_limit_is_replaced(own):
    def hog():
        held = b"x" * 450_000_000
        time.sleep(60)
        return len(held)

    own.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with pytest.raises(KilledWorker):
        own.submit(hog).result()
    assert own.submit(abs, -2).result() == 2


def test_tls_admits_a_client_with_a_certificate_and_no_other(own, tls, monkeypatch):
    bare = own.scheduler.address.removeprefix("tls://")
    with connect(RunOptions(scheduler=bare, **tls)) as client:
        assert client.submit(abs, -3).result() == 3
    with pytest.raises(InputError, match="needs a certificate"):
        connect(RunOptions(scheduler=f"tls://{bare}")).__enter__()
    monkeypatch.setattr(_connect, "CONNECT_SECONDS", 0.5)
    with pytest.raises(ClusterError, match="whether it wants TLS"):
        connect(RunOptions(scheduler=bare)).__enter__()


def test_a_file_that_is_no_certificate_is_named(tls):
    wrong = {**tls, "tls_ca": tls["tls_key"]}
    with pytest.raises(InputError, match=r"--tls-ca: .*key\.pem"):
        connect(RunOptions(scheduler="tls://127.0.0.1:1", **wrong)).__enter__()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: setattr(dask_opt, "__version__", "0.0.1"), "has dask-opt 0.0.1"),
        (lambda: sys.modules.update(dask_opt=None), "lacks the dask-opt package"),
    ],
)
def test_a_worker_that_joins_later_with_the_wrong_package_is_named(own, spoil, message):
    def replace_worker():
        [(address, pid)] = wait_until(lambda: own.run(os.getpid)).items()
        os.kill(pid, signal.SIGKILL)
        return wait_until(lambda: set(own.nthreads()) - {address}).pop()

    newcomer = replace_worker()
    own.run(spoil)
    with pytest.raises(ClusterError, match=f"worker at {newcomer} {message}"):
        ensure_connected(own, force=True)
    replace_worker()
    ensure_connected(own, force=True)


def test_a_lost_scheduler_ends_the_wait_with_advice():
    with connect(RunOptions(workers=1)) as client:
        scheduler = client.run_on_scheduler(os.getpid)
        with pytest.raises(ClusterError, match=r"lost the scheduler .* resume"):
            cluster_map(client)(lambda pid: os.kill(pid, signal.SIGKILL), [scheduler])


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(_connect, "CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"cannot reach a Dask scheduler at {address}"):
            connect(RunOptions(scheduler=address)).__enter__()


UNGUARDED_SCRIPT = """
import re, subprocess, time
from pathlib import Path
from dask_opt.workflows.cluster._connect import connect
from dask_opt.workflows._options import RunOptions

def hold_the_gil():
    subprocess.Popen(["sleep", "600"])
    Path("started").touch()
    re.match("(a+)+b", "a" * 60)

print("script ran")
with connect(RunOptions(workers=1)) as client:
    client.submit(hold_the_gil).result()
"""


def test_nothing_outlives_a_killed_script_that_has_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    with python_process("script.py", cwd=tmp_path) as driver:
        wait_until((tmp_path / "started").exists)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
        wait_until(lambda: all(map(is_gone, family)))
        assert len(family) >= 4
        assert driver.communicate() == ("script ran\n", "")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"workers": 0}, "--workers"),
        ({"workers": 1.5}, "--workers"),
        ({"workers": 10**6}, "--workers"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "--workers sets up a local cluster"),
        ({"memory_limit": "lots"}, "--memory-limit"),
        ({"memory_limit": "2"}, "200MB or more"),
        ({"scheduler": "no port"}, "--scheduler"),
        ({"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        ({"tls_ca": __file__}, "--tls-cert"),
        ({"tls_ca": "absent.pem", "tls_cert": __file__}, "absent.pem: no such file"),
        ({"dashboard": "everywhere"}, "HOST:PORT"),
        ({"out": "s3://bucket/run"}, "local directory"),
    ],
)
def test_bad_options_are_refused_by_name(keywords, message):
    with pytest.raises(InputError, match=message):
        connect(RunOptions(**keywords)).__enter__()
