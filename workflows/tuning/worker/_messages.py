"""What a worker and a trial's process tell each other.

Requests are pickles, since parameters may be any object. Replies are lines of JSON, so that the
worker never unpickles what a crashing objective may have garbled.
"""

import json
from dataclasses import dataclass, field
from typing import Any, get_args

from dask_opt.storage.runs import TrialState
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule


@dataclass(frozen=True)
class LoadRequest:
    """The first request. Its fields are those of `ProcessOptions`."""

    loader: bytes
    argv: tuple[str, ...]


@dataclass(frozen=True)
class TrialRequest:
    """Asks the process to call the objective once."""

    number: int
    params: dict[str, Any]
    seed: int
    rule: StoppingRule | None
    worker: str | None
    #: Where its own files go, on this machine.
    directory: str | None
    #: Whether they are taken away as soon as the trial has ended.
    files_leave: bool


@dataclass(frozen=True)
class Loaded:
    """The objective is imported, and the process waits for a request."""


@dataclass(frozen=True)
class LoadFailed:
    reason: str


@dataclass(frozen=True)
class Report:
    """A point of the learning curve."""

    step: float
    value: float


@dataclass(frozen=True, kw_only=True)
class TrialResult:
    """How a call of the objective ended. Times are in seconds since 1970."""

    state: TrialState
    started: float
    finished: float
    #: What the objective returned. A bare number is named ``value``.
    metrics: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    warnings: list[str] = field(default_factory=list)
    #: Whether the process is fit to run another trial.
    reusable: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "state", TrialState(self.state))


@dataclass(frozen=True)
class Exited:
    """The process has ended. A negative status is the signal that killed it."""

    status: int


Reply = Loaded | LoadFailed | Report | TrialResult | Exited
_KINDS = {kind.__name__: kind for kind in get_args(Reply)}


def encode_reply(reply: Reply) -> bytes:
    return json.dumps([type(reply).__name__, vars(reply)]).encode() + b"\n"


def decode_reply(line: bytes | bytearray) -> Reply:
    """The inverse of `encode_reply`. Raises `ValueError` for a line that is cut short."""
    kind, fields = json.loads(line)
    return _KINDS[kind](**fields)
