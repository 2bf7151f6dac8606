import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_opt import InputError
from dask_opt.scaling import _affinity, rbf_affinity, spectral_clustering
from tests.scaling.helpers import rings, same_groups


@pytest.mark.parametrize("apart", [0, 1e7])
def test_the_affinity_in_blocks_is_the_dense_formula_and_exactly_symmetric(monkeypatch, apart):
    monkeypatch.setattr(_affinity, "_TILE", 300)
    points = np.random.default_rng(1).normal(size=(90, 3))
    points[:30] += apart
    dense = np.exp(-cdist(points, points, "sqeuclidean") / 0.8**2)
    C = rbf_affinity(points, 0.8)
    np.testing.assert_allclose(C.toarray(), dense * (dense >= 1e-7), rtol=1e-6)
    assert (C != C.T).nnz == 0


@pytest.mark.parametrize("count", [300, 900])
def test_connected_rings_are_told_apart_by_the_true_eigenvectors(count):
    points, ring = rings(count)
    result = spectral_clustering(points, 2, sigma=0.8)
    X = result.scaling.matrix.toarray() / result.scaling.row_targets[0]
    assert result.status == "optimal"
    assert same_groups(result.labels, ring)
    assert result.eigenvalues[1] < 1 - 1e-5
    np.testing.assert_allclose(result.eigenvalues, np.linalg.eigvalsh(X)[:-3:-1], atol=2e-6)


def test_outliers_follow_their_neighbours_and_take_no_cluster():
    points, ring = rings(300)
    result = spectral_clustering(np.r_[points, [[40, 0], [0, -50]]], 2)
    assert result.strays.tolist() == [300, 301]
    assert same_groups(result.labels, np.r_[ring, 1, 1])


@pytest.mark.parametrize(
    ("points", "options", "words"),
    [
        ([[0.0], [np.nan]], {}, "row 1"),
        ([0.0, 1.0], {}, "one row a point"),
        ([[0.0]], {}, "too many"),
        ([[0.0], [1.0]], {"sigma": 0}, "sigma"),
        ([[0.0], [1.0]], {"cutoff": 2}, "cutoff"),
        (np.zeros((20_000, 1)), {"sigma": 1}, "lower sigma"),
    ],
)
def test_bad_arguments_are_refused_by_name(points, options, words):
    with pytest.raises(InputError, match=words):
        spectral_clustering(points, 2, **options)
