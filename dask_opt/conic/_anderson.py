"""Anderson acceleration (type II) of a fixed-point map, with a safeguard."""

import numpy as np
from scipy.linalg.lapack import dposv

from dask_opt import FloatArray
from dask_opt.conic import _kernels

MAX_WEIGHT = 1e4
REGULARIZATION = 1e-8


class Anderson:
    """Extrapolates from the last few steps of a map, and undoes a step that did harm.

    The history holds only differences, so single precision serves and halves the memory traffic.
    """

    def __init__(self, start: FloatArray) -> None:
        # A large problem keeps fewer steps, or reading them would cost as much as a projection.
        memory = 20 if len(start) < 5_000 else 10 if len(start) < 50_000 else 6
        self._steps = np.empty((memory, len(start)), dtype=np.float32)
        self._changes = np.empty((memory, len(start)), dtype=np.float32)
        self._gram = np.zeros((memory, memory))
        self._start, self._image = start.copy(), start.copy()
        self._count = 0
        self._extrapolated = False

    def restart(self, start: FloatArray) -> None:
        """Forget the history, because the map has changed."""
        self._start[:] = start
        self._count, self._extrapolated = 0, False

    def advance(self, v: FloatArray) -> None:
        """Replace v, the map's image of the last point, by the point to go on from."""
        memory = len(self._gram)
        slot, size = self._count % memory, min(self._count + 1, memory)
        products = np.zeros(size)
        _kernels.record_step(
            v, self._start, self._image, self._steps, slot, self._changes[slot], products
        )
        if self._extrapolated and not products[slot] <= self._gram[slot - 1, slot - 1]:
            v[:] = self._image
            self.restart(v)
            return
        self._count += 1
        self._gram[slot, :size] = self._gram[:size, slot] = products
        weights = self._weights(size, slot)
        self._extrapolated = len(weights) > 0
        _kernels.extrapolate(v, self._start, self._image, self._changes, weights)

    def _weights(self, size: int, newest: int) -> FloatArray:
        """The weight of each change of image in the shortest combined step; none if unsafe."""
        gram = self._gram[:size, :size]
        own = gram[newest]
        differences = gram - own - own[:, None] + own[newest]
        differences.flat[:: size + 1] += REGULARIZATION * own[newest]
        _, of_images, failed = dposv(differences, own[newest] - own)
        if size == 1 or failed or not np.abs(of_images).max() <= MAX_WEIGHT:
            return np.zeros(0)
        # Each older image is the newest one minus the changes made since. So the weight of a
        # change is the sum of the weights of the images before it.
        by_age = np.arange(newest + 1 - size, newest + 1)
        weights = np.zeros(size)
        weights[by_age[1:]] = of_images[by_age[:-1]].cumsum()
        return weights
