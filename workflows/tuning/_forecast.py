"""How trials would end, judged from their curves so far by those of the completed trials."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes import CurveModel, Params, Space, correlation
from dask_opt.storage.runs import Trial
from dask_opt.workflows.tuning.worker import curve_level

#: The shares of a usual trial at which curves are compared. Before the first they still cross,
#: and past the last there is little to save.
_CHECKPOINTS = (0.2, 0.33, 0.5)
#: The model is fitted to this many completed trials at most: the best, and the newest.
_MOST_COMPLETED = 100
#: Larger numbers are cut to this size, so that sums and ratios of them stay finite.
_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class PastTrial:
    """A completed or stopped trial with reports. Less is better in `reports` and `loss`."""

    params: Params
    row: FloatArray
    steps: FloatArray
    reports: FloatArray
    loss: float
    seconds: float

    @classmethod
    def of(cls, trial: Trial, space: Space, sign: int) -> Self:
        steps, values = np.transpose(trial.curve)
        row = space.encode([trial.params])[0]
        losses = np.clip(sign * np.append(values, trial.told), -_LARGEST, _LARGEST)
        return cls(trial.params, row, steps, losses[:-1], losses[-1], trial.seconds or 0.0)

    def level(self, step: float, by_best: bool, noise: float) -> float:
        """What its worker saw at its first report from `step` on, or else at its last."""
        seen = self.reports[: np.searchsorted(self.steps, step) + 1]
        return curve_level(seen.tolist(), by_best, noise)

    def noise(self, step: float) -> float:
        """The standard deviation of its reports around `step`, about a smooth curve."""
        count = np.searchsorted(self.steps, step) + 1
        jerks = np.diff(self.reports[count // 2 : 2 * count + 4], 3)
        # The third differences of Gaussian noise have a median size of 3 deviations.
        return float(np.median(np.abs(jerks))) / 3 if len(jerks) else 0.0


class Forecast:
    """A `CurveModel` for each of a few `steps` of the usual trial. A single report gives none."""

    def __init__(self, completed: Sequence[PastTrial]) -> None:
        self.usual = _usual_trial(completed)
        steps = self.usual.steps
        #: Where the usual trial began: a report's distance before its first.
        self._origin = float(2 * steps[0] - steps[1] if len(steps) > 1 else steps[0] - 1)
        at = np.unique(np.searchsorted([self.share(step) for step in steps], _CHECKPOINTS))
        self.steps: tuple[float, ...] = tuple(steps[at[at < len(steps) - 1]].tolist())
        X, losses = np.array([t.row for t in completed]), np.array([t.loss for t in completed])

        best = np.array([t.reports.min() for t in completed])
        last = np.array([np.median(t.reports[-1 - len(t.reports) // 8 :]) for t in completed])
        #: Whether results follow a trial's best report more closely than its last ones.
        self.by_best = correlation(best, losses) > correlation(last, losses) + 0.01
        self._gain, self._shift = _conversion(best if self.by_best else last, losses)
        #: The usual standard deviation of a report, at each of `steps`.
        self.noises = tuple(float(np.median([t.noise(s) for t in completed])) for s in self.steps)
        #: How far the median result is behind the best.
        self.spread = float(np.median(losses) - losses.min())
        self.models = []
        for place, step in enumerate(self.steps):
            averaged = (np.searchsorted(steps, step) + 2) // 2
            scatter = float(self._gain * self.noises[place] * np.sqrt(1.5 / averaged))
            self.models.append(CurveModel(X, self._levels(completed, place), losses, scatter))

    def _levels(self, trials: Sequence[PastTrial], place: int) -> FloatArray:
        """At this place in `steps`, and in the units of the losses."""
        levels = [t.level(self.steps[place], self.by_best, self.noises[place]) for t in trials]
        return np.clip(self._gain * np.array(levels) + self._shift, -_LARGEST, _LARGEST)

    @property
    def misleads(self) -> bool:
        """Whether the trials that lead at some step tend to end behind. Then no lead is safe."""
        return any(model.correlation < 0 for model in self.models)

    def as_report(self, level: float) -> float:
        """A level of one of the models, in the units of the reports."""
        return (level - self._shift) / self._gain

    def share(self, step: float) -> float:
        """How much of a usual trial is done by this step."""
        return float(max(step - self._origin, 0) / (self.usual.steps[-1] - self._origin))

    def predict(self, stopped: Sequence[PastTrial]) -> FloatArray:
        """A row for each trial: the loss that it would have ended with, and two deviations.

        The first is all doubt about that loss, and the second the part due to noisy reports.
        """
        result = np.empty((len(stopped), 3))
        for model, rows, X, levels in self._by_checkpoint(stopped):
            result[rows, :2] = np.transpose(model.predict(X, levels))
            result[rows, 2] = model.scatter
        return result

    def sample(self, stopped: Sequence[PastTrial]) -> FloatArray:
        """A row for each trial, with draws of that loss."""
        rng = np.random.default_rng(0)
        draws: dict[int, FloatArray] = {}
        for model, rows, X, levels in self._by_checkpoint(stopped):
            draws.update(zip(rows, model.sample(X, levels, rng), strict=True))
        return np.array([draws[row] for row in range(len(stopped))])

    def _by_checkpoint(
        self, stopped: Sequence[PastTrial]
    ) -> list[tuple[CurveModel, list[int], FloatArray, FloatArray]]:
        """The trials by the last checkpoint that they reached: their places, rows and levels."""
        ends = [trial.steps[-1] for trial in stopped]
        reached = np.maximum(np.searchsorted(self.steps, ends, side="right") - 1, 0)
        groups = []
        for at in np.unique(reached):
            rows = np.flatnonzero(reached == at).tolist()
            X = np.array([stopped[row].row for row in rows])
            levels = self._levels([stopped[row] for row in rows], at)
            groups.append((self.models[at], rows, X, levels))
        return groups


def _conversion(reports: FloatArray, losses: FloatArray) -> tuple[float, float]:
    """The gain and shift that give final reports the median and the spread of the losses."""
    spreads = [
        float(np.subtract(*np.quantile(each, [0.8, 0.1], method="lower")) or np.ptp(each))
        for each in (reports, losses)
    ]
    gain = min(max(spreads[1] / spreads[0], 1 / _LARGEST), _LARGEST) if all(spreads) else 1.0
    return gain, float(np.median(losses) - gain * np.median(reports))


def best_and_newest(trials: Sequence[PastTrial]) -> list[PastTrial]:
    """As many of these completed trials as a `Forecast` should be given."""
    half = _MOST_COMPLETED // 2
    return [*sorted(trials[:-half], key=lambda trial: trial.loss)[:half], *trials[-half:]]


def _usual_trial(completed: Sequence[PastTrial]) -> PastTrial:
    """The median by length, weighted by length, since brief trials complete more often."""
    by_length = sorted(completed, key=lambda trial: trial.steps[-1])
    weights = np.cumsum([trial.steps[-1] - trial.steps[0] for trial in by_length])
    return by_length[np.searchsorted(weights, weights[-1] / 2)]
