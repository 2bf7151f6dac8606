"""All solvers stop at a callback's True, and say why they stopped short (docs/solvers.md)."""

import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt import InputError
from dask_opt.bayes import optimistic_ei
from dask_opt.conic import NonnegativeCone, solve_conic
from dask_opt.quadratic import solve_norm_qp, solve_trs, sparse_pca
from dask_opt.scaling import balance, nearest_doubly_stochastic, spectral_clustering

DATA = np.random.default_rng(0).uniform(0, 1, (12, 12)) ** 4
P, Q, EYE = DATA @ DATA.T, -DATA[0], np.eye(12)


def conic(**options):
    return solve_conic(P, Q, -EYE, 0 * Q, [NonnegativeCone(12)], **options)


def norm_qp(**options):
    return solve_norm_qp(P, Q, **{"lb": 0} | options)


#: Each solver, and the field that holds its answer.
SOLVERS = {
    "solve_conic": (conic, "x"),
    "sparse_pca": (lambda **options: sparse_pca(DATA, 2, nonzeros=3, **options), "components"),
    "solve_norm_qp": (norm_qp, "x"),
    "balance": (lambda **options: balance(DATA, min_nnz=0, mad_max=0, **options), "weights"),
    "nearest": (lambda **options: nearest_doubly_stochastic(DATA, **options), "row_multipliers"),
    "admm": (
        lambda **options: nearest_doubly_stochastic(DATA, method="admm", **options),
        "row_multipliers",
    ),
    "spectral_clustering": (lambda **options: spectral_clustering(DATA, 2, **options), "labels"),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("stop", [True, np.True_])
def test_true_stops_at_once_with_a_usable_result(name, stop):
    (solve, field), calls = SOLVERS[name], []
    result = solve(callback=lambda *now: calls.append(now) or stop)
    assert (result.status, len(calls)) == ("interrupted", 1)
    assert "The callback asked to stop" in result.message
    assert np.isfinite(getattr(result, field)).all()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("go_on", [None, False, np.False_, 0])
def test_none_and_false_change_nothing(name, go_on):
    solve, field = SOLVERS[name]
    result = solve(callback=lambda *now: go_on)
    assert (result.status, result.message) == ("optimal", "")
    assert np.array_equal(getattr(result, field), getattr(solve(callback=False), field))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("other", [1, 17, "stop"])
def test_other_values_keep_their_released_meaning(name, other):
    expected = "optimal" if name in ("solve_conic", "sparse_pca") else "interrupted"
    assert SOLVERS[name][0](callback=lambda *now: other).status == expected


@pytest.mark.parametrize("name", SOLVERS)
def test_a_callback_must_be_a_function(name):
    with pytest.raises(InputError, match="callback must be a function"):
        SOLVERS[name][0](callback="print")


def test_sparse_pca_keeps_the_components_so_far():
    whole = sparse_pca(DATA, 3, nonzeros=3)
    part = sparse_pca(DATA, 3, nonzeros=3, callback=lambda index, *_: index == 1)
    assert np.array_equal(part.components[0], whole.components[0])
    assert np.linalg.norm(part.components, axis=1) == pytest.approx([1, 1, 0])
    assert part.variances[1] > part.variances[2] == 0
    assert "component 2 of 3" in part.message


def long_trs(**options):
    chain = sp.diags_array([-1.0, 1.0, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    return solve_trs(chain, np.ones(5000), 1e4, **options)


def two_rows(q, b):
    return solve_conic(None, q, [[1], [-1]][: len(b)], b, [NonnegativeCone(len(b))])


@pytest.mark.parametrize(
    ("solve", "status", "words"),
    [
        (lambda: conic(max_iterations=2), "iteration_limit", "Raise max_iterations"),
        (lambda: conic(time_limit=0), "time_limit", "Raise time_limit"),
        (lambda: two_rows([0], [0, -1]), "primal_infeasible", "No point satisfies"),
        (lambda: two_rows([1], [0]), "dual_infeasible", "falls without end"),
        (lambda: norm_qp(max_iterations=1), "iteration_limit", "at a feasible point"),
        (lambda: norm_qp(lb=0.1, time_limit=0), "time_limit", "no feasible point yet"),
        (lambda: norm_qp(lb=1), "infeasible", "raise r_max"),
        (lambda: norm_qp(ub=0.1, r_min=1), "not_found", "lower r_min"),
        (lambda: norm_qp(tol=1e-30), "stalled", "raise tol"),
        (lambda: solve_norm_qp(-P, Q, r_max=np.inf), "unbounded", "finite r_max"),
        (lambda: solve_trs(P, Q, 1, A=EYE[[0, 0]], b=[0, 1]), "infeasible", "no solution"),
        (lambda: solve_trs(P, Q, 1, A=EYE[0], b=2), "infeasible", "length 2, and radius is only 1"),
        (lambda: solve_trs(P, Q, 1, A=EYE, b=0 * Q), "infeasible", "ball=True"),
        (lambda: solve_trs(P, Q, 1, tol=1e-30), "numerical_error", "raise tol"),
        (lambda: long_trs(max_products=5), "iteration_limit", "Raise max_products"),
        (lambda: optimistic_ei(Q, P, 0, tol=1e-30), "stalled", "raise tol"),
        (
            lambda: optimistic_ei([0], [[1]], 1, tol=1e-30, method="admm"),
            "iteration_limit",
            "method='simplex'",
        ),
    ],
)
def test_a_solve_that_is_not_optimal_says_why(solve, status, words):
    result = solve()
    assert result.status == status
    assert words in result.message
