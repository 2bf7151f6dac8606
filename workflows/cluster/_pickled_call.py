"""The one wrapper of a call that is sent to a worker."""

import pickle
from collections.abc import Callable
from typing import Any, SupportsIndex


class PickledCall:
    """A function and its last arguments, pickled once, for any number of tasks to run.

    Dask sees only bytes. So the scheduler does not import the function's module, and Dask does
    not take a list among the arguments for a task, or a string for a key.

    Examples
    --------
    >>> PickledCall(divmod, 5).run(17)
    (3, 2)
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        import cloudpickle

        self._pickled: bytes | memoryview = cloudpickle.dumps((function, args), protocol=5)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        # Dask sends a PickleBuffer as it is, but would copy plain bytes for every task.
        wrap = pickle.PickleBuffer if int(protocol) >= 5 else bytes
        return object.__new__, (PickledCall,), {"_pickled": wrap(self._pickled)}

    @property
    def nbytes(self) -> int:
        """How much is sent to each task."""
        return len(self._pickled)

    def run(self, *first: Any) -> Any:
        """Return ``function(*first, *args)``, where `first` is what differs between tasks."""
        function, args = pickle.loads(self._pickled)
        return function(*first, *args)
