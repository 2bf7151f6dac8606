import tracemalloc
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.utils.estimator_checks import check_estimator

from dask_opt import InputError
from dask_opt.quadratic import ActiveSetPCA, _covariance, solve_norm_qp, sparse_pca
from dask_opt.storage import read_bag_of_words


def correlated(rows, columns, seed):
    random = np.random.default_rng(seed)
    factors = random.standard_normal((rows, 3)) @ random.standard_normal((3, columns))
    return factors + random.standard_normal((rows, columns))


@pytest.mark.parametrize("seed", range(8))
def test_a_small_problem_comes_close_to_the_best_of_all_supports(seed):
    data = correlated(60, 11, seed)
    S = np.cov(data.T)
    best = max(np.linalg.eigvalsh(S[np.ix_(s, s)])[-1] for s in combinations(range(11), 4))
    found = sparse_pca(data, nonzeros=4)
    assert np.count_nonzero(found.components) == 4
    assert 0.97 * best <= found.variances[0] <= best * (1 + 1e-12)


def test_with_every_variable_it_is_plain_pca():
    data = correlated(50, 8, seed=0)
    found = sparse_pca(data, 4, nonzeros=100)
    assert found.variances == pytest.approx(np.linalg.eigvalsh(np.cov(data.T))[:-5:-1])


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("wanted", [{"gamma": 2.5}, {"nonzeros": 12}])
def test_unpolished_components_solve_the_whole_l1_problem(wanted, nonnegative):
    data = correlated(100, 150, seed=1)
    found = sparse_pca(data, polish=False, nonnegative=nonnegative, **wanted)
    x, gamma, S = found.components[0], found.gammas[0], np.cov(data.T)
    assert np.abs(x).sum() == pytest.approx(wanted.get("gamma", gamma))
    assert np.count_nonzero(x) == wanted.get("nonzeros", np.count_nonzero(x))
    P, w = (
        (-S, x) if nonnegative else (np.block([[-S, S], [S, -S]]), np.maximum([x, -x], 0).ravel())
    )
    whole = solve_norm_qp(P, 0 * w, np.ones(w.size), [gamma], lb=0.0, start=w)
    assert whole.x == pytest.approx(w, abs=1e-7)


def test_planted_topics_are_recovered_with_no_negative_weight():
    random = np.random.default_rng(0)
    rates = np.full((600, 400), 0.05)
    for topic in range(3):
        rates[topic::6, 10 * topic : 10 * topic + 10] = 4 - topic
    found = sparse_pca(sp.csr_array(random.poisson(rates)), 3, nonzeros=10, nonnegative=True)
    assert found.components.min() == 0
    assert np.nonzero(found.components)[1].tolist() == list(range(30))


@pytest.mark.parametrize("standardize", [False, True])
def test_variances_are_those_of_the_deflated_data(standardize):
    data = correlated(40, 30, seed=2) * np.linspace(1, 3, 30) + 5
    found = sparse_pca(data, 4, nonzeros=12, standardize=standardize)
    rest = (data - data.mean(axis=0)) / (data.std(axis=0, ddof=1) if standardize else 1)
    assert found.total_variance == pytest.approx(rest.var(axis=0, ddof=1).sum())
    for x, variance in zip(found.components, found.variances, strict=True):
        assert (rest @ x).var(ddof=1) == pytest.approx(variance)
        rest = rest - np.outer(rest @ x, x)


@pytest.mark.parametrize("density", [0.03, 0.5])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix, sp.coo_array, np.float32])
def test_every_form_of_the_data_gives_the_same_components(form, density, monkeypatch):
    random = np.random.default_rng(3)
    data = random.integers(1, 9, (200, 90)) * (random.random((200, 90)) < density)
    data[:, 0] += 10**7
    expected = sparse_pca(data - data.mean(axis=0), 2, nonzeros=5)
    monkeypatch.setattr(_covariance, "_BLOCK", 400)
    found = sparse_pca(form(data), 2, nonzeros=5)
    assert found.components == pytest.approx(expected.components, abs=1e-6)


def test_wide_sparse_data_is_neither_densified_nor_squared():
    random = np.random.default_rng(0)
    entries = random.integers(20_000, size=(2, 40_000))
    data = sp.csr_array((random.random(40_000), entries), shape=(20_000, 20_000))
    tracemalloc.start()
    found = sparse_pca(data, nonzeros=3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.status == "optimal"
    assert peak < 30e6


def test_tied_columns_still_give_the_count_asked_for():
    column = np.random.default_rng(0).standard_normal((30, 1))
    found = sparse_pca(np.tile(column, 8), nonzeros=3)
    assert np.count_nonzero(found.components) == 3
    assert found.variances[0] == pytest.approx(3 * column.var(ddof=1))


def test_components_are_zero_once_no_variance_is_left():
    data = np.column_stack([np.arange(6.0), np.full(6, 0.1), np.zeros(6)])
    assert sparse_pca(data, 3).components.tolist() == [[1, 0, 0], [0, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("seed", range(24))
def test_awkward_data_gives_unit_components_within_the_count(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(2, 12), random.integers(1, 90)
    data = random.integers(-1, 2, shape) * (random.random(shape) < random.random())
    k, nonnegative = int(random.integers(1, 15)), bool(seed % 2)
    wanted = {"nonzeros": k} if seed % 3 else {"gamma": k**0.5}
    found = sparse_pca(data, min(3, shape[1]), nonnegative=nonnegative, **wanted)
    assert found.status == "optimal"
    assert np.linalg.norm(found.components, axis=1) == pytest.approx(1.0 * (found.variances > 0))
    assert found.variances.sum() <= found.total_variance * (1 + 1e-9)
    assert found.components.min() >= (0 if nonnegative else -1)
    assert np.count_nonzero(found.components, axis=1).max() <= wanted.get("nonzeros", 90)


def test_kos_reaches_the_variance_of_the_truncated_power_method(data_dir):
    corpus = read_bag_of_words(data_dir / "tables" / "docword.kos.txt")
    found = sparse_pca(corpus.matrix, nonzeros=30)
    assert found.variances[0] >= 0.99 * 15.0708
    assert corpus.column_labels[found.components[0].argmax()] == "november"


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_estimator_passes_the_checks_of_scikit_learn():
    results = check_estimator(ActiveSetPCA())
    assert sum(result["status"] == "passed" for result in results) > 40


def test_the_estimators_scores_have_the_variances_reported():
    data = correlated(50, 10, seed=4) + 3
    model = ActiveSetPCA(3, nonzeros=6).fit(sp.csr_array(data))
    scores = model.transform(data)
    assert scores.var(axis=0, ddof=1) == pytest.approx(model.explained_variance_)
    left = (data - model.inverse_transform(scores)).var(axis=0).sum() / data.var(axis=0).sum()
    assert left == pytest.approx(1 - model.explained_variance_ratio_.sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": [[1, np.nan], [2, 3]]}, "column 1"),
        ({"data": sp.csr_array([[1, np.inf], [2, 3]])}, "column 1"),
        ({"data": [[1, 2]]}, "at least 2 rows"),
        ({"data": [1, 2]}, "must be a matrix"),
        ({"data": [[1, 2], [3]]}, "must be a matrix"),
        ({"n_components": 3}, "at most 2 components"),
        ({"nonzeros": 0}, "nonzeros"),
        ({"nonzeros": 5000}, "at most 2,000"),
        ({"nonzeros": 2, "gamma": 2}, "not both"),
        ({"gamma": 0.5}, "at least 1"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        sparse_pca(**{"data": np.eye(2)} | change)
