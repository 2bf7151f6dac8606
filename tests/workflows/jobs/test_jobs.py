import json
import os
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from dask_opt import InputError, Status
from dask_opt.storage.runs._ledger import JobLedger
from dask_opt.storage.runs._lock import is_locked, lock_directory
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster._connect import cluster_map
from dask_opt.workflows.jobs import Job, JobContext, run_jobs
from tests.workflows.processes import python_process, wait_until


def solve(context, what="fine"):
    if what == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if what == "bad":
        raise InputError("bad.txt, line 3: not a number")
    if what == "bug":
        raise KeyError("[red]\x1b[2J")
    for iteration in range(1, 1001):
        context.report(iteration, primal=1 / iteration)
    context.heatmap("after", np.eye(3))
    status = Status.ITERATION_LIMIT if what == "slow" else Status.OPTIMAL
    return {"status": status, "objective": np.float64(1.5), "gap": np.nan, "pid": os.getpid()}


def job(name, **keywords):
    return Job(name=name, function=solve, args=(name,), small=True, **keywords)


def run(jobs, out, command="demo", **options):
    return run_jobs(jobs, RunOptions(out=out, **options), command=command, columns=["objective"])


def test_small_jobs_run_in_this_process_and_print_one_table(tmp_path, capsys):
    result = run([job("a"), job("[bold]b")], tmp_path)
    assert [record.fields["pid"] for record in result.records] == [os.getpid()] * 2
    assert result.exit_status == 0
    lines = [line.split()[:3] for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == ["input", "status", "objective"]
    assert lines[2:] == [["a", "optimal", "1.5"], ["[bold]b", "optimal", "1.5"]]


def test_bad_and_crashing_jobs_do_not_stop_the_rest(tmp_path, client, capsys):
    names = ["a", "crash", "bad", "b", "bug", "c"]
    result = run(map(job, names), tmp_path, client=client, json=True)
    statuses = ["optimal", "failed", "invalid", "optimal", "failed", "optimal"]
    assert [record.status for record in result.records] == statuses
    out, err = capsys.readouterr()
    lines = {line["input"]: line for line in map(json.loads, out.splitlines())}
    assert sorted(lines) == sorted(names)
    assert lines["a"]["pid"] != os.getpid() and lines["a"]["gap"] is None
    assert lines["bad"]["objective"] is None and "line 3" in lines["bad"]["error"]
    assert "error: crash: its worker died" in err
    assert "Traceback" not in err and "\x1b" not in err
    assert err.count("http://") == 1
    with JobLedger(tmp_path, readonly=True) as ledger:
        assert ledger.history("a")[-1] == (1000, {"primal": 0.001})
        assert ledger.heatmaps("a")[0].data == np.eye(3, dtype="<f4").tobytes()
    wait_until(lambda: len(client.nthreads()) == 2)


@pytest.mark.parametrize(
    ("names", "status"), [(["a"], 0), (["a", "slow"], 1), (["bug"], 1), (["bug", "bad"], 2)]
)
def test_the_exit_status_tells_answers_from_failures_and_bad_input(tmp_path, names, status):
    assert run(map(job, names), tmp_path).exit_status == status


def test_a_rerun_skips_a_job_only_while_nothing_has_changed(tmp_path):
    source, product = tmp_path / "store" / "input", tmp_path / "output"
    source.parent.mkdir()
    source.write_text("1")
    product.touch()

    def skipped(weights):
        one = job("a", inputs=[source.parent], settings={"w": weights}, outputs=[product])
        return [r.skipped for r in run([one, job("bug")], tmp_path / "run").records]

    weights = np.zeros(5000)
    assert skipped(weights) == [False, False]
    assert skipped(weights) == [True, False]
    weights[2500] = 1
    assert skipped(weights) == [False, False]
    source.write_text("12")
    assert skipped(weights) == [False, False]
    assert skipped(weights) == [True, False]
    product.unlink()
    assert skipped(weights) == [False, False]


def test_the_driver_can_load_finish_and_drive_jobs(tmp_path, client):
    def drive(context):
        return {"status": "done", "sum": sum(cluster_map(context.client)(abs, [-1, -2]))}

    def refuse():
        raise InputError("c: unreadable")

    jobs = [
        Job(name="a", function=drive, on_driver=True),
        Job(
            name="b",
            function=lambda context, x: 2 * x,
            load=lambda: (21,),
            finish=lambda value: {"status": "done", "value": value, "pid": os.getpid()},
        ),
        Job(name="c", function=solve, load=refuse),
    ]
    a, b, c = run(jobs, tmp_path, client=client).records
    assert (a.fields["sum"], b.fields["value"], b.fields["pid"]) == (3, 42, os.getpid())
    assert (c.state, c.error) == ("invalid", "c: unreadable")


STUCK_RUN = """
import sys, time
from dask_opt.workflows.jobs import Job, run_jobs
from dask_opt.workflows._options import RunOptions

def solve(context, seconds):
    print("solving")
    time.sleep(seconds)
    return {"status": "optimal"}

jobs = [Job(name=n, function=solve, args=(s,), small=True) for n, s in [("a", 0), ("b", 600)]]
run_jobs(jobs, RunOptions(out=sys.argv[1]), command="demo")
"""


def test_a_second_run_is_refused_until_the_first_is_killed_and_then_resumes(tmp_path):
    with python_process("-c", STUCK_RUN, tmp_path) as first:
        assert first.stdout.readline() == first.stdout.readline() == "solving\n"
        assert is_locked(tmp_path)
        with pytest.raises(InputError, match=f"in use by another run .process {first.pid}"):
            run([job("a")], tmp_path)
    assert not is_locked(tmp_path)
    assert [r.skipped for r in run([job("a"), job("b")], tmp_path).records] == [True, False]


def test_long_histories_are_thinned_but_keep_both_ends():
    context = JobContext()
    for iteration in range(100_001):
        context.report(iteration, residual=iteration)
    steps = [step for step, _ in context.history]
    assert 200 <= len(steps) <= 402
    assert steps == sorted(set(steps)) and (steps[0], steps[-1]) == (0, 100_000)


def test_a_directory_that_is_not_ours_to_use_is_refused_and_left_alone(tmp_path):
    run([job("a")], tmp_path)
    with pytest.raises(InputError, match="holds a run of 'dask-opt demo'"):
        run([job("a")], tmp_path, command="other")
    with pytest.raises(InputError, match="a is given twice"):
        run([job("a"), job("a")], tmp_path)
    with pytest.raises(InputError, match="found a file"):
        lock_directory(tmp_path / "jobs.sqlite").__enter__()
    assert run([job("a")], tmp_path).records[0].skipped
    with closing(sqlite3.connect(tmp_path / "jobs.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="format version 99"):
        run([job("a")], tmp_path)
    (tmp_path / "jobs.sqlite").write_text("notes of my own " * 20)
    with pytest.raises(InputError, match=r"jobs\.sqlite: cannot open"):
        run([job("a")], tmp_path)
    assert (tmp_path / "jobs.sqlite").read_text().startswith("notes")
