import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.linalg import aslinearoperator

from dask_opt import InputError
from dask_opt.quadratic import solve_trs
from tests.quadratic.problems import SPECTRA, secular_reference, spectral_problem

METHODS = ["direct", "lanczos", "arnoldi"]


def assert_minima(found, best, local, constant=0.0):
    assert found.status == "optimal"
    assert found.objective == pytest.approx(best + constant, abs=1e-9)
    if local is None:
        assert found.local_x is None
    else:
        assert found.local_objective == pytest.approx(local + constant, abs=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", SPECTRA)
def test_both_minimisers_match_the_secular_equation(kind, method):
    for n in (2, 3, 40):
        values, c, W = spectral_problem(kind, n, seed=n)
        for ball in (False, True):
            found = solve_trs((W * values) @ W.T, W @ c, 1.0, ball=ball, method=method)
            assert_minima(found, *secular_reference(values, c, ball))


@pytest.mark.parametrize("kind", ["generic", "local"])
def test_arnoldi_itself_answers_away_from_the_hard_case(kind):
    values, c, W = spectral_problem(kind, 60, seed=1)
    found = solve_trs((W * values) @ W.T, W @ c, 1.0, method="arnoldi")
    assert found.method == "arnoldi"
    assert_minima(found, *secular_reference(values, c, False))


@pytest.mark.parametrize(("kind", "hard"), [("hard", True), ("no q", True), ("nearly hard", False)])
def test_the_hard_case_is_named(kind, hard):
    values, c, W = spectral_problem(kind, 20, seed=0)
    found = solve_trs((W * values) @ W.T, W @ c, 1.0)
    assert found.hard_case is hard
    assert (found.local_x is None) is hard
    assert found.multiplier == pytest.approx(2.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["local", "hard", "definite"])
@pytest.mark.parametrize("rows", [3, 60])
def test_dependent_equalities_give_the_reduced_problems_minimisers(kind, method, rows):
    n, random = rows + 30, np.random.default_rng(rows)
    A = random.standard_normal((rows, n))
    Z, origin = null_space(A), A.T @ random.standard_normal(rows) / n
    values, c, W = spectral_problem(kind, 30, seed=2)
    P, q = (Z @ W * values) @ (Z @ W).T - 5 * A.T @ A / n, Z @ W @ c + A[0]
    A = sp.csr_array(np.vstack([A, A[0] + A[1]]))
    radius = np.hypot(1, np.linalg.norm(origin))
    found = solve_trs(aslinearoperator(P), q, radius, A=A, b=A @ origin, method=method)
    assert_minima(found, *secular_reference(values, c, False), origin @ (P @ origin / 2 + q))
    assert A @ found.x == pytest.approx(A @ origin, abs=1e-10)
    assert found.method == method or method == "arnoldi"


@pytest.mark.parametrize("kind", ["generic", "local", "hard", "double", "second unseen blocks"])
def test_a_large_sparse_problem_needs_only_products(kind):
    values, c, _ = spectral_problem(kind, 6000, seed=0, rotate=False)
    found = solve_trs(sp.diags_array(values), c, 1.0)
    assert found.method == "lanczos"
    assert_minima(found, *secular_reference(values, c, False))


def test_a_crowded_spectrum_is_not_resolved_when_it_does_not_matter():
    values, c = np.linspace(-1, 1, 20_000) ** 3, np.full(20_000, 0.02)
    found = solve_trs(sp.diags_array(values), c, 1.0)
    assert_minima(found, *secular_reference(values, c, False))
    assert found.products < 300


@pytest.mark.parametrize("method", METHODS)
def test_one_dimension_has_two_points(method):
    found = solve_trs([[3.0]], [1.0], 2.0, method=method)
    assert (found.x, found.local_x) == (pytest.approx([-2.0]), pytest.approx([2.0]))
    inside = solve_trs([[3.0]], [1.0], 2.0, ball=True, method=method)
    assert (inside.x, inside.local_x) == (pytest.approx([-1 / 3]), None)


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_matrix_or_objective_is_solved(method):
    P = np.zeros((20, 20))
    assert solve_trs(P, np.ones(20), 1.0, method=method).objective == pytest.approx(-(20**0.5))
    flat = solve_trs(P, np.zeros(20), 3.0, method=method)
    assert (flat.status, np.linalg.norm(flat.x)) == ("optimal", pytest.approx(3.0))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("force", "length"), [(1e-20, 1e10), (1e20, 1e-10), (1e30, 1e30)])
def test_units_do_not_matter(force, length, method):
    values, c, W = spectral_problem("local", 30, seed=3)
    found = solve_trs(force * (W * values) @ W.T, force * length * W @ c, length, method=method)
    minima = np.array([found.objective, found.local_objective]) / (force * length**2)
    assert minima == pytest.approx(secular_reference(values, c, False))


def test_equalities_that_miss_the_sphere_are_infeasible():
    P, q = np.eye(2), np.ones(2)
    assert solve_trs(P, q, 1.0, A=[[1, 0]], b=[2]).status == "infeasible"
    assert solve_trs(P, q, 1.0, A=[[1, 0], [2, 0]], b=[0, 1]).status == "infeasible"
    assert solve_trs(P, q, 1.0, A=np.eye(2), b=[0.1, 0]).status == "infeasible"
    assert solve_trs(P, q, 1.0, A=np.eye(2), b=[0.1, 0], ball=True).x == pytest.approx([0.1, 0])
    assert solve_trs(P, q, 1.0, A=[[1, 0]], b=[1]).x == pytest.approx([1, 0])


def test_too_few_products_are_never_called_optimal():
    values, c, _ = spectral_problem("hard", 5000, seed=0, rotate=False)
    assert solve_trs(sp.diags_array(values), c, 1.0, max_products=5).status == "iteration_limit"


def test_the_direct_method_takes_over_from_a_krylov_method_that_fails():
    values, c, W = spectral_problem("hard", 60, seed=0)
    found = solve_trs((W * values) @ W.T, W @ c, 1.0, method="arnoldi", max_products=3)
    assert found.method == "direct"
    assert_minima(found, *secular_reference(values, c, False))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": [[1, 2], [0, 1]]}, r"P\[0, 1\] is 2"),
        ({"P": sp.csr_array([[1.0, 2], [0, 1]])}, r"P\[0, 1\] is 2"),
        ({"P": aslinearoperator(np.array([[1.0, 2], [0, 1]]))}, "not symmetric"),
        ({"P": sp.csr_array([[1, 0], [0, np.nan]])}, r"P\[1, 1\] is nan"),
        ({"P": np.eye(2) * 1j}, "real numbers"),
        ({"P": np.ones((2, 3))}, "square"),
        ({"q": [1, 2, 3]}, "length 2"),
        ({"q": [1, np.inf]}, r"q\[1\] is inf"),
        ({"radius": -1}, "radius"),
        ({"A": [[1, 0]]}, "together"),
        ({"method": "newton"}, "method"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        solve_trs(**{"P": np.eye(2), "q": [1, 1], "radius": 1.0} | change)


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray, aslinearoperator])
def test_a_nearly_singular_problem_goes_to_the_direct_method_early(form):
    values = np.append(0, np.logspace(-8, 2, 519))
    q = 1e-14 * np.random.default_rng(0).standard_normal(520)
    P = sp.csr_array(sp.diags_array(values))
    found = solve_trs(form(P), q, 1.0, ball=True)
    assert (found.status, found.method) == ("optimal", "direct")
    assert found.products <= 5 * 520
    assert found.objective == pytest.approx(-abs(q[0]), rel=1e-3, abs=0)
