"""Studies of every format version open and resume whole. Never rewrite the fixtures."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from dask_opt.bayes import Real
from dask_opt.storage import read_study
from dask_opt.storage.runs import StudyWriter, read_outline
from dask_opt.storage.runs._study_format import MIGRATIONS

FIXTURES = Path(__file__).parent / "fixtures"
KILL_AT_STATEMENT = """
import os, signal, sqlite3, sys
from pathlib import Path
from dask_opt.storage.runs import StudyWriter

def connect(*arguments, real=sqlite3.connect, **options):
    connection = real(*arguments, **options)
    connection.set_trace_callback(
        lambda statement: sys.argv[2] in statement and os.kill(os.getpid(), signal.SIGKILL)
    )
    return connection

sqlite3.connect = connect
StudyWriter(Path(sys.argv[1]))
"""


def copy(name, tmp_path):
    return Path(shutil.copytree(FIXTURES / name, tmp_path / "run"))


def version(directory):
    with closing(sqlite3.connect(directory / "study.sqlite")) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_every_version_has_a_fixture(tmp_path):
    names = [path.name for path in FIXTURES.glob("study_v*")]
    versions = {version(copy(name, tmp_path / name)) for name in names}
    assert versions == set(range(1, len(MIGRATIONS) + 2))


@pytest.mark.parametrize("name", ["study_v1", "study_v1_killed"])
def test_an_upgrade_changes_nothing_that_is_read(tmp_path, name):
    directory = copy(name, tmp_path)
    before = read_study(directory), read_outline(directory)
    with StudyWriter(directory):
        pass
    assert version(directory) == len(MIGRATIONS) + 1
    assert (read_study(directory), read_outline(directory)) == before
    assert before[0].objectives == {"value": "minimize"}
    for trial in before[0].trials:
        completed = trial.state == "completed"
        assert trial.metrics == ({"value": trial.value} if completed else {})
        assert (trial.feasible, trial.attempts) == (completed or None, 1)


def test_a_killed_study_of_version_1_is_read_untouched_and_resumes(tmp_path, run):
    """All of its trials are still in SQLite's write-ahead log."""
    directory = copy("study_v1_killed", tmp_path)
    files = {path: path.read_bytes() for path in directory.iterdir()}
    before = read_study(directory).trials
    assert [t.value for t in before] == [0.075034, 0.211993, 0.842821, 0.624014, None, None]
    assert {path: path.read_bytes() for path in files} == files
    after = run(lambda p: p["x"] ** 2, {"x": Real(-1, 1)}, budget=8).trials
    assert after[:4] == before[:4] and [t.params for t in after[:6]] == [t.params for t in before]
    assert [trial.state for trial in after] == ["completed"] * 8


@pytest.mark.parametrize("statement", ["COLUMN feasible", "user_version =", "COMMIT"])
def test_a_kill_half_way_through_an_upgrade_leaves_the_old_version(tmp_path, statement):
    directory = copy("study_v1", tmp_path)
    before = read_study(directory)
    killed = subprocess.run([sys.executable, "-c", KILL_AT_STATEMENT, directory, statement])
    assert killed.returncode == -signal.SIGKILL
    assert read_study(directory) == before and version(directory) == 1
    with StudyWriter(directory):
        pass
    assert read_study(directory) == before and version(directory) == len(MIGRATIONS) + 1


def test_a_study_of_version_2_opens_whole(tmp_path):
    study = read_study(copy("study_v2", tmp_path))
    assert study.objectives == {"error": "minimize", "speed": "maximize"}
    assert study.constraints == ("memory <= 8",)
    assert (study.space["depth"].when, study.space["x"].step) == ({"model": ["tree"]}, 0.05)
    assert study.trials[0].params == {"model": "linear", "layers": (8, 8), "x": 0.65}
    assert study.trials[2].metrics == {"error": 1.0111, "speed": -8.1, "memory": 18}
    assert [trial.number for trial in study.trials if not trial.feasible] == [2, 6]
    assert [trial.number for trial in study.pareto] == [1, 4, 3, 7, 0]
