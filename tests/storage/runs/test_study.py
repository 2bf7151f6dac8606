"""The study on disk, and its trials as tables."""

import random
import shutil
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical, Goal, Integer, Real
from dask_opt.bayes._space import Space
from dask_opt.storage import read_study
from dask_opt.storage.runs import read_trials_table
from dask_opt.storage.runs._study_writer import StudyWriter
from dask_opt.storage.runs._trial import Trial, TrialState

SPACE = {
    "rate": Real(1e-5, 1e-1, log=True),
    "depth": Integer(1, 12),
    "loss": Categorical(["l1", "l2", None]),
}


@pytest.fixture
def version_1(tmp_path):
    """A study as the first release wrote it, with a trial in every state. Never rewrite it."""
    return Path(shutil.copytree(Path(__file__).parent / "fixtures" / "study_v1", tmp_path / "run"))


def test_a_study_of_format_version_1_is_read_and_left_untouched(version_1):
    before = {file.name: file.read_bytes() for file in version_1.iterdir()}
    study = read_study(version_1)
    assert (study.space, study.direction, study.seed, study.budget) == (SPACE, "minimize", 1, 16)
    assert (study.completed, study.failed, study.stopped, len(study.trials)) == (14, 1, 1, 17)
    assert (study.best.number, study.best.value) == (11, 0.4369)
    assert study.trials[0].batch is None
    assert (
        study.trials[2].reason == "ValueError: diverged" and "Traceback" in study.trials[2].output
    )
    assert study.trials[1].curve[-1] == (5, study.trials[1].value)
    assert study.trials[-1].state == "pending"
    assert {file.name: file.read_bytes() for file in version_1.iterdir()} == before


def test_a_study_of_format_version_1_resumes(version_1, run):
    before = [trial for trial in read_study(version_1).trials if trial.state.finished]
    study = run(lambda p: p["rate"], SPACE, budget=18, strategy="auto")
    assert [study.trials[trial.number] for trial in before] == before
    assert len(study.trials) == 19 and all(trial.state.finished for trial in study.trials)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("PRAGMA user_version = 99", "format version 99"),
        ("PRAGMA application_id = 0", "not a dask-opt study"),
        ("DROP TABLE trials", "damaged"),
        ("UPDATE trials SET params = '{'", "damaged"),
        ("UPDATE trials SET state = 'odd'", "damaged"),
        ("DELETE FROM meta WHERE key = 'space'", "damaged"),
    ],
)
def test_a_newer_or_damaged_study_is_refused_by_name(version_1, run, change, message):
    with closing(sqlite3.connect(version_1 / "study.sqlite")) as db, db:
        db.execute(change)
    for use in (lambda: read_study(version_1), lambda: run(abs, SPACE)):
        with pytest.raises(InputError, match=rf"study\.sqlite: .*{message}"):
            use()


def test_a_finished_trial_is_never_written_again(tmp_path):
    pending = Trial(number=0, params={"x": 0.1})
    failed = replace(pending, state=TrialState.FAILED, reason="no file \udcff")
    with StudyWriter(tmp_path) as writer:
        writer.write({}, [pending])
        writer.update([failed])
        writer.update([replace(pending, state=state, value=2.0) for state in TrialState])
        with pytest.raises(sqlite3.IntegrityError):
            writer.write({"half": "written"}, [pending])
        assert list(writer.trials()) == [replace(failed, reason="no file \\udcff")]
        assert writer.meta() == {}


def test_the_dataframe_has_a_typed_row_for_each_trial(version_1):
    study = read_study(version_1)
    frame = study.to_dataframe()
    assert list(frame)[:6] == ["trial", "state", "value", *SPACE]
    assert frame.query("state == 'completed'")["value"].min() == study.best.value
    assert frame["depth"].tolist() == [trial.params["depth"] for trial in study.trials]
    assert frame["started"][1].timestamp() == pytest.approx(study.trials[1].started, abs=1e-3)


def test_a_mangled_table_gives_valid_trials_or_is_refused(version_1, tmp_path):
    rng, space, read = random.Random(0), Space(SPACE), 0
    clean = read_study(version_1).to_csv()
    for _ in range(300):
        at = rng.randrange(len(clean))
        piece = rng.choice(["", ",", '"', "\n", "\0", ";", "e999", "-", "nan", "\t"])
        (tmp_path / "t.csv").write_text(clean[:at] + piece + clean[at + rng.choice([0, 1, 40]) :])
        trials = []
        with suppress(InputError):
            trials = read_trials_table(tmp_path / "t.csv", space, Goal(space)).trials
            read += 1
        assert all(space.check(trial.params) == trial.params for trial in trials)
    assert 0 < read < 300
