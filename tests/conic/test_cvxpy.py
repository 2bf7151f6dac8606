import numpy as np
import pytest

from dask_opt import InputError

cp = pytest.importorskip("cvxpy")
pytest.importorskip("clarabel")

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


@pytest.mark.parametrize("make", [max_cut, every_cone, hermitian, no_constraints])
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
        assert a.dual_value == pytest.approx(b.dual_value, abs=2e-3)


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
    with pytest.raises(InputError, match="no option 'eps'"):
        max_cut().solve(solver=DaskOptSolver(), eps=1e-3)
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=DaskOptSolver())
