"""Runs with metrics, constraints, several objectives, start points, retries and ways to stop."""

import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Real
from dask_opt.storage import read_study
from dask_opt.workflows import ObjectiveError, current_trial, tune
from tests.workflows.tuning.helpers import write

BOTH = {"error": "minimize", "speed": "maximize"}
SPACE = {
    "model": Categorical(["linear", "tree"]),
    "depth": Integer(1, 12, when={"model": ["tree"]}),
    "layers": Categorical([(8,), (8, 8)]),
    "x": Real(0, 1),
}


def make_job():
    def job(p):
        if p["x"] > 0.95:
            raise ValueError("diverged")
        depth = p.get("depth", 1)
        return {
            "error": 1 / depth + p["x"],
            "speed": p["x"] - depth,
            "memory": depth * len(p["layers"]),
        }

    return job


def xs(study):
    return [trial.params["x"] for trial in study.trials]


@pytest.mark.parametrize("asynchronous", [False, True])
def test_all_of_it_works_together_and_resumes(run, tmp_path, asynchronous):
    first = {"model": "tree", "depth": 3, "layers": (8, 8), "x": 0.25}
    job, constraints = make_job(), ["memory <= 8", "depth * x <= 6"]
    settings = {"objectives": BOTH, "constraints": constraints, "start": [first], "retries": 1}
    settings |= {"strategy": "auto", "asynchronous": asynchronous, "batch_size": 4}
    before = run(job, SPACE, budget=8, **settings)
    study = run(job, SPACE, budget=14, **settings)
    assert study.trials[:8] == before.trials and len(study.trials) == 14
    assert [trial.params == first for trial in study.trials] == [True] + [False] * 13
    assert (study.objectives, study.constraints, study.best) == (BOTH, tuple(constraints), None)
    done = [trial for trial in study.trials if trial.state == "completed"]
    for trial in done:
        assert trial.metrics == job(trial.params) and trial.value == trial.metrics["error"]
        assert trial.feasible == (trial.metrics["memory"] <= 8)
        assert trial.params.get("depth", 0) * trial.params["x"] <= 6
    points = {t.number: (t.metrics["error"], -t.metrics["speed"]) for t in done if t.feasible}
    beaten = {
        n
        for n, a in points.items()
        for b in points.values()
        if b != a and b[0] <= a[0] and b[1] <= a[1]
    }
    assert {trial.number for trial in study.pareto} == points.keys() - beaten != set()
    assert read_study(tmp_path / "run").trials == study.trials


def test_a_resumed_run_with_two_metrics_is_the_unbroken_run(run, tmp_path):
    settings = {
        "objectives": {"error": "minimize"},
        "constraints": ["memory <= 8"],
        "batch_size": 4,
    }
    settings |= {"strategy": "auto", "initial_points": 4}
    whole = run(make_job(), SPACE, budget=12, out=tmp_path / "whole", **settings)
    run(make_job(), SPACE, budget=8, **settings)
    resumed = run(make_job(), SPACE, budget=12, **settings)
    assert [t.params for t in resumed.trials] == [t.params for t in whole.trials]


def test_the_best_trial_is_feasible_and_there_is_none_until_one_is(run, tmp_path):
    def job(p):
        return {"score": p["x"], "cost": 10 * p["x"]}

    study = run(job, objectives={"score": "maximize"}, constraints=["cost <= 5"], budget=9)
    assert study.best.value == max(x for x in xs(study) if x <= 0.5) < max(xs(study))
    assert (study.direction, study.recommended.trial) == ("maximize", study.best.number)
    hopeless = run(
        job, objectives={"score": "maximize"}, constraints=["cost < 0"], out=tmp_path / "b"
    )
    assert (hopeless.best, hopeless.pareto, hopeless.recommended) == (None, [], None)


def test_a_trial_without_a_needed_metric_fails_and_keeps_the_rest(run):
    def job(p):
        return {"error": 1.0, "cost": float("nan")} if p["x"] < 0.5 else {"error": 2.0, "cost": 0}

    study = run(job, objectives={"error": "minimize"}, constraints=["cost <= 1"], start=[{"x": 0}])
    failed = study.trials[0]
    assert (failed.state, failed.reason) == ("failed", "returned NaN for 'cost'")
    assert (failed.value, failed.feasible, failed.metrics["error"]) == (None, None, 1.0)
    assert study.best.value == 2.0


def test_a_misspelt_objective_stops_the_run_with_the_remedy(run):
    with pytest.raises(ObjectiveError, match=r"no metric 'eror'.*Did you mean 'error'"):
        run(lambda p: {"error": 1.0}, objectives={"eror": "minimize"})


def test_start_points_share_the_first_batch(run):
    study = run(lambda p: p["x"], start=[{"x": x} for x in (0.1, 0.2, 0.1, 0.3, 0.4)])
    assert xs(study)[:4] == [0.1, 0.2, 0.3, 0.4]
    assert [trial.batch for trial in study.trials] == [0, 0, 0, 1, 1, 1]


def test_a_target_ends_the_run_with_its_batch_until_it_is_raised(run):
    start = [{"x": x} for x in (0.5, 0.1, 0.6, 0.7, 0.8, 0.9)]
    settings = {"start": start, "budget": 30, "direction": "maximize", "batch_size": 2}
    for target, count in (0.65, 4), (0.65, 4), (0.85, 6):
        study = run(lambda p: p["x"], target=target, **settings)
        assert (len(study.trials), study.completed, study.ended) == (count, count, "target")


def test_a_target_for_several_objectives_needs_one_feasible_trial_to_meet_all(run):
    start = [{"x": x} for x in (0.1, 0.9, 0.45, 0.55, 0.5)]
    study = run(
        lambda p: {"error": p["x"], "speed": p["x"], "cost": abs(p["x"] - 0.55)},
        objectives=BOTH,
        constraints=["cost <= 0.01"],
        target={"error": 0.6, "speed": 0.4},
        start=start,
        batch_size=1,
    )
    assert (len(study.trials), study.ended) == (4, "target")


def test_patience_counts_the_trials_since_the_last_improvement(run):
    start = [{"x": x} for x in (0.5, 0.6, 0.7, 0.4, 0.8, 0.9, 0.95, 0.1)]
    study = run(lambda p: p["x"], start=start, patience=3, budget=30, batch_size=1)
    assert (len(study.trials), study.ended) == (7, "patience")


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_callback_sees_each_saved_trial_once_and_may_stop_the_run(run, tmp_path, asynchronous):
    seen = []

    def callback(trial):
        assert read_study(tmp_path / "run").trials[trial.number] == trial
        seen.append(trial.number)
        return len(seen) == 4 or 7  # Only True stops it.

    study = run(lambda p: p["x"], callback=callback, budget=60, asynchronous=asynchronous)
    assert sorted(seen) == list(range(len(study.trials))) and 4 <= len(seen) < 12
    assert study.ended == "callback"


def test_a_callback_that_raises_loses_no_result(run, tmp_path):
    with pytest.raises(ZeroDivisionError):
        run(lambda p: p["x"], callback=lambda trial: 1 / 0)
    assert read_study(tmp_path / "run").completed >= 1
    assert run(lambda p: p["x"]).completed == 6


def test_a_failed_trial_is_retried_under_its_number(run, tmp_path):
    def flaky(p):
        log = tmp_path / f"calls-{current_trial().number}"
        with log.open("a") as file:
            file.write("x")
        return p["x"] if len(log.read_text()) > current_trial().number else float("nan")

    seen = []
    study = run(flaky, retries=2, budget=4, callback=seen.append)
    assert [trial.attempts for trial in study.trials] == [1, 2, 3, 3]
    assert [trial.state for trial in study.trials] == ["completed"] * 3 + ["failed"]
    assert len(seen) == 4 and (tmp_path / "calls-3").read_text() == "xxx"


def test_infeasible_trials_do_not_get_feasible_ones_stopped(run):
    def job(p):
        for step in range(1, 6):
            current_trial().report(step, p["x"])
        return {"value": p["x"], "cost": 1 - p["x"]}

    start = [{"x": x / 100} for x in (*range(1, 8), *range(60, 67), 55, 90)]
    settings = {"constraints": ["cost <= 0.5"], "early_stopping": True, "strategy": "auto"}
    study = run(job, start=start, budget=17, batch_size=7, **settings)
    assert [trial.state for trial in study.trials[14:16]] == ["completed", "stopped"]
    assert study.best.value <= 0.55 and study.best.feasible


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"constraints": ["x > 2"]}, "no point was found that meets the constraint 'x > 2'"),
        ({"constraints": ["x < 0.5"], "start": [{"x": 0.7}]}, "point 1 breaks .*'x < 0.5'"),
        ({"start": [{"x": 0.5}, {}]}, "start: point 2: parameter 'x' has no value"),
        ({"objectives": BOTH, "early_stopping": True}, "early_stopping .* several objectives"),
        ({"objectives": BOTH, "target": 0.1}, "target: with several objectives, name them"),
        ({"target": {"error": 0.1}}, "'error' is not an objective"),
        ({"target": "low"}, "target: must be a finite number"),
        ({"retries": -1}, "retries"),
        ({"callback": "print"}, "callback must be a function"),
    ],
)
def test_what_cannot_work_is_refused_before_a_cluster_or_a_study_exists(
    tmp_path, settings, message
):
    with pytest.raises(InputError, match=message):
        tune(abs, {"x": Real(0, 1)}, out=tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"objectives": {"error": "minimize"}}, "objectives are"),
        ({"constraints": []}, "constraints are"),
    ],
)
def test_a_study_is_not_resumed_with_another_goal(run, change, message):
    settings = {"objectives": BOTH, "constraints": ["memory <= 8"], "budget": 3}
    run(make_job(), SPACE, **settings)
    with pytest.raises(InputError, match=message):
        run(make_job(), SPACE, **settings | change)


def test_an_experiment_file_can_say_all_of_it(cli, client, tmp_path):
    write(
        tmp_path / "job.py",
        "def job(p): return {'error': p['x'], 'speed': sum(p['layers']), 'memory': 1}",
    )
    write(tmp_path / "hooks_of_job.py", "def on_trial(trial): return trial.number == 4")
    write(
        tmp_path / "job.toml",
        """
        budget = 30
        batch_size = 3
        strategy = "random"
        objectives = { error = "minimize", speed = "maximize" }
        constraints = ["memory <= 4000", "depth * batch <= 64"]
        start = [{ model = "tree", depth = 4, batch = 16, layers = [8, 8], x = 0.15 }]
        target = { error = -1 }
        patience = 20
        retries = 1
        callback = "hooks_of_job:on_trial"

        [objective]
        function = "job:job"

        [space]
        model = { choices = ["linear", "tree"] }
        depth = { type = "integer", low = 2, high = 12, step = 2, when = { model = ["tree"] } }
        batch = { type = "ordinal", choices = [16, 32, 256] }
        layers = { choices = [[8], [8, 8]] }
        x = { low = 0, high = 0.5, step = 0.05 }
        """,
    )
    options = ["--out", tmp_path / "run", "--scheduler", client.scheduler.address, "--no-dashboard"]
    assert cli("tune", tmp_path / "job.toml", *options).status == 0
    study = read_study(tmp_path / "run")
    assert (len(study.trials), study.ended) == (6, "callback")
    assert study.trials[0].params == {
        "model": "tree",
        "depth": 4,
        "batch": 16,
        "layers": (8, 8),
        "x": 0.15,
    }
    assert study.trials[0].metrics == {"error": 0.15, "speed": 16, "memory": 1}
    assert all(t.params.get("depth", 0) * t.params["batch"] <= 64 for t in study.trials)
