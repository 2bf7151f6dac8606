from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ortho_group

from dask_opt.bayes import Categorical, Integer, Optimizer, Real
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._context import CandidateFilter
from dask_opt.bayes._history import TrainingData
from dask_opt.bayes._importance import summarize_model
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._space import Space
from dask_opt.bayes._subsets import select_subset
from dask_opt.bayes._trust_region import LocalPrior, TrustRegion
from dask_opt.bayes._valleys import Landscape
from tests.bayes.test_optimizer import run
from tests.bayes.test_surrogate import differences

CUBE = {name: Real(0, 1) for name in "xyz"}
TURN = ortho_group.rvs(3, random_state=0)


def ridge(p):
    """Not smooth at its minimum, and a thousand times steeper across than along."""
    offsets = TURN @ [p["x"] - 0.3, p["y"] - 0.6, p["z"] - 0.45]
    return float(np.linalg.norm(offsets * [1, 30, 1000]))


def test_a_narrow_rotated_valley_is_followed_far_down():
    assert run(Optimizer(CUBE, seed=0), ridge, [20] * 14).best.value < 1e-3


def test_refining_keeps_to_choices_conditions_steps_and_constraints():
    space = CUBE | {"kind": Categorical(["a", "b"]), "n": Integer(1, 9, when={"kind": ["b"]})}
    optimizer = Optimizer(space, seed=0, constraints=["x + y <= 0.8"])

    def loss(p):
        bowl = (p["x"] - 0.5) ** 2 + (p["y"] - 0.5) ** 2 + (p["z"] - 0.2) ** 2
        return bowl + 0.01 * abs(p.get("n", 0) - 4)

    run(optimizer, loss, [12] * 9)
    assert all(told.feasible for told in optimizer.history)
    assert all(("n" in told.params) == (told.params["kind"] == "b") for told in optimizer.history)
    assert optimizer.best.value == pytest.approx(0.02, abs=1e-5)


@pytest.fixture
def no_random_points(monkeypatch):
    def random_points(self):
        pytest.fail("the search had no untried candidate")
        yield

    monkeypatch.setattr(CandidateFilter, "_fallback_points", random_points)


@pytest.mark.usefixtures("no_random_points")
@pytest.mark.parametrize(
    ("parameter", "count", "sizes"),
    [
        (Integer(0, 999), 1, [10] * 6),
        (Integer(0, 99), 2, [10] * 6 + [50] * 2),
        (Integer(0, 9), 3, [10] * 4 + [50] * 2),
        (Categorical(list(range(5))), 6, [50] * 7),
    ],
)
def test_no_point_is_random_once_a_grids_best_points_are_used_up(parameter, count, sizes):
    optimizer = Optimizer({f"x{index}": parameter for index in range(count)}, seed=0)
    run(optimizer, lambda p: sum((value - 2.3) ** 2 for value in p.values()), sizes)
    assert len(optimizer.history) == sum(sizes)
    assert set(optimizer.best.params.values()) == {2}


@pytest.mark.usefixtures("no_random_points")
def test_no_point_is_random_once_the_best_branch_is_a_used_up_grid():
    space = {
        "kind": Categorical(["grid", "line"]),
        "n": Integer(0, 5, when={"kind": ["grid"]}),
        "x": Real(0, 1, when={"kind": ["line"]}),
    }
    optimizer = Optimizer(space, seed=0)
    run(optimizer, lambda p: abs(p["n"] - 2) if "n" in p else 20 + p["x"], [10] * 5)
    assert len(optimizer.history) == 50
    assert optimizer.best.params == {"kind": "grid", "n": 2}


def test_a_small_grid_is_searched_to_its_last_point():
    space = {"a": Integer(0, 5), "b": Integer(0, 5), "kind": Categorical(["x", "y"])}
    optimizer = Optimizer(space, seed=0)
    run(optimizer, lambda p: abs(p["a"] - 1) + abs(p["b"] - 4) + (p["kind"] == "x"), [10] * 8)
    assert len({tuple(told.params.values()) for told in optimizer.history}) == 72


def test_a_box_fits_the_points_and_its_maps_invert_each_other():
    rng = np.random.default_rng(0)
    centre, columns = np.array([0.5, 1.0, 0.4, 0.6]), np.array([True, False, True, True])
    points = np.tile(centre, (400, 1))
    points[:, columns] += rng.normal(size=(400, 3)) * [1e-4, 1e-3, 1e-2] @ TURN
    box = TrustRegion.around(centre, points, columns, np.zeros(4))
    Z = box.to_local(points)
    np.testing.assert_allclose(box.to_rows(Z), points)
    np.testing.assert_allclose((Z - 0.5).T @ (Z - 0.5) / 400, np.eye(3) / 25, atol=1e-4)
    assert box.distances(np.array([centre, centre * columns])).tolist() == [0, np.inf]

    prior = LocalPrior(default.default_prior(default.hyperprior(3)[0]), box)
    posterior = Posterior.given(prior, points[:9], rng.normal(size=9), np.full(9, 1e-3))
    slopes = posterior.marginals(points[[9]])[2](np.ones((1, 1)), np.ones(1))
    total = lambda x: sum(part.item() for part in posterior.whiten(x)[:2])  # noqa: E731
    np.testing.assert_allclose(slopes[0], differences(total, points[[9]], 1e-9), rtol=1e-4)


def two_valleys(spread):
    """The lower valley has been searched down to `spread`, and the other only roughly."""
    rng = np.random.default_rng(0)
    near = [0.2 + spread * rng.normal(size=(100, 3)), 0.8 + 0.05 * rng.normal(size=(20, 3))]
    X = np.vstack(near)
    y = np.minimum(np.linalg.norm(X - 0.2, axis=1), 0.01 + np.linalg.norm(X - 0.8, axis=1))
    X, y = X[np.argsort(-y)], np.sort(y)[::-1]
    return TrainingData(X, y[:, None], X[:, :0], y == y, X[:0], 0 * y)


@pytest.mark.parametrize(("spread", "centre"), [(1e-3, 0.2), (1e-9, 0.8)])
def test_the_next_valley_is_searched_once_the_best_is_finished(spread, centre):
    valley = next(Landscape(Space(CUBE), two_valleys(spread), 10).open_valleys())
    np.testing.assert_allclose(valley.box.centre, centre, atol=0.06)
    assert valley.is_best == (centre == 0.2)


def test_an_infeasible_valley_gets_no_box():
    data = two_valleys(1e-3)
    valleys = Landscape(Space(CUBE), replace(data, feasible=data.X[:, 0] > 0.5), 10).open_valleys()
    np.testing.assert_allclose(next(valleys).box.centre, 0.8, atol=0.06)


def test_a_summarised_posterior_is_close_to_the_exact_one_and_not_to_a_subsets():
    rng = np.random.default_rng(0)
    X, at = rng.random((900, 2)), rng.random((50, 2))
    y, noise = np.sin(4 * X[:, 0]) * X[:, 1] + 0.5 * rng.normal(size=900), np.full(900, 0.25)
    prior, rows = default.default_prior(default.hyperprior(2)[0]), select_subset(X, y, 100)
    exact = Posterior.given(prior, X, y, noise).whiten(at)
    summary = Posterior.summarised(prior, X, y, noise, rows).whiten(at)
    subset = Posterior.given(prior, X[rows], y[rows], noise[rows]).whiten(at)
    assert abs(summary[0] - exact[0]).max() < 0.03 < 0.3 < abs(subset[0] - exact[0]).max()
    np.testing.assert_allclose(summary[1], exact[1], rtol=0.25)


def test_thousands_of_noisy_trials_all_count():
    rng, optimizer = np.random.default_rng(0), Optimizer({"x": Real(0, 1)}, seed=0)
    xs = rng.random(6000)
    optimizer.tell([{"x": x} for x in xs], np.sin(5 * xs) + rng.normal(size=6000))
    grid = np.linspace(0.1, 0.9, 9)
    mean, std = optimizer.predict([{"x": x} for x in grid])
    assert abs(mean - np.sin(5 * grid)).max() < 0.15
    assert std.max() < 0.07


@pytest.mark.parametrize("known", [default.PAIRS, default.POWER])
def test_the_hyperparameters_of_earlier_models_keep_their_meaning(known):
    theta = tuple(default.hyperprior(2)[0] + 0.5)
    new = default.upgrade(theta[:known] + theta[default.LENGTHSCALES :], 2)
    assert new[:known] + new[default.LENGTHSCALES :] == theta[:known] + theta[-2:]
    assert new[default.POWER] == 0
    assert (default.effect_variances(np.array(new), 2)[2] < 1e-4) == (known == default.PAIRS)
    assert default.upgrade(theta, 2) == theta


def test_an_earlier_models_state_is_upgraded_for_a_search_and_for_importances():
    optimizer, space = Optimizer(CUBE, seed=0), Space(CUBE)
    points = optimizer.ask(12)
    theta = (default.hyperprior(3)[0] + 0.5).tolist()
    theta[default.POWER] = 0.0
    new = optimizer.state | {"theta": theta}
    old = new | {"theta": theta[: default.POWER] + theta[default.LENGTHSCALES :]}
    optimizer.restore(old)
    assert optimizer.state == new
    values = [ridge(point) for point in points]
    from_old, from_new, from_none = (
        summarize_model(space, points, values, state=state).importance for state in (old, new, None)
    )
    assert from_old == from_new != from_none
