"""What an objective sees of the trial that it runs in."""

import json
import math
import os
import tempfile
from array import array
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

#: Tells the processes that a trial starts which trial they belong to.
_VARIABLE = "DASK_OPT_TRIAL"


class TrialFailure(Exception):
    """A failure that its message explains in full, with no traceback."""


class TrialStopped(BaseException):
    """Ends a trial early. It is no `Exception`, so that ``except Exception`` lets it by."""


def curve_level(losses: Sequence[float], by_best: bool, noise: float = 0.0) -> float:
    """Where a curve is heading: the trend of its second half, carried on for a quarter more.

    So a slow starter that is still falling gets credit for it. Medians calm spikes, and a trend
    counts only if it stands out from the noise: the curve's own, or the usual standard deviation
    `noise` of a report. With `by_best`, the best report counts if it is lower.
    """
    recent = losses[len(losses) // 2 :]
    if len(recent) < 3:
        return min(losses if by_best else losses[-1:], default=math.inf)
    half = len(recent) // 2
    early, late = _median(recent[:half]), _median(recent[-half:])
    bends = [abs(a - 2 * b + c) for a, b, c in zip(recent, recent[1:], recent[2:], strict=False)]
    # Gaussian noise has a median bend of 1.65 deviations, and seldom makes a change past `doubt`.
    change, doubt = late - early, 4 * max(_median(bends) / 1.65, noise) / math.sqrt(half)
    trust = 1 - (doubt / change) ** 2 if abs(change) > doubt else 0.0
    level = early + change / 2 + 2 * trust * change
    level = level if math.isfinite(level) else late
    return min(level, min(losses)) if by_best else level


def _median(values: Sequence[float]) -> float:
    ordered = sorted(values)
    return ordered[len(ordered) // 2] / 2 + ordered[(len(ordered) - 1) // 2] / 2


@dataclass(frozen=True)
class StoppingRule:
    """On reaching ``steps[i]``, a trial stops if its level is worse than ``thresholds[i]``."""

    steps: tuple[float, ...]
    thresholds: tuple[float, ...]
    #: 1 to minimise, -1 to maximise.
    sign: int
    #: The usual last step. Stopping a trial there would save nothing.
    last_step: float
    #: The arguments of `curve_level`, with a noise for each step or for none.
    by_best: bool = True
    noises: tuple[float, ...] = ()
    #: A trial that is short on purpose stops here, however well it does.
    short_step: float = math.inf

    def reason_to_stop(self, previous: float, step: float, losses: Sequence[float]) -> str | None:
        """Why a trial that has come from the `previous` step to `step` should stop, or None."""
        if step >= self.last_step:
            return None
        if step >= self.short_step:
            return f"a short trial, to step {step:g}. It runs again in full if it can win"
        at = bisect_right(self.steps, step) - 1
        if at < 0 or self.steps[at] <= previous:
            return None
        noise = self.noises[at] if self.noises else 0.0
        level, needed = self.sign * curve_level(losses, self.by_best, noise), self.thresholds[at]
        if self.sign * level <= self.sign * needed:
            return None
        return f"by step {step:g} it was heading for {level:.6g}, and needed {needed:.6g} to win"


class RunningTrial:
    """The trial that an objective runs in, as `current_trial` returns it.

    Attributes
    ----------
    number : int
        The trial's number in its study.
    seed : int
        31 bits that depend on the study's seed and on `number` alone.
    worker : str or None
        The name of the Dask worker that runs it. None outside a run.
    """

    def __init__(
        self,
        number: int = 0,
        seed: int = 0,
        *,
        rule: StoppingRule | None = None,
        send: Callable[[float, float], None] = lambda step, value: None,
        worker: str | None = None,
        directory: str | None = None,
    ) -> None:
        self.number, self.seed, self.worker = number, seed, worker
        self._directory = directory
        self._warnings: list[str] = []
        self._rule, self._send = rule, send
        self._step, self._losses = -math.inf, array("d")

    @property
    def directory(self) -> Path:
        """A folder for the trial's own files, such as its model. Asking for it makes it.

        It ends up as ``trials/NUMBER`` in the run's directory. Outside a run it is a temporary
        folder, which lasts until Python exits.
        """
        path = Path(self._directory or _temporary_folder().name)
        path.mkdir(parents=True, exist_ok=True)
        return path

    def report(self, step: float, value: float) -> None:
        """Add a point to the learning curve. With early stopping on, this may end the trial.

        Parameters
        ----------
        step : float
            How far the trial has come, such as the epoch. It must be past the last one.
        value : float
            Better in the same direction as the result. NaN and infinity count as worst.
        """
        step, value = float(step), float(value)
        if not math.isfinite(step):
            raise ValueError(f"the step of a report must be finite, not {step}")
        if math.isfinite(value):
            self._send(step, value)
        if not self._rule or step <= self._step:
            return
        self._losses.append(self._rule.sign * value if math.isfinite(value) else math.inf)
        if reason := self._rule.reason_to_stop(self._step, step, self._losses):
            raise TrialStopped(reason)
        self._step = step


_current: RunningTrial | None = None


def current_trial() -> RunningTrial:
    """The trial that the calling objective runs in.

    Outside a run its number and seed are 0 and its reports go nowhere, so that an objective
    can also be called directly.

    Examples
    --------
    >>> def loss(params):
    ...     trial = current_trial()
    ...     for epoch in range(1, 4):
    ...         trial.report(epoch, params["x"] / epoch)
    ...     return params["x"] / 3
    >>> loss({"x": 1.5})
    0.5
    """
    if _current is None and (inherited := os.environ.get(_VARIABLE)):
        number, seed, worker, directory = json.loads(inherited)
        return RunningTrial(number, seed, worker=worker, directory=directory)
    return _current or RunningTrial()


def set_current_trial(trial: RunningTrial | None) -> None:
    global _current
    _current = trial
    if trial is None:
        os.environ.pop(_VARIABLE, None)
    else:
        os.environ[_VARIABLE] = json.dumps(
            [trial.number, trial.seed, trial.worker, trial._directory]
        )


def warn(text: str) -> None:
    """Have `text` added to the current trial's output, and shown by the driver."""
    current_trial()._warnings.append(text)


@cache
def _temporary_folder() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="dask-opt-trial-")
