import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag

from dask_opt import InputError
from dask_opt.scaling import nearest_doubly_stochastic, rbf_affinity
from dask_opt.storage import read_matrix, read_table
from tests.scaling.helpers import assert_optimal, assert_same_bits, by_clarabel, random_matrix

THESIS = np.array([[1, 9, 9], [9, 1, 0], [9, 0, 9]]) / 10
METHODS = {
    "newton": {},
    "admm-factor": {"method": "admm", "linear_solver": "factor"},
    "admm-cg": {"method": "admm", "linear_solver": "cg"},
    "admm-dense": {"method": "admm", "linear_solver": "dense"},
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@every_method
def test_the_thesis_example_has_its_published_objective(method):
    result = nearest_doubly_stochastic(THESIS, tol=1e-9, **method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0.4316667, abs=1e-7)


@every_method
@pytest.mark.parametrize(
    ("shape", "symmetric"), [((12, 12), True), ((12, 12), False), ((6, 15), False)]
)
def test_every_method_agrees_with_an_interior_point_solver(method, shape, symmetric):
    C = random_matrix(1, shape, 0.7, symmetric=symmetric)
    C[C > 0.9] *= -1
    result = nearest_doubly_stochastic(C, 2.0, tol=1e-9, **method)
    X = by_clarabel(C, 2.0, 2.0 * shape[0] / shape[1])
    assert result.status == "optimal"
    np.testing.assert_allclose(result.matrix.toarray(), X, atol=1e-6)
    assert result.objective == pytest.approx(((X - C) ** 2).sum() / 2)
    from_multipliers = C + result.row_multipliers[:, None] + result.column_multipliers
    np.testing.assert_allclose(np.maximum(from_multipliers, 0) * (C != 0), X, atol=1e-6)


@pytest.mark.parametrize("method", ["newton", "admm"])
@pytest.mark.parametrize("symmetric_weights", [True, False])
def test_weights_and_unequal_sums_agree_with_an_interior_point_solver(method, symmetric_weights):
    C = random_matrix(2, density=0.8, symmetric=True)
    W = 0.2 + 3 * random_matrix(3, density=1, symmetric=symmetric_weights)
    sums = np.r_[0, np.linspace(0.5, 2, 11)]
    weights = W if symmetric_weights else sp.coo_array(W)
    result = nearest_doubly_stochastic(C, sums, weights=weights, method=method, tol=1e-9)
    X = by_clarabel(C, sums, sums, weights=W)
    np.testing.assert_allclose(result.matrix.toarray(), X, atol=1e-6)
    assert result.objective == pytest.approx(((W * (X - C)) ** 2).sum() / 2)


def test_a_symmetric_matrix_takes_different_sums_for_rows_and_columns():
    C, rows = random_matrix(4, density=1, symmetric=True), np.arange(1.0, 13)
    result = nearest_doubly_stochastic(C, rows, column_target=rows[::-1], tol=1e-9)
    np.testing.assert_allclose(result.matrix.toarray(), by_clarabel(C, rows, rows[::-1]), atol=1e-6)


def hard_patterns():
    random, n = np.random.default_rng(5), 60
    block = random_matrix(6, (n // 2, n // 2), 0.4) + np.eye(n // 2)
    chain = np.diag(1 + random.random(399), 1)
    return {
        "triangular": np.triu(random.random((n, n))),
        "bidiagonal": chain + np.diag(random.random(400)),
        "path": chain + chain.T,
        "bipartite": np.block([[0 * block, block], [block.T, 0 * block]]),
        "disconnected": block_diag(block, 1e4 * block, [[7.0]]),
        "twelve orders": random_matrix(7, (n, n), 0.3, orders=12),
        "twelve orders above": 1e6 * random_matrix(8, (n, n), 0.3, symmetric=True, orders=12),
        "negative": -1e3 * random.random((n, n)),
        "one by one": np.array([[5.0]]),
    }


@pytest.mark.parametrize("name", hard_patterns())
@pytest.mark.parametrize("target", [1.0, "mean"])
def test_hard_patterns_meet_the_kkt_conditions(name, target):
    C = hard_patterns()[name]
    assert_optimal(nearest_doubly_stochastic(C, target, tol=1e-9), C, 1e-9)


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_the_tolerance_is_relative_to_the_target(size):
    C = random_matrix(9, density=0.8)
    scaled = nearest_doubly_stochastic(size * C, size, tol=1e-9).matrix.toarray()
    np.testing.assert_allclose(scaled / size, by_clarabel(C, 1, 1), atol=1e-6)


def test_a_very_sparse_answer_of_a_dense_matrix_meets_the_kkt_conditions():
    C = 1e4 * random_matrix(10, (200, 200), 1, symmetric=True) ** 9
    result = nearest_doubly_stochastic(C, tol=1e-9)
    assert result.matrix.nnz < 600
    assert_optimal(result, C, 1e-9)


def test_one_unmirrored_bit_makes_a_matrix_unsymmetric():
    C = random_matrix(11, density=1, symmetric=True)
    C[2, 7] = np.nextafter(C[2, 7], 2)
    result = nearest_doubly_stochastic(C, tol=1e-9)
    assert not np.shares_memory(result.row_multipliers, result.column_multipliers)
    assert_optimal(result, C, 1e-9)


def test_threads_change_no_bit():
    C = random_matrix(12, (1500, 1500), 1, symmetric=True)
    one, two = (nearest_doubly_stochastic(C, "mean", threads=count) for count in (1, 2))
    assert_same_bits(one.matrix, two.matrix)
    assert_optimal(two, C, 1e-6)


def test_unsorted_repeated_and_zero_entries_read_as_the_dense_matrix_and_stay_untouched():
    data, indices = np.array([9, 4, 1, 5, 0, 9, 1, 9, 9]), np.array([2, 1, 0, 1, 2, 0, 1, 0, 2])
    C = sp.csr_matrix((data.copy(), indices.copy(), [0, 4, 7, 9]))
    assert nearest_doubly_stochastic(C, 10).objective == pytest.approx(43.16667, rel=1e-5)
    np.testing.assert_array_equal(C.data, data)
    np.testing.assert_array_equal(C.indices, indices)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iterations": 1}, "iteration_limit"),
        ({"max_iterations": 1, "method": "admm"}, "iteration_limit"),
        ({"time_limit": 1e-9}, "time_limit"),
        ({"callback": lambda iteration, residual: iteration == 1}, "interrupted"),
        ({"tol": 1e-18}, "stalled"),
    ],
)
def test_a_solve_that_is_cut_short_says_so_with_its_true_residual(options, status):
    result = nearest_doubly_stochastic(random_matrix(13, (40, 40)), **options)
    X = result.matrix.toarray()
    assert result.status == status
    assert "Stopped after" in result.message
    error = np.abs(np.r_[X.sum(axis=0), X.sum(axis=1)] - 1).max()
    assert result.residual == pytest.approx(error, abs=1e-14)


@pytest.mark.parametrize(
    ("C", "options", "words"),
    [
        ([[1, 2], [np.nan, 1]], {}, "row 1, column 0"),
        ([[1, np.inf], [1, 1]], {}, "finite"),
        ([[1j]], {}, "real numbers"),
        ([["a"]], {}, "real numbers"),
        ([[1, 2], [3]], {}, "real numbers"),
        ([1, 2], {}, r"shape is \(2,\)"),
        (np.empty((0, 0)), {}, "rows and columns"),
        (sp.coo_array((10**9, 10**9)), {}, "limit"),
        (THESIS, {"target": -1}, "target is -1"),
        (THESIS, {"target": [1, np.nan, 1]}, r"target\[1\]"),
        (THESIS, {"target": [1, 1]}, "3 rows"),
        (THESIS, {"target": "median"}, "max, mean"),
        (THESIS, {"tol": 0}, "tol"),
        (THESIS, {"method": "simplex"}, "newton, admm"),
        (THESIS, {"weights": np.eye(3)}, "row 0, column 1"),
        (THESIS, {"weights": np.ones((2, 2))}, "shape"),
        (THESIS, {"threads": 0}, "threads"),
    ],
)
def test_bad_arguments_are_refused_by_name(C, options, words):
    with pytest.raises(InputError, match=words):
        nearest_doubly_stochastic(C, **options)


@pytest.mark.parametrize(
    ("file", "value"),
    [
        ("weighted/USAir97.mtx", 106.5123),
        ("weighted/Journals.mtx", 1.6293012),
        ("weighted/MISKnowledgeMap.mtx", 10580.299),
        ("weighted/nopoly.mtx", 119.36414),
        ("weighted/de2010.mtx", 2656.1861),
        ("weighted/ak2010.mtx", 6650.373),
        ("converted/cond-mat.mtx", 2219.498),
        ("spambase.data", 3898.4272),
    ],
)
def test_reference_matrices_have_the_objective_of_clarabel_and_osqp(data_dir, file, value):
    if file == "spambase.data":
        C = rbf_affinity(read_table(data_dir / "tables" / file).values, 1.0)
    else:
        C = abs(read_matrix(data_dir / "suitesparse" / file))
    result = nearest_doubly_stochastic(C, "max", add_diagonal=True, tol=1e-9)
    assert result.objective / C.max() ** 2 == pytest.approx(value, rel=1e-6)
    assert np.abs(result.matrix.sum(axis=0) / C.max() - 1).max() <= 1e-9
