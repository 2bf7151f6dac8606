"""Descent for a fixed diagonal, as in max-cut: each row of R in turn moves to its best place.

This is the mixing method of Wang, Chang and Kolter, over-relaxed. A sweep costs one sparse product
and needs no second array, so it is several times cheaper than a step of CG.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from dask_opt import FloatArray
from dask_opt.conic import _low_rank_kernels as kernels
from dask_opt.conic._low_rank_problem import FactoredProblem

#: Single precision halves the memory traffic, and resolves a stationarity down to this.
SINGLE_PRECISION_DOWN_TO = 5e-6
#: The last sweeps of a round are not over-relaxed, which lets the rows' swinging die out.
PLAIN_SWEEPS = 3


class RowSweeps:
    """Rounds of sweeps on one problem."""

    def __init__(self, problem: FactoredProblem) -> None:
        self._pattern = problem.pattern
        self._cost = problem.slack_values(np.append(-1.0, np.zeros(problem.order)))
        self._cost[problem.diagonal] = 0
        #: Over-relaxation acts as momentum, and rises with this count as Nesterov's does.
        self.momentum = 0

    def run(
        self, R: FloatArray, target: float, most: int, count_sweep: Callable[[], object]
    ) -> FloatArray:
        """R after sweeps towards a stationarity of `target`. `count_sweep` can end them early."""
        R = _aligned_copy(R, np.float32 if target > SINGLE_PRECISION_DOWN_TO else np.float64)
        matrix = self._pattern.indptr, self._pattern.indices, self._cost.astype(R.dtype)
        while most > 0:
            most -= 1
            self.momentum += 1
            plain = most < PLAIN_SWEEPS
            relaxation = 1.0 if plain else 2 / (1 + 1 / (2 + self.momentum / 2.5))
            squares = kernels.sweep(*matrix, R, relaxation)
            if count_sweep():
                break
            if math.sqrt(squares / len(R)) <= target:
                most = min(most, PLAIN_SWEEPS)
        return R.astype(float, copy=False)


def _aligned_copy(R: FloatArray, dtype: DTypeLike) -> FloatArray:
    """A copy of R that starts on a cache line."""
    space = np.empty(R.size + 16, dtype)
    start = -space.ctypes.data % 64 // space.itemsize
    copy = space[start : start + R.size].reshape(R.shape)
    copy[:] = R
    return copy
