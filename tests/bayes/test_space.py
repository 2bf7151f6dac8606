import json

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Real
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
