"""Trials' own files, and the objects of named choices, on a real cluster."""

import sys
from pathlib import Path

import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical
from dask_opt.workflows import current_trial
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.tuning._experiment_file import read_experiment
from dask_opt.workflows.tuning._tune import run_experiment
from dask_opt.workflows.tuning.worker import _trial_folders
from dask_opt.workflows.tuning.worker._trial_folders import take_files, trial_folders
from tests.workflows.tuning.helpers import experiment_file, write


@pytest.mark.parametrize("shared", [True, False])
def test_a_trials_files_end_up_in_its_folder(run, tmp_path, shared):
    out = tmp_path / "run"
    write(out / "trials" / "0" / "stale", "of an earlier study")

    def objective(params):
        trial = current_trial()
        if trial.number:
            (trial.directory / "deep").mkdir()
            (trial.directory / "deep" / "model").write_text(trial.worker)
            (trial.directory / "best").symlink_to(trial.directory / "deep" / "model")
        in_place = trial.number and trial.directory.is_relative_to(out)
        return {"value": params["f"](1, 2), "in_place": in_place, "note": "text"}

    with pytest.MonkeyPatch.context() as patch:
        if not shared:  # The workers look for the usual marker, and find none.
            patch.setattr(_trial_folders, "_MARKER", ".another")
        space = {"f": Categorical.named({"min": min, "max": max, "sum": lambda a, b: a + b})}
        study = run(objective, space, budget=3)
    assert {t.params["f"]: t.value for t in study.trials} == {"min": 1, "max": 2, "sum": 3}
    assert [t.directory for t in study.trials] == [None, out / "trials/1", out / "trials/2"]
    for trial in study.trials[1:]:
        assert (trial.directory / "best").read_text() == trial.worker
        assert trial.metrics["in_place"] == shared and "'note' is 'text'" in trial.output
    assert (out / "trials-old-1" / "0" / "stale").exists()


def test_files_past_the_limit_stay_on_the_worker_and_the_user_is_told_where(tmp_path, monkeypatch):
    monkeypatch.setattr(_trial_folders, "MAX_RETURNED_BYTES", 10)
    write(tmp_path / "worker" / "3" / "big", "x" * 11)
    write(tmp_path / "worker" / "3" / "small", "x")
    files, warning = take_files(tmp_path / "worker" / "3", keep_in=tmp_path)
    with trial_folders(tmp_path) as folders:
        folders.save(3, files)
    assert [path.name for path in (tmp_path / "trials" / "3").iterdir()] == ["small"]
    assert Path(warning.split()[-3], "big").read_text() == "x" * 11


def test_the_folder_is_usable_outside_a_run():
    (current_trial().directory / "model").write_text("kept")
    assert (current_trial().directory / "model").read_text() == "kept"


def test_a_command_has_the_folder_and_prints_its_metrics(run):
    code = "import sys; from dask_opt.workflows import current_trial; t = current_trial(); "
    code += "print('same:', int(str(t.directory) == sys.argv[1]), 'n:', t.number)"
    pattern = r"same: (?P<value>\S+) n: (?P<n>\S+)"
    study = run([sys.executable, "-c", code, "{directory}"], budget=2, pattern=pattern)
    assert [t.metrics for t in study.trials] == [{"value": 1, "n": 0}, {"value": 1, "n": 1}]
    assert all(t.directory for t in study.trials)


def test_a_file_names_objects_that_the_trial_imports(tmp_path, client):
    write(tmp_path / "my_loss.py", "def loss(p): return p['c'].pop('width')")
    write(tmp_path / "my_models.py", "class Adam:\n    pop = len")
    space = 'c = { choices = { small = { width = 8 }, adam = { object = "my_models:Adam" } } }'
    file = experiment_file(tmp_path, 'function = "my_loss:loss"', "budget = 2", space)
    experiment, _ = read_experiment(file, {})
    (tmp_path / "my_models.py").unlink()
    options = RunOptions(client=client, progress=False, dashboard=False)
    study = run_experiment(experiment, options, tmp_path / "run")
    assert {t.params["c"]: t.value for t in study.trials} == {"small": 8, "adam": 5}
    with pytest.raises(InputError, match=r"space\.c\.choices\.adam: no module 'my_models'"):
        read_experiment(file, {})
