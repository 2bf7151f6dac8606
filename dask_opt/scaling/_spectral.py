"""Spectral clustering on a doubly stochastic affinity (section 5.4.2)."""

import time
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from dask_opt import (
    FloatArray,
    InputError,
    IntArray,
    Map,
    Status,
    Summarized,
    check_count,
    check_number,
)
from dask_opt.scaling._affinity import as_points, nearest_points, rbf_affinity, typical_spacing
from dask_opt.scaling._control import Callback
from dask_opt.scaling._nearest import ScalingResult, nearest_doubly_stochastic

MAX_CLUSTERS = 1000
#: A component smaller than this share of an average cluster cannot be a cluster of its own.
_SMALLEST_SHARE = 0.1
#: Up to this many points, a dense eigensolver is the quicker.
_MAX_DENSE_POINTS = 600


@dataclass(frozen=True, repr=False)
class SpectralResult(Summarized):
    """The result of `spectral_clustering`.

    Attributes
    ----------
    labels
        Each point's cluster, from 0, the largest first.
    embedding
        The rows that were clustered, each of length 1.
    eigenvalues
        The leading eigenvalues of the normalised affinity, over its row sum.
    status, message
        ``optimal`` if the normalisation and the eigensolver converged, and else why not.
    sigma
        The width of the kernel, as given or chosen.
    nonzeros
        Those of the affinity before it was normalised.
    strays
        Points cut off in tiny components. Each has the cluster of its nearest other point.
    scaling
        The normalisation, with its `matrix`.
    """

    labels: IntArray
    embedding: FloatArray
    eigenvalues: FloatArray
    status: Status
    message: str
    sigma: float
    nonzeros: int
    strays: IntArray
    scaling: ScalingResult
    seconds: float


def spectral_clustering(
    points: ArrayLike,
    clusters: int,
    *,
    sigma: float | None = None,
    cutoff: float = 1e-7,
    target: float | Literal["max", "mean"] = "mean",
    tol: float = 1e-6,
    seed: int = 0,
    map: Map = map,
    callback: Callback | None = None,
) -> SpectralResult:
    """Cluster points by the leading eigenvectors of their doubly stochastic affinity.

    Parameters
    ----------
    points
        One row a point.
    clusters
        How many clusters to form.
    sigma, cutoff, map
        As in `rbf_affinity`. By default σ is the median distance to the seventh neighbour.
    target, tol, callback
        As in `nearest_doubly_stochastic`. The thesis has ``target=1``, which gives a sparser
        graph, and so needs a larger σ.
    seed
        Of the eigensolver's start and of k-means.

    Examples
    --------
    >>> points = [[0.0], [0.1], [0.2], [5.0], [5.1]]
    >>> spectral_clustering(points, 2, sigma=1.0).labels.tolist()
    [0, 0, 0, 1, 1]
    """
    started, centred = time.perf_counter(), as_points(points)
    clusters = check_count(clusters, "clusters", least=1)
    seed = check_count(seed, "seed")
    if clusters > min(len(centred), MAX_CLUSTERS):
        raise InputError(
            f"{clusters:,} clusters are too many for {len(centred):,} points; "
            f"the limit is one a point, and {MAX_CLUSTERS:,} in all"
        )
    if np.ndim(target):
        raise InputError("target must be a number, 'max' or 'mean'")
    sigma = typical_spacing(centred) if sigma is None else check_number(sigma, "sigma")
    affinity = rbf_affinity(centred, sigma, cutoff=cutoff, map=map)
    scaling = nearest_doubly_stochastic(affinity, target, tol=tol, callback=callback)
    component, core = _components(scaling.matrix, clusters)
    graph = scaling.matrix if core.all() else scaling.matrix[core][:, core]
    eigenvalues, vectors, converged = _embed(
        graph / scaling.row_targets[0], component[core], clusters, seed
    )
    # A point in the core has its own row of the embedding. A stray takes its nearest neighbour's.
    source, strays = np.cumsum(core) - 1, np.flatnonzero(~core)
    if strays.size:
        source[strays] = nearest_points(centred[strays], centred[core])
    labels = _largest_first(_k_means(vectors, clusters, seed)[source])
    status, message = scaling.status, scaling.message
    if status == Status.OPTIMAL and not converged:
        status = Status.ITERATION_LIMIT
        message = "The eigenvalues are too close to tell apart: raise sigma (--sigma)."
    elif not message and strays.size > len(centred) / 10:
        message = (
            f"{strays.size:,} of {len(centred):,} points are cut off from the rest, and only "
            "follow their nearest neighbour: raise sigma (--sigma), or rescale the columns."
        )
    return SpectralResult(
        labels, vectors[source], eigenvalues, status, message, float(sigma), int(affinity.nnz),
        strays, scaling, time.perf_counter() - started,
    )  # fmt: skip


def _largest_first(groups: IntArray) -> IntArray:
    return np.argsort(np.argsort(-np.bincount(groups), kind="stable"))[groups]


def _components(matrix: sp.csr_array, clusters: int) -> tuple[IntArray, Any]:
    """Each point's component, and whether that is among those that get clustered.

    Every component has the eigenvalue 1, so lone points would crowd out the real clusters.
    """
    from scipy.sparse.csgraph import connected_components

    # For a symmetric pattern the strong components are the same, and need no transpose.
    component = _largest_first(connected_components(matrix, connection="strong")[1])
    sizes = np.bincount(component)
    large = int(np.count_nonzero(sizes >= _SMALLEST_SHARE * component.size / clusters))
    needed = int(np.searchsorted(sizes.cumsum(), clusters)) + 1
    return component, component < min(clusters, max(large or clusters, needed))


def _embed(
    X: sp.csr_array, component: IntArray, clusters: int, seed: int
) -> tuple[FloatArray, FloatArray, bool]:
    """The leading eigenvalues, their vectors with rows of length 1, and whether they converged."""
    n, sizes = component.size, np.bincount(component)
    # Lanczos can miss copies of a repeated eigenvalue, but these vectors are known.
    known = np.zeros((n, sizes.size))
    known[np.arange(n), component] = sizes[component] ** -0.5
    wanted, converged = clusters - sizes.size, True
    values, vectors = np.empty(0), np.empty((n, 0))
    if wanted and n <= max(_MAX_DENSE_POINTS, 5 * wanted):
        values, vectors = np.linalg.eigh(X.toarray() - 3 * known @ known.T)
    elif wanted:
        values, vectors, converged = _lanczos(X, known, wanted, seed)
    leading = np.argsort(-values)[:wanted]
    rows = np.hstack([known, vectors[:, leading]])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.concatenate([np.ones(sizes.size), values[leading]]), rows, converged


def _lanczos(
    X: sp.csr_array, known: FloatArray, wanted: int, seed: int
) -> tuple[FloatArray, FloatArray, bool]:
    from scipy.sparse import linalg

    start = np.random.default_rng(seed).standard_normal(X.shape[0])
    options = {"k": wanted, "which": "LA", "v0": start, "ncv": min(X.shape[0], 2 * wanted + 30)}
    # With the shift, ARPACK's tolerance is relative to about 2 for all the eigenvalues.
    deflated = linalg.LinearOperator(
        X.shape, lambda v: X @ v + v - 3 * known @ (known.T @ v), dtype=float
    )
    for tol, restarts in ((1e-7, 300), (1e-3, None)):
        try:
            values, vectors = linalg.eigsh(deflated, tol=tol, maxiter=restarts, **options)
            break
        except linalg.ArpackNoConvergence:
            if restarts is None:
                raise
    return values - 1, vectors, restarts is not None


def _k_means(rows: FloatArray, clusters: int, seed: int) -> IntArray:
    from sklearn.cluster import KMeans

    return KMeans(clusters, n_init=10, random_state=seed % 2**32).fit_predict(rows).astype(np.int64)
