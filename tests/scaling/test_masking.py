import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

from dask_opt.scaling import (
    BalanceFilters,
    MatrixView,
    SolveControl,
    SolverState,
    balance,
    balance_solver,
    in_memory_operator,
)
from dask_opt.scaling._matrix import as_matrix
from tests.scaling.helpers import NO_FILTERS


def covered(n, seed=0):
    upper = np.triu(1.0 + np.random.default_rng(seed).poisson(20, (n, n)), 1)
    return upper + upper.T


def with_leaves(C, partners):
    """One more bin for each of `partners`, which touches that bin alone."""
    n = len(C)
    C = np.pad(C, (0, len(partners)))
    C[partners, n + np.arange(len(partners))] = 1
    return np.maximum(C, C.T)


def star(leaves):
    return with_leaves(np.zeros((1, 1)), [0] * leaves)


def kept_part(result, C):
    rows, columns = np.isfinite(result.weights), np.isfinite(result.column_weights)
    return (result.weights[:, None] * C * result.column_weights)[rows][:, columns]


def assert_unit_sums(X):
    np.testing.assert_allclose([X.sum(axis=0), X.sum(axis=1)], 1, rtol=1e-5)


def has_total_support(X):
    """Whether some doubly stochastic matrix is positive on all of the pattern, by an LP."""
    rows, columns = X.nonzero()
    ends = np.vstack([np.arange(len(X))[:, None] == side for side in (rows, columns)]) * 1.0
    # Each entry is t plus something nonnegative, and t is maximised.
    equations = np.column_stack([ends, ends.sum(axis=1)])
    best = linprog(np.r_[np.zeros(rows.size), -1], A_eq=equations, b_eq=np.ones(len(ends)))
    return best.status == 0 and -best.fun > 1e-7


def test_just_the_bins_that_prevent_a_balance_are_masked_and_named():
    C = with_leaves(covered(40), [3, 3, 3, 7])
    assert balance(C, **NO_FILTERS).status == "infeasible"
    result = balance(C, mask_infeasible=True, **NO_FILTERS)
    assert (result.status, result.masked_rows.tolist()) == ("optimal", [40, 41, 42, 43])
    sizes = {reason: bins.size for reason, bins in result.masked_for_balance.items()}
    assert sizes == {"too_few_partners": 2, "absorbs_partners": 2}
    assert "and 43: they would take up" in result.message
    expected = balance(covered(40), **NO_FILTERS).weights
    np.testing.assert_allclose(result.weights[:40], expected, rtol=1e-4)


def test_a_group_loses_no_more_than_its_surplus_and_the_least_covered_go():
    block = np.outer(np.ones(20), np.arange(1.0, 25))
    C = np.block([[np.zeros((20, 20)), block], [block.T, np.zeros((24, 24))]])
    result = balance(C, mask_infeasible=True, **NO_FILTERS)
    assert result.masked_rows.tolist() == [20, 21, 22, 23]
    assert_unit_sums(kept_part(result, C))


@pytest.mark.parametrize("symmetric", [True, False])
def test_any_sparse_pattern_ends_with_total_support_and_keeps_all_if_it_had_it(symmetric):
    masked = 0
    for seed in range(25):
        random = np.random.default_rng(seed)
        C = random.poisson(random.uniform(0.04, 0.2) * (1 if symmetric else 2), (24, 24)) * 1.0
        C = C + C.T if symmetric else C
        result = balance(C, mask_infeasible=True, **NO_FILTERS)
        assert result.status == "optimal", seed
        X, filled = kept_part(result, C), C[C.any(axis=1)][:, C.any(axis=0)]
        if X.shape[0] == X.shape[1]:
            assert_unit_sums(X)
            assert has_total_support(X), seed
        if filled.shape[0] == filled.shape[1]:
            assert has_total_support(filled) == (not result.masked_for_balance), seed
        masked += bool(result.masked_for_balance)
    assert 5 < masked < 25


def test_a_long_chain_is_masked_in_few_rounds():
    C = block_diag(covered(10), np.eye(400, k=1) + np.eye(400, k=-1))
    C[9, 10] = C[10, 9] = 1
    result = balance(C, mask_infeasible=True, **NO_FILTERS)
    assert result.status == "optimal"
    assert np.isfinite(result.weights[:9]).all()
    assert np.nanmax(result.weights) < 10


def test_unequal_targets_are_met_by_the_bins_that_are_left():
    C, target = with_leaves(covered(10), [2]), np.r_[np.linspace(1, 2, 10), 5]
    result = balance(C, target, mask_infeasible=True, **NO_FILTERS)
    assert result.masked_rows.tolist() == [10]
    np.testing.assert_allclose(kept_part(result, C).sum(axis=1), target[:10], rtol=1e-5)


@pytest.mark.parametrize("bad", [star(3), np.eye(300, k=1) + np.eye(300, k=-1)], ids=len)
def test_a_bad_chromosome_does_not_cost_the_others_their_weights(bad):
    C, labels = block_diag(covered(20), bad), np.repeat(["a", "b"], [20, len(bad)])
    result = balance(C, chromosomes=labels, cis_only=True, **NO_FILTERS)
    assert result.status == "infeasible"
    assert result.infeasible_rows.tolist() == result.masked_rows.tolist() == [*range(20, len(C))]
    assert_unit_sums(kept_part(result, C))
    lenient = balance(C, chromosomes=labels, cis_only=True, mask_infeasible=True, **NO_FILTERS)
    assert lenient.status == "optimal"
    np.testing.assert_allclose(lenient.weights[:20], result.weights[:20], rtol=1e-4)


def test_a_solve_resumes_with_the_same_bits_from_before_and_after_the_masking():
    C, states = as_matrix(with_leaves(covered(20), [3, 3])), []

    class Recorder:
        def save(self, state):
            states.append(SolverState(state.iteration, dict(state.variables)))

    def solve(**control):
        with in_memory_operator(C) as operator:
            solver = balance_solver(
                operator, MatrixView(C.shape), BalanceFilters(0, 0, 0, 0), target=1.0,
                column_target=None, blacklist=None, add_diagonal=False, mask_infeasible=True,
            )  # fmt: skip
            return solver.solve(SolveControl(1e-9, 100, **control))

    whole = solve(checkpoint=Recorder())
    for state in states:
        resumed = solve(resume=state)
        np.testing.assert_array_equal(resumed.vector, whole.vector)
        assert (resumed.iterations, resumed.message) == (whole.iterations, whole.message)
