import json
import os
import re
import signal
import socket
import urllib.error
import urllib.request
from dataclasses import replace

import pytest

from dask_opt.storage.runs._lock import lock_directory
from dask_opt.storage.runs._study_writer import StudyWriter
from dask_opt.storage.runs._trial import TrialState
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.dashboard import _feed, live_dashboard
from dask_opt.workflows.dashboard._feed import RunFeed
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
