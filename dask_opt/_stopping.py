"""What all solvers share when they stop short: the rule for callbacks, and the remedies."""

import numpy as np

from dask_opt._status import Status

#: What to try after each status. A solver with other options, or better advice, has its own.
REMEDIES = {
    Status.ITERATION_LIMIT: "Raise max_iterations (--max-iterations) or tol (--tol).",
    Status.TIME_LIMIT: "Raise time_limit (--time-limit) or tol (--tol).",
    Status.STALLED: "Rounding errors allow no more progress: raise tol (--tol).",
    Status.NUMERICAL_ERROR: "The numbers are too large for floating point: rescale the data.",
    Status.INTERRUPTED: "The callback asked to stop; it returns None or False to go on.",
}


def asks_to_stop(returned: object, *, any_true_value: bool = False) -> bool:
    """Whether a callback that returned this stops the solve: True does, Python's or NumPy's.

    Other values do not, since a lambda returns them by accident: ``file.write`` gives a count.
    `any_true_value` is only for the solvers that were released stopping at 1 or "stop" as well,
    whose callers may rely on that.
    """
    return (any_true_value or isinstance(returned, bool | np.bool_)) and bool(returned)
