import json

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Ordinal, Real
from dask_opt.bayes._space import Space

MIXED = Space(
    {
        "rate": Real(1e-5, 1e-1, log=True),
        "shift": Real(-3, 0.1),
        "depth": Integer(1, 12),
        "units": Integer(1, 4096, log=True),
        "loss": Categorical(["l1", None, True, 1]),
    }
)


def test_points_survive_encoding():
    X = MIXED.sample(300, np.random.default_rng(0))
    points = [MIXED.decode(row) for row in X]
    assert [MIXED.check(point) for point in points] == points
    np.testing.assert_allclose(MIXED.encode(points), X, atol=1e-12)
    assert {type(point["depth"]) for point in points} == {int}
    assert {repr(point["loss"]) for point in points} == {"'l1'", "None", "True", "1"}


def test_the_corners_of_the_cube_are_the_bounds_exactly():
    low, high = (MIXED.decode(np.full(MIXED.width, end)) for end in (0.0, 1.0))
    assert list(low.values())[:4] == [1e-5, -3, 1, 1]
    assert list(high.values())[:4] == [1e-1, 0.1, 12, 4096]


def test_samples_are_even_on_each_parameters_own_scale():
    points = [MIXED.decode(x) for x in MIXED.sample(3000, np.random.default_rng(1))]
    assert np.median([np.log10(point["rate"]) for point in points]) == pytest.approx(-3, abs=0.15)
    counts = np.bincount([point["depth"] for point in points])[1:]
    assert 190 < counts.min() <= counts.max() < 310


def test_a_space_survives_json():
    assert Space.from_json(json.loads(json.dumps(MIXED.to_json()))).parameters == MIXED.parameters


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(1, 1), "less than"),
        (lambda: Real(0, 1, log=True), "low > 0"),
        (lambda: Real(0, np.inf), "finite"),
        (lambda: Real("0", 1), "finite number"),
        (lambda: Integer(0.5, 3), "whole number"),
        (lambda: Integer(0, 2**60), "limit"),
        (lambda: Categorical("abc"), "must be a list"),
        (lambda: Categorical([]), "from 1 to"),
        (lambda: Categorical(range(10**12)), "from 1 to"),
        (lambda: Categorical(["a", "a"]), "twice"),
        (lambda: Space({}), "at least one"),
        (lambda: Space({"x": (0, 1)}), "'x' must be a Real"),
        (lambda: Space({"x": Categorical([len])}).to_json(), "cannot be stored"),
        (lambda: Space({"x": Real(0, 1)}).check({"x": 2}), r"'x': 2 lies outside"),
        (lambda: Space({"x": Real(0, 1)}).check({}), "'x' has no value"),
        (lambda: Space({"x": Real(0, 1)}).check({"x": 0, "y": 0}), "'y' is not a parameter"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


NESTED = Space(
    {
        "decay": Real(0.5, 0.9, step=0.2, when={"schedule": "step", "depth": range(3, 5)}),
        "model": Categorical.named({"linear": sum, "tree": max, "net": min}),
        "depth": Integer(1, 4, when={"model": ["tree", min]}),
        "schedule": Ordinal(["flat", "step"], when={"model": ["net"]}),
        "layers": Categorical([(64,), (64, 64)], when={"model": ["net"]}),
    }
)


def test_an_inactive_parameter_is_absent_and_adds_no_distance():
    X = NESTED.sample(400, np.random.default_rng(0))
    for row in X:
        point = NESTED.decode(row)
        wanted = {"model"} | ({"depth"} if point["model"] is not sum else set())
        wanted |= {"schedule", "layers"} if point["model"] is min else set()
        wanted |= {"decay"} if point.get("schedule") == "step" and point["depth"] > 2 else set()
        assert list(point) == [name for name in NESTED.names if name in wanted]
        assert NESTED.check(point) == point
        np.testing.assert_allclose(NESTED.encode([point])[0], row, atol=1e-12)
    assert len(np.unique([x for x in X if NESTED.decode(x)["model"] is sum], axis=0)) == 1


def test_a_conditional_space_lists_each_point_once():
    points = [NESTED.decode(row) for row in NESTED.all_rows()]
    assert (
        len({NESTED.key(point) for point in points}) == len(points) == 1 + 4 + 2 * (4 + 2 + 2 * 3)
    )
    assert NESTED.all_rows(most=20) is None


def test_named_choices_are_stored_by_name_and_tuples_come_back_as_tuples():
    stored = Space.from_json(json.loads(json.dumps(NESTED.to_json())))
    assert stored.to_json() == NESTED.to_json()
    assert stored.parameters["layers"].choices == ((64,), (64, 64))
    for row in NESTED.all_rows():
        assert stored.decode(row) == NESTED.by_name(NESTED.decode(row))
        assert NESTED.check(stored.decode(row)) == NESTED.decode(row)
    assert NESTED.named_objects() == {"model": {"linear": sum, "tree": max, "net": min}}


@pytest.mark.parametrize(
    ("parameter", "values"),
    [
        (Real(0, 0.3, step=0.05), [0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3]),
        (Real(-0.1, 0.65, step=0.3), [-0.1, 0.2, 0.5]),
        (Real(1e-5, 3e-5, step=1e-5, log=True), [1e-5, 2e-5, 3e-5]),
        (Integer(16, 70, step=16), [16, 32, 48, 64]),
        (Ordinal([256, 64, 16]), [256, 64, 16]),
    ],
)
def test_steps_and_ordinals_give_their_values_exactly_and_in_order(parameter, values):
    space = Space({"x": parameter})
    along = [space.decode(row)["x"] for row in np.linspace(0, 1, 200)[:, None]]
    assert list(map(repr, dict.fromkeys(along))) == list(map(repr, values))
    assert [space.decode(row)["x"] for row in space.all_rows()] == values


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(0, 1, step=0), "positive"),
        (lambda: Real(0, 1, step=2), "longer than the range"),
        (lambda: Integer(0, 9, step=1.5), "whole number"),
        (lambda: Real(0, 1, when="x"), "when must be like"),
        (lambda: Categorical.named([len]), "from names to objects"),
        (lambda: Space({"x": Real(0, 1, step=0.2)}).check({"x": 0.3}), "multiple of 0.2"),
        (lambda: Space({"x": Real(0, 1, when={"y": [1]})}), "'x': when: 'y' is not a parameter"),
        (lambda: Space({"x": Real(0, 1, when={"y": [1]}), "y": Real(0, 1)}), "without a step"),
        (lambda: Space({"x": Real(0, 1, when={"y": [7]}), "y": Integer(0, 1)}), "7 lies outside"),
        (lambda: Space({"x": Integer(0, 1, when={"x": [1]})}), "in a circle"),
        (lambda: NESTED.check({"model": "linear", "depth": 2}), "'depth' .* exists only when"),
        (lambda: NESTED.check({"model": "tree"}), "'depth' has no value"),
    ],
)
def test_mistakes_in_steps_and_conditions_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()
