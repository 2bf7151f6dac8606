"""The policy and value networks, as views of one flat vector that NumPy and TensorFlow share."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Layers = list[tuple[Any, Any]]

#: Standardised observations are cut off at this many standard deviations.
OBSERVATION_LIMIT = 5.0
#: A feature that has barely moved so far must not be blown up when it does.
_MIN_VARIANCE = 1e-2


@dataclass(frozen=True)
class NetworkShapes:
    """The shapes of both networks. Hashable, so that it can key a compiled update.

    `choices` holds the number of options of each discrete action, and is empty for continuous
    actions, of which there are `outputs`.
    """

    inputs: int
    hidden: tuple[int, ...]
    outputs: int
    choices: tuple[int, ...] = ()

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Weights and biases of the policy, then of the value, then the log deviations."""
        shapes: list[tuple[int, ...]] = []
        for outputs in (self.outputs, 1):
            for rows, columns in itertools.pairwise((self.inputs, *self.hidden, outputs)):
                shapes += [(rows, columns), (columns,)]
        return [*shapes, (0 if self.choices else self.outputs,)]

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def split(self, weights: Floats) -> tuple[Layers, Layers, Floats]:
        """Views of the flat vector: the policy's layers, the value's, and the log deviations."""
        parts = np.split(weights, np.cumsum(self.sizes)[:-1])
        return group_into_layers(
            [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        )

    def initial_weights(self, rng: np.random.Generator) -> Floats:
        """Columns of unit norm, but a hundredth of that in the policy's last layer."""
        weights = np.zeros(sum(self.sizes), np.float32)
        policy, value, _ = self.split(weights)
        for matrix, _ in policy + value:
            matrix[:] = rng.standard_normal(matrix.shape)
            matrix /= np.linalg.norm(matrix, axis=0)
        policy[-1][0][:] *= 0.01
        return weights


def group_into_layers(arrays: Sequence[Any]) -> tuple[Layers, Layers, Any]:
    """Pair up arrays that stand in the order of `NetworkShapes.shapes`."""
    layers = list(zip(arrays[:-1:2], arrays[1:-1:2], strict=True))
    half = len(layers) // 2
    return layers[:half], layers[half:], arrays[-1]


def forward(layers: Layers, x: Floats) -> Floats:
    """A tanh network with a linear last layer, on one input or on rows of inputs."""
    for matrix, bias in layers[:-1]:
        x = np.tanh(x.dot(matrix) + bias)
    matrix, bias = layers[-1]
    return x.dot(matrix) + bias


class Standardizer:
    """Centres and scales observations by the mean and variance of all that it has been shown."""

    def __init__(self, size: int) -> None:
        self._count = 0
        self._squares = np.zeros(size)
        self._mean = np.zeros(size)
        self._scale = np.ones(size)

    def __call__(self, observations: NDArray[Any]) -> Floats:
        x = (observations - self._mean) * self._scale
        # np.clip takes several times as long on one short vector.
        return np.minimum(np.maximum(x, -OBSERVATION_LIMIT), OBSERVATION_LIMIT).astype(np.float32)

    def include(self, rows: NDArray[np.float64]) -> None:
        """Merge in more observations, by the pairwise formula that does not cancel."""
        total = self._count + len(rows)
        shift = rows.mean(axis=0) - self._mean
        self._squares += len(rows) * (rows.var(axis=0) + shift**2 * self._count / total)
        self._mean += shift * len(rows) / total
        self._count = total
        self._scale = 1 / np.sqrt(np.maximum(self._squares / total, _MIN_VARIANCE))
