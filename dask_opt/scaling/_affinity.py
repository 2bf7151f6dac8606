"""The sparse Gaussian affinity (5.21), built in blocks of rows."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_opt import FloatArray, InputError, IntArray, Map, check_number, check_real

#: All pairs of points are compared.
MAX_POINTS = 500_000
MAX_NONZEROS = 200_000_000
#: Distances held at once.
_TILE = 2_000_000
_NEIGHBOUR = 7


def as_points(points: ArrayLike) -> FloatArray:
    """The points, checked, and centred so that their distances lose few digits."""
    array = check_real(points, "points")
    if array.ndim != 2 or 0 in array.shape:
        raise InputError(f"points must have one row a point, but has shape {array.shape}")
    if len(array) > MAX_POINTS:
        raise InputError(f"there are {len(array):,} points, and the limit is {MAX_POINTS:,}")
    if not (fine := (np.abs(array) <= 1e100).all(axis=1)).all():
        raise InputError(f"points: row {fine.argmin()} holds NaN or a number beyond 1e100")
    return array - np.median(array, axis=0)


def squared_distances(a: FloatArray, b: FloatArray) -> FloatArray:
    distances = (-2 * a) @ b.T
    distances += np.einsum("ij,ij->i", a, a)[:, None]
    distances += np.einsum("ij,ij->i", b, b)
    return distances


def nearest_points(queries: FloatArray, points: FloatArray) -> IntArray:
    tiles = np.array_split(queries, -(-len(queries) * len(points) // _TILE))
    return np.concatenate([squared_distances(tile, points).argmin(axis=1) for tile in tiles])


def _sample_distances(points: FloatArray) -> FloatArray:
    """Squared distances from evenly spaced rows to all."""
    from scipy.spatial.distance import cdist

    count = min(len(points), int(np.clip(_TILE // len(points), 16, 200)))
    rows = np.linspace(0, len(points) - 1, count).astype(int)
    return cdist(points[rows], points, "sqeuclidean")


def typical_spacing(points: FloatArray) -> float:
    """The median distance from a point to the seventh nearest one that differs from it."""
    distances = _sample_distances(points)
    distances[distances == 0] = np.inf
    rank = min(_NEIGHBOUR, len(points) // 4 + 1) - 1
    nearest = np.partition(distances, rank, axis=1)[:, : rank + 1]
    spacing = float(np.median(np.where(nearest < np.inf, nearest, 0).max(axis=1))) ** 0.5
    return spacing or 1.0


def rbf_affinity(
    points: ArrayLike, sigma: float, *, cutoff: float = 1e-7, map: Map = map
) -> sp.csr_array:
    """The matrix of exp(−‖xᵢ − xⱼ‖²/σ²), without the entries below `cutoff`.

    Parameters
    ----------
    points
        One row a point.
    map
        Runs the blocks of rows, for instance on a pool's or a cluster's workers.

    Examples
    --------
    >>> rbf_affinity([[0.0], [1.0], [9.0]], 1.0).toarray().round(2)
    array([[1.  , 0.37, 0.  ],
           [0.37, 1.  , 0.  ],
           [0.  , 0.  , 1.  ]])
    """
    sigma, cutoff = check_number(sigma, "sigma"), check_number(cutoff, "cutoff")
    if cutoff >= 1 or not 1e-50 <= sigma <= 1e50:
        raise InputError(f"cutoff must be below 1 and sigma within 1e±50, not {cutoff} and {sigma}")
    scaled, reach = as_points(points) / sigma, -float(np.log(cutoff))
    n = len(scaled)
    if n * n > MAX_NONZEROS:
        expected = float((_sample_distances(scaled) <= reach).mean()) * n * n
        if expected > MAX_NONZEROS:
            raise InputError(
                f"the affinity would have about {expected:.2g} nonzeros, and the limit is "
                f"{MAX_NONZEROS:.2g}; lower sigma (--sigma) or raise cutoff (--cutoff)"
            )
    # Blocks of the upper triangle with equal areas.
    shares = np.linspace(1, 0, int(np.clip(n * n // (4 * _TILE), 1, 64)) + 1)
    cuts = np.unique(np.rint(n * (1 - np.sqrt(shares))).astype(int)).tolist()
    blocks = map(partial(_upper_rows, scaled, reach), pairwise(cuts))
    upper = sp.vstack(list(blocks), format="csr")
    return sp.csr_array(upper + sp.eye_array(n, format="csr") + upper.T)


def _upper_rows(points: FloatArray, reach: float, span: tuple[int, int]) -> Any:
    """Rows of the strict upper triangle, of which the lower is then an exact mirror."""
    n, tiles = len(points), []
    norms = np.einsum("ij,ij->i", points, points)
    step = max(1, _TILE // (n - span[0]))
    for start in range(*span, step):
        stop = min(start + step, span[1])
        if norms[start:stop].max() > 1e5:
            # Far from the centre, ‖a‖² + ‖b‖² − 2aᵀb cancels too many digits.
            from scipy.spatial.distance import cdist

            distances = cdist(points[start:stop], points[start:], "sqeuclidean")
        else:
            distances = squared_distances(points[start:stop], points[start:])
        near = np.triu(distances <= reach, 1)
        columns = np.broadcast_to(np.arange(start, n, dtype=np.int32), near.shape)[near]
        indptr = np.concatenate([[0], near.sum(axis=1).cumsum()]).astype(np.int32)
        values = np.exp(-np.maximum(distances[near], 0))
        tiles.append(sp.csr_array((values, columns, indptr), (stop - start, n)))
    return sp.vstack(tiles, format="csr")
