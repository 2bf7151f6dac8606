"""The test functions of chapter 2 of Rontsis's thesis, with their spaces and minima.

Each is an objective as it stands, and an experiment file names it as ``builtin = "hartmann6"``.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dask_opt.bayes import Real

__all__ = ["OBJECTIVES", "Benchmark", "cosines", "eggholder", "hartmann6", "six_hump_camel"]


@dataclass(frozen=True)
class Benchmark:
    """A function on a box, to be minimised. Call it with a dict of ``x1``, ``x2``, ...

    Attributes
    ----------
    bounds
        The low and high end of each coordinate.
    minimum
        The lowest value on the box.

    Examples
    --------
    >>> cosines({"x1": 0.3125, "x2": 0.3125}), cosines.minimum
    (-1.6, -1.6)
    >>> cosines.space["x1"]
    Real(low=0.0, high=1.0, log=False)
    """

    name: str
    formula: Callable[[Sequence[float]], float] = field(repr=False)
    bounds: tuple[tuple[float, float], ...]
    minimum: float

    @property
    def space(self) -> "dict[str, Real]":
        """The box, as `tune` and `Optimizer` take it."""
        from dask_opt.bayes import Real

        return {f"x{i}": Real(low, high) for i, (low, high) in enumerate(self.bounds, 1)}

    def __call__(self, params: Mapping[str, float]) -> float:
        return self.formula([params[f"x{i + 1}"] for i in range(len(self.bounds))])


def _cosines(x: Sequence[float]) -> float:
    shifted = [1.6 * coordinate - 0.5 for coordinate in x]
    return sum(u**2 - 0.3 * math.cos(3 * math.pi * u) for u in shifted) - 1


def _six_hump_camel(x: Sequence[float]) -> float:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _eggholder(x: Sequence[float]) -> float:
    a, b = x[0], x[1] + 47
    return -b * math.sin(math.sqrt(abs(b + a / 2))) - a * math.sin(math.sqrt(abs(a - b)))


#: The depth, the sharpness along each axis and the centre of each of the four wells.
_WELLS = (
    (1.0, (10, 3, 17, 3.5, 1.7, 8), (0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886)),
    (1.2, (0.05, 10, 17, 0.1, 8, 14), (0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991)),
    (3.0, (3, 3.5, 1.7, 10, 17, 8), (0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650)),
    (3.2, (17, 8, 0.05, 10, 0.1, 14), (0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381)),
)


def _hartmann6(x: Sequence[float]) -> float:
    total = 0.0
    for depth, sharpness, centre in _WELLS:
        distance = sum(s * (a - c) ** 2 for s, a, c in zip(sharpness, x, centre, strict=True))
        total -= depth * math.exp(-distance)
    return total


cosines = Benchmark("cosines", _cosines, ((0, 1),) * 2, -1.6)
six_hump_camel = Benchmark(
    "six_hump_camel", _six_hump_camel, ((-2, 2), (-1, 1)), -1.0316284534898774
)
eggholder = Benchmark("eggholder", _eggholder, ((-512, 512),) * 2, -959.640662720851)
hartmann6 = Benchmark("hartmann6", _hartmann6, ((0, 1),) * 6, -3.322368011415515)

#: The built-in objectives by name.
OBJECTIVES = {each.name: each for each in (cosines, six_hump_camel, eggholder, hartmann6)}
