from types import SimpleNamespace

import numpy as np
import pytest

from dask_opt import InputError

cp = pytest.importorskip("cvxpy")
pytest.importorskip("clarabel")

from cvxpy.tests import solver_test_helpers  # noqa: E402

from dask_opt.conic.cvxpy import DaskOptSolver  # noqa: E402

RNG = np.random.default_rng(0)
M, VECTOR = RNG.standard_normal((6, 4)), RNG.standard_normal(6)
C = M[:4] + M[:4].T


def max_cut():
    X = cp.Variable((4, 4), symmetric=True)
    return cp.Problem(cp.Maximize(cp.trace(C @ X) + 3), [X >> 0, cp.diag(X) == 1])


def every_cone():
    x, X = cp.Variable(4), cp.Variable((4, 4), symmetric=True)
    objective = cp.sum_squares(M @ x - VECTOR) + cp.sum_squares(X - C)
    constraints = [cp.sum(x) == 0.2, x >= -0.1, cp.norm(x) <= 0.25, X >> cp.diag(x), X[:2, :2] << 1]
    return cp.Problem(cp.Minimize(objective), constraints)


def hermitian():
    X = cp.Variable((3, 3), hermitian=True)
    target = C[:3, :3] + 1j * (M[:3, :3] - M[:3, :3].T)
    return cp.Problem(cp.Minimize(cp.norm(X - target, "fro")), [X >> 0, cp.real(cp.trace(X)) == 1])


def no_constraints():
    return cp.Problem(cp.Minimize(cp.quad_form(x := cp.Variable(4), M.T @ M) + cp.sum(x)))


def log_det():
    X = cp.Variable((4, 4), symmetric=True)
    return cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(M.T @ M @ X)), [X[0, 1] == 0.1])


def entropy_and_powers():
    x = cp.Variable(4)
    mean = cp.PowCone3D(x[0], x[1], x[2] + 0.2, 0.3)
    constraints = [cp.sum(x) == 1, mean, cp.norm(x) <= 0.53, cp.diag(x) >> 0.01 * C]
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(x)) - cp.log_sum_exp(M @ x)), constraints)


@pytest.mark.parametrize(
    "make", [max_cut, every_cone, hermitian, no_constraints, log_det, entropy_and_powers]
)
def test_primal_and_dual_values_agree_with_clarabel(make):
    ours, theirs = make(), make()
    ours.solve(solver=DaskOptSolver(), tol=1e-8)
    theirs.solve(solver="CLARABEL")
    assert ours.status == "optimal"
    assert ours.solver_stats.extra_stats.gap <= 1e-8
    assert ours.value == pytest.approx(theirs.value, rel=1e-6)
    for a, b in zip(ours.variables(), theirs.variables(), strict=True):
        assert a.value == pytest.approx(b.value, abs=1e-3)
    for a, b in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.ravel(a.dual_value) == pytest.approx(np.ravel(b.dual_value), abs=2e-3)


def test_infeasible_and_unbounded_problems_get_cvxpys_statuses():
    X = cp.Variable((2, 2), PSD=True)
    infeasible = cp.Problem(cp.Minimize(0), [cp.trace(X) == 1, X[0, 1] == 1])
    unbounded = cp.Problem(cp.Maximize(X[0, 1]), [X[0, 0] == X[1, 1]])
    assert infeasible.solve(solver=DaskOptSolver()) == np.inf
    assert unbounded.solve(solver=DaskOptSolver()) == np.inf
    assert (infeasible.status, unbounded.status) == ("infeasible", "unbounded")


def test_a_limit_is_not_called_optimal():
    problem = max_cut()
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=DaskOptSolver(), max_iterations=2)
    assert problem.status == "user_limit"
    assert "Raise max_iterations" in problem.solver_stats.extra_stats.message


def test_solving_again_starts_from_the_last_solution():
    problem, solver = max_cut(), DaskOptSolver()
    problem.solve(solver=solver, tol=1e-7)
    problem.solve(solver=solver, warm_start=True, verbose=True)
    assert problem.solver_stats.num_iters == 1


def test_unknown_options_and_unsupported_cones_are_refused():
    with pytest.raises(InputError, match="no option 'rho'"):
        max_cut().solve(solver=DaskOptSolver(), rho=1e-3)
    with pytest.raises(InputError, match="tol and eps are the same option"):
        max_cut().solve(solver=DaskOptSolver(), tol=1e-4, eps=1e-3)
    with pytest.raises(InputError, match="option of DaskOptSolver"):
        max_cut().solve(solver="CLARABEL", method="admm")
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=DaskOptSolver())


#: All but those with integers, and lp_7, which runs only on SDPA's own package.
STANDARD_TESTS = {
    name: getattr(group, name)
    for title, group in vars(solver_test_helpers).items()
    if title.startswith("StandardTest")
    for name in vars(group)
    if name.startswith("test_") and "_mi_" not in name and name != "test_lp_7"
}


@pytest.mark.parametrize("run", STANDARD_TESTS.values(), ids=STANDARD_TESTS)
def test_cvxpys_standard_solver_tests_pass(run):
    run(solver=DaskOptSolver())


@pytest.mark.parametrize("limit", [1e12, np.inf])
@pytest.mark.parametrize("measure", [cp.max, cp.norm, cp.norm1, cp.sum_squares, cp.log_sum_exp])
def test_a_limit_that_is_none_leaves_the_optimum(measure, limit):
    x = cp.Variable(3)
    constraints = [x <= np.array([1, limit, limit]), measure(x) <= limit]
    cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), constraints).solve(solver=DaskOptSolver())
    assert x.value == pytest.approx([1, 2, 2], abs=1e-2)
    assert constraints[0].dual_value == pytest.approx([2, 0, 0], abs=1e-2)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"eps": 1e-8}, {"tol": 1e-8}),
        ({"eps_abs": 1e-8, "eps_rel": 1e-2}, {"tol": 1e-8}),
        ({"eps_abs": 0, "eps_rel": 1e-8}, {"tol": 1e-8}),
        ({"max_iters": 3}, {"max_iterations": 3}),
    ],
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_usual_names_of_options_mean_the_same(theirs, ours):
    first, second, plain = (
        max_cut().solve(solver=DaskOptSolver(), method="admm", **options)
        for options in (theirs, ours, {})
    )
    assert first == second != plain


@pytest.mark.parametrize("method", ["admm", "interior"])
def test_the_method_can_be_chosen(method):
    problem = max_cut()
    problem.solve(solver=DaskOptSolver(), method=method)
    assert (problem.status, problem.solver_stats.extra_stats.method) == ("optimal", method)


@pytest.mark.parametrize(("least", "status"), [(0, "optimal"), (2, "primal_infeasible")])
def test_the_log_ends_with_the_outcome_beside_any_callback(least, status, monkeypatch):
    lines, seen = [], []
    monkeypatch.setattr("dask_opt.conic.cvxpy.LOGGER", SimpleNamespace(info=lines.append))
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [x >= least, x <= 1])
    problem.solve(solver=DaskOptSolver(), verbose=True, callback=seen.append)
    assert lines[0].startswith(f"iteration {seen[0].iteration}:")
    assert lines[-1].startswith(f"{status} after {problem.solver_stats.num_iters} iterations")
