import json
import os
import re
import signal
import socket
import urllib.error
import urllib.request
from dataclasses import replace

import dask
import pytest

from dask_opt import InputError
from dask_opt.storage.runs._lock import lock_directory
from dask_opt.storage.runs._study_writer import StudyWriter
from dask_opt.storage.runs._trial import TrialState
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.dashboard import _feed, live_dashboard, show_report
from dask_opt.workflows.dashboard._feed import RunFeed
from dask_opt.workflows.dashboard._proxy import PROXY_KEY, proxy_url
from dask_opt.workflows.dashboard._server import serve_dashboard
from tests.workflows.dashboard.runs import write_jobs, write_study
from tests.workflows.processes import python_process, wait_until


def fetch(url, method="GET", **headers):
    try:
        with urllib.request.urlopen(urllib.request.Request(url, None, headers, method=method)) as r:
            return r.status, r.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    directory = tmp_path_factory.mktemp("study")
    write_study(directory, 40)
    with serve_dashboard(directory, None) as server:
        yield server


def test_it_listens_on_loopback_and_answers_only_under_its_own_name(server):
    host, port = server.server_address
    assert host == "127.0.0.1"
    for name in ("localhost", "127.0.0.1", "[::1]"):
        assert fetch(f"{server.url}api/run", Host=f"{name}:{port}")[0] == 200
    for name in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "["):
        status, text = fetch(f"{server.url}api/run", Host=f"{name}:{port}")
        assert status == 403 and "made-up" not in text
    assert fetch(f"{server.url}api/run", Origin="http://other.example")[0] == 403


def test_under_another_name_it_answers_only_with_the_key_of_its_link(server):
    proxied = {"Host": "hub.example", "X-Forwarded-Prefix": "/user/me/proxy/8790"}
    assert "made-up" in fetch(f"{server.url}{PROXY_KEY}/api/run", **proxied)[1]
    for start in ("", f"{PROXY_KEY[:-1]}/", f"{'0' * len(PROXY_KEY)}/"):
        status, text = fetch(f"{server.url}{start}api/run", **proxied)
        assert status == 403 and "the whole link" in text and PROXY_KEY not in text


DIRECT = "{scheme}://{host}:{port}/status"
HUB = {"JUPYTERHUB_SERVICE_PREFIX": "/user/me/"}


@pytest.mark.parametrize(
    ("template", "environment", "expected"),
    [
        (DIRECT, {}, None),
        (DIRECT, HUB, "/user/me/proxy/8790/"),
        (DIRECT, HUB | {"JUPYTERHUB_PUBLIC_URL": "https://h/u/"}, "https://h/u/proxy/8790/"),
        ("{JUPYTERHUB_SERVICE_PREFIX}ports/{port}/status", HUB, "/user/me/ports/8790/"),
        ("{JUPYTERHUB_SERVICE_PREFIX}proxy/{port}/status", {}, None),
        ("https://h/proxy/{host}:{port}/status", {}, "https://h/proxy/127.0.0.1:8790/"),
        ("https://h/gateway/status", HUB, "/user/me/proxy/8790/"),
        ("{unclosed/{port}/status", {}, None),
    ],
)
def test_the_link_follows_dasks_template_or_else_the_hub(
    monkeypatch, template, environment, expected
):
    monkeypatch.setattr(os, "environ", environment)
    with dask.config.set({"distributed.dashboard.link": template}):
        assert proxy_url("127.0.0.1", 8790) == (expected and f"{expected}{PROXY_KEY}/")
        assert proxy_url("127.0.0.2", 8790) is None


def test_an_inline_report_needs_a_run_and_a_notebook(server):
    with pytest.raises(InputError, match="a JobsResult or a path, not int"):
        show_report(3)
    with pytest.raises(InputError, match="Elsewhere, save_report"):
        show_report(server.feed.directory)


def test_it_only_reads_and_serves_no_files(server):
    def contents():
        return {path.name: path.read_bytes() for path in server.feed.directory.iterdir()}

    before = contents()
    for page in ("", "api/run", "api/model", "api/curves", "api/detail?id=9", "report.html"):
        assert fetch(server.url + page)[0] == 200
    for method in ("POST", "PUT", "DELETE"):
        assert fetch(f"{server.url}api/run", method)[0] == 501
    for page in ("study.sqlite", "../study.sqlite", "status"):
        assert fetch(server.url + page)[0] == 404
    assert contents() == before


def test_the_model_finds_the_parameter_that_matters_and_its_best_value(server):
    server.feed.run()
    model = server.feed.part("model")
    rate = model["data"]["slices"][0]
    assert model["data"]["importance"][0] > 0.8
    assert 1e-3 < rate["x"][rate["mean"].index(min(rate["mean"]))] < 1e-2
    assert server.feed.part("model", unless=model["version"]) is None


def test_a_page_gets_only_the_rows_that_changed(tmp_path):
    [first, *_] = write_study(tmp_path, 30)
    feed = RunFeed(tmp_path)
    seen = feed.run()
    assert len(seen["rows"]) == 30 and seen["complete"]
    assert feed.run(seen["revision"])["rows"] == []
    with lock_directory(tmp_path), StudyWriter(tmp_path) as writer:
        writer.write({"ended": None}, [replace(first, number=30, state=TrialState.RUNNING)])
        rows = wait_until(lambda: feed.run(seen["revision"])["rows"])
    assert [(row["id"], row["state"]) for row in rows] == [(30, "running")]
    wait_until(lambda: not feed.run()["live"])
    assert (feed.run()["ending"], feed.run()["rows"][30]["state"]) == ("interrupted", "pending")
    assert RunFeed(tmp_path).run(seen["revision"])["complete"]


def test_a_large_report_keeps_every_row_and_the_most_wanted_details(tmp_path, monkeypatch):
    trials = write_study(tmp_path, 40)
    monkeypatch.setattr(_feed, "DETAIL_BYTES", 1000)
    bundle = RunFeed(tmp_path).bundle()
    assert len(bundle["run"]["rows"]) == 40 and 0 < len(bundle["details"]) < 10
    assert bundle["details"][0][0] == min(trials, key=lambda t: t.value or 1e9).number


def test_a_second_server_shows_dask_pages_of_a_running_run_and_no_others(tmp_path, client):
    write_jobs(tmp_path)
    with serve_dashboard(tmp_path, "0") as server:

        def links():
            return [href for _, href in json.loads(fetch(f"{server.url}api/run")[1])["links"]]

        with (
            lock_directory(tmp_path),
            live_dashboard(tmp_path, client, RunOptions(dashboard=False)),
        ):
            assert links() == ["status", "workers"]
            assert "worker-1" in fetch(f"{server.url}info/main/workers.html")[1]
            for page in ("hardware", "jupyter/lab", "statics/../hardware"):
                assert fetch(server.url + page)[0] == 404
        assert links() == []


def test_the_command_serves_until_ctrl_c(tmp_path):
    write_jobs(tmp_path)
    with python_process("-m", "dask_opt", "dashboard", tmp_path, "--json") as process:
        url = json.loads(process.stdout.readline())["url"]
        assert "good.mtx" in fetch(f"{url}api/run")[1]
        os.kill(process.pid, signal.SIGTERM)
        assert process.wait() == 0


def test_the_command_explains_what_it_cannot_serve(tmp_path, cli):
    def error(*arguments):
        finished = cli("dashboard", *arguments)
        assert finished.status == 2
        return finished.err

    write_jobs(tmp_path / "a")
    assert "no such directory" in error(tmp_path / "absent")
    assert re.search(r"not the directory of a run\. These are: .*/a", error(tmp_path))
    assert "ends in .html" in error(tmp_path / "a", "--report", tmp_path / "a" / "jobs.sqlite")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in error(tmp_path / "a", "--dashboard", taken.getsockname()[1])
    ledger = tmp_path / "a" / "jobs.sqlite"
    ledger.write_bytes(ledger.read_bytes()[:5000])
    assert "jobs.sqlite" in error(tmp_path / "a")
