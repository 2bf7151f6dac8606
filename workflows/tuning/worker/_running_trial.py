"""What an objective sees of the trial that it runs in."""

import json
import math
import os
import tempfile
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

#: Tells the processes that a trial starts which trial they belong to.
_VARIABLE = "DASK_OPT_TRIAL"


class TrialFailure(Exception):
    """A failure that its message explains in full, with no traceback."""


class TrialStopped(BaseException):
    """Ends a hopeless trial. It is no `Exception`, so that ``except Exception`` lets it by."""


@dataclass(frozen=True)
class StoppingRule:
    """From ``steps[i]`` on, a trial stops if its best report is worse than ``thresholds[i]``."""

    steps: tuple[float, ...]
    thresholds: tuple[float, ...]
    #: 1 to minimise, -1 to maximise.
    sign: int
    #: The usual last step. Stopping a trial there would save nothing.
    last_step: float

    def reason_to_stop(self, step: float, lowest: float, highest: float) -> str | None:
        """Why a trial should stop, given the range of its reports, or None."""
        at = bisect_right(self.steps, step) - 1
        if at < 0 or step >= self.last_step:
            return None
        best, median = lowest if self.sign > 0 else highest, self.thresholds[at]
        if self.sign * best <= self.sign * median:
            return None
        return f"its best report by step {step:g} was {best:.6g}, the median {median:.6g}"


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
        self._lowest, self._highest = math.inf, -math.inf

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
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
            self._send(step, value)
        if self._rule and (reason := self._rule.reason_to_stop(step, self._lowest, self._highest)):
            raise TrialStopped(reason)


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
