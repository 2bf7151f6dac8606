"""PPO's settings, checked before anything is imported or allocated."""

import difflib
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypedDict

from dask_opt import InputError

#: The most numbers in one array: 1 GiB of doubles.
MAX_ENTRIES = 2**27


class PPOKeywords(TypedDict, total=False):
    steps: int
    learning_rate: float
    clip: float
    minibatch: int
    discount: float
    gae_lambda: float
    rollout: int
    epochs: int
    hidden: Sequence[int]
    seed: int | None


@dataclass(frozen=True, kw_only=True)
class PPOSettings:
    """The defaults are those of the PPO paper for MuJoCo, at the thesis's training length."""

    steps: int = 400_000
    learning_rate: float = 3e-4
    clip: float = 0.2
    minibatch: int = 64
    discount: float = 0.99
    gae_lambda: float = 0.95
    rollout: int = 2048
    epochs: int = 10
    hidden: Sequence[int] = (64, 64)
    seed: int | None = None

    def __post_init__(self) -> None:
        for name in ("steps", "minibatch", "rollout", "epochs"):
            _require(_is_whole(getattr(self, name), 1), name, "a whole number, 1 or more", self)
        for name in ("learning_rate", "clip"):
            value = getattr(self, name)
            _require(is_real(value) and value > 0, name, "a positive number", self)
        for name in ("discount", "gae_lambda"):
            value = getattr(self, name)
            _require(is_real(value) and 0 <= value <= 1, name, "a number from 0 to 1", self)
        widths = isinstance(self.hidden, list | tuple) and all(_is_whole(n, 1) for n in self.hidden)
        _require(widths, "hidden", "a list of layer widths, such as [64, 64]", self)
        seed = self.seed is None or _is_whole(self.seed, 0)
        _require(seed, "seed", "a whole number, 0 or more", self)
        _require(self.rollout >= 2, "rollout", "2 or more", self)
        fits = self.minibatch <= self.rollout
        _require(fits, "minibatch", f"at most the rollout of {self.rollout} steps", self)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "PPOSettings":
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            near = difflib.get_close_matches(name, known, n=1)
            hint = f"did you mean {near[0]!r}?" if near else f"it has {', '.join(known)}"
            raise InputError(f"PPO has no setting {name!r}; {hint}")
        return cls(**given)

    @property
    def updates(self) -> int:
        return -(-self.steps // self.rollout)

    @property
    def minibatches(self) -> int:
        """How many there are in one update. Each epoch leaves out its incomplete last one."""
        return self.epochs * (self.rollout // self.minibatch)


def check_array_size(what: str, entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"{what} would hold {entries:,} numbers; the limit is {MAX_ENTRIES:,}")


def is_real(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_whole(value: object, least: int) -> bool:
    return (
        isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= least
    )


def _require(holds: bool, name: str, expected: str, settings: PPOSettings) -> None:
    if not holds:
        raise InputError(f"PPO's {name} must be {expected}, not {getattr(settings, name)!r}")
