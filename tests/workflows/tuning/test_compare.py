"""`compare` with metrics, constraints and several objectives, and on the runs of version 0.1."""

import csv
import shutil
from pathlib import Path

import pytest

from dask_opt.storage.runs import read_study
from tests.workflows.tuning.helpers import write

FIXTURES = Path(__file__).parent / "fixtures"
OBJECTIVE = """
seen = set()

def f(p):
    if p["n"] == 2 and 2 not in seen:
        seen.add(2)
        return None
    return {"error": 5 - p["n"], "speed": 10 - p["n"] ** 2}
"""
TABLES = """
budget = 4
batch_size = 1
start = [{ n = 4 }, { n = 1 }, { n = 2 }, { n = 3 }]
[objective]
function = "f:f"
[space]
n = { type = "integer", low = 1, high = 4 }
[compare]
strategies = ["random"]
seeds = 1
"""
BOTH = 'objectives = { error = "minimize", speed = "maximize" }\n'


@pytest.fixture
def job(cli, client, tmp_path):
    shared = ["--scheduler", client.scheduler.address, "--out", tmp_path / "run", "--no-dashboard"]
    return lambda *arguments: cli(*arguments, *shared)


@pytest.fixture
def compare(job, tmp_path):
    """Runs n = 4, 1, 2 and 3, of which 2 fails once. Returns the command's end and the regrets."""

    def compare(settings, table="", *flags):
        write(tmp_path / "f.py", OBJECTIVE)
        finished = job("compare", write(tmp_path / "p.toml", settings + TABLES + table), *flags)
        if finished.status:
            return finished, None
        with open(tmp_path / "run" / "regret.csv") as file:
            return finished, [float(row["regret"] or "inf") for row in csv.DictReader(file)]

    return compare


def test_regret_counts_feasible_trials_and_what_is_ignored_is_named(compare):
    goal = 'objectives = { error = "minimize" }\nconstraints = ["speed >= 0"]\n'
    finished, regrets = compare(goal + "target = 0\npatience = 1\nretries = 1\n", "optimum = 2")
    assert regrets == [float("inf"), 2, 1, 0]
    assert "runs without target, patience." in finished.err


def test_a_run_that_finds_nothing_feasible_is_counted_and_not_failed(compare):
    finished, regrets = compare('objectives = { error = "minimize" }\nconstraints = ["speed > 99"]')
    assert regrets == [float("inf")] * 4
    assert "1 of 1 runs of random found nothing feasible" in finished.out


def test_several_objectives_are_compared_by_missing_hypervolume(compare):
    settings = BOTH + 'constraints = ["speed >= 0"]\n'
    # Up to (5, 0), (4, 9) covers 9, the failed (3, 6) would add 6, and (2, 1) adds 2 or 1.
    table = "reference = { speed = 0, error = 5 }\noptimum = 16"
    finished, regrets = compare(settings, table, "--json")
    assert regrets == pytest.approx([1, 7 / 16, 7 / 16, 5 / 16])
    assert finished.json[0]["measure"] == "missing hypervolume"
    # The front's own ends put the reference at (4.2, 0.2).
    finished, regrets = compare(settings, "optimum = 16")
    assert regrets == pytest.approx([1, 1.6 / 3.36, 1.6 / 3.36, 0])
    assert "already done" in finished.err and "without compare.optimum" in finished.err


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("", ["--strategies", "auto,qei"], "'qei' models one number"),
        ("reference = { error = 5 }", [], "a value for each of ['error', 'speed']"),
    ],
)
def test_a_comparison_without_meaning_is_refused_before_it_runs(compare, table, flags, message):
    finished, _ = compare(BOTH, table, *flags)
    assert finished.status == 2 and message in finished.err


def test_a_ppo_comparison_of_version_0_1_stays_done(job, tmp_path):
    pytest.importorskip("gymnasium")
    shutil.copytree(FIXTURES / "ppo_comparison_v1", tmp_path / "run")
    flags = ["--budget", 1, "--seeds", 1, "--strategies", "random", "--json"]
    finished = job("compare", "--example", "ppo-cartpole", *flags)
    assert "already done" in finished.err
    assert finished.json[0]["optimum"] < 0


def test_a_ppo_study_of_version_0_1_resumes_with_its_sign(job, tmp_path):
    pytest.importorskip("gymnasium")
    shutil.copytree(FIXTURES / "ppo_study_v1", tmp_path / "run")
    before = read_study(tmp_path / "run")
    finished = job("tune", "--example", "ppo-cartpole", "--budget", 1, "--strategy", "random")
    assert finished.status == 0 and "Warning" not in finished.err
    after = read_study(tmp_path / "run")
    assert (after.direction, after.best.value) == ("minimize", before.best.value)


def test_a_ppo_example_does_not_take_an_old_runs_negated_values_for_returns(cli, tmp_path):
    pytest.importorskip("gymnasium")
    names = "learning_rate,clip,minibatch,one_minus_discount,one_minus_gae_lambda"
    table = write(tmp_path / "old.csv", f"value,{names}\n-109.8,1e-4,0.2,64,0.01,0.05\n")
    done = cli(
        "tune", "--example", "ppo-cartpole", "--import-trials", table, "--out", tmp_path / "o"
    )
    assert done.status == 2 and "old.csv" in done.err and "'mean_return'" in done.err


def test_a_doubtful_value_does_not_pass_in_silence(job, tmp_path):
    command = 'command = ["sh", "-c", "echo {n}; echo and then some text"]'
    finished = job(
        "compare", write(tmp_path / "p.toml", TABLES.replace('function = "f:f"', command))
    )
    assert finished.status == 0
    assert finished.err.count("Warning: a trial of p") == 1 and "some text" in finished.err
