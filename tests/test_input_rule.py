"""All solvers accept and refuse the same input (docs/solvers.md)."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from dask_opt import InputError
from dask_opt.bayes import optimistic_ei
from dask_opt.conic import NonnegativeCone, bound_projection, project_psd, solve_conic, svec
from dask_opt.quadratic import ActiveSetPCA, solve_norm_qp, solve_trs, sparse_pca
from dask_opt.scaling import balance, nearest_doubly_stochastic, spectral_clustering

S, Q = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([-1.0, -2.0])
POINTS = np.array([[0.0, 1.0], [0.1, 1.0], [5.0, 0.0], [5.1, 0.2]])


def conic(P=S, q=Q, b=(1, 1), **options):
    return solve_conic(P, q, np.eye(2), b, [NonnegativeCone(2)], **options)


def balanced(C=S, **options):
    return balance(C, **{"ignore_diags": 0, "min_nnz": 0, "mad_max": 0} | options)


#: Each maps a symmetric matrix to numbers that depend on all its entries.
OF_SYMMETRIC = {
    "solve_conic": lambda P: conic(P).x,
    "project_psd": lambda A: project_psd(A).matrix,
    "bound_projection": lambda A: bound_projection(A, [2], [[1], [0]]).error_bound,
    "svec": svec,
    "solve_trs": lambda P: solve_trs(P, Q, 1).x,
    "solve_norm_qp": lambda P: solve_norm_qp(P, Q).x,
    "optimistic_ei": lambda cov: optimistic_ei(Q, cov, 0).grad_cov,
    "optimistic_ei by admm": lambda cov: optimistic_ei(Q, cov, 0, method="admm").grad_cov,
}
OF_MATRIX = OF_SYMMETRIC | {
    "sparse_pca": lambda data: sparse_pca(data).components,
    "balance": lambda C: balanced(C).weights,
    "nearest": lambda C: nearest_doubly_stochastic(C).row_multipliers,
    "spectral_clustering": lambda points: spectral_clustering(points, 2).scaling.row_multipliers,
}
OF_VECTOR = {
    "solve_conic": lambda b: conic(b=b).x,
    "bound_projection": lambda values: bound_projection(S, -values, np.eye(2)).matrix,
    "solve_trs": lambda q: solve_trs(S, q, 1).x,
    "solve_norm_qp": lambda q: solve_norm_qp(S, q).x,
    "optimistic_ei": lambda mean: optimistic_ei(mean, S, 0).value,
}
OF_COUNT = {
    "solve_conic": lambda k: conic(max_iterations=k).x,
    "a cone": lambda k: solve_conic(S, Q, np.eye(2), [1, 1], [NonnegativeCone(k)]).x,
    "project_psd": lambda k: project_psd(S, method="lobpcg", seed=k).matrix,
    "solve_trs": lambda k: solve_trs(S, Q, 1, max_products=k).x,
    "solve_norm_qp": lambda k: solve_norm_qp(S, Q, max_iterations=k).x,
    "sparse_pca": lambda k: sparse_pca(POINTS, k, nonzeros=k, seed=k).components,
    "balance": lambda k: balanced(max_iterations=k, min_nnz=k, threads=k).weights,
    "nearest": lambda k: nearest_doubly_stochastic(S, max_iterations=k).row_multipliers,
    "spectral_clustering": lambda k: spectral_clustering(POINTS, k, seed=k).labels,
}
TIMED = {
    "solve_conic": conic,
    "solve_norm_qp": lambda **options: solve_norm_qp(S, Q, **options),
    "balance": balanced,
    "nearest": lambda **options: nearest_doubly_stochastic(S + np.eye(2), **options),
}
WITH_TOL = TIMED | {
    "solve_trs": lambda tol: solve_trs(S, Q, 1, tol=tol),
    "optimistic_ei": lambda tol: optimistic_ei(Q, S, 0, tol=tol),
    "spectral_clustering": lambda tol: spectral_clustering(POINTS, 2, tol=tol),
}


def each(solvers):
    return pytest.mark.parametrize("solve", solvers.values(), ids=solvers)


@each(OF_SYMMETRIC)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_nearly_symmetric_matrix_is_solved_as_its_symmetric_part(solve, form):
    nearly = np.array([[2, 1], [1.000001, 2]])
    assert np.array_equal(solve(form(nearly)), solve(form((nearly + nearly.T) / 2)))
    assert np.array_equal(solve(form(nearly)), solve(form(nearly.T)))


@each(OF_SYMMETRIC)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(("lower", "shown"), [(1.000003, r"1\.000003"), (0, r"0\.0")])
def test_a_refusal_shows_how_the_triangles_differ(solve, form, lower, shown):
    with pytest.raises(InputError, match=rf"\[0, 1\] is 1\.0 and \w+\[1, 0\] is {shown}\. Give"):
        solve(form([[2, 1], [lower, 2]]))


@pytest.mark.parametrize("name", ["solve_trs", "solve_norm_qp"])
def test_a_nearly_symmetric_operator_is_solved_as_its_symmetric_part(name):
    solve, nearly = OF_SYMMETRIC[name], np.array([[2, 1], [1.000001, 2]])
    assert solve(aslinearoperator(nearly)) == pytest.approx(solve(nearly), abs=1e-12)
    without_transpose = LinearOperator((2, 2), lambda x: nearly @ x)
    assert solve(without_transpose) == pytest.approx(solve(nearly), abs=1e-5)


@each(OF_MATRIX)
def test_the_form_and_type_of_a_matrix_do_not_matter(solve):
    forms = [S.tolist(), np.asfortranarray(S), sp.coo_matrix(S), sp.lil_array(S.astype(np.int8))]
    forms += [S.astype(kind) for kind in (np.float32, np.uint8, object, str)]
    for form in forms:
        assert solve(form) == pytest.approx(solve(S), abs=1e-9), repr(form)
    assert solve(np.eye(2, dtype=bool)) == pytest.approx(solve(np.eye(2)))


@each(OF_MATRIX)
def test_a_matrix_is_neither_changed_nor_kept(solve):
    given = S.copy()
    assert not np.shares_memory(solve(given), given)
    assert np.array_equal(given, S)


@each(OF_MATRIX)
def test_a_matrix_that_is_not_of_finite_real_numbers_is_refused(solve):
    broken = [np.where(S == 3, entry, S) for entry in (np.nan, np.inf, 1j)]
    for matrix in [*broken, *map(sp.csr_array, broken), [[1, 2], [3]], [["a"] * 2] * 2, {}]:
        with pytest.raises(InputError):
            solve(matrix)


@each(OF_VECTOR)
def test_a_vector_may_be_a_column_or_a_row(solve):
    for form in (Q[:, None], Q[None], sp.csc_array(Q[:, None])):
        assert np.array_equal(solve(form), solve(Q))
    with pytest.raises(InputError, match="must be a vector"):
        solve(S)


@each(OF_COUNT)
def test_a_count_is_any_whole_number(solve):
    for count in (2.0, np.uint8(2), np.float32(2), np.array(2)):
        assert np.array_equal(solve(count), solve(2))
    for count in (2.5, -1, "2", np.nan, np.inf):
        with pytest.raises(InputError, match="whole number"):
            solve(count)


@each(TIMED)
def test_a_time_limit_runs_from_zero_to_infinity(solve):
    for seconds in (None, np.inf, 1e300, np.int64(1000)):
        assert solve(time_limit=seconds).status == "optimal"
    assert solve(time_limit=0).status == "time_limit"
    for seconds in (-1, np.nan, "1"):
        with pytest.raises(InputError, match="time_limit"):
            solve(time_limit=seconds)


@each(WITH_TOL)
def test_a_tolerance_is_any_positive_number(solve):
    for tol in (np.float32(1e-3), np.array([1e-3]), Fraction(1, 1000)):
        assert solve(tol=tol).status == "optimal"
    for tol in (0, np.nan, np.inf, "0.1", None, 10**400):
        with pytest.raises(InputError, match="tol must be a positive number"):
            solve(tol=tol)


@each(OF_MATRIX | {"ActiveSetPCA": lambda X: ActiveSetPCA(1).fit(X).components_})
def test_a_masked_entry_of_a_matrix_is_refused(solve):
    masked = np.ma.array(S, mask=[[0, 0], [0, 1]])
    for form in (masked, list(masked)):
        with pytest.raises(InputError, match=r"\[1, 1\] is masked"):
            solve(form)
    assert solve(np.ma.array(S, mask=False)) == pytest.approx(solve(S))


@each(OF_VECTOR)
def test_a_masked_entry_of_a_vector_is_refused(solve):
    with pytest.raises(InputError, match=r"\[1\] is masked"):
        solve(np.ma.array(Q, mask=[0, 1]))


@each(OF_COUNT)
def test_a_masked_number_is_refused(solve):
    with pytest.raises(InputError, match="masked"):
        solve(np.ma.array(2, mask=True))
