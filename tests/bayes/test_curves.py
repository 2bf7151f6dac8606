"""The model of how trials end, on data from known laws."""

import numpy as np
import pytest

from dask_opt.bayes import CurveModel, Estimate, Optimizer, Real, likely_winners


def trials(count, seed, noise=0.02):
    """The lower x₀, the more a trial gains after its level is taken."""
    rng = np.random.default_rng(seed)
    X, losses = rng.random((count, 3)), 1 + rng.random(count)
    return X, losses + 0.6 * (1 - X[:, 0]) + rng.normal(0, noise, count), losses


def test_the_model_learns_where_trials_start_slowly():
    X, levels, losses = trials(200, 1)
    predicted, _ = CurveModel(*trials(25, 0)).predict(X, levels)
    assert np.std(predicted - losses) < 0.3 * np.std(levels - losses)
    assert abs(np.mean(predicted - losses)) < 0.03


@pytest.mark.parametrize("noise", [0.05, 0.3])
def test_its_intervals_hold_about_the_share_that_they_should(noise):
    inside = []
    for seed in range(20):
        X, levels, losses = trials(50, 100 + seed, noise)
        predicted, std = CurveModel(*trials(12, seed, noise)).predict(X, levels)
        inside.append(np.abs(predicted - losses) < std)
    assert 0.55 < np.mean(inside) < 0.92


def test_few_trials_past_the_hopeless_level_would_have_won():
    model, (X, levels, losses) = CurveModel(*trials(30, 0, 0.1)), trials(400, 1, 0.1)
    hopeless = levels > [model.hopeless_level(x, 1.2, 0.02) for x in X]
    assert hopeless.mean() > 0.35 and np.mean(losses[hopeless] < 1.2) < 0.02


@pytest.mark.parametrize("values", [[3.0] * 5, [0, 1e-300, 1, 1e100, -1e100], [0, 0, 0, 0, 1]])
def test_any_values_give_finite_forecasts(values):
    X, values = np.zeros((5, 2)), np.array(values, float)
    model = CurveModel(X, values, values[::-1])
    assert np.isfinite(model.predict(X, values)).all()
    assert np.isfinite(model.sample(X, values, np.random.default_rng(0))).all()


def test_of_two_trials_that_win_together_only_one_is_finished():
    first, other = np.random.default_rng(0).normal(size=(2, 500))
    draws = np.array([first + 0.01, first, other + 0.5, other + 5])
    assert likely_winners(draws, np.zeros(500), 4, 0.1) == [1, 2]
    assert likely_winners(draws, np.full(500, np.inf), 1, 0.1) == [1]
    assert likely_winners(draws, np.full(500, -9.0), 4, 0.1) == []


def test_what_is_told_of_a_point_replaces_its_estimate():
    optimizer, point = Optimizer({"x": Real(0, 1)}, seed=0), {"x": 0.5}
    optimizer.tell([{"x": 0.0}, point, {"x": 1.0}], [1.0, Estimate(-5.0, 1.0), 2.0])
    assert optimizer.best.value == 1
    optimizer.tell(point, Estimate(-3.0, 1.0))
    optimizer.tell([point, point], [0.5, 0.7])
    assert [told.value for told in optimizer.history] == [1, 0.5, 2, 0.7]
    assert optimizer.best.value == 0.5
