"""Constraints as text, and the regions that those on parameters leave."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from dask_opt import InputError
from dask_opt.bayes import Categorical, Goal, Integer, Ordinal, Real, Region, Space

SPACE = Space(
    {
        "a": Real(-2, 2),
        "n": Integer(1, 9),
        "lambda": Real(0, 1),
        "l2.weight": Real(0, 1),
        "solver": Categorical(["adam", "sgd", None]),
        "size": Ordinal(["small", "medium", "large"]),
        "layers": Categorical([(8,), (8, 8)]),
        "bias": Categorical([False, True]),
        "momentum": Real(0, 1, when={"solver": ["sgd"]}),
    }
)
POINT = {"a": 0.5, "n": 3, "lambda": 0.25, "l2.weight": 1.0, "solver": "adam", "size": "medium"}
POINT |= {"layers": (8, 8), "bias": True}


def cube(count):
    return {f"x{i}": Real(0, 1) for i in range(count)}


def region(space, *constraints):
    space = Space(space)
    return Region(space, Goal(space, constraints=constraints).parameter_constraints)


def drawn(region, count=500):
    return [region.space.decode(x) for x in region.sample(count, np.random.default_rng(1))]


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("a * n <= 1.5", True),
        ("a * n < 1.5", False),
        ("-a ** 2 >= -0.2", False),
        ("2 ** n % 5 == 3", True),
        ("n // 2 != 1", False),
        ("0 < a <= lambda", False),
        ("0 < lambda <= a ≤ l2.weight", True),
        ("0.1 + 0.2 + a == 0.8", True),
        ("max(a, lambda, 0.1) + abs(-1) - sqrt(4) <= log10(1e-1) + 0.5", True),
        ("log(a - 1) <= 5", False),
        ("1 / (n - 3) <= 5", False),
        ("solver == 'sgd' or n > 2", True),
        ("solver != None and size > 'medium'", False),
        ("'small' < size", True),
        ("layers == (8, 8) and bias == true", True),
        ("bias * n >= 4", False),
        ("momentum + n <= 0", True),
        ("`val/loss` - a < 1e-1", False),
        ("memory / n <= 300", True),
        ("100 <= memory <= 899", False),
    ],
)
def test_a_constraint_means_what_it_says(text, holds):
    broken = Goal(SPACE, constraints=[text]).broken(POINT, {"memory": 900, "val/loss": 0.7})
    assert broken == ([] if holds else [text])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + n", "must compare"),
        ("a = 1", "Equality is =="),
        ("a <= ", "not arithmetic"),
        ("a ^ 2 <= 1", r"a \^ 2 is not arithmetic"),
        ("__import__('os').getpid() > a", "is not arithmetic"),
        ("[a for a in n] < 1", "not arithmetic"),
        ("1 <= 2", "names no parameter"),
        ("solver + 1 <= 2", "'solver' are not all numbers"),
        ("solver < 'sgd'", "no order"),
        ("solver == 'Adam'", "'Adam' is not one of"),
        ("solver == adam", "such as 'adam'"),
        ("memory == 3", "'memory' is not a parameter, so it is taken for a metric"),
        ("memory < 3 or a < 0", "cannot be learned"),
        ("-" * 5000 + "a < 1", "nested too deeply"),
        ("a + " * 6000 + "a < 1", "over 20,000 characters"),
        (len, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_no_constraint_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        Goal(SPACE, constraints=[text])


def test_a_sum_may_have_hundreds_of_terms():
    space = Space(cube(600))
    goal = Goal(space, constraints=[" + ".join(space.names) + " == 1"])
    assert not goal.broken(dict.fromkeys(space.names, 1 / 600))
    assert goal.broken(dict.fromkeys(space.names, 1 / 599))


@pytest.mark.parametrize("sign", ["==", "<="])
def test_shares_are_drawn_evenly_from_their_simplex(sign):
    """One share of n that sum to 1 follows Beta(1, n − 1). The inequality adds a slack share."""
    points = drawn(region(cube(7), " + ".join(cube(7)) + f" {sign} 1"), 2000)
    shares, n = np.array([list(point.values()) for point in points]), 7 + (sign == "<=")
    assert shares.sum(axis=1).max() <= 1 + 1e-11
    assert sign == "<=" or shares.sum(axis=1).min() >= 1 - 1e-11
    assert np.median(shares) == pytest.approx(1 - 0.5 ** (1 / (n - 1)), rel=0.15)
    assert np.mean(shares > 0.4) == pytest.approx(0.6 ** (n - 1), rel=0.4)


@pytest.mark.parametrize(
    ("space", "text", "holds"),
    [
        (cube(10), " < ".join(cube(10)), lambda p: sorted(p.values()) == list(p.values())),
        (
            cube(3),
            "(x0 - 0.7)**2 + (x1 - 0.2)**2 + (x2 - 0.5)**2 <= 1e-6",
            lambda p: math.dist(p.values(), (0.7, 0.2, 0.5)) <= 1e-3,
        ),
        (
            {name: Real(0, 1, step=0.01) for name in "abcde"},
            "a + b + c + d + e == 1",
            lambda p: sum(round(100 * v) for v in p.values()) == 100,
        ),
        (
            {"a": Real(1e-6, 1, log=True), "b": Real(1e-3, 9, log=True), "n": Integer(1, 50)},
            "3 * a + b + n / 100 == 1",
            lambda p: abs(3 * p["a"] + p["b"] + p["n"] / 100 - 1) < 1e-10,
        ),
        (
            {"width": Integer(8, 4096), "heads": Integer(5, 64), "x": Real(0, 1)},
            "width % heads == 0",
            lambda p: p["width"] % p["heads"] == 0,
        ),
        (
            {"k": Categorical([1, 2]), "a": Real(0, 1), "b": Real(0, 1, when={"k": [2]})},
            "a + b == 1",
            lambda p: p["k"] == 1 or abs(p["a"] + p["b"] - 1) < 1e-10,
        ),
    ],
    ids=["order", "ball", "steps", "logs", "divides", "conditional"],
)
def test_a_thin_region_is_found_and_drawn_from_all_over(space, text, holds):
    points = drawn(region(space, text), 200)
    assert all(map(holds, points))
    assert len({tuple(point.values()) for point in points}) > 150
    assert all(len({point.get(name) for point in points}) > 1 for name in space)


def test_a_discrete_region_is_counted_exactly():
    space = {"n": Integer(1, 12), "m": Ordinal([16, 32, 256]), "k": Integer(0, 6, step=3)}
    allowed = [
        p
        for p in itertools.product(range(1, 13), (16, 32, 256), (0, 3, 6))
        if p[0] * p[1] + p[2] <= 259
    ]
    found = region(space, "n * m + k <= 259")
    assert found.size == len(allowed)
    assert sorted(tuple(found.space.decode(x).values()) for x in found.all_rows()) == allowed


def test_a_projection_lands_by_the_nearest_allowed_point():
    found = region(cube(4), "x0 + x1 + x2 + x3 == 1", "x0 - x1 >= 0.2")
    limits = [{"type": "eq", "fun": lambda x: x.sum() - 1}]
    limits += [{"type": "ineq", "fun": lambda x: x[0] - x[1] - 0.2}]
    X = np.random.default_rng(0).random((10, 4))
    projected = found.project(X, found.space.real)
    assert found.allows(projected).all()
    for x, ours in zip(X, projected, strict=True):
        nearest = minimize(
            lambda y, x=x: sum((y - x) ** 2), x, bounds=[(0, 1)] * 4, constraints=limits
        )
        assert math.dist(x, ours) <= 1.05 * nearest.fun**0.5


@pytest.mark.parametrize(
    ("space", "constraints", "message"),
    [
        (cube(2), ["x0 < 0.5", "x0 + x1 >= 3"], r"the constraint 'x0 \+ x1 >= 3'\."),
        (cube(2), ["x0 + x1 == 1", "x0 + x1 <= 0.9"], "all of .* together"),
        ({"n": Integer(1, 9), "m": Integer(1, 9)}, ["2*n + 4*m == 15"], "no point of the space"),
    ],
)
def test_constraints_that_cannot_be_met_are_named(space, constraints, message):
    with pytest.raises(InputError, match=message):
        region(space, *constraints)
