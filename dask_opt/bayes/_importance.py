"""What the model of a run says about its parameters. Needs no TensorFlow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from dask_opt import FloatArray
from dask_opt.bayes._space import Params, Space
from dask_opt.bayes._surrogate import FittedModel, Hyperparameters, Surrogate


@dataclass(frozen=True)
class Slice:
    """The objective along one parameter: its estimate, and a 95% band."""

    values: list[Any]
    estimate: list[float]
    lower: list[float]
    upper: list[float]


@dataclass(frozen=True)
class ModelSummary:
    #: Each parameter's share of the model's variation over the space, interactions included.
    importance: dict[str, float]
    #: The point through which the slices run: the tried one that the model likes best.
    centre: Params
    slices: dict[str, Slice]


def summarize_model(
    space: Space,
    points: Sequence[Params],
    values: Sequence[float],
    *,
    direction: str = "minimize",
    state: Mapping[str, Any] | None = None,
) -> ModelSummary | None:
    """Importances and slices from successful trials, or None while they are too few or all equal.

    The hyperparameters come from the optimiser's `state`. Where that has none for the default
    GP, their prior's centre stands in.
    """
    sign = 1.0 if direction == "minimize" else -1.0
    X, y = space.encode(points), sign * np.array(values, dtype=float)
    if len(y) < 3 or y.min() == y.max():
        return None
    fitted = Hyperparameters.from_state(state) if state else Hyperparameters()
    model = Surrogate(space.width, None, None, None, sign).model(X, y, X[:0], fitted)
    leaders = np.argsort(y)[:500]
    centre = leaders[model.predict(X[leaders])[0].argmin()]
    slices = {name: _slice(model, space, X[centre], name, sign) for name in space.names}
    return ModelSummary(_total_effects(model, space), dict(points[centre]), slices)


def _slice(model: FittedModel, space: Space, centre: FloatArray, name: str, sign: float) -> Slice:
    columns = space.columns[name]
    numeric = space.numeric[columns.start]
    grid = np.linspace(0, 1, 60)[:, None] if numeric else np.eye(columns.stop - columns.start)
    X = np.tile(centre, (len(grid), 1))
    X[:, columns] = grid
    X = np.unique(space.snap(X), axis=0) if numeric else X
    estimate, lower, upper = sign * model.quantiles(X, (0.0, -1.96 * sign, 1.96 * sign))
    along = [space.decode(row)[name] for row in X]
    return Slice(along, estimate.tolist(), lower.tolist(), upper.tolist())


def _total_effects(model: FittedModel, space: Space) -> dict[str, float]:
    """Sobol's total indices of the GP's mean by Jansen's estimator, scaled to sum to 1."""
    posterior, count = model.posterior, len(space.names)
    weights = posterior.residuals[:, 0] @ posterior.inverse_factor
    fractions = qmc.Sobol(2 * count, rng=np.random.default_rng(0)).random(256)
    A, B = space.from_unit(fractions[:, :count]), space.from_unit(fractions[:, count:])
    base = posterior.prior.at(A, posterior.anchors).cross @ weights
    effects = {}
    for name, columns in space.columns.items():
        mixed = A.copy()
        mixed[:, columns] = B[:, columns]
        changed = posterior.prior.at(mixed, posterior.anchors).cross @ weights
        effects[name] = float(np.mean((changed - base) ** 2))
    total = sum(effects.values()) or 1.0
    return {name: effect / total for name, effect in effects.items()}
