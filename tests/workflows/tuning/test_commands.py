"""The commands tune, show and compare."""

import csv
import io

import numpy as np
import pytest

from dask_opt.bayes import Optimizer
from dask_opt.workflows.objectives import cosines
from tests.workflows.tuning.helpers import experiment_file, write


@pytest.fixture
def job(cli, client, tmp_path):
    shared = ["--scheduler", client.scheduler.address, "--out", tmp_path / "run", "--no-dashboard"]
    return lambda *arguments: cli(*arguments, *shared)


def test_tune_and_show_agree_on_a_study_with_a_failure(job, cli, tmp_path):
    script = "[ {trial} = 1 ] && printf '[red]\\\\033[2J' && exit 3; echo {x}"
    file = experiment_file(tmp_path, f'command = ["sh", "-c", "{script}"]')
    finished = job("tune", file, "--json", "--budget", 5)
    (summary,) = finished.json
    assert (finished.status, summary["completed"], summary["failed"]) == (0, 4, 1)
    assert summary["best_params"] == {"x": summary["best_value"]}
    assert "Trial 1 failed: the command exited with status 3" in finished.err
    assert cli("show", tmp_path / "run", "--json").json == [summary]
    rows = list(csv.DictReader(io.StringIO(cli("show", tmp_path / "run", "--csv").out)))
    assert list(rows[0])[:4] == ["trial", "state", "value", "x"]
    assert [row["value"] == row["x"] for row in rows] == [True, False, True, True, True]
    text = cli("show", tmp_path / "run").out
    assert "4 completed, 1 failed" in text and "exited with status 3" in text
    assert "[red]\\x1b[2J" in cli("show", tmp_path / "run", "--trial", 1).out
    assert cli("show", tmp_path / "run", "--trial", 5).status == 2


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("def loss(p): raise OSError('no data')", "the first trials all failed"),
        ("open('no data')\ndef loss(p): ...", "the objective cannot be loaded"),
    ],
)
def test_an_objective_that_never_works_shows_its_error_and_exits_with_1(
    job, tmp_path, code, message
):
    write(tmp_path / "train.py", code)
    finished = job("tune", experiment_file(tmp_path, 'function = "train:loss"'), "--json")
    assert finished.status == 1 and finished.json[0]["best_value"] is None
    assert message in finished.err and "no data" in finished.err and "train.py" in finished.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tune"], "either an experiment file or --example"),
        (["tune", "--example", "digit"], "digits "),
        (["tune", "missing.toml"], "missing.toml"),
        (["tune", "--example", "digits", "--batch-size", 0], "--batch-size: must be greater"),
        (["tune", "--example", "digits", "--import-trials", "missing.csv"], "missing.csv"),
        (["compare", "--example", "digits", "--strategies", "oei,ei"], "--strategies: must be"),
        (["show", "."], "holds no run"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    finished = cli(*arguments)
    assert finished.status == 2 and message in finished.err
    assert not list(tmp_path.iterdir())


def test_the_digits_example_tunes_a_real_model(job):
    (summary,) = job("tune", "--example", "digits", "--budget", 8, "--json").json
    assert summary["completed"] == 8 and 0 < summary["best_value"] < 0.05


def test_compare_gives_the_regrets_of_ask_and_tell_and_resumes(job, cli, tmp_path):
    text = """
        budget = 9
        batch_size = 3
        initial_points = 4
        [objective]
        builtin = "cosines"
        [compare]
        strategies = ["random"]
        seeds = 2
    """
    file = write(tmp_path / "cos.toml", text)
    assert job("compare", file).status == 0
    finished = job("compare", file, "--seeds", 3, "--json")
    assert "2 of 3 already done" in finished.err
    expected = []
    for seed in range(3):
        optimizer = Optimizer(cosines.space, seed=seed, strategy="random")
        for size in (4, 3, 2):
            optimizer.tell(batch := optimizer.ask(size), map(cosines, batch))
            expected.append((seed, len(optimizer.history), optimizer.best.value + 1.6))
    with open(tmp_path / "run" / "regret.csv") as table:
        rows = [
            (int(r["seed"]), int(r["trials"]), float(r["regret"])) for r in csv.DictReader(table)
        ]
    assert rows == expected
    (line,) = finished.json
    quartiles = [line[key] for key in ("lower_quartile", "median_regret", "upper_quartile")]
    assert quartiles == pytest.approx(
        np.quantile([r for *_, r in expected[2::3]], [0.25, 0.5, 0.75])
    )
    assert (tmp_path / "run" / "regret.png").read_bytes().startswith(b"\x89PNG")
    assert "cos random 2,done" in cli("show", tmp_path / "run", "--csv").out
    assert "another command" in job("tune", file).err


def test_compare_maximises_past_failures_and_reruns_when_the_objective_changes(job, tmp_path):
    file = experiment_file(tmp_path, 'function = "f:f"', 'budget = 8\ndirection = "maximize"')
    arguments = ["compare", file, "--strategies", "random", "--seeds", 2, "--json"]
    write(tmp_path / "f.py", "def f(p): return p['x'] if p['x'] < 0.7 else None")
    (line,) = job(*arguments).json
    assert 0.35 < line["optimum"] < 0.7 and line["lower_quartile"] > 0
    write(tmp_path / "f.py", "def f(p): return None")
    finished = job(*arguments)
    assert finished.status == 1 and "the first trials all failed: returned None" in finished.err


def test_flags_and_the_file_say_how_to_import_trials(job, cli, tmp_path):
    table = write(
        tmp_path / "runs.csv", "Status;params.x;metrics.mb;metrics.rmse\nFINISHED;0,500;1;-7,250\n"
    )
    top = 'budget = 1\nimport_trials = "runs.csv"\nimport_options = { decimal = "," }'
    refused = job("tune", experiment_file(tmp_path, 'command = ["echo", "1"]', top))
    assert refused.status == 2 and "--value-column COLUMN" in refused.err
    file = experiment_file(tmp_path, 'command = ["echo", "1"]', f'{top}\nvalue_column = "rmse"')
    assert job("tune", file, "--json").json[0]["best_value"] == -7.25
    file = experiment_file(tmp_path, 'command = ["echo", "1"]', "budget = 1")
    again = job("tune", file, "--import-trials", table, "--value-column", "rmse", "--decimal", ",")
    assert again.status == 0 and "read 1 completed and 0 failed trials" in again.err
    assert "Imported" not in again.err
