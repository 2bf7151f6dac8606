"""Translate between Gymnasium's spaces and the vectors of the networks."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from dask_opt import InputError
from dask_opt.workflows.ppo._network import Floats


class ContinuousActions:
    """A Gaussian over a box. Training uses the sample as drawn; the environment gets it clipped."""

    choices: tuple[int, ...] = ()

    def __init__(self, space: spaces.Box) -> None:
        self._space = space
        self._whole = not np.issubdtype(space.dtype, np.floating)
        self.outputs = space.low.size

    def noise(self, rng: np.random.Generator, count: int, log_std: Floats) -> Floats:
        return rng.standard_normal((count, self.outputs), np.float32) * np.exp(log_std)

    def decode(self, sample: Floats) -> Any:
        space = self._space
        action = np.minimum(np.maximum(sample.reshape(space.shape), space.low), space.high)
        return np.asarray(np.rint(action) if self._whole else action, space.dtype)

    def encode(self, samples: Floats) -> Floats:
        return samples


class DiscreteActions:
    """Independent choices, each drawn as the largest of its logits plus Gumbel noise."""

    def __init__(self, space: Any, counts: Any, first: Any) -> None:
        self._space = space
        self._first = np.ravel(first)
        self.choices = tuple(int(count) for count in np.ravel(counts))
        self.outputs = sum(self.choices)
        edges = itertools.accumulate(self.choices, initial=0)
        self._slices = list(itertools.starmap(slice, itertools.pairwise(edges)))

    def noise(self, rng: np.random.Generator, count: int, log_std: Floats) -> Floats:
        return rng.gumbel(size=(count, self.outputs)).astype(np.float32)

    def decode(self, sample: Floats) -> Any:
        if isinstance(self._space, spaces.Discrete):
            return int(sample.argmax() + self._first[0])
        picks = self._first + [sample[part].argmax() for part in self._slices]
        return picks.astype(self._space.dtype).reshape(self._space.shape)

    def encode(self, samples: Floats) -> Floats:
        """One-hot rows, whose product with the log-probabilities picks those of the choices."""
        chosen = np.zeros_like(samples)
        for part in self._slices:
            chosen[np.arange(len(samples)), part.start + samples[:, part].argmax(axis=1)] = 1
        return chosen


Actions = ContinuousActions | DiscreteActions


def actions_of(space: spaces.Space[Any]) -> Actions:
    if isinstance(space, spaces.Box):
        return ContinuousActions(space)
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space, space.n, space.start)
    if isinstance(space, spaces.MultiDiscrete):
        return DiscreteActions(space, space.nvec, space.start)
    if isinstance(space, spaces.MultiBinary):
        return DiscreteActions(space, np.full(space.shape, 2), 0)
    raise InputError(
        f"the environment's actions are a {type(space).__name__} space; "
        "PPO takes Box, Discrete, MultiDiscrete and MultiBinary actions"
    )


def observation_flattener(space: spaces.Space[Any]) -> tuple[Callable[[Any], NDArray[Any]], int]:
    """A function that makes an observation a vector, and the length of that vector."""
    if not space.is_np_flattenable:
        raise InputError(
            f"the environment's observations are a {type(space).__name__} space of no fixed "
            "size; wrap the environment so that they have one"
        )
    if isinstance(space, spaces.Box):
        return np.ravel, space.low.size
    return functools.partial(spaces.flatten, space), spaces.flatdim(space)  # type: ignore
