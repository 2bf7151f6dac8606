"""BBOB's 24 shifted and mostly rotated functions, from the package ioh."""

import numpy as np

from benchmarks.suites.task import Params, Task

UNIMODAL = (1, 2, *range(5, 15))
MANY_VALLEYS = (3, 4, *range(15, 25))


class Function(Task):
    """The error is the distance from the minimum. With `active`, only so many parameters matter."""

    least = 0.0

    def __init__(self, number: int, instance: int, size: int, active: int | None = None) -> None:
        import ioh

        self.number = number
        self.space = {f"x{i}": {"low": -5.0, "high": 5.0} for i in range(size)}
        places = np.random.default_rng([number, instance]).permutation(size)[:active]
        self._names = [f"x{i}" for i in np.sort(places)]
        self._function = ioh.get_problem(number, instance, len(self._names))

    def error(self, point: Params) -> float:
        return self._function([point[name] for name in self._names]) - self._function.optimum.y
