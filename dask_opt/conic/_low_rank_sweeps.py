"""Descent for a fixed diagonal, as in max-cut: each row of R in turn moves to its best place.

This is the mixing method of Wang, Chang and Kolter, over-relaxed. A sweep costs one sparse product
and needs no second array, so it is several times cheaper than a step of CG.
"""

import math
from collections.abc import Iterator

import numpy as np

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

    @staticmethod
    def working_copy(R: FloatArray, target: float) -> FloatArray:
        """R in the precision that `target` needs, starting on a cache line."""
        space = np.empty(R.size + 16, np.float32 if target > SINGLE_PRECISION_DOWN_TO else float)
        start = -space.ctypes.data % 64 // space.itemsize
        copy = space[start : start + R.size].reshape(R.shape)
        copy[:] = R
        return copy

    def run(self, R: FloatArray, target: float, most: int) -> Iterator[None]:
        """Sweep R in place towards a stationarity of `target`, and yield after each sweep."""
        matrix = self._pattern.indptr, self._pattern.indices, self._cost.astype(R.dtype)
        for _ in range(most):
            self.momentum += 1
            relaxation = 2 / (1 + 1 / (2 + self.momentum / 2.5))
            squares = kernels.sweep(*matrix, R, relaxation)
            yield
            if math.sqrt(squares / len(R)) <= target:
                break
        for _ in range(PLAIN_SWEEPS):
            kernels.sweep(*matrix, R, 1.0)
            yield
