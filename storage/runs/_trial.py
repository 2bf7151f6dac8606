"""The records of a study: its trials and its recommendation."""

from dataclasses import dataclass, field, replace
from enum import StrEnum
from pathlib import Path
from typing import Any

#: The folder in a run's directory that holds a folder for each trial with files, by its number.
TRIALS_FOLDER = "trials"

#: Pairs of a step and the value reported at it, in order.
Curve = tuple[tuple[float, float], ...]


class TrialState(StrEnum):
    """Where a trial stands. Members equal their strings: ``trial.state == "completed"``."""

    PENDING = "pending"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"
    #: Ended early, because it was short on purpose or its reports showed it to be hopeless.
    STOPPED = "stopped"

    @property
    def finished(self) -> bool:
        """Whether the state is final."""
        return self not in (TrialState.PENDING, TrialState.RUNNING)


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One evaluation of an objective.

    Attributes
    ----------
    number : int
        From 0, in the order in which trials were proposed.
    state : TrialState
    params : dict
        The point that it tried. An inactive conditional parameter is absent.
    value : float or None
        The (first) objective of a completed trial, or the last report of a stopped one.
    metrics : dict
        All the named numbers that it returned. A bare number is named after the objective.
    feasible : bool or None
        Whether a completed trial meets all constraints. None for any other trial.
    attempts : int
        How often it was run: more than once if it failed and the run had `retries`.
    directory : Path or None
        The folder of its own files, if it made one.
    reason : str or None
        Why it failed or was stopped.
    output : str
        The end of what it printed, with the traceback of a failure.
    worker : str or None
        The name of the Dask worker that ran it.
    started, finished : float or None
        When the objective was called and when it ended, in seconds since 1970.
    batch : int or None
        The proposal that it came from. None for an imported trial.
    curve : tuple of (step, value)
        What it reported as it ran.
    estimate : float or None
        The result that a stopped trial was expected to have, when it stopped.

    Examples
    --------
    >>> Trial(number=0, params={"x": 0.5}, started=10.0, finished=12.5).seconds
    2.5
    """

    number: int
    state: TrialState = TrialState.PENDING
    params: dict[str, Any]
    value: float | None = None
    reason: str | None = None
    output: str = field(default="", repr=False)
    worker: str | None = field(default=None, repr=False)
    started: float | None = field(default=None, repr=False)
    finished: float | None = field(default=None, repr=False)
    batch: int | None = field(default=None, repr=False)
    curve: Curve = field(default=(), repr=False)
    estimate: float | None = field(default=None, repr=False)
    metrics: dict[str, float] = field(default_factory=dict, repr=False)
    feasible: bool | None = field(default=None, repr=False)
    attempts: int = field(default=1, repr=False)
    directory: Path | None = field(default=None, repr=False)

    @property
    def seconds(self) -> float | None:
        """How long the objective ran."""
        if self.started is None or self.finished is None:
            return None
        return self.finished - self.started

    @property
    def told(self) -> float:
        """The value that an optimiser takes for this finished trial: NaN for a failure."""
        value = self.estimate if self.state == TrialState.STOPPED else self.value
        return float("nan") if value is None else value


def with_folder(trial: Trial, run_directory: Path) -> Trial:
    """`trial` with its `directory`, if it has made one."""
    folder = run_directory / TRIALS_FOLDER / str(trial.number)
    return replace(trial, directory=folder) if folder.is_dir() else trial


@dataclass(frozen=True, kw_only=True)
class Recommendation:
    """The completed trial to use. With noise it is the model's choice, not the luckiest trial.

    Attributes
    ----------
    trial : int
        Its number.
    value, std : float
        If `noisy`, the posterior mean and its standard deviation. Else `value` is as observed.
    """

    trial: int
    params: dict[str, Any]
    value: float
    std: float = 0.0
    noisy: bool = False
