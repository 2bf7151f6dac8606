"""Early stopping: on a real local cluster, and on curves that are replayed without one."""

import math
import time

import numpy as np
import pytest

from benchmarks.curves.ours import with_stopping
from dask_opt.bayes import Integer
from dask_opt.storage import read_study
from dask_opt.storage.runs._study_model import modelled_trials
from dask_opt.workflows import current_trial
from dask_opt.workflows.tuning import _stopping
from dask_opt.workflows.tuning.worker import curve_level

STOPPING = {"budget": 20, "batch_size": 4, "early_stopping": True}


def training(sign=1):
    """Its result is on another scale than its reports."""

    def objective(params):
        for step in range(1, 21):
            current_trial().report(step, sign * (params["x"] + 1 / step))
        return sign * (100 * params["x"] + 7)

    return objective


def outline(study):
    return [(t.params, t.state, t.value, t.estimate, len(t.curve)) for t in study.trials]


@pytest.mark.parametrize("sign", [1, -1])
def test_short_trials_are_foretold_and_the_best_of_them_is_finished(run, sign):
    direction, start = "minimize" if sign > 0 else "maximize", [{"x": x / 10} for x in (3, 5, 7, 9)]
    study = run(training(sign), direction=direction, start=start, **STOPPING)
    first, short, last = study.trials[:4], study.trials[4:16], study.trials[16:]
    assert all(t.state == "completed" for t in first)
    assert all(t.state == "stopped" and t.curve[-1] == (4, t.value) for t in short)
    assert [sign * t.estimate for t in short] == pytest.approx(
        [100 * t.params["x"] + 7 for t in short], abs=8
    )
    leader = min(first + short, key=lambda t: t.params["x"])
    assert leader in short and (last[0].params, last[0].state) == (leader.params, "completed")
    assert study.best.value == sign * (100 * min(t.params["x"] for t in study.trials) + 7)
    assert leader.number not in [t.number for t in modelled_trials(study.trials)]


def test_an_estimate_is_neither_the_best_nor_recommended_nor_meets_a_target(run):
    options = {"strategy": "auto", "noise": 1.0, "callback": lambda trial: trial.number >= 11}
    start = [{"x": x} for x in (0.5, 0.6, 0.7, 0.8)]
    study = run(training(), start=start, target=50.0, **options, **STOPPING)
    assert study.ended == "callback" and min(t.estimate for t in study.trials[4:]) < 40
    assert (study.best.number, study.recommended.trial) == (0, 0)
    assert study.recommended.value == pytest.approx(57, abs=2)


def test_a_run_that_breaks_in_a_batch_resumes_to_the_same_trials(run, tmp_path):
    def fail(trial):
        if trial.batch == 2:
            raise ZeroDivisionError

    objective = training()

    def slowly(params):
        time.sleep(0.1 * (current_trial().number // 4 == 2))
        return objective(params)

    options = STOPPING | {"strategy": "auto"}
    with pytest.raises(ZeroDivisionError):
        run(slowly, callback=fail, **options)
    assert not all(t.state.finished for t in read_study(tmp_path / "run").trials)
    resumed = run(slowly, **options)
    assert outline(resumed) == outline(run(training(), out=tmp_path / "whole", **options))


def test_an_asynchronous_run_has_short_trials_and_finishes_the_best(run):
    study = run(training(), asynchronous=True, **STOPPING | {"budget": 30})
    assert study.stopped >= 10 and study.completed + study.stopped == 30
    assert study.best.params["x"] < min(t.params["x"] for t in study.trials[:20]) + 0.05


def test_the_best_point_of_a_small_space_is_finished_before_the_run_ends(run):
    start = [{"x": x} for x in (3, 5, 7, 9)]
    study = run(training(), {"x": Integer(0, 9)}, start=start, **STOPPING | {"budget": 50})
    assert (study.ended, study.best.value) == ("exhausted", 7) and study.stopped == 6


def test_a_level_looks_ahead_along_a_trend_but_not_along_noise():
    falling = [10.0 - step for step in range(12)]
    assert curve_level(falling, False) == pytest.approx(10 - 14.5)
    assert curve_level([*falling[:9], 1e9, *falling[10:]], False) < 10
    assert curve_level([1.0, 5.0, 5.0, 5.0, 5.0, 5.0], True) == 1
    assert curve_level([1.0, 1.0, 1.0, math.inf, math.inf, math.inf], False) == math.inf
    noise = np.random.default_rng(0).normal(size=(500, 12))
    assert np.std([curve_level(row.tolist(), False, 1.0) for row in noise]) < 0.6


class Replayed:
    """A problem for the benchmark's loop, whose result is x. `curve` gives its reports."""

    last_step = 20

    def __init__(self, curve):
        self.space, self._curve = {"x": {"type": "real", "low": 0.0, "high": 1.0}}, curve

    def train(self, params, seed):
        steps = np.arange(1.0, 21)
        reports = self._curve(params["x"], steps, np.random.default_rng(seed))
        return list(zip(steps.tolist(), reports.tolist(), strict=True)), params["x"]


@pytest.mark.parametrize(
    "curve",
    [
        lambda x, steps, rng: x + 1 / (1 + np.exp(steps - 16 * (1 - x))) * 2,
        lambda x, steps, rng: 0 * steps,
    ],
    ids=["the best start slowest", "the reports say nothing"],
)
def test_nothing_is_stopped_if_early_reports_do_not_foretell_the_end(curve):
    assert with_stopping(Replayed(curve), "trials", 0)[1] == 24


def test_slightly_noisy_reports_save_steps_and_lose_little(monkeypatch):
    monkeypatch.setattr(_stopping, "_MOST_STOPPED", 5)
    problem = Replayed(lambda x, steps, rng: rng.normal(x + 1 / steps, 0.01))
    best, spent = with_stopping(problem, "trials", 0)
    assert best < 0.03 and spent < 16


def test_noise_that_hides_which_points_are_good_leaves_only_the_hopeless_to_stop():
    problem = Replayed(lambda x, steps, rng: rng.normal(x + 1 / steps, 0.1))
    best, spent = with_stopping(problem, "trials", 0)
    assert best < 0.03 and 20 < spent < 24
