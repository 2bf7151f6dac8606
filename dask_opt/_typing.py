"""Type names that all solvers share."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]

#: Anything that behaves like the built-in ``map`` of one iterable, in order; a cluster's too.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
