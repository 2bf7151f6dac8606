"""A cross-validation on its way to a worker.

This module does not import scikit-learn. A new process then reads its data at once, and the next
process can be started while this one does its imports.
"""

import os
import pickle
import signal
import threading
import time
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_opt.workflows.sklearn._fits import CrossValidation, Fit, FitResult

_unpacking = threading.Lock()
#: In a local worker process, the cross-validation that it was started for.
_own: "list[PackedValidation]" = []


class PackedValidation:
    """A pickled `CrossValidation`, with the driver's warning filters. The first fit opens it."""

    def __init__(self, validation: "CrossValidation") -> None:
        import cloudpickle

        self._pickled = cloudpickle.dumps(validation, protocol=5)
        self.nbytes = len(self._pickled)
        self._validation: CrossValidation | None = None
        self._pickled_filters = [cloudpickle.dumps(each) for each in warnings.filters]
        self._filters: list[Any] = []

    def run(self, fit: "Fit") -> "FitResult":
        validation = self._unpack()
        with warnings.catch_warnings():
            warnings.filters[:] = self._filters  # type: ignore[index]
            return validation.run(fit)

    def _unpack(self) -> "CrossValidation":
        with _unpacking:
            if self._validation is None:
                self._validation, self._pickled = pickle.loads(self._pickled), b""
                for pickled in self._pickled_filters:
                    # A filter may be for a package that only the driver has.
                    with suppress(ImportError, AttributeError):
                        self._filters.append(pickle.loads(pickled))
        assert self._validation is not None
        return self._validation


def start_process(packed: PackedValidation, driver: int) -> None:
    """Set up a local worker process, which ends with the `driver`, however that ends."""
    _own.append(packed)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after, args=(driver,), daemon=True).start()


def run_in_process(fit: "Fit") -> "FitResult":
    return _own[0].run(fit)


def _exit_after(driver: int) -> None:
    while os.getppid() == driver:
        time.sleep(1)
    os._exit(1)
