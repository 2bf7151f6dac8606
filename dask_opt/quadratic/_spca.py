"""Sparse principal components (§6.4.3)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from dask_opt import (
    REMEDIES,
    FloatArray,
    InputError,
    Status,
    Summarized,
    asks_to_stop,
    check_callback,
    check_count,
)
from dask_opt.quadratic import _sparse_component
from dask_opt.quadratic._arguments import as_radius
from dask_opt.quadratic._covariance import Covariance, LocalBlocks, RowBlocks
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._sparse_component import Component, Sparsity, largest_indices

MAX_NONZEROS = 2000
#: The components, and the two factors of their deflation, are dense.
_MAX_WEIGHTS = 300_000_000
_MAX_POOLS = 30


@dataclass(frozen=True, repr=False)
class SparsePCAResult(Summarized):
    """Sparse principal components, in the order found.

    Attributes
    ----------
    components : (n_components, n_features) array
        Rows of length one. A row is zero once no variance is left.
    variances : (n_components,) array
        The variance of each in the data deflated by those before it, so none is counted twice.
    total_variance : float
    gammas : (n_components,) array
        The bound on ‖x‖₁ that gave each component, before polishing.
    mean, scale : (n_features,) arrays
        The components belong to ``(data - mean) / scale``.
    products, other_passes : int
        Passes over the data: products with the covariance, and those for means, variances and the
        covariance of a few columns.
    status : Status
        ``optimal`` if each component is stationary among all variables. That is a local property.
        If ``interrupted``, the last component is the best of the starts tried, and later rows are
        zero.
    message : str
        Empty if the status is ``optimal``. Otherwise why it is not, and what to try.
    """

    components: FloatArray
    variances: FloatArray
    total_variance: float
    gammas: FloatArray
    mean: FloatArray
    scale: FloatArray
    products: int
    other_passes: int
    status: Status
    message: str = field(default="", kw_only=True)


def sparse_pca(
    data: Any,
    n_components: int = 1,
    *,
    nonzeros: int | None = None,
    gamma: float | None = None,
    nonnegative: bool = False,
    polish: bool = True,
    center: bool = True,
    standardize: bool = False,
    seed: int = 0,
    callback: Callable[[int, int, float], object] | None = None,
) -> SparsePCAResult:
    """Find directions of large variance that each use only a few variables.

    The data is neither copied nor made dense, and its covariance is never formed.

    Parameters
    ----------
    data : (n_samples, n_features) array or sparse matrix
    n_components : int
    nonzeros : int, optional
        Variables in each component; by default 10. A component has fewer only where no other
        variable would add variance.
    gamma : float, optional
        In place of `nonzeros`, the bound on ‖x‖₁ for ‖x‖₂ = 1. At least 1.
    nonnegative : bool
        Allow no negative weight.
    polish : bool
        Refit the weights without the ℓ₁ bound and, for a given number of nonzeros, exchange
        variables while that adds variance.
    center : bool
        Take each column's mean off, implicitly.
    standardize : bool
        Divide each column by its standard deviation, for columns in different units.
    seed : int
        Starts the estimate of the leading dense component.
    callback : callable, optional
        Called after each start with the component's index, the products so far and the variance
        reached. Returning True stops the solver.

    Returns
    -------
    SparsePCAResult

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> data = random.standard_normal((200, 30))
    >>> data[:, [3, 7, 8]] += 2 * random.standard_normal((200, 1))
    >>> np.flatnonzero(sparse_pca(data, nonzeros=3).components[0]).tolist()
    [3, 7, 8]
    """
    blocks = data if isinstance(data, RowBlocks) else LocalBlocks(data)
    n = blocks.shape[1]
    sparsity = check_sparsity(nonzeros, gamma, nonnegative)
    if sparsity.nonzeros is not None:
        sparsity = replace(sparsity, nonzeros=min(sparsity.nonzeros, n))
    most = min(n, _MAX_WEIGHTS // max(n, 1))
    n_components = check_count(n_components, "n_components", least=1)
    if n_components > most > 0:
        raise InputError(f"{n:,} columns allow at most {most:,} components, not {n_components:,}")
    random = np.random.default_rng(check_count(seed, "seed"))
    callback = check_callback(callback)
    covariance = Covariance(blocks, center=center, standardize=standardize)

    components, (variances, gammas) = np.zeros((n_components, n)), np.zeros((2, n_components))
    status, message, interrupted = Status.OPTIMAL, "", False
    for index in range(n_components):
        if covariance.diagonal.max() <= 1e-14 * covariance.total_variance:
            break
        for start in _starts(covariance, sparsity, random):
            found, product = _find_component(covariance, start, sparsity, polish)
            if found.x @ product > variances[index] or not variances[index]:
                best, best_product, variances[index] = found, product, found.x @ product
            if callback is not None:
                returned = callback(index, covariance.products, float(variances[index]))
                if interrupted := asks_to_stop(returned):
                    break
        components[index] = best.x * np.sign(best.x[np.abs(best.x).argmax()]) + 0.0
        gammas[index] = best.gamma
        if interrupted or status == Status.OPTIMAL:
            status = Status.INTERRUPTED if interrupted else best.status
            message = _message(status, f"{index + 1} of {n_components}")
        if interrupted:
            break
        covariance.deflate(best.x, best_product)
    return SparsePCAResult(
        components=components,
        variances=variances,
        total_variance=covariance.total_variance,
        gammas=gammas,
        mean=covariance.mean,
        scale=covariance.scale,
        products=covariance.products,
        other_passes=covariance.other_passes,
        status=status,
        message=message,
    )


def _message(status: Status, which: str) -> str:
    if status == Status.INTERRUPTED:
        return f"Stopped during component {which}; any later ones are zero. {REMEDIES[status]}"
    if status == Status.OPTIMAL:
        return ""
    return (
        f"Component {which} did not settle, so other variables might give it more variance. Try "
        "other nonzeros (--nonzeros) or gamma (--gamma), or rescale columns that differ "
        "much in size."
    )


def check_sparsity(nonzeros: int | None, gamma: float | None, nonnegative: bool) -> Sparsity:
    """The options that say how sparse a component is, checked."""
    if gamma is None:
        nonzeros = check_count(10 if nonzeros is None else nonzeros, "nonzeros", least=1)
        if nonzeros > MAX_NONZEROS:
            raise InputError(f"nonzeros can be at most {MAX_NONZEROS:,}; got {nonzeros:,}")
    elif nonzeros is not None:
        raise InputError("give nonzeros or gamma, not both")
    elif (gamma := as_radius(gamma, "gamma")) < 1:
        raise InputError(f"gamma must be at least 1, the ℓ₁ norm of one variable; got {gamma!r}")
    return Sparsity(nonzeros, gamma, bool(nonnegative))


def _starts(
    covariance: Covariance, sparsity: Sparsity, random: np.random.Generator
) -> Iterator[FloatArray]:
    """Estimates of Σx to start from.

    The first comes from the variable of largest variance. The others are the two leading dense
    components, and the positive and the negative part of each.
    """
    widest = np.eye(1, covariance.size, int(covariance.diagonal.argmax()))[0]
    yield covariance.multiply(widest)
    if sparsity.nonzeros == 1 or sparsity.gamma == 1:
        return
    for leading in _leading_components(covariance, random):
        sides = [np.maximum(leading, 0.0), np.maximum(-leading, 0.0)]
        if min(map(norm, sides)) < 0.1:
            yield max(sides, key=norm)
        else:
            yield from sides if sparsity.nonnegative else [leading, *sides]


def _leading_components(covariance: Covariance, random: np.random.Generator) -> FloatArray:
    """The first two eigenvectors of Σ as rows, by Lanczos steps. Rough ones do for starts."""
    v = random.standard_normal(covariance.size) * np.sqrt(np.maximum(covariance.diagonal, 0.0))
    basis, diagonal, off_diagonal = [v / norm(v)], [], list[float]()
    for _ in range(20):
        w = covariance.multiply(basis[-1])
        diagonal.append(basis[-1] @ w)
        for earlier in basis:
            w -= (earlier @ w) * earlier
        values, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        if norm(w) * abs(vectors[-1, -1]) <= 0.02 * abs(values[-1]):
            break
        off_diagonal.append(norm(w))
        basis.append(w / norm(w))
    return vectors[:, :-3:-1].T @ np.array(basis[: len(values)])


def _find_component(
    covariance: Covariance, product: FloatArray, sparsity: Sparsity, polish: bool
) -> tuple[Component, FloatArray]:
    """One component from an estimate of Σx, and its own Σx.

    It is solved on a pool of likely variables, whose covariance is small. One product with Σ then
    shows whether any variable outside the pool would enter, and if so the pool is renewed.
    """
    n, gain = covariance.size, sparsity.gain(product)
    count = sparsity.nonzeros or int(min(n, MAX_NONZEROS, np.ceil((sparsity.gamma or 1) ** 2)))
    start, top = np.zeros(n), largest_indices(gain, count)
    start[top] = (np.sign(product) * gain)[top] / norm(gain[top])
    found, relaxed = Component(start, 1.0, 0.0), False
    for _ in range(_MAX_POOLS):
        support = np.flatnonzero(found.x)
        if support.size > MAX_NONZEROS:
            raise InputError(f"gamma {sparsity.gamma} gives over {MAX_NONZEROS:,} nonzeros")
        likely = largest_indices(gain, 2 * max(count, support.size) + 60)
        pool = np.unique(np.concatenate([support, top, likely]))
        S, part = covariance.submatrix(pool), replace(found, x=found.x[pool])
        scale = S.diagonal().max()
        S /= scale
        for polishing in (False, True)[relaxed : 1 + polish]:
            if polishing:
                part = _sparse_component.polish(S, part, start[pool], sparsity)
            else:
                part = _sparse_component.solve_relaxation(S, part.x, sparsity)
            x = np.zeros(n)
            x[pool] = part.x
            found = replace(part, x=x, threshold=part.threshold * scale)
            product = covariance.multiply(x)
            gain = sparsity.gain(product)
            if np.setdiff1d(found.entering(gain), pool).size:
                break
            relaxed = True
        else:
            return found, product
    return replace(found, status=Status.ITERATION_LIMIT), product
