"""Local maximisation in the unit cube: many small problems in lockstep, or one by Newton."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from dask_opt import BoolArray, FloatArray


def _movable(X: FloatArray, gradient: FloatArray, free: BoolArray) -> BoolArray:
    return free & np.where(gradient > 0, X < 1, X > 0)


def ascend_rows(
    function: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    X: FloatArray,
    free: BoolArray,
    radii: FloatArray,
    iterations: int = 30,
    tol: float = 2e-3,
) -> tuple[FloatArray, FloatArray]:
    """Projected BFGS from each row of X, moving its `free` columns; returns rows and values.

    SciPy would either take the rows one by one, paying Python's overhead for each, or couple
    them in one line search, although their peaks differ in width by orders of magnitude.
    `radii` are the lengths of the first steps, and `tol` the gain at which a row is done.
    """
    X = X.copy()
    value, gradient = function(X)
    scale = radii / (np.linalg.norm(gradient * free, axis=1) + 1e-30)
    inverse = np.eye(X.shape[1]) * scale[:, None, None]
    length, fresh = np.ones(len(X)), np.ones(len(X), dtype=bool)
    for iteration in range(iterations):
        movable = _movable(X, gradient, free)
        direction = (inverse @ (gradient * movable)[:, :, None])[:, :, 0] * movable
        promise = length * np.einsum("ij,ij->i", direction, gradient)
        # Rows that cannot catch up with the leader need no more steps.
        if iteration > 2 and not ((promise > tol) & (value + 30 * promise > value.max())).any():
            break
        trial = np.clip(X + length[:, None] * direction, 0.0, 1.0)
        trial_value, trial_gradient = function(trial)
        s, y = trial - X, (gradient - trial_gradient) * movable
        better, sy = trial_value > value, np.einsum("ij,ij->i", s, y)
        curved = better & (sy > 1e-12)
        if (first := curved & fresh).any():
            inverse[first] = np.eye(X.shape[1]) * (sy / ((y * y).sum(1) + 1e-30))[first, None, None]
            fresh &= ~first
        rho = (curved / np.maximum(sy, 1e-12))[:, None]
        Hy = (inverse @ y[:, :, None])[:, :, 0]
        u = rho * (s * (1 + rho * (y * Hy).sum(axis=1, keepdims=True)) / 2 - Hy)
        update = u[:, :, None] * s[:, None, :]
        inverse += update + update.transpose(0, 2, 1)
        length = np.where(curved, np.minimum(4 * length, 1.0), length * np.where(better, 3.0, 0.25))
        X[better], value[better] = trial[better], trial_value[better]
        gradient[better] = trial_gradient[better]
    return X, value


def newton_ascent(
    function: Callable[[FloatArray], tuple[float, FloatArray]],
    hessian: Callable[[], FloatArray],
    x: FloatArray,
    free: BoolArray,
    iterations: int,
    tol: float,
) -> tuple[FloatArray, float]:
    """Projected Newton with Levenberg–Marquardt damping; returns the point and its value.

    `hessian` gives the Hessian at the point that `function` saw last.
    """
    value, gradient = function(x)
    damping = 10 * float(np.abs(gradient).max()) + 1e-12
    for _ in range(iterations):
        moving = np.flatnonzero(_movable(x, gradient, free))
        if not len(moving):
            break
        matrix, slope = -hessian()[np.ix_(moving, moving)], gradient[moving]
        for _attempt in range(25):
            _, step, info = lapack.dposv(matrix + damping * np.eye(len(moving)), slope, lower=1)
            if info == 0:
                trial = x.copy()
                trial[moving] = np.clip(x[moving] + step, 0.0, 1.0)
                trial_value, trial_gradient = function(trial)
                if trial_value > value:
                    break
            damping *= 3
        else:
            break
        step = (trial - x)[moving]
        gain, predicted = trial_value - value, slope @ step - step @ matrix @ step / 2
        x, value, gradient = trial, trial_value, trial_gradient
        damping /= 3 if gain > 0.6 * predicted else 1
        if gain < tol:
            break
    return x, value
