"""What the model of a run says about its parameters. Needs no TensorFlow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.bayes._columns import Columns
from dask_opt.bayes._space import Params, Space
from dask_opt.bayes._surrogate import FittedModel, Hyperparameters, Surrogate


@dataclass(frozen=True)
class Slice:
    """The objective along one parameter: its estimate, and a 95% band."""

    values: list[Any]
    estimate: list[float]
    lower: list[float]
    upper: list[float]
    #: The index of the point through which it runs: the model's favourite that has the parameter.
    through: int


@dataclass(frozen=True)
class ModelSummary:
    #: Each parameter's share of the model's variation over the space, interactions included.
    importance: dict[str, float]
    #: A conditional parameter that no point has had has no slice.
    slices: dict[str, Slice]


def summarize_model(
    space: Space,
    points: Sequence[Params],
    values: Sequence[float],
    *,
    direction: str = "minimize",
    state: Mapping[str, Any] | None = None,
    objective: int = 0,
    feasible: Sequence[bool] | None = None,
) -> ModelSummary | None:
    """Importances and slices from successful trials, or None while they are too few or all equal.

    The hyperparameters are those of the objective with this index in the optimiser's `state`.
    Where that has none for the default GP, their prior's centre stands in. Slices run through
    `feasible` points where they can.
    """
    sign = 1.0 if direction == "minimize" else -1.0
    X, y = space.encode(points), sign * np.array(values, dtype=float)
    if len(y) < 3 or y.min() == y.max():
        return None
    states = [state, *state.get("other_models", ())][objective:] if state else []
    surrogate = Surrogate(space.width, None, None, None, sign, Columns.of(space))
    fitted = surrogate.restore(states[0]) if states else Hyperparameters()
    model = surrogate.model(X, y, X[:0], fitted)
    broken = np.zeros(len(y), dtype=bool) if feasible is None else ~np.array(feasible)
    favourites = _favourites(model, space, X, np.lexsort((y, broken)), broken)
    # When a slice along a parent makes a parameter active, that takes its own favourite value.
    spare = space.sample(1, np.random.default_rng(0))[0]
    for name, row in favourites.items():
        spare[space.columns[name]] = X[row, space.columns[name]]
    slices = {}
    for name, row in favourites.items():
        centre = np.where(space.active_columns(X[[row]])[0], X[row], spare)
        slices[name] = Slice(*_along(model, space, centre, name, sign), through=row)
    return ModelSummary(_total_effects(model, space), slices)


def _favourites(
    model: FittedModel, space: Space, X: FloatArray, order: IntArray, broken: BoolArray
) -> dict[str, int]:
    """For each parameter, the row of best estimate among the first in `order` that have it."""
    active = space.active_columns(X)[order]
    leaders = {name: order[active[:, at.start]][:500] for name, at in space.columns.items()}
    rows, estimates = np.unique(np.concatenate([*leaders.values()])), np.zeros(len(X))
    estimates[rows] = model.predict(X[rows])[0]
    return {
        name: int(own[np.lexsort((estimates[own], broken[own]))[0]])
        for name, own in leaders.items()
        if len(own)
    }


def _along(
    model: FittedModel, space: Space, centre: FloatArray, name: str, sign: float
) -> tuple[list[Any], list[float], list[float], list[float]]:
    columns = space.columns[name]
    numeric = space.numeric[columns.start]
    grid = np.linspace(0, 1, 60)[:, None] if numeric else np.eye(columns.stop - columns.start)
    X = np.tile(centre, (len(grid), 1))
    X[:, columns] = grid
    X = space.snap(X)
    if numeric:
        X = X[np.unique(X[:, columns.start], return_index=True)[1]]
    estimate, lower, upper = sign * model.quantiles(X, (0.0, -1.96 * sign, 1.96 * sign))
    return [space.decode(row)[name] for row in X], estimate.tolist(), lower.tolist(), upper.tolist()


def _total_effects(model: FittedModel, space: Space) -> dict[str, float]:
    """Sobol's total indices of the GP's mean by Jansen's estimator, scaled to sum to 1."""
    posterior, count = model.posterior, len(space.names)
    weights = posterior.residuals[:, 0] @ posterior.inverse_factor
    fractions = qmc.Sobol(2 * count, rng=np.random.default_rng(0)).random(256)
    A, B = space.from_unit(fractions[:, :count]), space.from_unit(fractions[:, count:])
    base = posterior.prior.at(A, posterior.anchors).cross @ weights
    effects = {}
    for index, (name, columns) in enumerate(space.columns.items()):
        if space.conditions:  # A parent switches its children, and an inactive child does nothing.
            taken = np.arange(count) + count * (np.arange(count) == index)
            mixed = space.from_unit(fractions[:, taken])
        else:
            mixed = A.copy()
            mixed[:, columns] = B[:, columns]
        changed = posterior.prior.at(mixed, posterior.anchors).cross @ weights
        effects[name] = float(np.mean((changed - base) ** 2))
    total = sum(effects.values()) or 1.0
    return {name: effect / total for name, effect in effects.items()}
