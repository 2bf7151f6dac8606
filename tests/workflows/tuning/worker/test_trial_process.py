"""One trial after another in a warm process, with no cluster."""

import gzip
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import pairwise

import pytest

from dask_opt._environment import own_variables, user_environment
from dask_opt.bayes import Categorical, Real
from dask_opt.bayes._space import Space
from dask_opt.storage.runs._trial import Trial
from dask_opt.workflows import current_trial
from dask_opt.workflows.tuning.worker import _trial_process
from dask_opt.workflows.tuning.worker._child_process import MAX_OUTPUT_BYTES
from dask_opt.workflows.tuning.worker._objective import ObjectivePacker
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule
from dask_opt.workflows.tuning.worker._trial_process import (
    MAX_CURVE_POINTS,
    ObjectiveLoadError,
    TrialInterrupted,
    TrialProcess,
)
from tests.workflows.processes import is_gone, wait_until
from tests.workflows.tuning.helpers import write

SPAWN_DAEMON = """
import subprocess
print(subprocess.Popen(['sleep', '600'], start_new_session=True).pid, os.getpid())
"""


@pytest.fixture
def start(tmp_path):
    with ExitStack() as stack:

        def start(objective, **limits):
            launch = replace(objective, **limits).prepare(tmp_path / "scratch")
            return stack.enter_context(closing(TrialProcess(launch)))

        yield start


@pytest.fixture
def python(start, tmp_path):
    """Makes a function that runs a piece of code as a trial, whose result is its `value`."""

    def objective(params):
        names = {"os": os, "sys": sys, "time": time, "trial": current_trial(), "value": 1}
        exec(params["code"], names)
        return names["value"]

    def python(**limits):
        process = start(ObjectivePacker(tmp_path).callable(objective), **limits)

        def run(code, rule=None, **options):
            return process.run(Trial(number=7, params={"code": code}), 99, rule, **options)

        run.process = process
        return run

    return python


@pytest.fixture
def command(start, tmp_path):
    def command(*words, rule=None, **limits):
        space = Space({"x": Real(0, 1), "text": Categorical(["a"]), "flag": Categorical([True])})
        params = {"x": 0.1 + 0.2, "text": "a; echo $HOME `id` {x}", "flag": True}
        process = start(ObjectivePacker(tmp_path).command(words, space), **limits)
        return process.run(Trial(number=7, params=params), 99, rule)

    return command


@pytest.mark.parametrize(
    ("code", "reason", "output"),
    [
        ("raise KeyError('rate')", "KeyError: 'rate'", "Traceback"),
        ("value = float('nan')", "returned NaN", ""),
        ("value = -float('inf')", "returned -inf", ""),
        ("value = None", "returned None, which is not a number", ""),
        ("value = '0.5'", "returned '0.5', which is not a number", ""),
        ("value = 1, 2", "returned (1, 2), which is not a number", ""),
        ("sys.exit(0)", "SystemExit: 0", ""),
        ("input()", "EOFError", ""),
        ("os._exit(3)", "crashed: its process exited with status 3", ""),
        ("import ctypes; ctypes.string_at(0)", "killed by SIGSEGV", "Segmentation fault"),
        ("os.killpg(0, 9)", "killed by SIGKILL", ""),
    ],
)
def test_a_failure_has_its_reason_and_output_and_the_next_trial_runs(python, code, reason, output):
    run = python()
    failed = run(f"print('before'); os.write(2, b'raw\\xff'); {code}")
    assert (failed.state, failed.value) == ("failed", None)
    assert reason in failed.reason
    assert failed.output.startswith("before\nraw\ufffd") and output in failed.output
    after = run("value = 2")
    assert (after.state, after.value, after.output) == ("completed", 2.0, "")


def test_a_process_is_reused_until_a_trial_raises(python):
    run = python()
    first = run("value = os.getpid()").value
    run("value = float('nan')")
    assert run("value = os.getpid()").value == first
    run("raise RuntimeError")
    assert is_gone(first)


def test_a_trial_leaves_no_trace_in_the_directory_the_environment_or_the_streams(python, tmp_path):
    run = python()
    run("os.chdir('/'); os.environ['LEFT'] = 'over'; sys.stdout = None")
    assert run("print(os.getcwd(), os.environ.get('LEFT'))").output == f"{tmp_path} None\n"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lets a process adopt daemons")
@pytest.mark.parametrize(
    ("ending", "reason"),
    [("", ""), ("os._exit(1)", "crashed"), ("sum(range(10**15))", "timeout: still running")],
    ids=["returns", "crashes", "holds the GIL"],
)
def test_even_a_daemon_is_gone_after_its_trial(python, ending, reason):
    trial = python(timeout=3 if "sum" in ending else None)(SPAWN_DAEMON + ending)
    assert (trial.reason or "").startswith(reason)
    daemon, own = trial.output.split()
    assert is_gone(daemon) and is_gone(own)


def test_a_trial_dies_with_a_worker_that_is_killed(tmp_path):
    script = """
        import os, pathlib, subprocess
        from dask_opt.storage.runs._trial import Trial
        from dask_opt.workflows.tuning.worker._trial_process import ProcessOptions, TrialProcess
        import cloudpickle

        def objective(params):
            child = subprocess.Popen(["sleep", "600"])
            pathlib.Path("part").write_text(f"{child.pid} {os.getpid()}")
            os.rename("part", "pids")
            sum(range(10**15))

        launch = ProcessOptions(cloudpickle.dumps(lambda: objective), None, ())
        TrialProcess(launch).run(Trial(number=0, params={}), 0)
    """
    with subprocess.Popen(
        [sys.executable, write(tmp_path / "w.py", script)], cwd=tmp_path
    ) as worker:
        try:
            wait_until((tmp_path / "pids").exists)
        finally:
            worker.send_signal(signal.SIGKILL)
    wait_until(lambda: all(map(is_gone, (tmp_path / "pids").read_text().split())))


def test_an_aborted_trial_is_no_failure(python):
    run = python()
    abort = threading.Thread(target=run.process.abort)
    with pytest.raises(TrialInterrupted):
        run("time.sleep(600)", on_progress=lambda *_: abort.start())


def test_imports_do_not_count_towards_the_timeout(start, tmp_path):
    write(tmp_path / "slow.py", "import time\ntime.sleep(2.2)\ndef f(params): return 1")
    process = start(ObjectivePacker(tmp_path).function("slow:f", {}), timeout=2)
    assert process.run(Trial(number=0, params={}), 0).state == "completed"


def test_a_trial_past_the_memory_limit_fails(python):
    trial = python(memory_limit=50_000_000)("held = b'x' * 60_000_000; time.sleep(600)")
    assert trial.reason.startswith("out of memory")


def test_a_trial_may_use_multiprocessing_and_fork(python):
    run = python()
    pool = "import multiprocessing as m\nwith m.Pool(1) as p: value = sum(p.map(abs, [-1, -2]))"
    assert run(pool).value == 3
    assert run("if pid := os.fork(): os.waitpid(pid, 0); value = 5").value == 5
    assert run("value = 6").value == 6


def test_only_the_end_of_a_flood_of_output_is_kept(python):
    trial = python()("print('x' * 5_000_000); print('the end')")
    assert len(trial.output) == MAX_OUTPUT_BYTES and trial.output.endswith("the end\n")


def test_a_long_curve_is_thinned_evenly_and_keeps_both_ends(python):
    trial = python()("for step in range(10_001): trial.report(step, -step)\nvalue = trial.seed")
    steps = [step for step, _ in trial.curve]
    assert MAX_CURVE_POINTS / 2 <= len(steps) <= MAX_CURVE_POINTS
    assert trial.curve[0] == (0, 0) and trial.curve[-1] == (10_000, -10_000)
    assert len({b - a for a, b in pairwise(steps[:-1])}) == 1
    assert trial.value == 99


def test_a_curve_is_heard_while_its_trial_runs(python, tmp_path):
    code = "trial.report(1, 5); trial.report(2, 4)\n"
    code += "while not os.path.exists('heard'): time.sleep(0.02)"

    def hear(started, curve):
        if curve == ((1, 5), (2, 4)):
            (tmp_path / "heard").touch()

    assert python(timeout=60)(code, on_progress=hear).state == "completed"


def test_a_start_goes_untold_only_if_the_process_runs_brief_trials(python, monkeypatch):
    monkeypatch.setattr(_trial_process, "_BRIEF_SECONDS", 600)
    run, told = python(), []
    for number, code in enumerate(["pass", "pass", "os._exit(1)", "pass"]):
        run(code, on_progress=lambda *_, number=number: told.append(number))
    assert told == [0, 3]


def test_a_long_trial_after_a_brief_one_is_heard_to_start(python, tmp_path):
    run = python(timeout=60)
    run("pass"), run("pass")
    code = "while not os.path.exists('heard'): time.sleep(0.02)"
    assert run(code, on_progress=lambda *_: (tmp_path / "heard").touch()).state == "completed"


@pytest.mark.parametrize("value", ["9", "float('nan')"])
def test_the_stopping_rule_ends_a_trial_through_its_except_clauses(python, value):
    code = f"for step in range(9):\n try: trial.report(step, {value})\n except Exception: pass"
    trial = python()(code, StoppingRule((3.0,), (5.0,), 1, 8.0))
    assert trial.state == "stopped" and "by step 3" in trial.reason


def test_a_module_that_cannot_be_imported_blames_no_trial(start, tmp_path):
    write(tmp_path / "broken.py", "import no_such_package\ndef f(params): return 1")
    with pytest.raises(ObjectiveLoadError, match=r"(?s)no_such_package.*broken\.py"):
        start(ObjectivePacker(tmp_path).function("broken:f", {})).run(Trial(number=0, params={}), 0)


def test_a_command_gets_its_values_exactly_and_with_no_shell(command):
    words = ["{text}", "--flag={flag}", "{trial}-{seed}", "{x:.2f}", '{"a": {"x": {x}}}', "{{x}}"]
    trial = command("printf", "%s\\n", *words, "{x}")
    assert trial.output.splitlines()[:-1] == [
        "a; echo $HOME `id` {x}",
        "--flag=true",
        "7-99",
        "0.30",
        '{"a": {"x": 0.30000000000000004}}',
        "{x}",
    ]
    assert trial.value == 0.1 + 0.2


@pytest.mark.parametrize(
    ("script", "value", "reason"),
    [
        (r"echo 1; printf ' 2.5e-1\r\n'; echo done in 3 s; echo 4 >&2", 0.25, None),
        ("sleep 600 & printf 7", 7, None),
        ("echo 1; exit 4", None, "the command exited with status 4"),
        ("echo 1; kill -SEGV $$", None, "the command was killed by SIGSEGV"),
        ("echo 1; echo nan", None, "returned NaN"),
        ("echo loss 1", None, "the command printed no line with a number and nothing else"),
    ],
)
def test_a_commands_value_is_its_last_line_with_a_number(command, script, value, reason):
    trial = command("sh", "-c", script)
    assert (trial.value, trial.reason) == (value, reason)


def test_a_command_reports_and_is_stopped(command):
    script = "echo pid $$; echo report 1 9; echo report 2 8; sleep 600"
    trial = command("sh", "-c", script, rule=StoppingRule((2.0,), (5.0,), 1, 8.0))
    assert (trial.state, trial.value, trial.curve) == ("stopped", 8, ((1, 9), (2, 8)))
    assert is_gone(trial.output.split()[1])


def test_a_missing_program_blames_no_trial(command):
    with pytest.raises(ObjectiveLoadError, match="'no-such-program' is missing"):
        command("no-such-program", "{x}")


def test_pages_that_forks_share_are_counted_once(python):
    code = "held = b'x' * 60_000_000\nfor _ in range(3):\n"
    code += " if not os.fork(): time.sleep(1.2); os._exit(0)\nfor _ in range(3): os.wait()"
    assert python(memory_limit=150_000_000)(code).reason is None


WRITERS = """
import atexit, pathlib, threading
sys.log = open('log', 'w'); sys.log.write('buffered')
atexit.register(pathlib.Path('handler').write_text, 'ran')
threading.Timer(0.2, pathlib.Path('thread').write_text, ['joined']).start()
"""


@pytest.mark.parametrize("ending", ["", "raise ValueError"])
def test_a_process_ends_as_python_does(python, tmp_path, ending):
    run = python()
    run(WRITERS + ending)
    run.process.close()
    written = [(tmp_path / name).read_text() for name in ("log", "handler", "thread")]
    assert written == ["buffered", "ran", "joined"]


def test_a_crash_does_not_lose_what_earlier_trials_wrote(python, tmp_path):
    run = python()
    run("sys.log = open('log', 'w'); sys.log.write('a')")
    run("sys.log.close(); sys.log = open('log', 'a'); sys.log.write('b')")
    assert run("import ctypes; ctypes.CDLL(None).printf(b'from C')").output == "from C"
    run("os._exit(1)")
    assert (tmp_path / "log").read_text() == "ab"


@pytest.mark.parametrize(
    "code",
    [
        "import gzip; sys.log = gzip.open(path, 'wt'); sys.log.write('done')",
        "import threading; threading.Timer(0.2, path.write_bytes, [data]).start()",
        "import atexit; atexit.register(path.write_bytes, data)",
    ],
)
def test_a_trials_folder_is_complete_when_it_is_recorded(python, tmp_path, code):
    python()(f"path = trial.directory / 'f'; data = {gzip.compress(b'done')}; {code}")
    assert gzip.decompress((tmp_path / "scratch/trials/7/f").read_bytes()) == b"done"


def test_a_process_that_will_not_end_is_killed_with_a_warning(python, monkeypatch):
    monkeypatch.setattr(_trial_process, "EXIT_SECONDS", 0.2)
    trial = python()("import threading; threading.Timer(600, print).start(); raise ValueError")
    assert trial.reason == "ValueError" and "its process was killed" in trial.output


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists shared memory")
@pytest.mark.parametrize("ending", ["", "os._exit(1)", "time.sleep(600)"])
def test_nothing_is_left_in_shared_memory(python, ending):
    run = python(timeout=4 if "sleep" in ending else None)
    code = "from multiprocessing.shared_memory import SharedMemory as S\n"
    name = run(f"{code}print(S(create=True, size=9).name); {ending}").output.split()[0]
    run.process.close()
    assert name.startswith("psm_") and not os.path.exists(f"/dev/shm/{name}")


def test_a_trial_gets_the_users_variables_and_none_of_ours(python, monkeypatch):
    for name in ("DASK_OPT_OWN_VARIABLES", "ADDED", "EXTENDED", "SET_SINCE"):
        monkeypatch.setenv(name, "{}")
    del os.environ["ADDED"]
    with own_variables():
        os.environ.update(ADDED="ours", EXTENDED="ours", SET_SINCE="ours")
        assert "ADDED" not in user_environment()
    os.environ["SET_SINCE"] = "theirs"
    code = "print(*map(os.getenv, ['ADDED', 'EXTENDED', 'SET_SINCE']))"
    assert python()(code).output == "None {} theirs\n"
