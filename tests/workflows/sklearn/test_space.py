import json

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from dask_opt import InputError
from dask_opt.bayes import Categorical, Integer, Ordinal, Real, Space
from dask_opt.workflows.sklearn import DaskOptSearchCV
from dask_opt.workflows.sklearn._space import SearchSpace
from tests.workflows.sklearn.models import Bowl, X, y

pytestmark = pytest.mark.filterwarnings("ignore:The total space")


def tried(space, n_iter=50):
    search = DaskOptSearchCV(Bowl(), space, n_iter=n_iter, cv=2)
    return search.fit(X, y).cv_results_["params"]


def draws(entry, count=2000):
    """Values at random points, and at both ends, after the trip through a study's JSON."""
    space = SearchSpace({"b": entry})
    stored = Space.from_json(json.loads(json.dumps(space.stored.to_json())))
    rows = [*stored.sample(count, np.random.default_rng(0)), *np.outer([0, 1], [1] * stored.width)]
    return [space.candidate(stored.decode(row))["b"] for row in rows]


@pytest.mark.parametrize(
    "values",
    [
        [SVC(), SVC(), SVC(C=2), "passthrough", None],
        [(64,), (64, 64), [64], [64, 64], ()],
        [{0: 1, 1: 5}, {0: 1, 1: 2}, {1, 2}, "balanced"],
        [np.zeros(3), np.ones(3), np.ones((2, 2))],
        [1, 1.0, True, "1", 0.5],
        [np.inf, -np.inf, np.nan, 2, np.float32(0.1), 10**400],
        [min, lambda: 0, lambda: 1, float, ""],
        [None],
        [4, None, 2, 16, 8],
    ],
)
def test_each_object_of_a_list_is_tried_once_as_it_is(values):
    assert sorted(id(params["b"]) for params in tried({"b": values})) == sorted(map(id, values))


def test_arrays_ranges_and_repeats():
    assert sorted(p["b"] for p in tried({"b": np.array([3, 1, 2, 1])})) == [1, 2, 3]
    assert sorted(p["b"] for p in tried({"b": np.array(["x", "y"])})) == ["x", "y"]
    assert sorted(p["b"].tolist() for p in tried({"b": np.eye(2)})) == [[0, 1], [1, 0]]
    assert {value % 7 for value in draws(range(10**9, 0, -7))} == {10**9 % 7}
    for long in np.logspace(-3, 3, 5000), [f"word {n}" for n in range(1500)]:
        values = draws(long)
        assert set(values) <= set(long) and values[-2:] == [long[0], long[-1]]


def test_numbers_are_modelled_in_order():
    stored = SearchSpace({"a": [8, None, 2, 16, 4], "b": ["x", 1, 2]}).stored.parameters
    assert stored == {"a": Ordinal([2, 4, 8, 16, None]), "b": Categorical(["x", 1, 2])}


@pytest.mark.parametrize(
    "distribution",
    [
        stats.uniform(0, 4),
        stats.loguniform(1e-5, 1),
        stats.loguniform(1, 100, loc=-1),
        stats.expon(scale=100),
        stats.norm(3, 2),
        stats.cauchy(),
        stats.beta(2, 5),
        stats.expon,
    ],
)
def test_a_continuous_distribution_is_followed_and_its_bounds_are_never_hit(distribution):
    values, (low, high) = draws(distribution), distribution.support()
    assert stats.kstest(values, distribution.cdf).statistic < 0.03
    assert low < min(values) and max(values) < high
    assert distribution.cdf(max(values)) - distribution.cdf(min(values)) > 0.99


@pytest.mark.parametrize(
    "distribution",
    [
        stats.randint(2, 11),
        stats.randint(3, 4),
        stats.poisson(3),
        stats.geom(0.001),
        stats.bernoulli(0.1),
        stats.dlaplace(0.5),
        stats.rv_discrete(values=([1, 10, 1000], [0.2, 0.3, 0.5])),
    ],
)
def test_a_discrete_distribution_gives_its_integers(distribution):
    values = draws(distribution)
    assert {type(value) for value in values} == {int}
    assert distribution.pmf(values).min() > 0
    assert min(values) <= distribution.ppf(0.01) and max(values) >= distribution.ppf(0.99)


def test_anything_with_rvs_is_drawn_from():
    class Layers:
        def rvs(self, random_state):
            return (32,) * random_state.randint(1, 4)

    assert set(draws(Layers())) == {(32,), (32, 32), (32, 32, 32)}
    np.testing.assert_allclose(np.sum(draws(stats.dirichlet([1, 2])), axis=(1, 2)), 1)


def test_a_small_space_is_tried_whole_with_a_warning():
    space = [{"a": [1, 2], "b": ["x", "y"]}, {"a": [3]}, {}]
    with pytest.warns(UserWarning, match="parameters 6 is smaller than n_iter=50"):
        found = tried(space)
    pairs = [{"a": a, "b": b} for a in (1, 2) for b in "xy"]
    assert sorted(found, key=str) == sorted([*pairs, {"a": 3}, {}], key=str)
    assert tried({}) == [{}]


def test_a_list_of_dicts_chooses_between_estimators():
    svc, tree = SVC(), DecisionTreeClassifier(random_state=0)
    space = [
        {"last": [svc], "last__C": stats.expon()},
        {"last": [tree], "last__max_depth": Integer(1, 5)},
    ]
    search = DaskOptSearchCV(Pipeline([("last", SVC())]), space, n_iter=12)
    results = search.fit(*load_iris(return_X_y=True)).cv_results_
    kinds = {(params["last"], *params) for params in results["params"]}
    assert kinds == {(svc, "last", "last__C"), (tree, "last", "last__max_depth")}
    assert (results["param_last__C"].mask != results["param_last__max_depth"].mask).all()
    assert not hasattr(svc, "support_") and svc.C == 1


@pytest.mark.parametrize(
    "choose", [list, Categorical, lambda two: Categorical.named(dict(zip("xy", two, strict=True)))]
)
def test_conditions_can_name_objects_also_in_a_clone(choose):
    first, second = SVC(C=1), SVC(C=2)
    space = {"a": Real(0, 1, step=1, when={"b": [second]}), "b": choose([first, second])}
    search = clone(DaskOptSearchCV(Bowl(), [space, {"c": Ordinal([min, max])}]))
    found = search.fit(X, y).cv_results_["params"]
    assert {(p["b"].C, p.get("a")) for p in found if "b" in p} == {(1, None), (2, 0), (2, 1)}
    assert {p["c"] for p in found if "c" in p} == {min, max}


@pytest.mark.parametrize(
    ("space", "message"),
    [
        ({"b": 3}, "parameter 'b': must be a list"),
        ({"b": "rbf"}, "parameter 'b': must be a list"),
        ({"b": []}, "parameter 'b': the list is empty"),
        ({"b": stats.uniform(0, -1)}, "parameter 'b': the arguments of uniform are not valid"),
        ({"b": stats.gamma}, "parameter 'b': the distribution needs"),
        ({"b": Real(0, 1, when={"c": [1]})}, "'c' is not a parameter"),
        ([], "a dict or a list of dicts"),
        ([[1]], "a dict or a list of dicts"),
    ],
)
def test_a_bad_space_is_refused_by_name(space, message):
    with pytest.raises(InputError, match=message):
        tried(space)
