import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt import InputError
from dask_opt.conic import (
    Box,
    ExponentialCone,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
    _low_rank,
    _low_rank_spectrum,
    smat,
    solve_conic,
    svec,
)
from dask_opt.conic._low_rank_conic import suits_low_rank
from dask_opt.conic._low_rank_problem import FactoredProblem, SparseSDP
from dask_opt.conic._problem import build_problem
from dask_opt.conic.cvxpy import DaskOptSolver
from dask_opt.storage import SDPProblem, read_sdpa
from dask_opt.workflows.examples.maxcut import random_graph, relaxation


def solve(problem, **options):
    return solve_conic(*problem.to_conic(), method="low-rank", **options)


def assert_optimal(problem, result, tol):
    """The optimality conditions, by dense arithmetic on the problem's own data."""
    _, c, A, b, _ = problem.to_conic()
    assert (result.status, result.method) == ("optimal", "low-rank")
    for block in problem.blocks(result.s) + problem.blocks(result.y):
        values = np.linalg.eigvalsh(block) if block.ndim == 2 else block
        assert values.min() >= -1e-13 * (1 + values.max())
    assert np.linalg.norm(A @ result.x + result.s - b) <= tol * (10 + np.linalg.norm(b))
    assert (np.abs(c + A.T @ result.y) <= tol * (1 + np.abs(c))).all()
    assert abs(c @ result.x + b @ result.y) <= tol * (1 + abs(result.objective))
    assert result.dual_objective == pytest.approx(-b @ result.y, rel=1e-9, abs=1e-9)


def planted(seed, sizes=(12, 7, -5), m=14):
    """A problem with sparse constraints and a known optimum."""
    rng, X, Y, places = np.random.default_rng(seed), [], [], []
    for block, size in enumerate(sizes):
        Q = np.linalg.qr(rng.standard_normal((abs(size),) * 2))[0] if size > 0 else np.eye(-size)
        Y.append(Q[:, :2] @ Q[:, :2].T)
        X.append(Q[:, 2:] @ Q[:, 2:].T)
        pairs = np.transpose(np.triu_indices(size) if size > 0 else np.diag_indices(-size))
        places += [(block, i, j) for i, j in pairs]
    block, row, column = np.array(places).T
    F = rng.standard_normal((m, len(places))) * (rng.random((m, len(places))) < 0.3)
    F[0] = (row == column) * rng.uniform(1, 2, len(places))
    x = rng.standard_normal(m)
    c = F @ np.array([Y[b][i, j] * (1 if i == j else 2) for b, i, j in places])
    F = np.vstack([x @ F - [X[b][i, j] for b, i, j in places], F])
    k, at = np.nonzero(F)
    return SDPProblem(c, sizes, k, block[at], row[at], column[at], F[k, at]), c @ x


@pytest.mark.parametrize("seed", range(6))
def test_several_blocks_and_a_diagonal_one_reach_a_planted_optimum(seed):
    problem, optimum = planted(seed)
    result = solve(problem, tol=1e-6)
    assert_optimal(problem, result, 1e-6)
    assert result.objective == pytest.approx(optimum, abs=1e-4)
    assert (result.estimated, result.message) == (False, "")


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("mcp250-1", 317.2643),
        ("gpp124-2", -46.8623),
        ("theta2", 32.87917),
        ("qpG11", 2448.659),
        ("truss4", -9.009996),
    ],
)
def test_sdplib_problems_reach_their_published_optima(data_dir, name, optimum):
    problem = read_sdpa(data_dir / "sdplib" / f"{name}.dat-s")
    result = solve(problem, tol=1e-6)
    assert_optimal(problem, result, 1e-6)
    assert result.objective == pytest.approx(optimum, rel=3e-6)


@pytest.mark.parametrize("name", ["infp1", "infd1", "control1"])
def test_what_it_cannot_solve_is_not_called_optimal(data_dir, name):
    result = solve(read_sdpa(data_dir / "sdplib" / f"{name}.dat-s"))
    assert result.status == "stalled"
    assert "other methods" in result.message


@pytest.mark.parametrize("factorise", [True, False])
def test_a_rank_that_is_too_low_grows(monkeypatch, factorise):
    """Every cut is a stationary point of rank one, and only the spectrum tells it from optimal."""
    problem = relaxation(random_graph(150))
    expected = solve_conic(*problem.to_conic(), method="admm", tol=1e-6).objective
    monkeypatch.setattr(_low_rank, "first_rank", lambda *_, **__: 1)
    if not factorise:
        monkeypatch.setattr(_low_rank_spectrum, "BAND_ENTRIES", 0)
        monkeypatch.setattr(_low_rank_spectrum, "BAND_WIDTH", 0)
    result = solve(problem, tol=1e-5)
    assert_optimal(problem, result, 1e-5)
    assert result.objective == pytest.approx(expected, rel=2e-5)
    assert result.estimated == ("estimate" in result.message) == (not factorise)

    monkeypatch.setattr(_low_rank, "MAX_FACTOR_ENTRIES", 2 * 150)
    stuck = solve(problem)
    assert stuck.status == "stalled"
    assert stuck.dual_objective < expected < stuck.objective


@pytest.mark.parametrize("band", [0, 64])
@pytest.mark.parametrize("seed", range(10))
def test_the_shift_covers_an_eigenvalue_hidden_under_a_cluster(monkeypatch, seed, band):
    monkeypatch.setattr(_low_rank_spectrum, "BAND_ENTRIES", 0)
    monkeypatch.setattr(_low_rank_spectrum, "BAND_WIDTH", band)
    n, rng, allowed = 600, np.random.default_rng(seed), 1e-4
    # A path's Laplacian has many eigenvalues near its least, 0.
    weights, least = rng.uniform(0.5, 1, n - 1), allowed * (-1.2, -0.5)[seed % 2]
    degrees = np.append(weights, 0) + np.append(0, weights)
    S = sp.diags_array([degrees + least, -weights], offsets=[0, 1]).tocoo()
    problem = FactoredProblem(SparseSDP.from_entries(np.zeros(0), n, 0 * S.row, *S.coords, S.data))
    spectrum = _low_rank_spectrum.SlackSpectrum(
        problem, problem.matrix_scale, allowed, final=True, rng=rng
    )
    assert spectrum.reliable == (least > -allowed)
    assert spectrum.proved == (spectrum.reliable and band > 0)
    assert spectrum.shifts.min() >= -least


@pytest.mark.parametrize(("cost", "size"), [(1e-7, 1), (1e6, 1e-5), (1, 1e6)])
def test_the_units_of_the_data_do_not_matter(cost, size):
    base = relaxation(random_graph(80))
    value = base.value * np.where(base.matrix == 0, cost, -3)
    scaled = SDPProblem(**vars(base) | {"c": -3 * size * base.c, "value": value})
    result = solve(scaled)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost * size * solve(base).objective, rel=2e-4)


def test_limits_and_the_callback_stop_it_with_true_errors():
    problem, seen = planted(0)[0], []
    stopped = solve(problem, callback=lambda now: seen.append(now) or len(seen) == 2)
    assert (stopped.status, stopped.iterations) == ("interrupted", seen[1].iteration)
    assert solve(problem, time_limit=1e-9).status == "time_limit"
    _, c, A, _, _ = problem.to_conic()
    short = solve(problem, max_iterations=3)
    assert (short.status, short.iterations) == ("iteration_limit", 3)
    assert short.dual_residual >= np.max(np.abs(c + A.T @ short.y) / (1 + np.abs(c))) > 1e-4


def test_equalities_and_boxes_are_taken():
    """The least t with tI ⪰ C + diag(u), where u sums to 0 and lies in a box."""
    C = np.array([[2.0, 1, 0], [1, 0, 1], [0, 1, -1]])
    lmi = np.transpose([-svec(np.eye(3)), *(svec(np.diag(e)) for e in np.eye(3))])
    A = np.vstack([[0, 1, 1, 1], -np.eye(4)[1:], lmi])
    cones = [ZeroCone(1), Box([-0.5, -np.inf, -1], [1, 0.2, np.inf]), PSDCone(3)]
    data = None, [1, 0, 0, 0], A, np.append(np.zeros(4), -svec(C)), cones
    result, expected = (solve_conic(*data, method=m, tol=1e-7) for m in ("low-rank", "admm"))
    assert result.status == "optimal"
    assert result.x == pytest.approx(expected.x, abs=1e-3)
    assert result.y == pytest.approx(expected.y, abs=1e-3)
    assert np.linalg.eigvalsh(smat(result.s[4:]))[0] >= 0


def cvxpy_models():
    rng, n = np.random.default_rng(0), 20
    W, Y = random_graph(n, degree=4).toarray(), cp.Variable((n, n), PSD=True)
    cut = cp.sum(cp.multiply(W, 1 - Y)) / 4
    yield cp.Problem(cp.Maximize(cut), [cp.diag(Y) == 1])
    yield cp.Problem(cp.Minimize(cut), [cp.diag(Y) == 1, cp.sum(Y) == 0])
    t = cp.Variable()
    yield cp.Problem(cp.Maximize(cut - t), [cp.diag(Y) <= t, t >= 1, t <= 2, Y[0, 1] >= 0.5])
    M, X = np.outer(*rng.standard_normal((2, 12))), cp.Variable((12, 12))
    seen = np.nonzero(rng.random(M.shape) < 0.6)
    yield cp.Problem(cp.Minimize(cp.normNuc(X)), [X[seen] == M[seen]])
    u = cp.Variable(n)
    yield cp.Problem(cp.Minimize(cp.lambda_max(W + cp.diag(u))), [cp.sum(u) == 0])


@pytest.mark.parametrize("model", list(cvxpy_models()))
def test_cvxpy_models_agree_with_clarabel(model):
    expected = model.solve(solver="CLARABEL")
    dual = model.constraints[0].dual_value
    value = model.solve(solver=DaskOptSolver(), method="low-rank", tol=1e-6)
    assert (model.status, model.solver_stats.extra_stats.method) == ("optimal", "low-rank")
    assert value == pytest.approx(expected, rel=2e-5)
    assert max(np.max(constraint.violation()) for constraint in model.constraints) < 1e-5
    if len(model.constraints) == 1 and np.size(dual) <= 20:
        assert model.constraints[0].dual_value == pytest.approx(dual, abs=1e-2)


@pytest.mark.parametrize(
    ("P", "cone", "cause"),
    [
        (np.eye(3), NonnegativeCone(3), "a quadratic objective"),
        (None, SecondOrderCone(3), "a second-order cone"),
        (None, ExponentialCone(), "an exponential or power cone"),
    ],
)
def test_other_problems_are_refused_by_name(P, cone, cause):
    with pytest.raises(InputError, match=f"'low-rank' does not take {cause}"):
        solve_conic(P, np.ones(3), -np.eye(3), np.zeros(3), [cone], method="low-rank")


def test_it_is_preferred_for_large_sparse_problems_only():
    def suits(problem, tol=1e-4):
        return suits_low_rank(build_problem(*problem.to_conic()), tol)

    assert suits(relaxation(random_graph(200)))
    assert not suits(relaxation(random_graph(200)), tol=1e-11)
    assert not suits(relaxation(random_graph(30)))
    assert not suits(planted(0, sizes=(110,), m=3)[0])
