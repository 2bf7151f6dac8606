import itertools

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from dask_opt.bayes import Categorical, Optimizer, Ordinal, Real, Space
from dask_opt.bayes import _default_model as default
from dask_opt.bayes._columns import Columns
from dask_opt.bayes._importance import summarize_model
from dask_opt.bayes._likelihood import Likelihood
from dask_opt.bayes._value_transform import ValueTransform
from tests.bayes.test_surrogate import differences

NAMES = ["relu", "tanh", "gelu"]
LAYERS = {f"layer{index}": Categorical(NAMES) for index in range(4)}


def shared_columns(*parameters):
    shared = Columns.of(Space({f"p{i}": each for i, each in enumerate(parameters)})).shared
    return [] if shared is None else [np.flatnonzero(row).tolist() for row in shared]


def test_choices_are_matched_by_name_in_any_order():
    found = shared_columns(Categorical(NAMES), Real(0, 1), Categorical(NAMES[::-1]))
    assert found == [[0, 6], [1, 5], [2, 4]]
    assert shared_columns(*[Categorical([None, "batch", "layer"])] * 2) == [[0, 3], [1, 4], [2, 5]]
    named = Categorical.named({name: object() for name in NAMES})
    assert shared_columns(named, Categorical(NAMES)) == [[0, 3], [1, 4], [2, 5]]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (Categorical(["on", "off"]),) * 2,
        (Categorical([0, 1, 2]),) * 2,
        (Ordinal(NAMES),) * 2,
        (Categorical(["auto", "l1", "l2"]), Categorical(["auto", "sqrt", "log2"])),
    ],
)
def test_switches_codes_and_other_lists_share_nothing(first, second):
    assert shared_columns(first, second) == []


def test_the_likelihood_is_the_priors_density_and_all_derivatives_are_right():
    rng = np.random.default_rng(0)
    space = Space({"x": Real(0, 1), "a": Categorical(NAMES), "b": Categorical(NAMES)})
    X, y, shared = space.sample(20, rng), rng.random(20), Columns.of(space).shared
    theta = default.hyperprior(7)[0] + 0.3 * rng.normal(size=default.LENGTHSCALES + 7)
    theta[default.NOISE] = -2.0  # Random values with no noise are too much for differences.
    prior, transform = default.default_prior(theta, shared), ValueTransform(y)
    likelihood = Likelihood(X, transform.unit, transform.middle, False, 0 * y, shared)
    K = prior.at(X, prior.anchor(X)).cross + np.exp(theta[default.NOISE]) * np.eye(20)
    density = multivariate_normal(cov=K).logpdf(transform.values) - 20 * np.log(transform.deviation)
    value, gradient = likelihood(theta)
    assert value == pytest.approx(-density)
    np.testing.assert_allclose(gradient, differences(lambda t: likelihood(t)[0], theta), atol=1e-5)

    def warped(point):
        return likelihood.with_warped_inputs([0], point[:-1], point[-1:])

    point = np.append(theta, 1.5)
    assert warped(np.append(theta, 0.0))[0] == pytest.approx(value)
    expected = differences(lambda p: warped(p)[0], point)
    np.testing.assert_allclose(warped(point)[1], expected, atol=1e-5)
    expected = differences(lambda z: prior.jacobian(X[:1], prior.anchor(z[None]))[0, :, 0], X[1])
    np.testing.assert_allclose(prior.mixed_hessians(X[:2])[0, :, 1], expected.T, atol=1e-6)


@pytest.mark.parametrize("effect", [-1.0, 1.0])
def test_what_a_choice_does_in_other_layers_is_expected_of_it_in_a_new_one(effect):
    rows = itertools.product(NAMES, NAMES, NAMES, NAMES[:1])
    points = [dict(zip(LAYERS, row, strict=True)) for row in rows]
    values = [effect * ([*p.values()].count("gelu") - [*p.values()].count("tanh")) for p in points]
    optimizer = Optimizer(LAYERS, seed=0)
    optimizer.tell(points, values)
    tanh, gelu = optimizer.predict([points[0] | {"layer3": name} for name in NAMES[1:]])[0]
    assert effect * (gelu - tanh) > 1  # The truth is 2, and no trial has either in that layer.
    _, tanh, gelu = summarize_model(Space(LAYERS), points, values).slices["layer3"].estimate
    assert effect * (gelu - tanh) > 0.5


def test_a_layer_that_differs_from_the_others_is_still_solved():
    best = dict(zip(LAYERS, ["gelu", "gelu", "gelu", "relu"], strict=True))
    for seed in range(4):
        optimizer = Optimizer(LAYERS, seed=seed)
        for _ in range(5):
            batch = optimizer.ask(4)
            optimizer.tell(batch, [sum(p[name] != best[name] for name in best) for p in batch])
        assert optimizer.best.params == best  # A random search gets there in one run of four.
