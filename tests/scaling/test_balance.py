import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.scaling import balance
from dask_opt.storage import Bins, load_matrix, write_matrix
from tests.scaling.helpers import NO_FILTERS, random_matrix


def assert_balanced(result, C, rows=1.0, columns=1.0):
    assert result.status == "optimal", result.message
    X = result.weights[:, None] * C * result.column_weights
    np.testing.assert_allclose(result.matrix.toarray(), X, rtol=1e-12)
    np.testing.assert_allclose(X.sum(axis=1), rows, rtol=1e-5)
    np.testing.assert_allclose(X.sum(axis=0), columns, rtol=1e-5)


@pytest.mark.parametrize("method", ["knight-ruiz", "sinkhorn"])
@pytest.mark.parametrize("symmetric", [True, False])
def test_weights_give_rows_and_columns_their_sums(method, symmetric):
    C = random_matrix(0, (30, 30), symmetric=symmetric)
    assert_balanced(balance(C, method=method, **NO_FILTERS), C)


def test_a_rectangle_takes_any_sums():
    C, rows, columns = random_matrix(1, (3, 4), 1), [1, 2, 3], [3, 1, 1, 1]
    assert_balanced(balance(C, rows, column_target=columns, **NO_FILTERS), C, rows, columns)


@pytest.mark.parametrize("symmetric", [True, False])
def test_entries_over_twelve_orders_of_magnitude_are_balanced(symmetric):
    C = random_matrix(2, (60, 60), 0.3, symmetric=symmetric, orders=12)
    assert_balanced(balance(C, **NO_FILTERS), C)


def test_a_pattern_without_total_support_converges_with_a_warning():
    C = np.triu(np.ones((3, 3)))
    result = balance(C, **NO_FILTERS)
    assert_balanced(result, C)
    assert "total support" in result.message


def test_weights_that_would_overflow_end_with_the_reason():
    result = balance(np.eye(300) + np.eye(300, k=1), **NO_FILTERS)
    assert result.status != "optimal"
    assert "total support" in result.message


def test_a_pattern_without_support_is_infeasible_until_it_gets_a_diagonal():
    star = np.array([[0, 1, 2], [1, 0, 0], [2, 0, 0]])
    result = balance(star, **NO_FILTERS)
    assert (result.status, result.infeasible_rows.tolist()) == ("infeasible", [1, 2])
    assert np.isnan(result.weights).all()
    assert_balanced(balance(star, add_diagonal=True, **NO_FILTERS), star + np.eye(3))


def test_filters_that_leave_nothing_say_how_to_turn_them_off():
    result = balance(np.ones((4, 4)))
    assert (result.status, result.masked_rows.size) == ("infeasible", 4)
    assert "turn off the filters" in result.message


@pytest.fixture(scope="module")
def small_map(tmp_path_factory):
    random = np.random.default_rng(3)
    bias = random.lognormal(0, 0.5, 90)
    bias[[5, 40, 41]], bias[[9, 70]] = 0, 0.02
    distance = np.abs(np.subtract.outer(np.arange(90), np.arange(90)))
    upper = np.triu(random.poisson(np.outer(bias, bias) * (1 + 50 / (1 + distance))))
    path = tmp_path_factory.mktemp("balance") / "map.cool"
    bins = Bins.regular(["a", "b", "c"], [4000, 3000, 2000], resolution=100)
    write_matrix(path, upper + np.triu(upper, 1).T, bins=bins)
    return path


def assert_equal_to_cooler(path, cooler_tol, **options):
    cooler = pytest.importorskip("cooler")
    expected, _ = cooler.balance_cooler(cooler.Cooler(str(path)), tol=cooler_tol, **options)
    loaded = load_matrix(path)
    result = balance(loaded.matrix, chromosomes=loaded.bins.chrom, **options)
    assert result.masked_rows.tolist() == np.flatnonzero(np.isnan(expected)).tolist()
    assert result.masked_rows.size
    np.testing.assert_allclose(result.weights, expected, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cis_only": True},
        {"trans_only": True},
        {"ignore_diags": 0, "mad_max": 1, "blacklist": [0, 17]},
        {"min_nnz": 0, "mad_max": 0, "min_count": 200},
    ],
    ids=str,
)
def test_the_mask_and_the_weights_are_coolers(small_map, options):
    assert_equal_to_cooler(small_map, 1e-8, **options)


def test_a_real_map_gets_coolers_mask_and_weights(data_dir):
    assert_equal_to_cooler(data_dir / "hic" / "hg19.GM12878-MboI.matrix.2000kb.cool", 1e-9)


@pytest.mark.parametrize(
    ("C", "options", "words"),
    [
        ([[1, -1], [1, 1]], NO_FILTERS, "--abs"),
        (np.ones((4, 4)), {"cis_only": True}, "chromosomes"),
        (np.ones((3, 3)), {"chromosomes": ["a", "b", "a"]}, "next to each other"),
        (np.ones((3, 3)), {"chromosomes": ["a"]}, "one label for each bin"),
        (np.ones((3, 3)), {"blacklist": [3]}, "from 0 to 2"),
        (np.ones((3, 3)), {"min_nnz": -1}, "min_nnz"),
    ],
)
def test_bad_arguments_are_refused_by_name(C, options, words):
    with pytest.raises(InputError, match=words):
        balance(C, **options)
