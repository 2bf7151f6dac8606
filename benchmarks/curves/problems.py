"""Trainings that can be replayed: each gives the reports of a point, and then its result."""

import csv
from functools import cache, cached_property, partial
from typing import Any, Protocol

import numpy as np

from benchmarks.curves.record_ppo import GRID, RECORDING, ROLLOUT, UPDATES
from benchmarks.suites import yahpo

Params = dict[str, Any]
Curve = list[tuple[float, float]]


class Problem(Protocol):
    """Less is better."""

    space: dict[str, dict[str, Any]]
    last_step: float
    #: The least result, and that of the median random point.
    least: float
    usual: float

    def train(self, params: Params, seed: int) -> tuple[Curve, float]: ...


class _TaskByEpoch(yahpo.Task):
    def active(self, params: Params) -> Params:
        """LCBench has no conditions, and a point may name its epoch."""
        return params


class LCBench:
    """The validation error after each of 52 epochs. `noise` is added to the reports alone."""

    last_step = 52

    def __init__(self, number: int, noise: float = 0.0) -> None:
        self._task, self._noise = _TaskByEpoch("lcbench", number), noise
        self.space = self._task.space

    least = property(lambda self: self._explored[0])
    usual = property(lambda self: self._explored[1])

    def train(self, params: Params, seed: int) -> tuple[Curve, float]:
        epochs = range(1, self.last_step + 1)
        errors = self._task.evaluate([params | {"epoch": epoch} for epoch in epochs])[:, 0]
        deviation = self._noise and self._noise * (self.usual - self.least)
        reports = np.random.default_rng(seed).normal(errors, deviation)
        return list(zip(epochs, reports.tolist(), strict=True)), float(errors[-1])

    @cached_property
    def _explored(self) -> tuple[float, float]:
        """4,000 random points, and then 8,000 mutations of the best so far."""
        rng = np.random.default_rng(0)
        rows = rng.random((4000, len(self.space)))
        errors = self._errors(rows)
        usual = float(np.median(errors))
        for step in np.geomspace(0.4, 0.01, 16):
            parents = rows[rng.choice(np.argsort(errors)[: round(4 + 200 * step)], 500)]
            children = (parents + rng.normal(0, step, parents.shape)).clip(0, 1)
            rows, errors = np.vstack((rows, children)), np.append(errors, self._errors(children))
        return float(errors.min()), usual

    def _errors(self, rows: np.ndarray) -> np.ndarray:
        return self._task.evaluate([self._task.point(row) for row in rows])[:, 0]


class RecordedPPO:
    """Minus the return of the recorded trainings. A point that runs again repeats its curve.

    The result is the mean return of all episodes, as in `dask_opt.workflows.ppo`. The reports are
    that mean so far, or with `noisy` that of the last five episodes, which has another scale.
    """

    last_step = ROLLOUT * UPDATES

    def __init__(self, name: str, noisy: bool = False) -> None:
        self.space = {
            key: {"type": "integer", "low": 0, "high": len(values) - 1}
            for key, values in GRID.items()
        }
        with RECORDING.with_name(f"ppo_{name}.csv").open() as file:
            rows = [[row["mean"].split(), row["recent"].split()] for row in csv.DictReader(file)]
        curves = -np.array(rows, float).reshape(*map(len, GRID.values()), 2, UPDATES)
        self._curves, self._results = curves[..., int(noisy), :], curves[..., 0, -1]
        self.least, self.usual = float(self._results.min()), float(np.median(self._results))

    def train(self, params: Params, seed: int) -> tuple[Curve, float]:
        at, steps = (
            tuple(params[name] for name in GRID),
            range(ROLLOUT, self.last_step + 1, ROLLOUT),
        )
        return list(zip(steps, self._curves[at].tolist(), strict=True)), float(self._results[at])


class SlowStarters:
    """Made to mislead: the lower the rate, the better the end, and the later the error falls."""

    last_step, least = 50, 0.0

    def __init__(self, seed: int) -> None:
        names = ["rate", *(f"x{i}" for i in range(4))]
        self.space = {name: {"type": "real", "low": 0.0, "high": 1.0} for name in names}
        rng = np.random.default_rng(seed)
        self._optimum = np.append(0.1, rng.uniform(0.2, 0.8, 4))
        self.usual = float(np.median([self._result(row) for row in rng.random((1000, 5))]))

    def train(self, params: Params, seed: int) -> tuple[Curve, float]:
        result = self._result(np.array([params[name] for name in self.space]))
        steps = np.arange(1, self.last_step + 1)
        left = 1 / (1 + np.exp((steps - 35 * (1 - params["rate"])) / 3))
        return list(zip(steps.tolist(), (result + left).tolist(), strict=True)), result

    def _result(self, row: np.ndarray) -> float:
        return float(np.sqrt(np.average((row - self._optimum) ** 2, weights=[4, 1, 1, 1, 1])))


#: By name: what builds a problem, and its arguments.
SUITES: dict[str, tuple[Any, Any]] = {
    "lcbench": (LCBench, yahpo.TASKS["lcbench"]),
    "lcbench-noisy": (partial(LCBench, noise=0.5), yahpo.TASKS["lcbench"]),
    "ppo": (RecordedPPO, ["cartpole"]),
    "ppo-noisy": (partial(RecordedPPO, noisy=True), ["cartpole"]),
    "slow-starters": (SlowStarters, range(4)),
}
#: These differ from another suite in their reports alone, which only early stopping reads.
SAME_RESULTS = {"lcbench-noisy": "lcbench", "ppo-noisy": "ppo"}


@cache
def problem_of(suite: str, name: Any) -> Problem:
    return SUITES[suite][0](name)
