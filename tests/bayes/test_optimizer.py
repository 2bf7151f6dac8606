import json
import math

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.bayes import STRATEGIES, Categorical, Integer, Optimizer, Real, SpaceExhausted, _joint
from dask_opt.bayes._importance import summarize_model
from dask_opt.bayes._space import Space

PLANE = {"x": Real(-2, 2), "y": Real(-1, 3)}
MIXED = {
    "rate": Real(1e-5, 1e-1, log=True),
    "depth": Integer(1, 12),
    "loss": Categorical(["a", "b"]),
}


def valley(p):
    return math.log1p((p["x"] - p["y"] + 1) ** 2) + 0.3 * (p["x"] + p["y"] - 2) ** 2


def mixed(p):
    return (math.log10(p["rate"]) + 3) ** 2 + 0.1 * (p["depth"] - 8) ** 2 + (p["loss"] == "a")


def run(optimizer, objective, sizes):
    for size in sizes:
        batch = optimizer.ask(size)
        optimizer.tell(batch, [objective(point) for point in batch])
    return optimizer


def distinct(points):
    return len({tuple(point.values()) for point in points})


@pytest.mark.parametrize("strategy", STRATEGIES)
class TestEveryStrategy:
    def test_it_proposes_valid_new_points_and_repeats_itself_from_a_seed(self, strategy):
        first, second = (run(Optimizer(MIXED, seed=3, strategy=strategy), mixed, [8]) for _ in "12")
        batch = first.ask(3) + first.ask(1)
        assert batch == second.ask(3) + second.ask(1) == first.pending
        assert [Space(MIXED).check(point) for point in batch] == batch
        assert distinct(batch + [told.params for told in first.history]) == 12

    def test_it_uses_up_a_discrete_space_without_repeats_and_then_says_so(self, strategy):
        space = {"n": Integer(1, 5), "kind": Categorical(["a", "b"])}
        optimizer = run(Optimizer(space, seed=0, strategy=strategy), lambda p: p["n"] % 3, [5, 3])
        last = optimizer.ask(4)
        assert distinct(last + [told.params for told in optimizer.history]) == 10 == 8 + len(last)
        with pytest.raises(SpaceExhausted, match="all 10 points"):
            optimizer.ask(1)
        optimizer.forget(last[0])
        assert optimizer.ask(2) == last[:1]


@pytest.mark.parametrize("strategy", sorted(set(STRATEGIES) - {"random"}))
def test_a_model_strategy_gets_closer_than_random_points_would(strategy):
    # Under 0.3% of the plane is this low, so 26 random points would miss it 19 times in 20.
    optimizer = run(Optimizer(PLANE, seed=1, strategy=strategy), valley, [10, 4, 4, 4, 4])
    assert optimizer.best.value < 0.01


def test_the_default_solves_a_mixed_problem_in_either_direction():
    optimizer = Optimizer(MIXED, seed=0, direction="maximize")
    best = run(optimizer, lambda p: 5 - mixed(p), [10, 6, 6, 6]).best
    assert (best.params["depth"], best.params["loss"]) == (8, "b")
    assert best.value == pytest.approx(5, abs=0.01)
    assert optimizer.predict(best.params)[0] == pytest.approx([best.value], abs=0.02)


def test_the_first_design_fills_every_stratum_across_asks():
    optimizer = Optimizer({"x": Real(0, 16), "n": Integer(0, 15)}, seed=5, initial_points=16)
    points = optimizer.ask(5) + optimizer.ask(11)
    assert sorted(int(p["x"]) for p in points) == sorted(p["n"] for p in points) == [*range(16)]


def test_the_users_own_points_replace_the_design():
    optimizer = Optimizer(PLANE, seed=0)
    grid = [{"x": x, "y": y} for x in np.linspace(-2, 2, 6) for y in np.linspace(-1, 3, 6)]
    optimizer.tell(grid, np.array([valley(point) for point in grid]))
    assert min(map(valley, optimizer.ask(2))) < 0.05


def test_pending_points_push_the_next_ones_away():
    optimizer = run(Optimizer(PLANE, seed=2, strategy="qei"), valley, [6])
    first = optimizer.ask(1)[0]
    second = optimizer.ask(1)[0]
    optimizer.forget([first, second])
    again = optimizer.ask(1)[0]
    assert math.dist(first.values(), again.values()) < 0.02
    assert math.dist(first.values(), second.values()) > 0.1


def test_it_steers_away_from_a_region_that_fails():
    def cliff(p):
        return math.nan if p["x"] > 0.5 else (p["x"] - 2) ** 2 + (p["y"] - 1) ** 2

    runs = [run(Optimizer(PLANE, seed=seed), cliff, [10, 5, 5, 5, 5]) for seed in range(16)]
    # The values lead straight into the region, where every point would go if failures were ignored.
    # The best value lies on its edge, so some must fail, but only near that edge.
    chosen = [told for optimizer in runs for told in optimizer.history[10:]]
    failed = [told.params["x"] for told in chosen if math.isnan(told.value)]
    assert len(failed) <= len(chosen) / 2
    assert max(failed, default=0.5) < 1.25
    assert np.mean([optimizer.best.value for optimizer in runs]) < 2.25 + 0.4


def test_failures_at_random_do_not_stop_it_refining():
    rng = np.random.default_rng(0)
    flaky = lambda p: None if rng.random() < 0.25 else valley(p)  # noqa: E731
    assert run(Optimizer(PLANE, seed=0), flaky, [10, 6, 6, 6, 6]).best.value < 0.02


@pytest.mark.parametrize(
    "objective",
    [
        lambda p: 1.0,
        lambda p: math.inf,
        lambda p: float(p["x"] > 1),
        lambda p: 1e308 * math.copysign(1, p["x"]),
        lambda p: 1e-300 * valley(p),
        lambda p: 1e12 + valley(p),
        lambda p: 1e30 if p["x"] > 1 else valley(p),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_values_never_end_a_run(objective):
    optimizer = run(Optimizer(PLANE, seed=0), objective, [8, 4, 4])
    assert distinct(told.params for told in optimizer.history) == 16


def test_a_kernel_that_never_factorises_gives_a_warning_and_a_batch():
    from dask_opt.bayes._gpflow import gpflow

    class Broken(gpflow.kernels.Matern12):
        def K_r(self, r):
            return r * math.nan

    optimizer = run(Optimizer(PLANE, seed=0, kernel=Broken()), valley, [6])
    with pytest.warns(RuntimeWarning, match="this batch is random"):
        assert distinct(optimizer.ask(3)) == 3


def test_any_kernel_and_mean_function_guide_the_search_and_stay_unchanged():
    from dask_opt.bayes._gpflow import gpflow

    kernel, mean = gpflow.kernels.RationalQuadratic(), gpflow.functions.Linear(np.zeros((2, 1)))
    optimizer = Optimizer(PLANE, seed=0, kernel=kernel, mean_function=mean, direction="maximize")
    assert run(optimizer, lambda p: 100 - valley(p), [10, 5, 5, 5]).best.value > 99.98
    assert kernel.lengthscales.numpy() == pytest.approx(1)
    with pytest.raises(InputError, match="2 columns"):
        Optimizer(PLANE, kernel=gpflow.kernels.Matern52(lengthscales=[1.0, 1.0, 1.0]))


@pytest.mark.parametrize("noise", [None, 0.09])
def test_with_noise_the_recommendation_is_not_the_luckiest_trial(noise):
    optimizer, xs = Optimizer({"x": Real(-1, 1)}, seed=0, noise=noise), np.linspace(-1, 1, 81)
    values = 2 * xs**2 + 0.3 * np.random.default_rng(0).normal(size=81)
    values[62] = -0.8
    optimizer.tell([{"x": x} for x in xs], values)
    assert optimizer.best.params["x"] == pytest.approx(0.55)
    advice = optimizer.recommend()
    assert advice.noisy
    assert abs(advice.params["x"]) < 0.2
    assert abs(advice.value) < 3 * advice.std + 0.05 < 0.5


def test_without_noise_the_recommendation_is_the_best_trial():
    optimizer = run(Optimizer(PLANE, seed=0), valley, [16, 5, 5])
    assert optimizer.recommend() == optimizer.best


def test_a_restored_optimiser_continues_the_same_run_whatever_was_looked_at():
    first = run(Optimizer(PLANE, seed=4), valley, [8, 4])
    second = Optimizer(PLANE)
    for told in first.history:
        second.tell(told.params, told.value)
        if len(second.history) == 10:
            second.recommend()
    second.restore(json.loads(json.dumps(first.state)))
    second.recommend()
    assert run(first, valley, [4, 4]).history == run(second, valley, [4, 4]).history


def test_restarts_on_a_cluster_give_the_same_batch_without_tensorflow(client, monkeypatch):
    from dask_opt.workflows.cluster._connect import cluster_map

    monkeypatch.setattr(_joint, "_CLUSTER_SECONDS", 0.0)
    sizes = []

    def counting_map(function, items):
        sizes.append(len(items))
        return cluster_map(client)(function, items)

    def loaded():
        import sys

        return "tensorflow" in sys.modules

    before = client.run(loaded)
    here, there = (run(Optimizer(PLANE, seed=0, strategy="oei"), valley, [8]) for _ in "12")
    assert there.ask(4, map=counting_map) == here.ask(4)
    assert sizes[0] == 19
    assert client.run(loaded) == before


def test_importance_and_slices_show_what_matters():
    space = Space(MIXED)
    optimizer = Optimizer(MIXED, seed=0, direction="maximize")
    run(optimizer, lambda p: -mixed(p | {"loss": "b"}), [32, 1])
    points, values = zip(*((told.params, told.value) for told in optimizer.history), strict=True)
    insight = summarize_model(space, points, values, direction="maximize", state=optimizer.state)
    assert insight.importance["loss"] < 0.02 < 0.2 < insight.importance["rate"]
    depth = insight.slices["depth"]
    assert depth.values == list(range(1, 13))
    assert depth.values[np.argmax(depth.estimate)] == 8
    assert np.all(np.less(depth.lower, depth.upper))


def test_a_bad_tell_records_nothing():
    optimizer = Optimizer(PLANE, seed=0)
    batch = optimizer.ask(2)
    for points, values, message in [
        (batch, [1.0], "2 points but 1 values"),
        (batch, [1.0, "2"], "must be a number"),
        ([batch[0], {"x": 9, "y": 0}], [1.0, 2.0], "'x': 9 lies outside"),
    ]:
        with pytest.raises(InputError, match=message):
            optimizer.tell(points, values)
    assert (optimizer.history, optimizer.pending) == ([], batch)
    with pytest.raises(InputError, match="no trial has succeeded"):
        optimizer.best  # noqa: B018


@pytest.mark.parametrize(
    "option",
    [{"strategy": "ucb"}, {"direction": "up"}, {"noise": -1}, {"seed": 1.5}, {"kernel": "rbf"}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        Optimizer(PLANE, **option)
