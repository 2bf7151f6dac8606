"""`tune` on a real local cluster."""

import os
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Optimizer, Real
from dask_opt.storage import read_study
from dask_opt.storage.runs._lock import lock_directory
from dask_opt.storage.runs._study_writer import StudyWriter
from dask_opt.workflows import ObjectiveError, current_trial, tune
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster._connect import connect
from dask_opt.workflows.objectives import cosines
from tests.workflows.processes import is_gone
from tests.workflows.tuning.helpers import write

# Objectives are lambdas and closures, which travel by value: a function of this module would
# have each trial's process import pytest.


def points(study):
    return [trial.params for trial in study.trials]


def test_a_closure_is_tuned_and_every_trial_is_recorded(run):
    target = 0.3
    study = run(lambda p: abs(p["x"] - target), budget=7)
    assert [(t.number, t.batch) for t in study.trials] == [(n, n // 3) for n in range(7)]
    assert [t.value for t in study.trials] == [abs(p["x"] - 0.3) for p in points(study)]
    assert study.best.value == min(t.value for t in study.trials) == study.recommended.value
    assert all(t.worker and t.started <= t.finished for t in study.trials)
    assert (study.completed, study.failed, study.ended) == (7, 0, "budget")


def test_a_run_leaves_nothing_on_the_cluster(run, client):
    study = run(lambda p: os.getpid())
    assert len({t.value for t in study.trials}) <= 2, "each worker keeps one process warm"
    assert all(is_gone(t.value) for t in study.trials)
    on_workers = client.run(lambda dask_worker: list(dask_worker.plugins)).values()
    on_scheduler = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.plugins))
    assert "dask-opt-" not in str([*on_workers, on_scheduler])


def test_failures_of_each_kind_harm_no_other_trial(run, client):
    def objective(params):
        number = current_trial().number
        if number == 1:
            os.abort()
        if number == 2:
            time.sleep(600)
        return 1 / (number - 3) if number != 4 else float("nan")

    workers = client.nthreads()
    study = run(objective, budget=8, batch_size=8, timeout=2)
    reasons = {t.number: t.reason.split()[0] for t in study.trials if t.state == "failed"}
    assert reasons == {1: "crashed:", 2: "timeout:", 3: "ZeroDivisionError:", 4: "returned"}
    assert study.completed == 4 and client.nthreads() == workers


def test_a_run_whose_first_trials_all_fail_stops_and_starts_afresh_once_mended(run, tmp_path):
    with pytest.raises(ObjectiveError, match=r"(?s)KeyError: 'y'.*Traceback"):
        run(lambda p: p["y"], budget=100, give_up_after=3)
    assert read_study(tmp_path / "run").failed == 3
    study = run(lambda p: p["y"], {"y": Real(0, 1)})
    assert (study.completed, study.failed) == (6, 0)


def test_giving_up_on_an_extended_study_loses_none_of_it(run):
    before = run(lambda p: p["x"])
    with pytest.raises(ObjectiveError):
        run(lambda p: None, budget=100, give_up_after=3)
    assert run(lambda p: p["x"], budget=10).trials[:6] == before.trials


def test_quick_failures_do_not_stop_a_run_whose_first_trial_is_still_going(run, tmp_path):
    def objective(params):
        (tmp_path / str(current_trial().number)).touch()
        while current_trial().number == 0 and not (tmp_path / "5").exists():
            time.sleep(0.02)
        return 1.0 if current_trial().number == 0 else None

    assert run(objective, asynchronous=True, give_up_after=2, timeout=100).completed == 1


def test_the_model_runs_as_ask_and_tell_would_also_when_the_run_is_broken(run, monkeypatch):
    settings = {"strategy": "auto", "budget": 24, "batch_size": 6}
    update = StudyWriter.update

    def interrupt(writer, trials):
        update(writer, trials)
        if any(t.number >= 14 and t.state.finished for t in trials):
            monkeypatch.setattr(StudyWriter, "update", lambda *_: None)
            raise KeyboardInterrupt

    monkeypatch.setattr(StudyWriter, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        run(cosines, cosines.space, **settings)
    monkeypatch.undo()
    study = run(cosines, cosines.space, **settings)
    optimizer = Optimizer(cosines.space, seed=0)
    for _ in range(4):
        batch = optimizer.ask(6)
        optimizer.tell(batch, map(cosines, batch))
    assert points(study) == [told.params for told in optimizer.history]


def test_workers_and_trials_import_no_tensorflow(tmp_path):
    def objective(params):
        return params["x"] + 10 * ("tensorflow" in sys.modules)

    with connect(RunOptions(workers=1)) as client:
        options = {"client": client, "out": tmp_path, "progress": False, "dashboard": False}
        study = tune(objective, {"x": Real(0, 1)}, budget=12, batch_size=6, **options)
        assert not any(client.run(lambda: "tensorflow" in sys.modules).values())
    assert max(t.value for t in study.trials) <= 1


def test_with_noise_the_recommendation_is_not_the_luckiest_trial(run, tmp_path):
    x = np.linspace(0, 1, 41)
    values = (x - 0.25) ** 2 + 0.03 * np.random.default_rng(0).standard_normal(41)
    values[24] = values.min() - 0.01
    rows = "".join(f"{a},{b}\n" for a, b in zip(x, values, strict=True))
    earlier = write(tmp_path / "earlier.csv", "x,value\n" + rows)
    study = run(lambda p: (p["x"] - 0.25) ** 2, budget=1, noise=0.003, import_trials=earlier)
    assert study.best.number == 24
    assert study.recommended.noisy and abs(study.recommended.params["x"] - 0.25) < 0.15
    assert study.recommended.params == study.trials[study.recommended.trial].params


def test_a_larger_budget_extends_a_study_and_a_spent_one_runs_nothing(run, tmp_path):
    first = run(lambda p: p["x"], seed=None)
    assert run(lambda p: 1 / 0, seed=None).trials == first.trials
    longer = run(lambda p: p["x"], budget=12, seed=None)
    assert longer.trials[:6] == first.trials
    unbroken = run(lambda p: p["x"], budget=12, seed=first.seed, out=tmp_path / "other")
    assert points(longer) == points(unbroken)


def test_seeds_of_trials_differ_and_follow_the_seed_of_the_study(run, tmp_path):
    def seeds(seed, name):
        study = run(lambda p: current_trial().seed, seed=seed, out=tmp_path / name)
        return [trial.value for trial in study.trials]

    assert (first := seeds(1, "a")) == seeds(1, "b")
    assert len({*first, *seeds(2, "c")}) == 12


def test_a_changed_space_or_direction_and_a_second_run_are_refused(run, tmp_path):
    space = {"x": Real(0, 1), "c": Categorical([0, 1])}
    before = run(lambda p: p["x"], space)
    for changed in ({"x": Real(0, 2)}, {"c": Categorical([False, True])}, {"y": Real(0, 1)}):
        with pytest.raises(InputError, match=f"another space: parameter '{next(iter(changed))}'"):
            run(lambda p: 0, space | changed, budget=9)
    with pytest.raises(InputError, match="direction is minimize"):
        run(lambda p: 0, space, direction="maximize")
    with lock_directory(tmp_path / "run"), pytest.raises(InputError, match="in use by another"):
        run(lambda p: 0, space)
    assert run(lambda p: 0, dict(reversed(space.items()))).trials == before.trials


@pytest.mark.parametrize("asynchronous", [False, True])
def test_a_small_space_is_tried_once_through_and_maximised(run, asynchronous):
    space = {"n": Integer(1, 5)}
    study = run(lambda p: p["n"], space, budget=9, direction="maximize", asynchronous=asynchronous)
    assert sorted(t.value for t in study.trials) == [1, 2, 3, 4, 5]
    assert (study.ended, study.best.params) == ("exhausted", {"n": 5})


def test_an_asynchronous_run_refills_one_worker_while_the_other_is_busy(run, tmp_path):
    def objective(params):
        (tmp_path / str(current_trial().number)).touch()
        while current_trial().number == 0 and not (tmp_path / "7").exists():
            time.sleep(0.02)
        return params["x"]

    study = run(objective, budget=8, batch_size=None, asynchronous=True, timeout=100)
    assert study.completed == 8
    assert study.trials[0].finished > study.trials[6].finished


def test_no_trial_starts_after_the_time_budget_and_the_rest_run_on_resuming(run):
    study = run(lambda p: time.sleep(1.5) or 0, budget=8, batch_size=8, time_budget=1.5)
    assert study.ended == "time_budget" and study.completed <= 2
    assert {t.state for t in study.trials} <= {"completed", "pending"}
    assert run(lambda p: 0, budget=8).completed == 8


def test_trials_hold_their_resources(run, client):
    chosen = min(client.nthreads())

    async def grant(dask_worker):
        await dask_worker.set_resources(LICENCE=1)
        return dask_worker.name

    name = client.run(grant, workers=[chosen])[chosen]
    study = run(lambda p: p["x"], resources={"LICENCE": 1}, batch_size=None)
    assert {t.worker for t in study.trials} == {name}
    assert [t.batch for t in study.trials] == list(range(6)), "one slot makes batches of one"


def test_imported_trials_are_entered_once_and_spare_their_points(run, tmp_path):
    earlier = write(tmp_path / "earlier.csv", "n,value\n1,-5\n2,\n1,-5\n")
    for _ in range(2):
        study = run(lambda p: p["n"], {"n": Integer(1, 5)}, budget=3, import_trials=earlier)
    assert [t.batch for t in study.trials] == [None, None, None, 0, 0, 0]
    assert sorted(t.value for t in study.trials[3:]) == [3, 4, 5]
    assert (study.best.value, study.failed) == (-5, 1)
    study.to_csv(earlier)
    again = run(lambda p: p["n"], {"n": Integer(1, 5)}, budget=3, import_trials=earlier)
    assert again.trials == study.trials


def test_without_out_no_run_resumes_another(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [run(lambda p, v=v: v, out=None, budget=1).best.value for v in (1, 2)] == [1, 2]
    assert len(list(Path("runs").iterdir())) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 0}, "budget: must be greater than or equal to 1, not 0"),
        ({"batch_size": 2.5}, "batch_size: must be a valid integer"),
        ({"strategy": "best"}, "strategy: must be 'auto'"),
        ({"timeout": float("nan")}, "timeout: must be"),
        ({"resources": {"GPU": -1}}, "resources.GPU: must be greater than 0"),
        ({"objective": 3}, "objective must be a function"),
        ({"objective": lambda p, lock=threading.Lock(): 0}, "cannot be sent to the workers"),  # noqa: B008
        ({"space": {"x": (0, 1)}}, "'x' must be a Real"),
        ({"space": {"f": Categorical([min, max])}}, "cannot be stored"),
    ],
)
def test_a_bad_argument_is_refused_before_anything_is_written(tmp_path, arguments, message):
    arguments = {"objective": abs, "space": {"x": Real(0, 1)}, **arguments}
    with pytest.raises(InputError, match=message):
        tune(**arguments, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
