import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt.scaling import nearest_doubly_stochastic
from tests.scaling.helpers import assert_optimal, by_clarabel, random_matrix

STAR = np.array([[0, 1, 2], [1, 0, 0], [2, 0, 0]])


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_an_infeasible_pattern_names_its_rows_and_the_remedy(method):
    result = nearest_doubly_stochastic(STAR, method=method)
    assert result.status == "infeasible"
    assert result.infeasible_rows.tolist() == [1, 2]
    for words in ("rows 1 and 2", "column 0", "--add-diagonal"):
        assert words in result.message


@pytest.mark.parametrize("C", [STAR, np.triu(STAR)])
def test_the_added_diagonal_is_a_zero_that_may_grow(C):
    result = nearest_doubly_stochastic(C, add_diagonal=True, tol=1e-9)
    X = by_clarabel(C, 1, 1, pattern=C + np.eye(3))
    np.testing.assert_allclose(result.matrix.toarray(), X, atol=1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_feasibility_agrees_with_an_interior_point_solver(seed):
    random = np.random.default_rng(seed)
    C = random_matrix(seed, (9, 9), random.uniform(0.2, 0.5), symmetric=seed % 2)
    sums = np.ones(9) if seed % 4 < 2 else random.integers(1, 4, 9) / 10
    result = nearest_doubly_stochastic(C, sums)
    if by_clarabel(C, sums, sums) is not None:
        assert_optimal(result, C, 1e-6)
        return
    assert result.status == "infeasible"
    if ": row" in result.message:
        rows = result.infeasible_rows
        assert sums[rows].sum() > sums[C[rows].any(axis=0)].sum()


def test_a_shortfall_too_thinly_spread_to_break_the_tolerance_is_still_infeasible():
    C = np.block([[np.zeros((101, 101)), np.ones((101, 100))], [np.ones((100, 101)), np.eye(100)]])
    result = nearest_doubly_stochastic(C, tol=0.05)
    assert result.status == "infeasible"
    assert result.infeasible_rows.tolist() == list(range(101))


def test_the_only_matching_of_a_shuffled_triangle_is_found():
    random = np.random.default_rng(0)
    order = random.permutation(80)
    C = np.triu(1 + random.random((80, 80)))[:, order]
    result = nearest_doubly_stochastic(C, np.ones(80), tol=1e-9)
    np.testing.assert_allclose(result.matrix.toarray(), np.eye(80)[:, order], atol=1e-6)


def test_an_empty_column_is_named_in_place_of_all_the_rows():
    C = np.ones((20, 20))
    C[:, 4] = 0
    assert "column 4 has no entry" in nearest_doubly_stochastic(C).message


def test_sums_with_different_totals_are_infeasible():
    result = nearest_doubly_stochastic(np.ones((2, 3)), 1, column_target=1)
    assert result.status == "infeasible"
    assert "add up to 2 and the column sums to 3" in result.message


@pytest.mark.parametrize("add_diagonal", [False, True])
def test_empty_rows_are_masked_on_request_and_reported(add_diagonal):
    C = random_matrix(1, density=1, symmetric=True)
    C[[3, 11]] = C[:, [3, 11]] = 0
    assert "--mask-empty" in nearest_doubly_stochastic(C).message
    result = nearest_doubly_stochastic(C, "mean", mask_empty=True, add_diagonal=add_diagonal)
    assert result.masked_rows.tolist() == result.masked_columns.tolist() == [3, 11]
    assert result.matrix.sum() == pytest.approx(C.sum())
    assert_optimal(result, C, 1e-6)


def test_a_matrix_of_zeros_is_infeasible_until_it_gets_a_diagonal():
    assert nearest_doubly_stochastic(sp.csr_array((3, 3))).status == "infeasible"
    result = nearest_doubly_stochastic(sp.csr_array((3, 3)), add_diagonal=True)
    np.testing.assert_allclose(result.matrix.toarray(), np.eye(3), atol=1e-6)
