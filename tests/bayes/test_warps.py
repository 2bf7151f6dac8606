import json

import numpy as np
import pytest
from scipy.special import boxcox
from scipy.stats import ortho_group

from dask_opt.bayes import Categorical, Optimizer, Real
from dask_opt.bayes._likelihood import Likelihood
from dask_opt.bayes._surrogate import Hyperparameters, Surrogate
from dask_opt.bayes._value_transform import ValueTransform
from dask_opt.bayes._warps import ValueWarp, WarpedPrior, warp_inputs
from tests.bayes.test_optimizer import run
from tests.bayes.test_surrogate import BATCH, PRIORS, THETA, X, Y, differences, posterior_of

UNIT = np.append(np.linspace(0, 1, 11), 1e-9)
STRENGTHS = np.array([4.0, 0.0, -2.0])
SPACE = {"decay": Real(0, 1), "momentum": Real(0, 1), "x": Real(0, 1), "c": Categorical([0, 1])}


def on_log_scales(p):
    """Least at a decay of 0.01 and a momentum of 0.97, which look like the bounds from afar."""
    decay, momentum = np.log((p["decay"] + 0.002) / 0.012), np.log((1.01 - p["momentum"]) / 0.04)
    return decay**2 + momentum**2 + decay * momentum + 4 * (p["x"] - 0.4) ** 2 + p["c"]


def on_linear_scales(p):
    """All numbers matter. A warp may squeeze one that is idle, since that mutes its main effect."""
    return np.sin(3 * p["decay"] + 2 * p["x"] - p["momentum"]) + p["c"]


def told_at_random(function, count, **options):
    rng, optimizer = np.random.default_rng(0), Optimizer(SPACE, seed=0, **options)
    rows = rng.beta(0.5, 0.5, (count, 4))
    points = [dict(zip(SPACE, [*row[:3], round(row[3])], strict=True)) for row in rows]
    optimizer.tell(points, [function(point) for point in points])
    return optimizer


@pytest.mark.parametrize("power", [-0.5, 0.0, 1e-7, 1.0, 3.0])
@pytest.mark.parametrize(("below", "above"), [(1e-8, 500.0), (0.3, 0.05), (200.0, 2.0)])
def test_the_values_warp_is_a_box_cox_map_with_the_right_slopes_and_inverse(below, above, power):
    warp = ValueWarp(below, above, power)
    expected = boxcox((UNIT + below) / (1 + below), power) - np.log(1 - UNIT + above)
    np.testing.assert_allclose(warp(UNIT), expected)
    steps = 1e-4 * np.minimum(UNIT + below, 0.05)[1:-1]
    slopes = (warp(UNIT[1:-1] + steps) - warp(UNIT[1:-1] - steps)) / (2 * steps)
    np.testing.assert_allclose(warp.slope(UNIT[1:-1]), slopes, rtol=1e-6)
    np.testing.assert_allclose(warp.inverse(warp(UNIT)), UNIT, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(warp.inverse(np.array([-1e9, 1e9])), [-below, 1 + above], atol=1e-9)

    def both(x):
        moved = ValueWarp(*np.exp(x[:2]), x[2])
        return np.array([moved(UNIT), np.log(moved.slope(UNIT))])

    values, slopes = warp.derivatives(UNIT)
    expected = differences(both, np.append(np.log([below, above]), power), 1e-5)
    np.testing.assert_allclose(values, expected[:, 0], rtol=1e-6, atol=1e-6)
    np.testing.assert_allclose(slopes / warp.slope(UNIT), expected[:, 1], atol=1e-6)


def fitted_transform(X, y):
    surrogate = Surrogate(X.shape[1], None, None, None, 1.0)
    return surrogate.model(X, y, X[:0], surrogate.fit(X, y, Hyperparameters())).transform


def test_the_values_warp_tames_many_orders_of_magnitude():
    transform = fitted_transform(X, y := np.exp(6 * Y))
    assert np.corrcoef(transform.values, Y)[0, 1] > 0.9 > np.corrcoef(y, Y)[0, 1]
    np.testing.assert_allclose(transform.to_losses(transform.values), y, rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda X: np.linalg.norm(X - 0.9, axis=1),
        lambda X: np.sqrt(2.05 - X.sum(axis=1)),
        lambda X: np.exp(5 * X.sum(axis=1)),
        lambda X: -np.exp(4 * X.sum(axis=1)),
    ],
)
def test_the_deviation_covers_the_error_beyond_the_values_seen(function):
    errors = []
    for seed in range(6):
        rng, optimizer = np.random.default_rng(seed), Optimizer(dict.fromkeys("ab", Real(0, 1)))
        seen, unseen = 0.6 * rng.random((25, 2)), rng.random((200, 2))
        optimizer.tell([{"a": a, "b": b} for a, b in seen], function(seen))
        mean, std = optimizer.predict([{"a": a, "b": b} for a, b in unseen])
        errors.append(abs(mean - function(unseen)) / std)
    assert np.max(errors) < 100
    assert np.mean(np.less(errors, 3)) > 0.95


def test_the_values_warp_squares_a_distance():
    rng = np.random.default_rng(0)
    X = 0.5 + rng.uniform(-0.5, 0.5, (40, 3)) * rng.random((40, 1))
    y = np.linalg.norm((X - 0.45) @ ortho_group.rvs(3, random_state=0) * [1, 2, 4], axis=1)
    values = fitted_transform(X, y).values
    assert np.corrcoef(values, y**2)[0, 1] > 0.999 > 0.98 > np.corrcoef(y, y**2)[0, 1]


@pytest.mark.parametrize("strength", [-7.0, -1.0, 0.0, 9e-8, 2e-7, 3.0, 7.0])
def test_an_inputs_warp_keeps_the_ends_and_has_the_right_slopes(strength):
    x, a = np.linspace(0, 1, 9)[:, None], np.array([strength])
    warped, on_x, on_a = warp_inputs(x, a)
    np.testing.assert_allclose(warped[[0, -1], 0], [0, 1], atol=1e-12)
    np.testing.assert_allclose(warp_inputs(1 - x, -a)[0], 1 - warped, atol=1e-9)
    assert on_x[0] / on_x[-1] == pytest.approx(np.exp(strength))
    slopes = differences(lambda x: warp_inputs(x, a)[0].sum(), x, 1e-7)
    np.testing.assert_allclose(on_x[:, 0], slopes, rtol=1e-5)
    np.testing.assert_allclose(
        on_a, differences(lambda a: warp_inputs(x, a)[0], a, 1e-4)[0], atol=1e-7
    )


def test_the_likelihood_and_posterior_with_warped_inputs_have_the_right_gradients():
    transform, columns = ValueTransform(Y), [0, 2]

    def likelihood_at(X):
        return Likelihood(X, transform.unit, transform.middle, True, 0 * Y)

    def loss(point):
        return likelihood_at(X).with_warped_inputs(columns, point[:-2], point[-2:])

    point = np.append(THETA, STRENGTHS[columns])
    assert loss(point)[0] == pytest.approx(likelihood_at(warp_inputs(X, STRENGTHS)[0])(THETA)[0])
    np.testing.assert_allclose(loss(point)[1], differences(lambda x: loss(x)[0], point), atol=1e-5)

    posterior = posterior_of(WarpedPrior(PRIORS[0], STRENGTHS))
    gradient = posterior.joint(BATCH)[2](np.ones(4), np.ones((4, 4)))
    expected = differences(lambda X: sum(part.sum() for part in posterior.joint(X)[:2]), BATCH)
    np.testing.assert_allclose(gradient.ravel(), expected, atol=1e-5)


def test_log_scales_are_found_at_either_end_and_a_resumed_run_keeps_them():
    optimizer = told_at_random(on_log_scales, 50)
    optimizer.forget(optimizer.ask(2))
    state = json.loads(json.dumps(optimizer.state))
    decay, momentum, x, *choices = state["strengths"]
    assert decay == pytest.approx(np.log(501), abs=0.5)
    assert momentum < 0.5 - np.log(101)  # A stronger warp fits these trials as well.
    assert abs(x) < 0.5 and choices == [0, 0]
    resumed = told_at_random(on_log_scales, 50)
    resumed.restore(state)
    assert resumed.ask(4) == optimizer.ask(4)
    unseen = [{"decay": gap, "momentum": 1 - gap, "x": 0.5, "c": 0} for gap in (0.03, 0.1, 0.3)]
    expected = [on_log_scales(point) for point in unseen]
    np.testing.assert_allclose(optimizer.predict(unseen)[0], expected, rtol=0.02)


@pytest.mark.parametrize("end", [0, 1])
def test_a_scale_of_four_decades_is_found_at_the_end_where_the_best_trial_lies(end):
    def function(p):
        return np.log10((abs(p["decay"] - end) + 1e-4) / 2e-3) ** 2 + np.sin(4 * p["x"]) + p["c"]

    optimizer = told_at_random(function, 50)
    optimizer.ask(2)
    expected = (-1) ** end * np.log(1e4)
    assert optimizer.state["strengths"][0] == pytest.approx(expected, abs=0.7)


@pytest.mark.parametrize(
    ("function", "strategy"),
    [(on_linear_scales, "auto"), (on_log_scales, "oei")],
)
def test_inputs_stay_as_given_without_evidence_and_for_the_thesiss_method(function, strategy):
    optimizer = told_at_random(function, 50, strategy=strategy)
    optimizer.ask(2)
    assert optimizer.state["strengths"] == []


@pytest.mark.parametrize("seed", range(2))
def test_a_minimum_just_inside_two_bounds_is_found(seed):
    assert run(Optimizer(SPACE, seed=seed), on_log_scales, [10] * 5).best.value < 1e-3
