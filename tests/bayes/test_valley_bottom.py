import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize
from scipy.stats import ortho_group

from dask_opt.bayes import Categorical, Integer, Optimizer, Real, _auto
from dask_opt.bayes._ellipsoid import Ellipsoid, EllipsoidLoss, fit_ellipsoid

NAMES = list("abcd")
SPACE = dict.fromkeys(NAMES, Real(0, 1))
BOTTOM = np.array([0.3, 0.6, 0.45, 0.7])
METRIC = ortho_group.rvs(4, random_state=0) * [1, 4, 15, 60]


def distance(X):
    return np.linalg.norm((X - BOTTOM) @ METRIC, axis=-1)


def value(point):
    return distance(np.array([point[name] for name in NAMES])) ** 1.5


def fit(X, y):
    order = np.argsort(y)
    return fit_ellipsoid(X[order], y[order], np.ones(len(y)))


def told(function=value, space=SPACE, count=60, **options):
    points = Optimizer(space, seed=1, strategy="random").ask(count)
    optimizer = Optimizer(space, seed=0, **options)
    optimizer.tell(points, [function(point) for point in points])
    return optimizer


@pytest.fixture
def bottoms(monkeypatch):
    """The rows that the ellipsoid has proposed."""
    rows, original = [], _auto.valley_bottoms

    def recorded(*arguments):
        rows.extend(found := original(*arguments))
        return found

    monkeypatch.setattr(_auto, "valley_bottoms", recorded)
    return rows


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    Z, weights = rng.normal(size=(30, 3)), rng.uniform(0.5, 1.5, 30)
    loss = EllipsoidLoss(Z, (Z**2).sum(axis=1) + rng.random(30), weights / weights.mean())
    point = np.append(np.eye(3), np.zeros(5)) + 0.2 * rng.normal(size=14)
    expected = approx_fprime(point, lambda p: loss(p)[0], 1e-7)
    assert loss(point)[1] == pytest.approx(expected, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("power", [0.5, 1, 2, 4])
@pytest.mark.parametrize(("gain", "shift"), [(1, 0), (1e-200, 0), (1e280, -1e280)])
def test_a_narrow_valley_at_an_angle_is_found_whatever_its_power_and_units(power, gain, shift):
    X = np.random.default_rng(0).random((60, 4))
    found = fit(X, gain * distance(X) ** power + shift)
    assert distance(found.lowest()) < 0.25 * distance(X).min()


@pytest.mark.parametrize(
    "function",
    [
        lambda X: np.random.default_rng(1).random(len(X)),
        lambda X: np.zeros(len(X)),
        lambda X: 1.0 * (X[:, 0] > 0.8),
        lambda X: np.sin(9 * X).sum(axis=1),
        lambda X: -((X - 0.5) ** 2).sum(axis=1),
        lambda X: np.where(X[:, 0] > 0.9, 1.7e308, -1.7e308 * X[:, 1] * np.sin(20 * X[:, 2]) ** 2),
    ],
    ids=["noise", "constant", "step", "waves", "hill", "huge"],
)
def test_values_with_no_one_valley_give_no_ellipsoid(function):
    X = np.random.default_rng(0).random((60, 4))
    assert fit(X, function(X)) is None


def test_a_centre_outside_the_cube_gives_the_lowest_point_inside():
    centre = np.array([1.2, 0.5, -0.1, 0.4])

    def height(x):
        return (((x - centre) @ METRIC) ** 2).sum()

    expected = minimize(height, np.full(4, 0.5), method="SLSQP", bounds=[(0, 1)] * 4, tol=1e-12)
    assert Ellipsoid(centre, METRIC).lowest() == pytest.approx(expected.x, abs=1e-4)
    assert expected.fun < height(centre.clip(0, 1)) / 2


@pytest.mark.parametrize(("sizes", "expected"), [([14], 2), ([1] * 14, 2), ([40], 3)])
def test_batches_and_single_asks_both_try_the_bottom(sizes, expected, bottoms):
    optimizer = told()
    batch = [point for size in sizes for point in optimizer.ask(size)]
    assert len(batch) == sum(sizes) and len(bottoms) == expected
    assert distance(np.array(bottoms)).max() ** 1.5 < 0.2 * optimizer.best.value


def test_the_bottom_keeps_the_best_choices_and_whole_numbers(bottoms):
    space = SPACE | {"d": Integer(0, 100), "kind": Categorical(["x", "y"])}

    def function(point):
        return value(point | {"d": point["d"] / 100}) + 1000 * (point["kind"] == "x")

    optimizer = told(function, space, 120)
    first = optimizer.ask(7)[0]
    assert len(bottoms) == 1 and first["kind"] == "y" and isinstance(first["d"], int)
    assert function(first) < 0.5 * optimizer.best.value


def test_the_bottom_keeps_to_a_constraint_on_parameters(bottoms):
    optimizer = Optimizer(SPACE, seed=0, constraints=["a + b <= 0.89"])
    X = np.random.default_rng(0).random((300, 4))
    points = [dict(zip(NAMES, x, strict=True)) for x in X[X[:, 0] + X[:, 1] < 0.89]]
    optimizer.tell(points, [value(point) for point in points])
    assert all(point["a"] + point["b"] <= 0.89 + 1e-9 for point in optimizer.ask(14))
    assert bottoms


def test_no_trial_goes_to_a_bottom_that_breaks_a_constraint_on_a_metric(bottoms):
    def function(point):
        return {"loss": value(point), "size": -value(point)}

    told(function, objectives={"loss": "minimize"}, constraints=["size <= -20"]).ask(14)
    assert not bottoms


def test_a_function_that_no_ellipsoid_explains_loses_no_trial_to_it(monkeypatch):
    def waves(point):
        return sum(np.sin(9 * x) for x in point.values())

    with_it = told(waves).ask(10)
    monkeypatch.setattr(_auto, "valley_bottoms", lambda context, data, count: data.X[:0])
    assert told(waves).ask(10) == with_it
