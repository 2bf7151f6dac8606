"""A real Jupyter kernel, which all of these tests share."""

import base64
import os
import re

import psutil
import pytest
from jupyter_client import KernelManager

from dask_opt.storage import read_study
from tests.workflows.dashboard.runs import MARKUP, write_metrics_study
from tests.workflows.processes import is_gone, wait_until

SETUP = """
import os, sys, time
from pathlib import Path
from dask_opt.bayes import Real
from dask_opt.storage import read_study
from dask_opt.workflows import current_trial, show_report, solve_sdp, tune

def objective(params):
    gate = Path(FOLDER, "gate")
    if current_trial().number == 3 and not gate.exists():
        Path(FOLDER, "pid").write_text(str(os.getpid()))
        while not gate.exists():
            time.sleep(0.05)
    return params["x"]

def run(**options):
    settings = {"budget": 4, "batch_size": 1, "strategy": "random", "seed": 0}
    return tune(objective, {"x": Real(0, 1)}, **settings, **options)
"""


class Notebook:
    """Runs cells, and keeps the messages of the latest as a front end gets them."""

    def __init__(self, manager, channels):
        self.manager, self._channels, self.messages = manager, channels, []

    def start(self, code):
        self._cell, self.messages = self._channels.execute(code, stop_on_error=False), []

    def read_until(self, condition):
        while True:
            message = self._channels.get_iopub_msg(timeout=120)
            if message["parent_header"].get("msg_id") == self._cell:
                content = {"type": message["msg_type"], **message["content"]}
                self.messages.append(content)
                if condition(content):
                    return
                assert content.get("execution_state") != "idle", self.outputs("error")

    def finish(self, error=None):
        self.read_until(lambda message: message.get("execution_state") == "idle")
        raised = self.outputs("error")
        assert [each["ename"] for each in raised] == [error] * bool(error), raised

    def run(self, code, error=None):
        self.start(code)
        self.finish(error)

    def outputs(self, *types):
        return [message for message in self.messages if message["type"] in types]


def text_of(message):
    return message.get("data", {}).get("text/plain", "")


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    home = tmp_path_factory.mktemp("kernel")
    hub = {"IPYTHONDIR": str(home), "JUPYTERHUB_SERVICE_PREFIX": "/user/me/"}
    manager = KernelManager(connection_file=str(home / "kernel.json"))
    manager.start_kernel(cwd=str(home), env=os.environ | hub)
    channels = manager.client()
    try:
        channels.start_channels()
        channels.wait_for_ready(timeout=120)
        yield Notebook(manager, channels)
    finally:
        channels.stop_channels()
        manager.shutdown_kernel(now=True)


@pytest.fixture
def notebook(kernel, tmp_path):
    kernel.run(f"{SETUP}\nFOLDER = {str(tmp_path)!r}\nos.chdir(FOLDER)")
    return kernel


def start_until_the_last_trial(notebook, folder, cell):
    """Return the process of the trial that waits for the gate, once the bar shows the others."""
    notebook.start(cell)
    notebook.read_until(lambda message: text_of(message).startswith("tune 3/4"))
    return wait_until(lambda: (folder / "pid").exists() and (folder / "pid").read_text())


def test_progress_is_one_output_that_changes_and_the_study_is_a_summary(notebook, client, tmp_path):
    start_until_the_last_trial(notebook, tmp_path, f"run(scheduler={client.scheduler.address!r})")
    (tmp_path / "gate").touch()
    notebook.finish()
    link, bar = notebook.outputs("display_data")
    updates = notebook.outputs("update_display_data")
    assert {update["transient"]["display_id"] for update in updates} == {*bar["transient"].values()}
    assert text_of(bar).startswith("tune 0/4") and re.match("tune 4/4 .*best", text_of(updates[-1]))
    assert '<progress value="4" max="4">' in updates[-1]["data"]["text/html"]
    assert re.search(r'href="/user/me/proxy/\d+/\w+/"', link["data"]["text/html"])
    assert {stream["name"] for stream in notebook.outputs("stream")} == {"stdout"}
    [study] = notebook.outputs("execute_result")
    assert len(text_of(study).splitlines()) < 10 and "4 completed" in study["data"]["text/html"]


def test_an_interrupt_leaves_no_process_and_a_study_that_resumes(notebook, client, tmp_path):
    trial = start_until_the_last_trial(notebook, tmp_path, "run(workers=1)")
    kernel = psutil.Process(notebook.manager.provisioner.pid)
    started = kernel.children(recursive=True)
    assert int(trial) in [process.pid for process in started]
    notebook.manager.interrupt_kernel()
    notebook.finish("KeyboardInterrupt")
    assert kernel.children() == []
    wait_until(lambda: all(map(is_gone, started)), 30)
    [out] = re.findall(r"out='(.*?)'", "".join(notebook.outputs("error")[0]["traceback"][-1:]))
    before = read_study(out)
    assert (before.completed, before.ended) == (3, None)

    (tmp_path / "gate").touch()
    notebook.run(f"run(scheduler={client.scheduler.address!r}, out={out!r})")
    after = read_study(out)
    assert after.completed == 4 and after.trials[:3] == before.trials[:3]
    assert after.trials[3].params == before.trials[3].params


def test_an_interrupt_ends_the_trial_on_a_cluster_that_stays(notebook, client, tmp_path):
    cell = f"run(scheduler={client.scheduler.address!r})"
    trial = start_until_the_last_trial(notebook, tmp_path, cell)
    notebook.manager.interrupt_kernel()
    notebook.finish("KeyboardInterrupt")
    wait_until(lambda: is_gone(trial), 30)
    assert client.submit(abs, -1).result() == 1


def test_an_interrupt_lets_an_import_end_first(notebook, client, tmp_path):
    (tmp_path / "gate").touch()
    (tmp_path / "heavy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    notebook.run(
        "def load(trial):\n    sys.path.append(FOLDER)\n    import heavy\n    time.sleep(60)"
    )
    notebook.run(f"run(scheduler={client.scheduler.address!r}, callback=load)", "KeyboardInterrupt")
    notebook.run("assert 'heavy' in sys.modules")


def test_jobs_show_a_bar_a_summary_and_a_report(notebook):
    notebook.run("result = solve_sdp('<b>missing.dat-s'); show_report(result); result")
    assert text_of(notebook.outputs("update_display_data")[-1]).startswith("sdp 1/1")
    assert "missing.dat-s" in notebook.outputs("display_data")[-1]["data"]["text/html"]
    [result] = notebook.outputs("execute_result")
    assert "&lt;b&gt;missing.dat-s: invalid" in result["data"]["text/html"]
    notebook.run("solve_sdp('missing.dat-s', progress=False);")
    assert notebook.outputs("display_data", "stream") == []


def test_a_figure_shows_once_with_or_without_pyplot(notebook, tmp_path):
    write_metrics_study(tmp_path / "run", {"error": "minimize"}, [], odd_name=MARKUP)
    for before in ("assert 'matplotlib.pyplot' not in sys.modules", "%matplotlib inline"):
        notebook.run(f"{before}\nread_study('run').plot_history()")
        [figure] = notebook.outputs("execute_result", "display_data")
        assert base64.b64decode(figure["data"]["image/png"]).startswith(b"\x89PNG")
