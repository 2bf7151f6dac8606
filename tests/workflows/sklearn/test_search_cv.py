import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse, stats
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

from dask_opt import InputError
from dask_opt.workflows.sklearn import DaskOptSearchCV
from tests.workflows.sklearn.models import Bowl, X, y

IRIS, SPECIES = load_iris(return_X_y=True)
WEIGHTS = np.random.default_rng(0).uniform(0.1, 3, 150)
GROUPS = np.arange(150) % 7
C = {"C": stats.loguniform(0.01, 10)}
A = {"a": stats.uniform(0, 1)}


def assert_as_scikit_learn(estimator, space, data, fit=None, **options):
    """A search gives what scikit-learn's gives for the same candidates, and is returned."""
    options = {"cv": 3, "return_train_score": True} | options
    ours = DaskOptSearchCV(estimator, space, n_iter=3, **options).fit(*data, **(fit or {}))
    grid = [{k: [v] for k, v in params.items()} for params in ours.cv_results_["params"]]
    theirs = GridSearchCV(estimator, grid, **options).fit(*data, **(fit or {}))
    assert list(ours.cv_results_) == list(theirs.cv_results_)
    for key in (key for key in theirs.cv_results_ if not key.endswith("_time")):
        np.testing.assert_array_equal(ours.cv_results_[key], theirs.cv_results_[key], key)
    fitted = [{n for n in vars(s) if n.endswith("_") and n[0] != "_"} for s in (ours, theirs)]
    assert fitted[0] == fitted[1]
    for name in fitted[0] & {"best_index_", "best_score_", "multimetric_", "n_splits_"}:
        assert getattr(ours, name) == getattr(theirs, name)
    if theirs.refit and not callable(theirs.refit):
        assert ours.score(*data) == theirs.score(*data)
    return ours


def two_scores(estimator, X, y):
    return {"size": -estimator.n_support_.sum(), "right": estimator.score(X, y)}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refit": False, "scoring": "f1_macro"},
        {"refit": "anything", "return_train_score": False},
        {"refit": lambda results: 1, "scoring": ("accuracy", "f1_macro")},
        {"refit": "f1_macro", "scoring": ["accuracy", "f1_macro"]},
        {"refit": False, "scoring": {"a": "accuracy", "f": "f1_macro"}},
        {"refit": "right", "scoring": two_scores},
        {"refit": False, "scoring": two_scores},
        {"cv": None, "pre_dispatch": 1, "n_jobs": 1},
        {"cv": list(KFold(2, shuffle=True, random_state=0).split(IRIS))},
    ],
)
def test_options_mean_what_they_do_in_scikit_learn(options):
    assert_as_scikit_learn(SVC(), C, (IRIS, SPECIES), **options)


def test_it_takes_every_argument_of_randomized_search():
    theirs = RandomizedSearchCV(SVC(), C, n_iter=2).get_params(deep=False)
    assert len(DaskOptSearchCV(**theirs).fit(IRIS, SPECIES).cv_results_["params"]) == 2


def test_groups_and_fit_parameters():
    fit = {"groups": GROUPS, "sample_weight": WEIGHTS}
    assert_as_scikit_learn(SVC(), C, (IRIS, SPECIES), fit, cv=GroupKFold(3))


def test_metadata_is_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        model = SVC().set_fit_request(sample_weight="to_fit")
        scorer = make_scorer(accuracy_score).set_score_request(sample_weight="to_score")
        fit = {"groups": GROUPS, "to_fit": WEIGHTS, "to_score": WEIGHTS[::-1]}
        assert_as_scikit_learn(model, C, (IRIS, SPECIES), fit, cv=GroupKFold(3), scoring=scorer)


def test_a_pipeline_on_a_dataframe():
    frame = pd.DataFrame(IRIS, columns=list("abcd")).assign(note="text")
    model = make_pipeline(make_column_transformer((StandardScaler(), ["a", "c"])), SVC())
    search = assert_as_scikit_learn(model, {"svc__C": C["C"]}, (frame, pd.Series(SPECIES)))
    assert list(search.feature_names_in_) == [*"abcd", "note"]


def test_sparse_precomputed_and_unlabelled_data():
    assert_as_scikit_learn(SVC(), C, (sparse.coo_matrix(IRIS), SPECIES))
    search = assert_as_scikit_learn(SVC(kernel="precomputed"), C, (IRIS @ IRIS.T, SPECIES))
    assert cross_val_score(search, IRIS @ IRIS.T, SPECIES, cv=2).min() > 0.8
    assert_as_scikit_learn(KMeans(random_state=0), {"n_clusters": [2, 3, 4]}, (IRIS,))


def test_folds_are_drawn_once():
    def fold_sum(estimator, X, y):
        return X.sum()

    for cv in KFold(3, shuffle=True), KFold(3, shuffle=True).split(X):
        search = DaskOptSearchCV(Bowl(), A, n_iter=5, cv=cv, scoring=fold_sum).fit(X, y)
        assert len(set(search.cv_results_["split0_test_score"])) == 1
    with pytest.raises(InputError, match="used up"):
        search.fit(X, y)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_learns_from_the_score_that_refit_names(sign):
    scoring = {"other": lambda e, X, y: -sign * e.a, "wanted": lambda e, X, y: sign * e.a}
    search = DaskOptSearchCV(Bowl(), A, n_iter=12, cv=2, scoring=scoring, refit="wanted")
    assert search.fit(X, y).best_params_["a"] == pytest.approx(max(sign, 0), abs=1e-3)


def test_the_random_state_fixes_the_candidates():
    def candidates(state):
        search = DaskOptSearchCV(Bowl(), A, n_iter=3, random_state=state)
        return search.fit(X, y).cv_results_["params"]

    assert candidates(1) == candidates(1) != candidates(2)
    state = np.random.RandomState(1)
    assert candidates(np.random.RandomState(1)) == candidates(state) != candidates(state)
    assert candidates(None) != candidates(None)


@pytest.mark.filterwarnings("ignore:One or more of the")
@pytest.mark.parametrize(
    "options", [{}, {"error_score": -1}, {"scoring": two_scores, "refit": "right"}]
)
def test_failed_fits_get_the_error_score(options):
    with pytest.warns(FitFailedWarning, match="6 fits failed out of a total of 9"):
        search = assert_as_scikit_learn(SVC(), {"C": [-2, -1, 1]}, (IRIS, SPECIES), **options)
    assert search.best_params_ == {"C": 1}


def test_errors_are_those_of_scikit_learn():
    with pytest.raises(ValueError, match="All the 6 fits failed"):
        DaskOptSearchCV(SVC(), {"C": [-2, -1]}, n_iter=2).fit(IRIS, SPECIES)
    with pytest.raises(ValueError, match=r"^The 'C' parameter of SVC"):
        DaskOptSearchCV(SVC(), {"C": [-1, 1]}, error_score="raise").fit(IRIS, SPECIES)
    with pytest.raises(ValueError, match="Invalid parameter 'c'"):
        DaskOptSearchCV(SVC(), {"c": [1, 2]}).fit(IRIS, SPECIES)
    with pytest.raises(ValueError, match="refit must be set to a scorer key"):
        DaskOptSearchCV(SVC(), C, n_iter=1, scoring=two_scores).fit(IRIS, SPECIES)
    with pytest.raises(ValueError, match="'n_iter' parameter of DaskOptSearchCV"):
        DaskOptSearchCV(SVC(), C, n_iter=0).fit(IRIS, SPECIES)
    with pytest.raises(InputError, match=r"client must be a distributed\.Client"):
        DaskOptSearchCV(SVC(), C, client=4).fit(IRIS, SPECIES)


def test_the_space_has_two_names():
    for spaces in {}, {"space": A, "param_distributions": A}:
        with pytest.raises(InputError, match="either space or param_distributions"):
            DaskOptSearchCV(Bowl(), **spaces).fit(X, y)
    search = DaskOptSearchCV(Bowl(), A, n_iter=1).set_params(param_distributions={"a": [7]})
    assert clone(search).fit(X, y).best_params_ == {"a": 7}


def test_it_prints_only_if_verbose_and_leaves_no_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    search = DaskOptSearchCV(Bowl(), A, n_iter=2).fit(X, y)
    assert capsys.readouterr() == ("", "")
    assert pickle.loads(pickle.dumps(search)).score(X, y) == search.best_score_
    search.set_params(verbose=2).fit(X, y)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0] == "Fitting 3 folds for each of 2 candidates, totalling 6 fits"
    assert len(lines) == 7
    assert list(tmp_path.iterdir()) == []


def test_callbacks_hear_what_they_hear_from_randomized_search():
    pytest.importorskip("sklearn.callback")

    class Listener:
        def __init__(self):
            self.heard = []

        def setup(self, estimator, context):
            self.heard.append("setup")

        def on_fit_task_begin(self, estimator, context):
            self.heard.append(f"begin {context.task_name} {context.task_id}")

        def on_fit_task_end(self, estimator, context):
            self.heard.append(f"end {context.task_name} {context.task_id}")

        def teardown(self, estimator, context):
            self.heard.append("teardown")

    ours, theirs = Listener(), Listener()
    DaskOptSearchCV(Bowl(), A, n_iter=3, cv=2).set_callbacks(ours).fit(X, y)
    RandomizedSearchCV(Bowl(), A, n_iter=3, cv=2).set_callbacks(theirs).fit(X, y)
    assert ours.heard == theirs.heard != []


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "name"),
    [(Ridge(), "alpha"), (Pipeline([("pca", PCA()), ("last", LogisticRegression())]), "last__C")],
)
def test_it_passes_the_estimator_checks_that_randomized_search_passes(estimator, name):
    arguments = {"cv": 2, "error_score": "raise", "random_state": 0, "n_iter": 2}
    ours, theirs = (
        search(estimator, {name: [0.1, 1.0]}, **arguments)
        for search in (DaskOptSearchCV, RandomizedSearchCV)
    )
    results = check_estimator(ours, on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert len(results) > 40
    for instance, check in estimator_checks_generator(theirs):
        if (check_name := check.func.__name__) in failed:
            with pytest.raises(type(failed[check_name])):
                check(instance)
