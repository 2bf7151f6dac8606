"""An outage stops a run and costs it nothing. A failing region does not stop it."""

import random

import pytest

from dask_opt.bayes import Real
from dask_opt.storage import read_study
from dask_opt.storage.runs._trial import Trial, TrialState
from dask_opt.workflows import ObjectiveError, current_trial
from dask_opt.workflows.tuning._failures import FailureMonitor


@pytest.mark.parametrize("settings", [{}, {"retries": 2, "asynchronous": True}])
def test_trials_lost_to_an_outage_run_again_when_it_is_over(run, tmp_path, settings):
    def objective(params):
        if current_trial().number >= 2 and not (tmp_path / "mended").exists():
            return None
        return params["x"]

    settings = {"budget": 30, "give_up_after": 4, **settings}
    for _ in range(2):  # Resuming too early costs nothing either.
        with pytest.raises(ObjectiveError, match=r"(?s)in a row failed.*returned None"):
            run(objective, **settings)
        stopped = read_study(tmp_path / "run")
        assert stopped.ended == "outage" and 4 <= stopped.failed < 15
    (tmp_path / "mended").touch()
    study = run(objective, **settings)
    assert (study.completed, study.failed) == (30, 0)
    assert all(a.params == b.params for a, b in zip(stopped.trials, study.trials, strict=False))
    assert {trial.attempts for trial in study.trials} == {1}


def test_a_search_goes_on_through_a_failing_region_and_its_check_leaves_no_trace(run):
    def objective(params):
        if params["x"] < 0.5:
            return len(str(current_trial().directory))
        return None

    start = [{"x": x} for x in (0.1, 0.2, 0.3, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 0.4)]
    seen = []
    study = run(objective, {"x": Real(0, 1)}, start=start, budget=10, give_up_after=3,
                callback=seen.append)  # fmt: skip
    assert (study.completed, study.failed, study.ended, len(seen)) == (4, 6, "budget", 10)
    assert [t.number for t in study.trials if t.directory] == [0, 1, 2, 9]


def finished(number, works):
    state = TrialState.COMPLETED if works else TrialState.FAILED
    return Trial(number=number, params={}, batch=0, state=state)


def test_a_trial_that_began_before_the_outage_does_not_hide_it():
    monitor = FailureMonitor(4, print)
    for number in range(8):
        monitor.on_submit(finished(number, True))
    for number in (0, 3, 4, 1, 5, 6, 2, 7):
        monitor.on_finish(finished(number, number < 3))
    while monitor.next_check():
        monitor.on_check(finished(7, False))
    assert monitor.breakdown().lost == (3, 4, 5, 6, 7)


def test_an_objective_that_fails_at_random_is_seldom_taken_for_an_outage():
    stops = 0
    for seed in range(50):
        draw, monitor = random.Random(seed).random, FailureMonitor(8, lambda text: None)
        for number in range(200):
            monitor.on_submit(trial := finished(number, draw() < 0.5 or not number))
            monitor.on_finish(trial)
            while not monitor.breakdown() and monitor.next_check():
                monitor.on_check(finished(number, draw() < 0.5))
        stops += bool(monitor.breakdown())
    assert stops <= 2
