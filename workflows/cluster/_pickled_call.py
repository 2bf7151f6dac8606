"""A call that only workers open, so that the scheduler never has to import the solvers."""

import pickle
from typing import Any


def run_sealed(call: bytes, start: int, stop: int) -> Any:
    function, args = pickle.loads(call)
    return function(range(start, stop), *args)
