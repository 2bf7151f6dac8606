"""Exponential and power cones."""

import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import minimize

from dask_opt import InputError
from dask_opt.conic import ExponentialCone, NonnegativeCone, PowerCone, ZeroCone, solve_conic
from dask_opt.conic._nonsymmetric import NonsymmetricCones

BOTH = NonsymmetricCones(1000, np.linspace(0.001, 0.999, 1000))


@pytest.mark.parametrize("decades", [0, 3, 10])
def test_a_projection_splits_a_point_into_orthogonal_parts_of_the_cone_and_its_polar(decades):
    rng = np.random.default_rng(0)
    v = rng.standard_normal(6000) * 10 ** rng.uniform(-decades, decades, 6000)
    v *= rng.random(6000) > 0.05
    scales = 10 ** rng.uniform(-decades / 2, decades / 2, 6000)[BOTH.nodes()]
    s = BOTH.project(v, scales)
    sizes = np.abs(v).reshape(-1, 3).max(axis=1, keepdims=True) + 1e-100
    for error in BOTH.project(s, scales) - s, BOTH.project(v - s, scales):
        assert np.abs(error.reshape(-1, 3) / sizes).max() < 1e-12
    assert np.abs(((s * (v - s)).reshape(-1, 3) / sizes**2).sum(axis=1)).max() < 1e-12


@pytest.mark.parametrize(
    ("cones", "inside"),
    [
        (NonsymmetricCones(1, []), lambda x, y, z: z - y * np.exp(x / y)),
        (NonsymmetricCones(0, [0.3]), lambda x, y, z: abs(x) ** 0.3 * abs(y) ** 0.7 - z),
    ],
)
def test_a_projection_on_a_scaled_cone_agrees_with_slsqp(cones, inside):
    v, scales = np.array([3.0, 1.5, 2.5]), np.array([2, 0.7, 0.4])[cones.nodes()]
    rule = {"type": "ineq", "fun": lambda s: inside(*s / scales)}
    nearest = minimize(lambda s: (s - v) @ (s - v), v, constraints=rule, tol=1e-14).x
    assert np.abs(nearest - v).max() > 0.1
    assert cones.project(v, scales) == pytest.approx(nearest, abs=1e-5)


@pytest.mark.parametrize("budget", [1e-3, 1, 1e6])
def test_a_logarithmic_utility_shares_out_any_budget_by_its_weights(budget):
    """Maximise Σ wᵢtᵢ subject to exp(tᵢ) ≤ xᵢ and Σ xᵢ ≤ budget."""
    weights = np.array([0.2, 0.3, 0.5])
    A = np.vstack([scipy.linalg.block_diag(*[[[-1, 0], [0, 0], [0, -1]]] * 3), [0, 1] * 3])
    q, cones = np.kron(weights, [-1, 0]), [ExponentialCone()] * 3 + [NonnegativeCone(1)]
    result = solve_conic(None, q, A, [0, 1, 0] * 3 + [budget], cones, tol=1e-7)
    assert result.status == "optimal"
    assert result.x[1::2] == pytest.approx(budget * weights, rel=1e-4)


def with_fixed_rows(cone, rows, values, q):
    """Minimise qᵀx over x in the cone, with some entries fixed."""
    A, b = np.vstack([-np.eye(3), np.eye(3)[rows]]), [0, 0, 0, *values]
    return solve_conic(None, q, A, b, [cone, ZeroCone(len(rows))], tol=1e-7, max_iterations=1000)


def test_a_power_cone_bounds_by_the_weighted_geometric_mean():
    assert with_fixed_rows(PowerCone(0.25), [0, 1], [16, 81], [0, 0, 1]).x[2] == pytest.approx(-54)


@pytest.mark.parametrize("cone", [ExponentialCone(), PowerCone(0.25)])
def test_infeasible_and_unbounded_problems_are_told_apart(cone):
    assert with_fixed_rows(cone, [0, 1, 2], [1, 1, 2], [0, 0, 0]).status == "primal_infeasible"
    assert with_fixed_rows(cone, [0], [1], [0, -1, 0.1]).status == "dual_infeasible"


def test_a_large_exponential_is_not_called_infeasible():
    status = with_fixed_rows(ExponentialCone(), [0, 1], [25, 1], [0, 0, 1]).status
    assert status in ("optimal", "iteration_limit")


@pytest.mark.parametrize("alpha", [0, 1, np.nan, "half"])
def test_a_power_outside_the_unit_interval_is_refused(alpha):
    with pytest.raises(InputError, match=r"PowerCone\.alpha"):
        PowerCone(alpha)
