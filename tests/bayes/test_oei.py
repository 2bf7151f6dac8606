import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.oei_sdp import constraint_matrices, solve_with_clarabel
from dask_opt import InputError
from dask_opt.bayes import optimistic_ei


def problem(k, seed, rank=None):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(k, rank or k + 2))
    return rng.normal(size=k), factor @ factor.T / factor.shape[1], -0.5


def crowded(k, seed):
    """Nearby points under a smooth kernel: the covariance is singular to working precision."""
    x = np.random.default_rng(seed).random(k)
    return np.sin(5 * x), np.exp(-(np.subtract.outer(x, x) ** 2) / 0.1), -1.0


def one_point(gain, variance):
    root = np.sqrt(gain**2 + variance)
    return (gain + root) / 2 if gain > 0 else variance / (2 * (root - gain))


@pytest.mark.parametrize("gain", [-1e8, -30.0, -1.0, 0.0, 0.4, 1e8])
def test_one_point_has_the_closed_form(gain):
    result = optimistic_ei([-gain], [[2.0]], 0.0)
    assert result.status == "optimal"
    assert result.value == pytest.approx(one_point(gain, 2.0), rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("k", "rank"), [(2, None), (3, None), (6, None), (9, None), (5, 2), (6, 1)]
)
def test_the_value_is_that_of_the_semidefinite_program(k, rank):
    mean, cov, best = problem(k, k, rank)
    value, M = solve_with_clarabel(mean, cov, best)
    result = optimistic_ei(mean, cov, best)
    assert result.status == "optimal"
    assert result.value == pytest.approx(value, rel=1e-6 if rank is None else 1e-4)
    if rank is None:
        np.testing.assert_allclose(result.sdp_solution, M, atol=2e-3)


@pytest.mark.parametrize("k", [1, 4, 35])
def test_the_optimiser_and_the_distribution_prove_each_other_optimal(k):
    mean, cov, best = problem(k, 1)
    result = optimistic_ei(mean, cov, best, tol=1e-11)
    p, atoms, M = result.probabilities, result.atoms, result.sdp_solution
    assert p.min() > 0
    assert p.sum() == pytest.approx(1)
    np.testing.assert_allclose(p @ atoms, mean, atol=1e-9)
    np.testing.assert_allclose((atoms - mean).T * p @ (atoms - mean), cov, atol=1e-8)
    assert p @ np.maximum(best - atoms.min(axis=1), 0) == pytest.approx(result.value, rel=1e-9)
    assert max(np.linalg.eigvalsh(M - C)[-1] for C in constraint_matrices(k, best)) < 1e-7
    moments = np.pad(cov, (0, 1)) + np.outer([*mean, 1], [*mean, 1])
    assert -np.vdot(moments, M) == pytest.approx(result.value)


@pytest.mark.parametrize("k", [1, 3, 8, 33])
def test_gradients_and_the_hessian_match_finite_differences(k):
    mean, cov, best = problem(k, 2)
    rng, h = np.random.default_rng(0), 1e-6
    d_mean, d_cov = rng.normal(size=k), problem(k, 3)[1] - cov
    up, result, down = (
        optimistic_ei(mean + t * d_mean, cov + t * d_cov, best, tol=1e-12) for t in (h, 0, -h)
    )
    slope = result.grad_mean @ d_mean + np.vdot(result.grad_cov, d_cov)
    assert slope == pytest.approx((up.value - down.value) / (2 * h), rel=1e-5)
    on_mean, on_cov = result.gradient_change(d_mean, d_cov)
    np.testing.assert_allclose(on_mean, (up.grad_mean - down.grad_mean) / (2 * h), atol=1e-4)
    np.testing.assert_allclose(
        on_cov, (up.grad_cov - down.grad_cov) / (2 * h), rtol=1e-3, atol=1e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_it_bounds_monte_carlo_qei_from_above_and_the_sum_of_single_points_from_below(seed):
    mean, cov, best = problem(6, seed)
    samples = np.random.default_rng(seed).multivariate_normal(mean, cov, 20_000)
    qei = np.maximum(best - samples.min(axis=1), 0).mean()
    singles = sum(map(one_point, best - mean, cov.diagonal()))
    assert qei < optimistic_ei(mean, cov, best).value < singles


def test_the_gap_covers_the_error_at_every_tolerance():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        k = int(rng.integers(2, 12))
        mean, cov, best = problem(k, seed, rank=int(rng.integers(1, k + 3)))
        sizes = 10 ** rng.uniform(-4, 0, k)
        mean, cov = best + (mean - best) * 10 ** rng.uniform(-3, 2, k), cov * np.outer(sizes, sizes)
        exact = optimistic_ei(mean, cov, best, tol=1e-10)
        for tol in 1e-1, 1e-3, 1e-7:
            result = optimistic_ei(mean, cov, best, tol=tol)
            assert result.status == "optimal"
            assert result.gap <= tol * result.value
            assert abs(result.value - exact.value) <= result.gap + exact.gap


def test_a_tolerance_below_rounding_is_not_called_optimal():
    assert optimistic_ei(*problem(10, 0), tol=1e-18).status == "stalled"


def test_duplicates_add_nothing_and_share_their_gradient():
    mean, cov, best = problem(4, 5)
    rows = [0, 1, 2, 3, 1, 1, 3]
    plain, doubled = (
        optimistic_ei(mean, cov, best),
        optimistic_ei(mean[rows], cov[rows][:, rows], best),
    )
    assert doubled.status == "optimal"
    assert doubled.value == pytest.approx(plain.value, rel=2e-7)
    np.testing.assert_allclose(np.bincount(rows, doubled.grad_mean), plain.grad_mean, atol=1e-5)
    with pytest.raises(InputError, match="positive definite"):
        doubled.gradient_change(np.ones(7), np.eye(7))


def test_a_point_with_no_variance_acts_as_a_new_best_value():
    mean, cov, best = problem(3, 6)
    result = optimistic_ei([*mean, best - 0.7], np.pad(cov, (0, 1)), best)
    assert result.value == pytest.approx(0.7 + optimistic_ei(mean, cov, best - 0.7).value, rel=1e-6)
    assert optimistic_ei([1.0, -2.0], np.zeros((2, 2)), 0.0).value == 2.0
    assert optimistic_ei([1.0, 2.0], np.zeros((2, 2)), 0.0).value == 0.0


def test_hopeless_points_add_their_own_tiny_share():
    gains, variances = np.array([-1e3, -1e5, -1e7]), np.array([1.0, 1e-4, 4.0])
    result = optimistic_ei(-gains, np.diag(variances), 0.0)
    assert result.status == "optimal"
    assert result.value == pytest.approx(sum(map(one_point, gains, variances)), rel=1e-6, abs=0)
    assert result.grad_cov[0, 0] == pytest.approx(1 / 4e3, rel=1e-3)


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1e8])
def test_the_value_scales_with_the_problem(scale):
    mean, cov, best = problem(7, 7)
    plain, scaled = (
        optimistic_ei(mean, cov, best),
        optimistic_ei(scale * mean, scale**2 * cov, scale * best),
    )
    assert scaled.value / scale == pytest.approx(plain.value, rel=1e-7)
    np.testing.assert_allclose(scaled.grad_cov * scale, plain.grad_cov, atol=1e-6)


@pytest.mark.parametrize("k", [20, 120])
def test_crowded_batches_converge(k):
    mean, cov, best = crowded(k, 0)
    result = optimistic_ei(mean, cov, best)
    assert result.status == "optimal"
    achieved = result.probabilities @ np.maximum(best - result.atoms.min(axis=1), 0)
    assert achieved == pytest.approx(result.value, rel=1e-5)


def test_a_warm_start_saves_decompositions_and_a_misleading_one_does_no_harm():
    mean, cov, best = problem(20, 8)
    first, cold = optimistic_ei(mean, cov, best), optimistic_ei(mean + 1e-4, cov, best)
    warm = optimistic_ei(mean + 1e-4, cov, best, warm_start=first)
    assert warm.decompositions < cold.decompositions
    misleading = optimistic_ei(np.arange(20.0), 0 * cov, 5.0)
    for result in warm, optimistic_ei(mean + 1e-4, cov, best, warm_start=misleading):
        assert result.status == "optimal"
        assert result.value == pytest.approx(cold.value, rel=2e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 0], np.eye(3), 0), r"cov must have the shape \(2, 2\), not \(3, 3\)"),
        (([0, np.nan], np.eye(2), 0), "mean holds NaN"),
        (([0, 0], [[1, 2], [2, 1]], 0), "not positive semidefinite"),
        (([0, 0], [[1, 0], [0, -1]], 0), "not positive semidefinite"),
        (([0, 0], [[1, 0.5], [0, 1]], 0), "not symmetric"),
        (([], [], 0), "mean must be a vector"),
        (([0], [[1j]], 0), "real numbers"),
        (([0], [[1]], np.inf), "best holds"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(InputError, match=message):
        optimistic_ei(*arguments)


def gaussian_ei(gains, deviations):
    z = gains / deviations
    return deviations * (norm.pdf(z) + z * norm.cdf(z))


@pytest.mark.parametrize("gain", [-25.0, -6.0, -1.0, 0.0, 0.4, 30.0, 1e12])
def test_calibrated_oei_of_one_point_is_its_gaussian_ei(gain):
    result = optimistic_ei([3 - gain], [[2.0]], 3.0, calibrated=True)
    assert result.status == "optimal"
    assert result.value == pytest.approx(gaussian_ei(gain, 2**0.5), rel=1e-6, abs=0)
    assert result.grad_mean[0] == pytest.approx(-norm.cdf(gain / 2**0.5), rel=1e-5, abs=0)


@pytest.mark.parametrize("seed", range(12))
def test_calibrated_oei_has_the_gradients_of_finite_differences(seed):
    mean, cov, best = problem(1 + seed % 6, seed)
    mean = mean * [1, 4][seed % 2] + [0, 3, 12][seed % 3]
    rng = np.random.default_rng(seed)
    d_mean, d_cov = rng.normal(size=len(mean)), problem(len(mean), seed + 99)[1]
    result = optimistic_ei(mean, cov, best, calibrated=True)
    above, below = (
        optimistic_ei(mean + h * d_mean, cov + h * d_cov, best, calibrated=True, tol=1e-11).value
        for h in (1e-6, -1e-6)
    )
    slope = result.grad_mean @ d_mean + np.vdot(result.grad_cov, d_cov)
    assert slope == pytest.approx((above - below) / 2e-6, rel=2e-3, abs=0)
    alone = gaussian_ei(best - mean, np.sqrt(cov.diagonal()))
    assert alone.max() * (1 - 1e-6) <= result.value <= alone.sum() * (1 + 1e-6)


@pytest.mark.parametrize("method", ["simplex", "admm"])
def test_calibrated_oei_is_nearer_to_sampled_ei_than_the_bound_is(method):
    mean, cov, best = problem(5, 0)
    samples = np.random.default_rng(0).multivariate_normal(mean, cov, 200_000)
    sampled = np.maximum(best - samples.min(axis=1), 0).mean()
    calibrated = optimistic_ei(mean, cov, best, calibrated=True, method=method, tol=1e-4)
    assert sampled < calibrated.value < 1.25 * sampled < optimistic_ei(mean, cov, best).value


def test_calibrated_oei_counts_copies_once_and_takes_certain_points():
    once = optimistic_ei([0.5], [[1.0]], 0.0, calibrated=True).value
    assert optimistic_ei([0.5] * 3, np.ones((3, 3)), 0.0, calibrated=True).value == pytest.approx(
        once
    )
    certain = optimistic_ei([-2.0, 1.0], np.zeros((2, 2)), 0.0, calibrated=True)
    assert (certain.value, *certain.grad_mean) == (2, -1, 0)
    with pytest.raises(InputError, match="calibrated=False"):
        optimistic_ei([0.5], [[1.0]], 0.0, calibrated=True).gradient_change([1.0], [[0.0]])


def test_a_calibrated_value_too_small_for_floats_is_not_called_optimal():
    result = optimistic_ei([33.0], [[1.0]], 0.0, calibrated=True)
    assert result.status == "stalled"
    assert result.value + result.gap == pytest.approx(gaussian_ei(-33.0, 1.0), rel=1e-6, abs=0)
