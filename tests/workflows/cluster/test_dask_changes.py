"""A later Dask may lack the private parts that we use. Each is taken away from a real cluster."""

import asyncio
import sys
import urllib.error
import urllib.request
from types import SimpleNamespace

import pytest
from distributed import Client, LocalCluster, Scheduler

from dask_opt.workflows.cluster import Demand, _demand, _health, _supervisor, cluster_map
from dask_opt.workflows.cluster._local_settings import LocalClusterSettings

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def own():
    options = {"processes": False, "protocol": "tcp://", "silence_logs": 60, **LOOPBACK}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Without:
    """An object that seems to lack one attribute. Dask's own code still has the whole."""

    def __init__(self, whole, missing):
        vars(self).update(_whole=whole, _missing=missing)

    def __getattr__(self, name):
        if name == self._missing:
            raise AttributeError(name)
        return getattr(self._whole, name)

    def __setattr__(self, name, value):
        setattr(self._whole, name, value)


def test_without_adaptive_target_a_demand_is_dropped(own, monkeypatch):
    monkeypatch.delattr(Scheduler, "adaptive_target")
    with Demand(own) as demand:
        demand.ask_for(5)
        assert "dask-opt-demand" not in own.cluster.scheduler.plugins
        assert cluster_map(own)(abs, [-1, -2]) == [1, 2]


def test_without_its_table_of_handlers_the_scheduler_is_left_as_it_was(own, monkeypatch):
    scheduler, plugin = own.cluster.scheduler, _demand._DemandPlugin
    monkeypatch.setattr(_demand, "_DemandPlugin", lambda whole: plugin(Without(whole, "handlers")))
    with Demand(own) as demand:
        demand.ask_for(5)
        assert scheduler.adaptive_target.__self__ is scheduler
        assert cluster_map(own)(abs, [-1, -2]) == [1, 2]


def test_a_new_argument_of_adaptive_target_is_passed_on(own, monkeypatch):
    scheduler = own.cluster.scheduler
    monkeypatch.setitem(scheduler.handlers, "adaptive_target", None)
    monkeypatch.setattr(scheduler, "adaptive_target", lambda *, least: least)
    with Demand(own) as demand:
        demand.ask_for(5)
        assert [scheduler.adaptive_target(least=least) for least in (2, 9)] == [5, 9]


def test_without_the_clients_stream_the_cluster_is_still_followed(own):
    assert _health.worker_count(Without(own, "scheduler_comm")) == 1


def status_of(url, **headers):
    """The status of the answer, or None if nothing listens there."""
    try:
        with urllib.request.urlopen(urllib.request.Request(url, headers=headers)) as answer:
            return answer.status
    except urllib.error.HTTPError as error:
        return error.code
    except urllib.error.URLError:
        return None


async def visit_local_scheduler():
    """Start a local cluster's scheduler, and ask for a page: as its user, and as another site."""
    nothing = dict.fromkeys(["memory_limit", "tls_ca", "tls_cert", "tls_key"])
    settings = LocalClusterSettings(workers=0, resources={}, import_path=[], **nothing)
    address = asyncio.get_running_loop().create_future()
    sender = SimpleNamespace(send=address.set_result)
    serving = asyncio.create_task(_supervisor._serve_scheduler(settings, sender))
    await asyncio.wait([address, serving], return_when=asyncio.FIRST_COMPLETED)
    assert not serving.done(), serving.exception()
    async with Client(address.result(), asynchronous=True, set_as_default=False) as client:
        assert await client.run_on_scheduler(abs, -1) == 1
        port = (await client.scheduler.identity())["services"]["dashboard"]
        url = f"http://127.0.0.1:{port}/health"
        ours = await asyncio.to_thread(status_of, url)
        foreign = await asyncio.to_thread(status_of, url, Host="other.example")
        await client.shutdown()
    await serving
    return ours, foreign


@pytest.mark.parametrize(
    ("module", "statuses"),
    [
        ("distributed.diagnostics.task_stream", (None, None)),
        ("distributed.dashboard.scheduler", (200, 403)),
    ],
)
def test_without_a_module_no_page_is_served_unguarded(module, statuses, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert asyncio.run(visit_local_scheduler()) == statuses


def test_without_its_web_application_the_scheduler_serves_no_pages(monkeypatch):
    serve = _supervisor._serve_pages_on_demand
    monkeypatch.setattr(
        _supervisor,
        "_serve_pages_on_demand",
        lambda whole: serve(Without(whole, "http_application")),
    )
    assert asyncio.run(visit_local_scheduler()) == (None, None)


def test_without_its_web_server_the_scheduler_still_guards_its_pages(monkeypatch):
    serve = _supervisor._serve_pages_on_demand
    monkeypatch.setattr(
        _supervisor, "_serve_pages_on_demand", lambda whole: serve(Without(whole, "http_server"))
    )
    monkeypatch.setitem(
        sys.modules, "distributed.dashboard.scheduler", SimpleNamespace(connect=print)
    )
    assert asyncio.run(visit_local_scheduler()) == (200, 403)


def test_a_worker_without_its_web_server_has_none_to_stop(own):
    worker = own.cluster.workers[0]
    _supervisor._stop_serving_http(Without(worker, "http_server"))
    assert cluster_map(own)(abs, [-1]) == [1]
