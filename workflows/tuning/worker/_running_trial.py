"""What an objective sees of the trial that it runs in."""

import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass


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
    """

    def __init__(
        self,
        number: int = 0,
        seed: int = 0,
        *,
        rule: StoppingRule | None = None,
        send: Callable[[float, float], None] = lambda step, value: None,
    ) -> None:
        self.number, self.seed = number, seed
        self._rule, self._send = rule, send
        self._lowest, self._highest = math.inf, -math.inf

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
    return _current or RunningTrial()


def set_current_trial(trial: RunningTrial | None) -> None:
    global _current
    _current = trial
