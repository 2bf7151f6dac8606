"""Inequalities from control theory, whose certificates are all singular."""

import numpy as np
import pytest
import scipy.linalg

from dask_opt.conic import PSDCone, ZeroCone, smat, solve_conic, svec


def as_matrix(linear_map, n):
    """The matrix that takes svec(P) to svec(linear_map(P))."""
    return np.column_stack([svec(linear_map(smat(e))) for e in np.eye(n * (n + 1) // 2)])


def system(n, seed, *, pole):
    A = np.random.default_rng(seed).standard_normal((n, n))
    return A + (pole - np.linalg.eigvals(A).real.max()) * np.eye(n)


def lyapunov(n, change, *, cost):
    """Minimise cost · trace(P) subject to P ⪰ I and change(P) ⪯ −I."""
    eye = svec(np.eye(n))
    A = np.vstack([-np.eye(len(eye)), as_matrix(change, n)])
    return None, cost * eye, A, -np.tile(eye, 2), [PSDCone(n)] * 2


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("n", "pole", "cost"), [(6, 0.5, 0), (6, 0.02, 1), (12, 0.5, 1)])
def test_an_unstable_system_is_soon_shown_to_have_no_lyapunov_function(
    method, discrete, n, pole, cost
):
    F = system(n, 1, pole=pole)
    G = F * (1 + pole) / np.abs(np.linalg.eigvals(F)).max()
    change = (lambda P: G.T @ P @ G - P) if discrete else (lambda P: F.T @ P + P @ F)
    _, _, A, b, _ = problem = lyapunov(n, change, cost=cost)
    result = solve_conic(*problem, method=method, max_iterations=1000)
    assert result.status == "primal_infeasible"
    y = result.certificate
    assert b @ y == pytest.approx(-1)
    assert np.abs(A.T @ y).max() < 1e-7
    assert min(np.linalg.eigvalsh(smat(part))[0] for part in np.split(y, 2)) > -1e-14


def test_a_barely_stable_system_gets_its_lyapunov_function():
    F = system(6, 1, pole=-0.02)
    result = solve_conic(*lyapunov(6, lambda P: F.T @ P + P @ F, cost=0), method="admm")
    assert result.status == "optimal"
    least = scipy.linalg.solve_continuous_lyapunov(F.T, -np.eye(6))
    assert np.linalg.eigvalsh(smat(result.x) - least)[0] > -1e-3 * np.trace(least)


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_dual_of_that_inequality_is_soon_shown_to_be_unbounded(method, seed):
    """Maximise trace(Y) + trace(Z) subject to FY + YFᵀ = Z and Y, Z ⪰ 0."""
    F = system(6, seed, pole=0.5)
    equation = np.hstack([as_matrix(lambda Y: F @ Y + Y @ F.T, 6), -np.eye(21)])
    A, q = np.vstack([equation, -np.eye(42)]), -np.tile(svec(np.eye(6)), 2)
    cones = [ZeroCone(21), PSDCone(6), PSDCone(6)]
    result = solve_conic(None, q, A, np.zeros(63), cones, method=method, max_iterations=1000)
    assert result.status == "dual_infeasible"
    x = result.certificate
    assert q @ x == pytest.approx(-1)
    assert np.abs(equation @ x).max() < 1e-7
    assert min(np.linalg.eigvalsh(smat(part))[0] for part in np.split(x, 2)) > -1e-7
