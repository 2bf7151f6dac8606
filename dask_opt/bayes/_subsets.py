"""Choosing the trials that stand for all, where a model cannot afford every one."""

from __future__ import annotations

import numpy as np

from dask_opt import BoolArray, FloatArray, IntArray

#: Points in one cell of a grid this fine tell a model of the whole space no more than one does.
_CELL = 0.02


def select_subset(X: FloatArray, y: FloatArray, size: int) -> IntArray:
    """At most `size` rows: half the best, half as far as can be from those already chosen.

    A best point counts only if it is not almost a copy of a better one, of which a finished valley
    has thousands.
    """
    if len(y) <= size:
        return np.arange(len(y))
    order = np.argsort(y, kind="stable")
    order = order[np.argsort(~first_in_cell(X[order], _CELL), kind="stable")]
    # Past a few thousand, an even sample of the rest spreads as well as all would.
    order = np.append(order[: size // 2], order[size // 2 :: 1 + len(y) // 3000])
    X = X[order]
    chosen, norms = [], np.einsum("ij,ij->i", X, X)
    distances = np.full(len(X), np.inf)
    for count in range(size):
        row = count if count < size // 2 else int(distances.argmax())
        np.minimum(distances, norms - 2 * (X @ X[row]) + norms[row], out=distances)
        distances[row] = -1.0
        chosen.append(row)
    return np.sort(order[chosen])


def first_in_cell(X: FloatArray, side: float) -> BoolArray:
    """Whether each row is the first in its cell of a grid."""
    labels = (np.round(X / side) * np.random.default_rng(0).random(X.shape[1])).sum(axis=1)
    first = np.zeros(len(X), dtype=bool)
    first[np.unique(labels, return_index=True)[1]] = True
    return first
