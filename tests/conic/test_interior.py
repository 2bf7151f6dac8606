import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

from dask_opt import InputError
from dask_opt.conic import (
    Box,
    ExponentialCone,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
    _interior_loop,
    smat,
    solve_conic,
    svec,
)
from dask_opt.conic._interior_dual import smaller_dual
from dask_opt.conic._interior_form import InteriorForm
from dask_opt.conic._interior_kernels import least_eigenvalue
from dask_opt.conic._interior_rank_one import BlockWithRankOnes
from dask_opt.conic._interior_schur import SparseSchur
from dask_opt.conic._interior_step import InteriorIterate
from dask_opt.conic._optimality import OptimalityCheck
from dask_opt.conic._problem import build_problem
from tests.conic import problems


def solve(*problem, **options):
    return solve_conic(*problem, method="interior", **options)


@pytest.mark.parametrize("quadratic", [False, True])
def test_random_cone_products_reach_their_planted_optimum(quadratic):
    for seed in range(20):
        problem, optimum = problems.solvable(seed, quadratic=quadratic)
        result = solve(*problem, tol=1e-7)
        assert (result.status, result.method) == ("optimal", "interior")
        assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
        assert result.dual_objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
        assert problems.kkt_error(problem, result) < 1e-4


@pytest.mark.parametrize("quadratic", [False, True])
def test_steps_by_qr_reach_the_same_optimum(monkeypatch, quadratic):
    monkeypatch.setattr(_interior_loop, "ATTEMPTS", ((100.0, True),))
    # Refinement that always reports failure sends the first step to QR.
    refine = InteriorIterate._refine_step
    monkeypatch.setattr(InteriorIterate, "_refine_step", lambda self: refine(self) and False)
    for seed in range(6):
        problem, optimum = problems.solvable(seed, quadratic=quadratic)
        result = solve(*problem, tol=1e-6)
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, 1e-5, 1e-5))


def patterned_matrices(n, rng):
    """Symmetric matrices of every pattern that the Schur complement treats in its own way."""
    eye, v = np.eye(n), rng.standard_normal(n)
    clique = eye[rng.choice(n, 3, replace=False)]
    halves = [np.outer(eye[i], eye[j]) for i, j in rng.integers(n, size=(12, 2))]
    halves += [eye, np.outer(eye[2], v), rng.standard_normal((n, n)), np.outer(v, v)]
    halves += [clique.T @ rng.standard_normal((3, 3)) @ clique, -np.ones((n, n))]
    return np.array([half + half.T for half in halves])


@pytest.mark.parametrize(("order", "count"), [(4, 3), (40, 1)])
def test_the_sparse_schur_complement_equals_its_definition(order, count):
    rng = np.random.default_rng(0)
    A = np.stack([rng.permutation(patterned_matrices(order, rng)) for _ in range(count)], axis=1)
    A[5] = 0
    Y, Z = (X + X.swapaxes(1, 2) for X in rng.standard_normal((2, count, order, order)))
    variable, *entry = where = np.nonzero(np.triu(A))
    M = np.zeros((len(A), len(A)))
    SparseSchur(order, variable, tuple(entry), A[where]).add(M, Y, Z)
    assert pytest.approx(np.triu(np.einsum("ibpq,jbqp->ij", A @ Y, A @ Z))) == M


def planted_sdp(order, seed):
    rng = np.random.default_rng(seed)
    A = np.array([svec(matrix) for matrix in patterned_matrices(order, rng)]).T
    V = problems.with_spectrum(np.linspace(-1, 3, order), rng)
    s = svec(problems.nearest_psd(V))
    x, q = rng.standard_normal(A.shape[1]), -A.T @ (s - svec(V))
    return (None, q, A, A @ x + s, [PSDCone(order)]), q @ x


def test_a_large_block_with_dense_matrices_of_rank_one_reaches_its_optimum():
    problem, optimum = planted_sdp(40, 1)
    (block,) = InteriorForm(build_problem(*problem)).cones
    assert isinstance(block, BlockWithRankOnes)
    result = solve(*problem, tol=1e-8)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-7))
    assert problems.kkt_error(problem, result) < 1e-3


def test_each_kind_of_cone_has_a_root_of_what_it_adds_to_the_schur_complement():
    rng = np.random.default_rng(0)
    (_, q, A, b, cones), _ = planted_sdp(30, 2)
    cones = [*cones, NonnegativeCone(5), SecondOrderCone(4), SecondOrderCone(1), PSDCone(3)]
    A, b = np.vstack([A, rng.standard_normal((16, len(q)))]), np.append(b, np.ones(16))
    problem = build_problem(None, q, A, b, cones)
    form = InteriorForm(problem)
    InteriorIterate(form, OptimalityCheck(problem), tol=1e-6, distance=1, careful=False).step()
    assert len(form.cones) == 4
    for kind in form.cones:
        M = np.zeros((len(q), len(q)))
        kind.linearize(M)
        assert np.triu(M) == pytest.approx(np.triu(kind.root().T @ kind.root()), abs=1e-10)


def test_lanczos_comes_close_to_the_least_eigenvalue_from_below():
    rng = np.random.default_rng(0)
    R = np.linalg.cholesky(problems.with_spectrum(np.logspace(-6, 0, 80), rng)).T.copy()
    D = R.T @ problems.with_spectrum(np.linspace(-3, 10, 80), rng) @ R
    assert -3.04 < least_eigenvalue(R, D, rng.standard_normal(80), 0.01) < -2.999


def test_a_linear_program_agrees_with_highs():
    rng = np.random.default_rng(0)
    E = sp.random(30, 120, 0.1, random_state=0).toarray()
    E = np.vstack([E, E[0] + 2 * E[1]])
    G, x, q = rng.standard_normal((20, 120)), rng.random(120), rng.random(120)
    A, b = np.vstack([E, G, -np.eye(120)]), np.concatenate([E @ x, G @ x, np.zeros(120)])
    result = solve(None, q, A, b, [ZeroCone(31), NonnegativeCone(140)], tol=1e-8)
    expected = scipy.optimize.linprog(q, G, G @ x, E, E @ x)
    assert result.status == "optimal"
    assert result.x == pytest.approx(expected.x, abs=1e-6)


def test_unbounded_problems_return_a_direction_of_descent():
    for seed in range(10):
        P, q, A, _, cones = problem = problems.dual_infeasible(seed)
        result = solve(*problem)
        assert (result.status, result.objective) == ("dual_infeasible", -np.inf)
        x = result.certificate
        assert q @ x == pytest.approx(-1)
        assert P @ x == pytest.approx(0, abs=1e-6)
        assert problems.project(cones, -A @ x) == pytest.approx(-A @ x, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iterations": 3}, "iteration_limit", 3),
        ({"time_limit": 1e-9}, "time_limit", 1),
        ({"callback": lambda now: now.iteration >= 2}, "interrupted", 2),
    ],
)
def test_a_limit_is_reported_with_a_point_in_the_cones(options, status, iterations):
    result = solve(*problems.max_cut(30), **options)
    assert (result.status, result.iterations) == (status, iterations)
    assert min(np.linalg.eigvalsh(smat(v))[0] for v in (result.s, result.y)) > 0


def test_a_feasible_pair_is_not_optimal_until_its_objectives_meet():
    _, q, _, b, _ = problem = problems.max_cut(30)
    result = solve(*problem, max_iterations=5)
    assert max(result.primal_residual, result.dual_residual) < 1e-4
    assert result.status == "iteration_limit"
    assert result.dual_objective == pytest.approx(-b @ result.y)
    assert result.gap >= 0.9 * (q @ result.x + b @ result.y) / (1 + q @ result.x)


def test_a_tolerance_below_rounding_stalls_at_the_best_point():
    result = solve(*problems.max_cut(12), tol=1e-19)
    assert result.status == "stalled"
    assert max(result.primal_residual, result.dual_residual, result.gap) < 1e-9
    assert "raise tol" in result.message


def test_problems_outside_the_method_are_refused_by_name():
    with pytest.raises(InputError, match="no exponential or power cones"):
        solve(None, [1], np.ones((3, 1)), [1, 1, 1], [ExponentialCone()])
    n = 20_001
    with pytest.raises(InputError, match="at most 20,000 variables and equalities, not 20,001"):
        solve(None, np.ones(n), -sp.eye(n), np.zeros(n), [NonnegativeCone(n)])


def matrix_model(seed, *, order=16):
    """A model around a KKT point, whose variables are a PSD matrix, three scalars and a cone."""
    rng = np.random.default_rng(seed)
    cones = [ZeroCone(6), Box([-np.inf, 1], [2, np.inf]), SecondOrderCone(3), PSDCone(order)]
    own = 3 + cones[-1].size
    A = np.vstack(
        [rng.standard_normal((8, own + 3)), np.eye(own, own + 3) * rng.normal(size=own + 3)]
    )
    v = 3 * rng.standard_normal(len(A))
    s, x = problems.project(cones, v), rng.standard_normal(own + 3)
    q = -A.T @ (s - v)
    return (None, q, A, A @ x + s, cones), q @ x


def test_a_model_with_a_matrix_variable_is_solved_by_way_of_its_dual():
    for seed in range(4):
        problem, optimum = matrix_model(seed)
        assert len(smaller_dual(build_problem(*problem)).problem.q) == 8
        seen = []
        result = solve(*problem, tol=1e-7, callback=seen.append)
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
        assert seen[-1].objective == pytest.approx(optimum, rel=1e-6)
        assert problems.kkt_error(problem, result) < 1e-3


def test_certificates_come_back_from_the_dual():
    trace, corner = svec(np.eye(16)), np.eye(136)[0]
    cones = [ZeroCone(1), PSDCone(16)]
    A, b = np.vstack([trace, -np.eye(136)]), -np.eye(137)[0]
    assert smaller_dual(build_problem(None, corner, A, b, cones))
    negative_trace = solve(None, corner, A, b, cones)
    assert negative_trace.status == "primal_infeasible"
    assert negative_trace.certificate == pytest.approx(np.append(1, trace))

    unbounded = solve(None, -trace, np.vstack([corner, -np.eye(136)]), -b, cones)
    assert unbounded.status == "dual_infeasible"
    X = smat(unbounded.certificate)
    assert (X[0, 0], np.trace(X)) == pytest.approx((0, 1), abs=1e-8)
    assert np.linalg.eigvalsh(X)[0] > -1e-8


@pytest.mark.parametrize("order", [3, 30])
def test_a_block_without_variables_only_decides_feasibility(order):
    A = np.vstack([[-1.0], np.zeros((order * (order + 1) // 2, 1))])
    cones, ones = [NonnegativeCone(1), PSDCone(order)], np.ones((order, order))
    feasible = solve(None, [1], A, np.append(-2, svec(ones + np.eye(order))), cones)
    assert (feasible.status, feasible.objective) == ("optimal", pytest.approx(2, rel=1e-4))
    infeasible = solve(None, [1], A, np.append(-2, svec(ones - np.eye(order))), cones)
    assert infeasible.status == "primal_infeasible"
