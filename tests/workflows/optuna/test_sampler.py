import itertools
import math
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


def test_bad_options_are_refused():
    with pytest.raises(InputError, match="strategy must be"):
        DaskOptSampler(strategy="tpe")
    with pytest.raises(InputError, match="constraints_func must be a function"):
        DaskOptSampler(constraints_func=[0])


def bowl(trial):
    x, y = trial.suggest_float("x", -1, 1), trial.suggest_float("y", -1, 1)
    return (x - 0.3) ** 2 + (y + 0.2) ** 2


def points(study):
    return [tuple(trial.params.items()) for trial in study.trials]


def record_random_draws(monkeypatch):
    draws, draw = [], optuna.samplers.RandomSampler.sample_independent

    def spy(self, study, trial, name, distribution):
        draws.append((trial.number, name))
        return draw(self, study, trial, name, distribution)

    monkeypatch.setattr(optuna.samplers.RandomSampler, "sample_independent", spy)
    return draws


@pytest.mark.parametrize("way", ["set", "function", "only when broken", "many"])
def test_it_finds_the_best_feasible_point(way):
    if way != "function" and not hasattr(optuna.Trial, "set_constraint"):
        pytest.skip("Trial.set_constraint came with Optuna 5.1")

    def objective(trial):
        value, excess = bowl(trial), trial.params["x"] + 0.5
        for index in range(21 if way == "many" else 0):
            trial.set_constraint(f"idle {index}", -1)
        if way in ("set", "many") or (way == "only when broken" and excess > 0):
            trial.set_constraint("x", excess)
        return value

    function = (lambda trial: [trial.params["x"] + 0.5]) if way == "function" else None
    sampler = DaskOptSampler(seed=0, batch_size=5, constraints_func=function)
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=26 if way == "only when broken" else 16)
    # The optimum is 0.64, at x = -0.5. Under 1% of the box is feasible and below 0.72.
    assert study.best_params["x"] <= -0.5
    assert study.best_value < 0.72


def test_two_objectives_of_opposite_directions_spread_along_their_front():
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", -1, 1)
        return x + y**2, x - y**2

    sampler = DaskOptSampler(seed=0, batch_size=5)
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    study.optimize(objective, n_trials=21)
    front = [trial.params["x"] for trial in study.trials[11:] if abs(trial.params["y"]) < 0.1]
    assert len(front) >= 8
    assert max(front) - min(front) > 0.5


def test_nested_and_looped_parameters_are_modelled_once_their_branches_are_known(monkeypatch):
    def objective(trial):
        if trial.suggest_categorical("model", ["linear", "net"]) == "linear":
            return 0.5 + trial.suggest_float("alpha", 0, 1)
        layers = trial.suggest_int("layers", 1, 2)
        widths = [trial.suggest_float(f"width {layer}", 0, 1) for layer in range(layers)]
        return 0.2 * (2 - layers) + sum((width - 0.3) ** 2 for width in widths)

    draws = record_random_draws(monkeypatch)
    study = optuna.create_study(sampler=DaskOptSampler(seed=0, batch_size=4))
    study.optimize(objective, n_trials=30)
    assert sorted(name for _, name in draws) == ["alpha", "layers", "model", "width 0", "width 1"]
    assert study.sampler._search.problem.conditions["width 1"] == {"layers": [1]}
    assert study.best_value < 1e-3


def test_a_range_that_depends_on_another_parameter_is_modelled(monkeypatch):
    def objective(trial):
        high = trial.suggest_float("high", 1, 2)
        return (high - 1.5) ** 2 + (trial.suggest_float("x", high - 1, high) - 1.2) ** 2

    draws = record_random_draws(monkeypatch)
    study = optuna.create_study(sampler=DaskOptSampler(seed=0, batch_size=4))
    study.optimize(objective, n_trials=23)
    assert max(number for number, _ in draws) < 3
    assert study.best_value < 1e-3


def either(trial):
    a, b = trial.suggest_int("a", 0, 1), trial.suggest_categorical("b", [False, True])
    return trial.suggest_int("c", 0, 3) if a or b else 9


def nested(trial):
    kind = trial.suggest_categorical("kind", ["plain", "deep", "wide"])
    return 0 if kind == "plain" else trial.suggest_int(kind, 1, 6)


def triangle(trial):
    return trial.suggest_int("low", 0, trial.suggest_int("high", 0, 3))


def pruned_before_the_rest(trial):
    if trial.suggest_int("a", 0, 3) < 2:
        raise optuna.TrialPruned
    return trial.suggest_int("b", 0, 4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("objective", "size"),
    [(either, 13), (nested, 13), (triangle, 10), (pruned_before_the_rest, 12)],
)
def test_a_branching_space_is_used_up_before_any_point_repeats(objective, size, seed):
    study = optuna.create_study(sampler=DaskOptSampler(seed=seed, strategy="random", batch_size=3))
    study.optimize(objective, n_trials=size)
    assert len(set(points(study))) == size


@pytest.mark.parametrize(
    "pruner",
    [
        optuna.pruners.HyperbandPruner(1, 9),
        optuna.pruners.MedianPruner(1),
        optuna.pruners.ThresholdPruner(upper=-1),
    ],
)
def test_no_pruner_makes_a_point_repeat_even_with_a_new_sampler_for_each_trial(pruner):
    def objective(trial):
        loss = trial.suggest_int("a", 0, 3) + trial.suggest_int("b", 0, 3)
        for epoch in range(1, 10):
            trial.report(loss + 1 / epoch, epoch)
            if trial.should_prune():
                raise optuna.TrialPruned
        return loss

    study = optuna.create_study(study_name="fixed brackets", pruner=pruner)
    for count in (8, *[1] * 8):
        study.sampler = DaskOptSampler(seed=0, strategy="random")
        study.optimize(objective, n_trials=count)
    assert len(set(points(study))) == 16


def test_samplers_that_share_a_storage_see_trials_that_have_asked_for_only_some_parameters(
    tmp_path,
):
    storage = f"sqlite:///{tmp_path}/optuna.db"
    studies = [
        optuna.create_study(
            storage=storage,
            study_name="shared",
            load_if_exists=True,
            sampler=DaskOptSampler(seed=0, strategy="random", batch_size=2),
        )
        for _ in range(2)
    ]
    studies[0].optimize(lambda t: t.suggest_int("a", 0, 2) + t.suggest_int("b", 0, 2), n_trials=1)
    running = [study.ask() for study in studies * 4]
    for name, trial in itertools.product("ab", running):
        trial.suggest_int(name, 0, 2)
    assert len(set(points(studies[0]))) == 9


@pytest.mark.parametrize(
    "suggest",
    [
        lambda trial: trial.suggest_int("odd one", 0, 2**63 - 1),
        lambda trial: trial.suggest_float("odd one", -1e305, 1e305),
        lambda trial: trial.suggest_categorical("odd one", range(1001)),
    ],
)
def test_a_parameter_past_our_limits_is_drawn_at_random_with_one_warning(suggest, monkeypatch):
    draws = record_random_draws(monkeypatch)
    study = optuna.create_study(sampler=DaskOptSampler(seed=0))
    with pytest.warns(RuntimeWarning, match="draws 'odd one' at random") as caught:
        study.optimize(lambda trial: (suggest(trial), bowl(trial))[1], n_trials=4)
    assert len(caught) == 1
    assert [name for number, name in draws if number] == ["odd one"] * 3


@pytest.mark.parametrize(
    ("objectives", "strategy", "warning"),
    [(5, "auto", "TPE samples"), (2, "qei", "uses the strat")],
)
def test_a_study_past_our_limits_goes_on_with_a_warning(objectives, strategy, warning):
    sampler = DaskOptSampler(seed=0, strategy=strategy)
    study = optuna.create_study(directions=["minimize"] * objectives, sampler=sampler)
    with pytest.warns(RuntimeWarning, match=warning):
        study.optimize(
            lambda trial: [bowl(trial)] * objectives, n_trials=12 if objectives > 2 else 3
        )
    assert len(set(points(study))) == len(study.trials)


def test_a_constraints_func_that_gives_nan_is_refused_and_the_study_can_go_on():
    excesses = iter([math.nan, -1, 1])
    sampler = DaskOptSampler(seed=0, constraints_func=lambda trial: [next(excesses)])
    study = optuna.create_study(sampler=sampler)
    with pytest.raises(InputError, match="NaN for trial 0"):
        study.optimize(bowl, n_trials=1)
    study.optimize(bowl, n_trials=2)
    assert [trial.system_attrs["constraints"] for trial in study.trials] == [None, [-1], [1]]


def test_parameters_with_the_same_choices_learn_from_each_other():
    names = ["relu", "tanh", "gelu", None]

    def objective(trial):
        return sum(trial.suggest_categorical(f"layer{i}", names) != "gelu" for i in range(12))

    study = optuna.create_study(sampler=DaskOptSampler(seed=0))
    study.optimize(objective, n_trials=16)
    assert study.best_value == 0  # One by one, the 36 effects would take more trials than that.
