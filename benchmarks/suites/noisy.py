"""Classic functions with Gaussian noise, which the public suites lack."""

import numpy as np

from benchmarks.suites.task import Params, Task


def branin(x):
    bowl = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return bowl**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def _hartmann(x, widths, centres):
    distances = np.sum(np.array(widths) * (x - 1e-4 * np.array(centres)) ** 2, axis=1)
    return -np.array([1.0, 1.2, 3.0, 3.2]) @ np.exp(-distances)


def hartmann3(x):
    widths = [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]]
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return _hartmann(x, widths, centres)


def hartmann6(x):
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _hartmann(x, widths, centres)


#: The formula, its box, its minimum, and the deviation of the noise.
FUNCTIONS = {
    "branin": (branin, [(-5, 10), (0, 15)], 0.3978873577, 2.0),
    "hartmann3": (hartmann3, [(0, 1)] * 3, -3.8627797873, 0.2),
    "hartmann6": (hartmann6, [(0, 1)] * 6, -3.3223680114, 0.1),
}


class NoisyFunction(Task):
    noisy = True

    def __init__(self, name: str) -> None:
        self._formula, box, self.least, self._deviation = FUNCTIONS[name]
        self.number = list(FUNCTIONS).index(name)
        self.space = {f"x{i}": {"low": low, "high": high} for i, (low, high) in enumerate(box)}

    def error(self, point: Params) -> float:
        return self._formula(np.array([point[name] for name in self.space]))

    def noise(self, point: Params, rng: np.random.Generator) -> float:
        return self._deviation * rng.normal()
