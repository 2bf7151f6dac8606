import pickle

import pytest

from dask_opt import InputError

optuna = pytest.importorskip("optuna")

from dask_opt.workflows.optuna import DaskOptSampler  # noqa: E402


def mixed(trial):
    return (
        trial.suggest_float("log", 1e-5, 0.1, log=True)
        + trial.suggest_float("stepped", 0.1, 0.7, step=0.1)
        + trial.suggest_int("even", 2, 10, step=2)
        + trial.suggest_int("wide", 1, 1000, log=True)
        + trial.suggest_int("fixed", 3, 3)
        + bool(trial.suggest_categorical("choice", [None, "a", 1.5]))
    )


def test_every_kind_of_distribution_is_sampled_by_us_and_never_falls_back(monkeypatch):
    study = optuna.create_study(sampler=DaskOptSampler(seed=0, strategy="random", batch_size=7))
    study.optimize(mixed, n_trials=1)
    monkeypatch.setattr(DaskOptSampler, "sample_independent", None)
    study.optimize(mixed, n_trials=60)
    assert {trial.params["even"] for trial in study.trials} == {2, 4, 6, 8, 10}
    assert {round(10 * trial.params["stepped"]) for trial in study.trials} == set(range(1, 8))
    assert {trial.params["choice"] for trial in study.trials} == {None, "a", 1.5}


def test_it_maximises_better_than_chance_past_failed_pruned_and_conditional_trials():
    def objective(trial):
        x, y = trial.suggest_float("x", -5, 5), trial.suggest_float("y", -5, 5)
        if x > 4:
            raise optuna.TrialPruned
        if y > 0:
            trial.suggest_float("sometimes", 0, 1)
        return float("nan") if x < -4 else -((x - 1) ** 2) - (y + 2) ** 2

    study = optuna.create_study(direction="maximize", sampler=DaskOptSampler(seed=0, batch_size=5))
    study.optimize(objective, n_trials=31)
    assert study.best_value > -0.01  # Random search gets there in one run of a hundred.


def test_running_and_queued_points_are_never_repeated_until_the_space_is_used_up():
    study = optuna.create_study(sampler=DaskOptSampler(seed=0, strategy="random", batch_size=3))
    study.optimize(lambda trial: trial.suggest_int("n", 1, 9), n_trials=1)
    running = [study.ask() for _ in range(9)]
    drawn = [trial.suggest_int("n", 1, 9) for trial in running]
    assert sorted([study.best_params["n"], *drawn[:8]]) == list(range(1, 10))


def test_a_study_switches_to_it_and_survives_pickling_and_threads():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(lambda trial: trial.suggest_int("n", 1, 12), n_trials=1)
    study.sampler = DaskOptSampler(seed=0, strategy="random")
    study.optimize(lambda trial: trial.suggest_int("n", 1, 12), n_trials=3)
    study = pickle.loads(pickle.dumps(study))
    study.optimize(lambda trial: trial.suggest_int("n", 1, 12), n_trials=8, n_jobs=3)
    assert sorted(trial.value for trial in study.trials) == list(range(1, 13))


def test_bad_options_and_several_objectives_are_refused():
    with pytest.raises(InputError, match="strategy must be"):
        DaskOptSampler(strategy="tpe")
    study = optuna.create_study(directions=["minimize"] * 2, sampler=DaskOptSampler())
    with pytest.raises(InputError, match="one objective"):
        study.ask().suggest_float("x", 0, 1)
