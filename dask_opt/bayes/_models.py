"""A model for each objective and for each constraint on a metric, fitted as the data grow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._columns import Columns
from dask_opt.bayes._constraints import Constraint
from dask_opt.bayes._goal import Goal
from dask_opt.bayes._history import TrainingData
from dask_opt.bayes._pareto import pareto_rows
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._surrogate import FittedModel, Hyperparameters, Surrogate
from dask_opt.bayes._value_transform import ValueTransform

#: The front that a new point is measured against has at most this many points.
_MOST_ON_FRONT = {1: 1, 2: 400, 3: 200, 4: 100}


@dataclass(frozen=True)
class MetricModels:
    """All that is believed of the metrics, in the models' own units."""

    #: Of the objectives, and then of `constraints`.
    posteriors: list[Posterior]
    #: Of the objectives.
    transforms: list[ValueTransform]
    constraints: list[Constraint]
    #: The highest value of each constraint's model at which the constraint holds.
    limits: FloatArray
    #: The Pareto front of the feasible points, by their posterior means and not their luck.
    front: FloatArray


class ModelSet:
    """`kernel`, `mean_function` and `noise` describe the objectives, not the constraints."""

    def __init__(
        self,
        width: int,
        goal: Goal,
        kernel: Any,
        mean_function: Any,
        noise: float | None,
        columns: Columns | None = None,
        local: bool = False,
    ) -> None:
        self._constraints = goal.metric_constraints
        self._surrogates = [
            Surrogate(width, kernel, mean_function, noise, s, columns, local) for s in goal.signs
        ]
        exact = 0.0 if noise == 0 else None
        self._surrogates += [
            Surrogate(width, None, None, exact, 1.0, columns, local) for _ in self._constraints
        ]
        self._goal, self._noise = goal, noise
        self.is_custom = kernel is not None or mean_function is not None
        self.reset()

    def for_box(self, width: int) -> ModelSet:
        """Default models of the same metrics, in a trust region's coordinates."""
        return ModelSet(width, self._goal, None, None, self._noise, local=True)

    def reset(self) -> None:
        self._warm_starts = [Hyperparameters()] * len(self._surrogates)
        #: By model, how many values its last fit had, and that fit.
        self._fits: dict[int, tuple[int, Hyperparameters]] = {}

    @property
    def state(self) -> dict[str, Any]:
        first, *others = (fitted.to_state() for fitted in self._warm_starts)
        return first | ({"other_models": others} if others else {})

    def restore(self, state: Mapping[str, Any]) -> None:
        pairs = zip(self._surrogates, (state, *state.get("other_models", ())), strict=False)
        saved = [surrogate.restore(each) for surrogate, each in pairs]
        self.reset()
        self._warm_starts = (saved + self._warm_starts)[: len(self._surrogates)]

    def for_prediction(self, index: int, data: TrainingData) -> FittedModel:
        """An objective's model. Its fit is no warm start, so that looking never changes a run."""
        X, y, deviations = data.X, data.losses[:, index], data.deviations
        fitted = self._fit(index, X, y, deviations)
        return self._surrogates[index].model(X, y, X[:0], fitted, deviations)

    def for_search(self, index: int, data: TrainingData) -> FittedModel:
        """An objective's model, which also keeps away from failures."""
        return self._advance(index, data.X, data.losses[:, index], data.failed, data.deviations)

    def _advance(
        self,
        index: int,
        X: FloatArray,
        y: FloatArray,
        failed: FloatArray,
        deviations: FloatArray | None = None,
    ) -> FittedModel:
        self._warm_starts[index] = fitted = self._fit(index, X, y, deviations)
        return self._surrogates[index].model(X, y, failed, fitted, deviations)

    def all_for_search(self, data: TrainingData) -> MetricModels:
        models = [self.for_search(index, data) for index in range(data.losses.shape[1])]
        m, constraints, limits = len(models), [], []
        for index, excess in enumerate(data.excesses.T):
            known = ~np.isnan(excess)
            if known.any():
                models.append(self._advance(m + index, data.X[known], excess[known], data.X[:0]))
                constraints.append(self._constraints[index])
                limits.append(models[-1].transform.to_value(0.0))
        posteriors = [model.posterior for model in models]
        transforms = [model.transform for model in models[:m]]
        front = _believed_front(posteriors[:m], data)
        return MetricModels(posteriors, transforms, constraints, np.array(limits), front)

    def _fit(
        self, index: int, X: FloatArray, y: FloatArray, deviations: FloatArray | None
    ) -> Hyperparameters:
        if index not in self._fits or self._fits[index][0] != len(y):
            last = self._warm_starts[index]
            self._fits[index] = len(y), self._surrogates[index].fit(X, y, last, deviations)
        return self._fits[index][1]


def _believed_front(posteriors: list[Posterior], data: TrainingData) -> FloatArray:
    rows = np.flatnonzero(data.feasible)
    X = data.X[rows[np.argsort(pareto_layers(data.losses[rows]), kind="stable")[:2000]]]
    means = np.hstack([posterior.moments(X)[0] for posterior in posteriors])
    front = means[pareto_rows(means)]
    kept = min(len(front), _MOST_ON_FRONT[len(posteriors)])
    return front[np.linspace(0, len(front) - 1, kept).astype(int)]


def pareto_layers(losses: FloatArray, most: int = 20) -> FloatArray:
    """0 for the rows on the front, 1 for the front of the rest, and so on up to `most`."""
    layers, rest = np.full(len(losses), float(most)), np.arange(len(losses))
    for layer in range(most):
        found = pareto_rows(losses[rest])
        layers[rest[found]], rest = layer, np.delete(rest, found)
    return layers


def promise(data: TrainingData, rng: np.random.Generator) -> FloatArray:
    """A number for each point, lowest for those that are most worth searching around.

    Those are the points that trade best between the objectives and breaking constraints.
    """
    broken = np.nan_to_num(data.excesses).clip(min=0)
    violation = (broken / np.maximum(broken.max(axis=0), 1e-300)).sum(axis=1)
    violation /= 2 * max(violation.max(), 1e-300)
    layers = pareto_layers(np.column_stack((data.losses, violation)))
    return layers + violation + 1e-6 * rng.random(len(layers))
