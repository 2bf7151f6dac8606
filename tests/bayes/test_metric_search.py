"""The optimiser with named metrics, constraints, several objectives and conditions."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy.stats import norm

from dask_opt import InputError
from dask_opt.bayes import (
    STRATEGIES,
    Categorical,
    Estimate,
    Integer,
    Optimizer,
    Ordinal,
    Real,
    SpaceExhausted,
)
from dask_opt.bayes._calibrated import CalibratedOEI
from dask_opt.bayes._metric_scores import FeasibleGain, HypervolumeGain, ValueGain
from dask_opt.bayes._pareto import UndominatedBoxes, hypervolume, pareto_rows
from tests.bayes.test_constraints import cube
from tests.bayes.test_optimizer import run
from tests.bayes.test_surrogate import BATCH, PRIORS, differences, posterior_of

BOTH = {"error": "minimize", "speed": "maximize"}
REAL_JOB = {
    "booster": Categorical(["linear", "tree"]),
    "depth": Integer(1, 12, when={"booster": ["tree"]}),
    "rate": Real(1e-4, 1, log=True, when={"depth": range(5, 13)}),
    "dropout": Real(0, 0.5, step=0.05),
    "batch": Ordinal([16, 32, 64, 256]),
    "layers": Categorical([(64,), (64, 64)]),
    "solver": Categorical.named({"least": min, "most": max}),
}


def real_job(p):
    error = 1 / p.get("depth", 1.5) + abs(p["dropout"] - 0.15) + p["solver"](0, 0.1)
    error += abs(math.log10(p.get("rate", 0.003)) + 2) / 9
    speed = p["batch"] / p.get("depth", 1)
    return {"error": error, "speed": speed, "memory": 20 * p["batch"] * len(p["layers"]), "f1": 1}


def dominated_share(front, points):
    return (front[:, None] <= points).all(axis=2).any(axis=0).mean()


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_fronts_and_hypervolumes_agree_with_counting(m):
    rng = np.random.default_rng(m)
    losses = rng.integers(0, 7, (40, m)).astype(float)
    beaten = [any((b <= a).all() and (b < a).any() for b in losses) for a in losses]
    assert sorted(pareto_rows(losses)) == list(np.flatnonzero(~np.array(beaten)))
    cells = np.array(list(itertools.product(range(6), repeat=m)))
    assert hypervolume(losses, np.full(m, 6.0)) == pytest.approx(
        6**m * dominated_share(losses, cells)
    )


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_expected_gain_in_hypervolume_agrees_with_sampling(m):
    rng = np.random.default_rng(0)
    front, reference = rng.dirichlet(np.ones(m), 6), np.ones(m)
    mean, deviation = rng.uniform(0.1, 0.5, m), rng.uniform(0.1, 0.3, m)
    # The gain is the volume of the undominated points, each times its chance to be dominated.
    points = rng.uniform(-1, 1, (400_000, m))
    free = ~(front[:, None] <= points).all(axis=2).any(axis=0)
    sampled = 2**m * np.mean(free * norm.cdf(points, mean, deviation).prod(axis=1))
    gain = HypervolumeGain(UndominatedBoxes(front, reference))
    assert np.exp(gain(mean[None], deviation[None] ** 2)[0][0]) == pytest.approx(sampled, rel=0.03)


FRONT = np.array([[-0.5, 0.4], [0.3, -0.6]])
#: Each gain, and how many constraints go with it.
GAINS = {
    "nothing feasible": (None, 2),
    "one objective": (ValueGain(np.array([-0.3])), 2),
    "two objectives": (HypervolumeGain(UndominatedBoxes(FRONT, np.ones(2))), 1),
}


@pytest.mark.parametrize("name", GAINS)
def test_calibrated_oei_is_exact_for_one_point_and_has_the_right_gradient(name):
    gain, constraints = GAINS[name]
    score = FeasibleGain(gain, np.linspace(0.6, 0.9, constraints))
    posteriors = [posterior_of(prior, 0.05) for prior in PRIORS[: 2 + (gain is not None)]]
    applies = np.arange(4 * constraints).reshape(4, -1) != 2

    def oei(rows):
        return CalibratedOEI(posteriors, [score] * len(rows), BATCH[rows], applies[rows])

    means, variances, _ = zip(*(posterior.whiten(BATCH) for posterior in posteriors), strict=True)
    alone = np.exp(score(np.hstack(means), np.column_stack(variances), applies)[0])
    best = int(alone.argmax())
    assert np.exp(oei([best])(BATCH[[best]])[0]) == pytest.approx(alone[best], rel=1e-5)
    assert np.exp(oei([best, best])(BATCH[[best, best]])[0]) == pytest.approx(alone[best], rel=1e-2)
    joint = oei([0, 1, 2, 3])
    value, gradient = joint(BATCH)
    assert alone.max() * (1 - 1e-6) <= np.exp(value) <= alone.sum() * (1 + 1e-6)
    expected = differences(lambda X: joint(X)[0], BATCH, 1e-5)
    np.testing.assert_allclose(gradient.ravel(), expected, atol=5e-3 * abs(expected).max())


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_strategy_breaks_a_constraint_on_parameters(strategy):
    space = cube(4) | {"n": Integer(1, 40), "k": Categorical(["a", "c"])}
    space["extra"] = Real(0, 1, when={"k": "c"})
    constraints = ["x0 + x1 + x2 == 1", "n * x3 <= 0.01", "extra >= x0"]
    optimizer = Optimizer(space, seed=0, strategy=strategy, constraints=constraints)
    for told in run(optimizer, lambda p: p["x1"] - p["x3"] - p["n"], [10, 3]).history:
        p = told.params
        assert p["x0"] + p["x1"] + p["x2"] == pytest.approx(1, abs=1e-11)
        assert p["n"] * p["x3"] <= 0.01 and p.get("extra", 1) >= p["x0"] and told.feasible


def test_the_best_shares_are_found_on_a_face_of_their_simplex():
    optimizer = Optimizer(cube(5), seed=0, constraints=["x0 + x1 + x2 + x3 + x4 == 1"])
    run(optimizer, lambda p: math.dist(p.values(), (0.6, 0.4, 0.3, -1, 0)) ** 2, [10, 5, 5, 5])
    assert list(optimizer.best.params.values()) == pytest.approx([0.5, 0.3, 0.2, 0, 0], abs=0.02)


def test_a_discrete_region_is_used_up_whatever_was_told_outside_it():
    optimizer = Optimizer(
        {"a": Integer(0, 9), "b": Integer(0, 9)}, seed=0, constraints=["a + b <= 2"]
    )
    optimizer.tell({"a": 9, "b": 9}, -5.0)
    run(optimizer, lambda p: p["a"] - p["b"], [4, 4])
    assert len(optimizer.history) == 7 and optimizer.best.params == {"a": 0, "b": 2}
    with pytest.raises(SpaceExhausted, match="all 6 points"):
        optimizer.ask(1)


@pytest.mark.parametrize("strategy", ["auto", "oei"])
def test_it_seeks_feasibility_and_then_the_best_feasible_point(strategy):
    def measure(p):  # A twentieth of a percent of the cube is feasible.
        return {"value": p["x0"], "stress": math.dist(p.values(), [0.8] * 4) ** 2}

    optimizer = Optimizer(cube(4), seed=0, strategy=strategy, constraints=["stress <= 0.01"])
    assert run(optimizer, measure, [10]).pareto == []
    with pytest.raises(InputError, match="no trial has met the constraints"):
        optimizer.best  # noqa: B018
    best = run(optimizer, measure, [5] * 5).best
    assert best.metrics["stress"] <= 0.01 and best.value == pytest.approx(0.7, abs=0.01)


def test_two_objectives_fill_a_known_front():
    def measure(p):
        away = (p["x1"] - 0.3) ** 2 + (p["x2"] - 0.6) ** 2
        return {"error": p["x0"] ** 2 + away, "speed": -((1 - p["x0"]) ** 2) - away}

    front = run(Optimizer(cube(3), seed=0, objectives=BOTH), measure, [8] * 4).pareto
    losses = np.array([[told.metrics["error"], -told.metrics["speed"]] for told in front])
    # The true front encloses 5/6 of the unit square, and 32 random points about 0.65.
    assert hypervolume(losses, np.ones(2)) > 0.79
    assert sorted(losses[:, 0]) == list(losses[:, 0]) == [told.value for told in front]


def test_everything_works_together_and_a_restored_run_is_the_same():
    def build(**options):
        constraints = ["memory <= 4000", "depth * batch <= 512"]
        return Optimizer(REAL_JOB, objectives=BOTH, constraints=constraints, **options)

    def flaky(p):
        return None if p["dropout"] == 0.5 else real_job(p)

    first, second = run(build(seed=1), flaky, [10, 4]), build()
    pending = first.ask(2)
    for told in first.history:
        second.tell(told.params, told.metrics or None)
    second.add_pending(pending)
    second.restore(json.loads(json.dumps(first.state)))
    second.predict(pending, objective="speed")
    assert run(first, flaky, [1, 3]).history == run(second, flaky, [1, 3]).history
    for told in first.history:
        p = told.params
        assert ("depth" in p, "rate" in p) == (p["booster"] == "tree", p.get("depth", 0) >= 5)
        assert p.get("depth", 0) * p["batch"] <= 512 and p["solver"] in (min, max)
        assert told.feasible == (told.metrics.get("memory", math.inf) <= 4000)
    assert first.pareto and all(
        t.feasible and t.metrics == real_job(t.params) for t in first.pareto
    )


def test_four_objectives_with_noise_give_a_front():
    rng, objectives = np.random.default_rng(0), dict.fromkeys("abcd", "maximize")

    def measure(p):
        corners = [(0, 0), (0, 1), (1, 0), (1, 1)]
        gains = [p["x2"] - math.dist((p["x0"], p["x1"]), corner) for corner in corners]
        return dict(zip("abcd", gains + 0.02 * rng.normal(size=4), strict=True))

    optimizer = run(Optimizer(cube(3), seed=0, objectives=objectives, noise=4e-4), measure, [10, 6])
    assert np.median([told.params["x2"] for told in optimizer.history[10:]]) > 0.95


def test_the_recommendation_is_feasible_and_an_estimate_is_not():
    optimizer = Optimizer({"x": Real(0, 1)}, seed=0, constraints=["cost <= 0.5"], noise=0.01)
    noise = 0.1 * np.random.default_rng(0).normal(size=40)
    for x, luck in zip(np.linspace(0, 1, 40), noise, strict=True):
        optimizer.tell({"x": x}, {"value": luck - 2 * x, "cost": x})
    optimizer.tell({"x": 0.49}, Estimate(-1.5))
    advice = optimizer.recommend()
    assert advice.noisy and 0.4 < advice.params["x"] == advice.metrics["cost"] <= 0.5


@pytest.mark.parametrize(
    "measure",
    [
        lambda p: {"error": 1.0, "speed": 2.0, "cost": p["x0"]},
        lambda p: {"error": p["x0"], "speed": p["x0"], "cost": 7.0},
        lambda p: {"error": 1e300 * p["x0"], "speed": 1e-300 * p["x1"], "cost": -1e9},
        lambda p: {
            "error": p["x0"],
            "speed": math.nan if p["x1"] > 0.5 else 1,
            "cost": p["x0"] > 0.2,
        },
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_awkward_metrics_never_end_a_run(measure):
    optimizer = Optimizer(cube(2), seed=0, objectives=BOTH, constraints=["cost <= 0.5"])
    assert len({tuple(t.params.values()) for t in run(optimizer, measure, [8, 3, 3]).history}) == 14


@pytest.mark.parametrize(
    ("options", "result", "message"),
    [
        ({}, {"loss": 1.0}, r"objectives=\{'loss': 'minimize'\}"),
        ({"objectives": BOTH}, 1.0, "no metric 'error', only a bare number"),
        ({"objectives": BOTH}, {"error": 1, "Speed": 2}, "Did you mean 'Speed'"),
        ({"constraints": ["xx0 <= 1"]}, 1.0, "Did you mean 'x0'"),
        ({}, {"value": "1"}, "metric 'value' must be a number"),
        ({"objectives": dict.fromkeys("abcde", "minimize")}, None, "1 to 4 metrics"),
        ({"objectives": ["error"]}, None, "objectives must be like"),
        ({"objectives": {"error": "min"}}, None, "'error' must be one of minimize"),
        ({"objectives": BOTH, "direction": "maximize"}, None, "direction contradicts"),
        ({"objectives": BOTH, "strategy": "lcb"}, None, "'lcb' .* several objectives"),
        ({"constraints": ["c < 1"], "oei_method": "admm"}, None, "admm.* a constraint on a metric"),
        ({"objectives": BOTH, "mean_function": object()}, None, "mean_function"),
    ],
)
def test_a_mistake_with_metrics_is_named(options, result, message):
    with pytest.raises(InputError, match=message):
        Optimizer(cube(1), **options).tell({"x0": 0.5}, result)
