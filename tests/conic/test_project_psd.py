import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.conic import bound_projection, project_psd
from tests.conic.problems import nearest_psd, with_spectrum


def error(A, result):
    return np.linalg.norm(result.matrix - nearest_psd(A))


def rough_pairs(seed):
    """A matrix with eigenvalues crowded about zero, and Ritz pairs of any quality."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 25))
    A = with_spectrum(rng.choice([-1, 1], n) * 10 ** rng.uniform(-8, 0, n), rng)
    V = np.linalg.eigh(A)[1][:, rng.random(n) < rng.random() + 0.3]
    V = np.linalg.qr(V + 10 ** rng.uniform(-9, 0) * rng.standard_normal(V.shape))[0]
    values, C = np.linalg.eigh(V.T @ A @ V)
    return A, values, V @ C


def test_the_thesis_example_has_a_squared_error_of_1_2764_times_the_residual():
    A = np.array([[1.0, -1], [-1, 0]])
    result = bound_projection(A, [1], [[1], [0]])
    assert (error(A, result) / result.residual) ** 2 == pytest.approx(1.2764, abs=5e-5)
    assert result.error_bound == pytest.approx(np.sqrt(2))


@pytest.mark.parametrize("side", ["positive", "negative"])
@pytest.mark.parametrize("remainder", ["exact", "certified", "lanczos"])
def test_both_bounds_hold_for_ritz_pairs_of_any_quality(side, remainder):
    for seed in range(40):
        A, values, V = rough_pairs(seed)
        result = bound_projection(A, values, V, side=side, remainder=remainder)
        assert error(A, result) <= result.error_bound
        assert result.error_bound == pytest.approx(
            np.hypot(np.sqrt(2) * result.residual, result.remainder), abs=1e-12
        )
        own_side = nearest_psd(A) if side == "positive" else A - nearest_psd(A)
        distance = np.linalg.norm(own_side - A @ result.vectors @ result.vectors.T)
        assert distance <= result.subspace_bound
        assert result.certified == (remainder != "lanczos")


def test_the_bound_holds_for_values_that_are_not_ritz_values():
    for seed in range(40):
        A, values, V = rough_pairs(seed)
        result = bound_projection(A, values * 1.3 + 1e-3, V)
        assert error(A, result) <= result.error_bound


def test_a_missed_eigenvalue_shows_in_the_remainder():
    A = np.diag([3.0, 2, -1, -1, -1])
    result = bound_projection(A, [3], np.eye(5)[:, :1])
    assert (result.residual, result.remainder) == (0, pytest.approx(2))
    estimate = bound_projection(A, [3], np.eye(5)[:, :1], remainder="lanczos")
    assert estimate.remainder == pytest.approx(2 * np.sqrt(4))


def test_a_certified_bound_counts_an_eigenvalue_too_well_hidden_for_lanczos():
    A = np.diag(np.append(1e-7, -np.geomspace(1e-7, 1, 299)))
    assert bound_projection(A, [], np.zeros((300, 0))).remainder == pytest.approx(1e-7)


def test_pruning_drops_a_pair_that_is_mostly_residual_and_never_raises_the_bound():
    A = np.array([[5, 0, 0], [0, 0.01, 1], [0, 1, -3]])
    whole, pruned = (bound_projection(A, [5, 0.01], np.eye(3)[:, :2], prune=p) for p in (0, 1))
    assert pruned.values.tolist() == [5]
    assert error(A, pruned) <= pruned.error_bound < whole.error_bound / 4
    for seed in range(40):
        A, values, V = rough_pairs(seed)
        whole, pruned = (bound_projection(A, values, V, prune=p) for p in (False, True))
        assert error(A, pruned) <= pruned.error_bound <= whole.error_bound


@pytest.mark.parametrize(("sign", "side"), [(1, "positive"), (-1, "negative")])
def test_lobpcg_picks_the_smaller_side_and_meets_the_tolerance(sign, side):
    rng = np.random.default_rng(0)
    A = sign * with_spectrum(np.append(np.linspace(0.1, 1, 9), -rng.uniform(0.05, 1, 111)), rng)
    result = project_psd(A, method="lobpcg", tol=1e-9)
    assert (result.method, result.side, len(result.values)) == ("lobpcg", side, 9)
    assert error(A, result) <= result.error_bound <= 1e-9 * np.linalg.norm(A)
    nearby = A + with_spectrum(rng.uniform(-1e-3, 1e-3, 120), rng)
    warm = project_psd(nearby, method="lobpcg", warm_start=result)
    assert warm.method == "lobpcg"
    assert error(nearby, warm) <= warm.error_bound <= 1e-8 * np.linalg.norm(nearby)


@pytest.mark.parametrize("gap", [1e-2, 1e-7, 1e-14])
def test_the_accuracy_does_not_depend_on_the_spectral_gap(gap):
    rng = np.random.default_rng(0)
    A = with_spectrum(np.append([1, 0.5, gap, -gap], -rng.uniform(0.1, 1, 76)), rng)
    result = project_psd(A, method="lobpcg")
    assert result.method == "lobpcg"
    assert error(A, result) <= result.error_bound <= 1e-8 * np.linalg.norm(A)


@pytest.mark.parametrize("method", ["auto", "lobpcg"])
@pytest.mark.parametrize(
    "values", [[0.0], [-2.0], [0.0] * 9, [1.0] * 9, [-1.0] * 9, [1, -1] * 20, [1e90, -1e90, 0]]
)
def test_degenerate_spectra_are_projected(values, method):
    A = with_spectrum(np.array(values, float), np.random.default_rng(0))
    result = project_psd(A, method=method)
    assert error(A, result) <= result.error_bound <= 1e-8 * np.linalg.norm(A)


def test_a_large_matrix_of_low_positive_rank_goes_to_lobpcg_by_itself():
    rng = np.random.default_rng(0)
    U = np.linalg.qr(rng.standard_normal((500, 3)))[0]
    result = project_psd(3 * U @ U.T - np.eye(500))
    assert result.method == "lobpcg"
    assert np.linalg.norm(result.matrix - 2 * U @ U.T) <= result.error_bound


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: project_psd([[1, 2], [0, 1]]), r"A\[0, 1\] is 2"),
        (lambda: project_psd([[1, 2]]), "square"),
        (lambda: project_psd([[np.nan]]), "is nan"),
        (lambda: project_psd(np.eye(2), side="left"), "side must be"),
        (lambda: project_psd(np.eye(2), warm_start=project_psd([[1]])), "2 × 2"),
        (lambda: bound_projection(np.eye(2), [1], [[1], [1]]), "orthonormal"),
        (lambda: bound_projection(np.eye(2), [1, 1], [[1], [0]]), "shape"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()
