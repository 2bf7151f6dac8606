import signal
import sys
import types

import psutil
import pytest
import typer

import dask_opt
from dask_opt import InputError, MissingExtraError
from dask_opt.workflows.cli import _app
from dask_opt.workflows.cluster._errors import ClusterError
from tests.workflows.processes import is_gone, python_process, wait_until

JOB_COMMANDS = [name for name in _app.COMMANDS if name not in ("show", "dashboard")]


def test_the_version_is_printed(cli):
    assert cli("--version").out == f"dask-opt {dask_opt.__version__}\n"


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from dask_opt.workflows.cli import _app\n"
        "for name in [[], *zip(_app.COMMANDS)]: assert _app.main([*name, '--help']) == 0\n"
        "sys.exit(' '.join({'numpy', 'dask', 'scipy', 'tensorflow'} & set(sys.modules)) or 0)"
    )
    with python_process("-c", code) as process:
        out, err = process.communicate()
    assert (process.returncode, err) == (0, "")
    assert "<" not in out.replace("<=", "") and "...]..." not in out
    assert all(f"Usage: dask-opt {name}" in out for name in _app.COMMANDS)


@pytest.mark.parametrize("name", JOB_COMMANDS)
def test_every_job_command_has_the_shared_flags_and_explains_all_its_own(name):
    command = typer.main.get_command(_app.build_app()).commands[name]
    flags = {flag for parameter in command.params for flag in parameter.opts}
    assert flags >= {"--out", "--workers", "--scheduler", "--json", "--tls-ca", "--dashboard"}
    assert [parameter.name for parameter in command.params if not parameter.help] == []


@pytest.mark.parametrize("name", _app.COMMANDS)
def test_every_command_names_a_missing_input_and_exits_with_2(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    finished = cli(name, "absent.csv")
    assert finished.status == 2
    assert "error: absent.csv" in finished.err.replace(f"{tmp_path}/", "")
    assert "Traceback" not in finished.err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("a.csv: [red]\x1b[2J"), 2, "error: a.csv: [red]\\x1b[2J\n"),
        (InputError("time_limit must be positive"), 2, "error: --time-limit must be positive\n"),
        (MissingExtraError("install it"), 2, "error: install it\n"),
        (FileNotFoundError(2, "No such file", "a.csv"), 2, "error: a.csv: No such file\n"),
        (ClusterError("lost"), 1, "error: lost\n"),
        (KeyError("bug"), 1, "error: KeyError: 'bug'\nSet DASK_OPT_DEBUG=1"),
        (EOFError("cut short"), 1, "error: EOFError: cut short"),
        (KeyboardInterrupt(), 130, "Interrupted."),
    ],
)
def test_errors_end_in_a_message_and_a_status(cli, monkeypatch, error, status, message):
    def fail(time_limit: float = 1):
        raise error

    monkeypatch.delenv("DASK_OPT_DEBUG", raising=False)
    monkeypatch.setattr(_app, "COMMANDS", ["fail"])
    module = types.SimpleNamespace(fail=fail)
    monkeypatch.setitem(sys.modules, "dask_opt.workflows.cli._fail", module)
    finished = cli("fail")
    assert (finished.status, finished.out) == (status, "")
    assert finished.err.lstrip().startswith(message)


ENDLESS_COMMAND = """
import signal, sys, time, types
from pathlib import Path
from dask_opt.workflows.jobs import Job, run_jobs
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cli import _app

def wait():
    job = Job(name="a", function=lambda context: (Path("started").touch(), time.sleep(600)))
    return run_jobs([job], RunOptions(), command="wait").exit_status

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.modules["dask_opt.workflows.cli._wait"] = types.SimpleNamespace(wait=wait)
_app.COMMANDS.append("wait")
sys.exit(_app.main(["wait"]))
"""


def test_ctrl_c_ends_the_cluster_and_says_how_to_resume(tmp_path):
    with python_process("-c", ENDLESS_COMMAND, cwd=tmp_path) as driver:
        wait_until((tmp_path / "started").exists)
        family = psutil.Process(driver.pid).children(recursive=True)
        driver.send_signal(signal.SIGINT)
        err = driver.communicate()[1]
    wait_until(lambda: all(map(is_gone, family)))
    assert driver.returncode == 130
    assert err.endswith("again to resume.\n") and "Traceback" not in err
