"""Keeping a kernel usable after an interrupt."""

import inspect
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from dask_opt.workflows._notebook import in_notebook

_RETRY_SECONDS = 0.05


@contextmanager
def interrupts_wait_for_imports() -> Iterator[None]:
    """In a notebook, put off an interrupt until the import in progress has ended.

    A run imports Dask and SciPy as it starts. Cut short, such a package stays broken until the
    kernel restarts, and the run could not resume.
    """
    previous, main = signal.getsignal(signal.SIGINT), threading.main_thread()
    if not (in_notebook() and callable(previous) and threading.current_thread() is main):
        yield
        return
    outer = _import_depth(inspect.currentframe())  # The run itself may be part of an import.
    retries: list[threading.Timer] = []

    def cancel_retries() -> None:
        while retries:
            retries.pop().cancel()

    def on_interrupt(number: int, frame: FrameType | None) -> None:
        cancel_retries()
        if _import_depth(frame) > outer:
            retries.append(
                threading.Timer(_RETRY_SECONDS, signal.pthread_kill, (main.ident, number))
            )
            retries[-1].start()
        else:
            previous(number, frame)

    signal.signal(signal.SIGINT, on_interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if retries:
            cancel_retries()
            previous(signal.SIGINT, None)


def _import_depth(frame: FrameType | None) -> int:
    """How many imports enclose `frame`."""
    codes = (each.f_code for each, _ in traceback.walk_stack(frame))
    return sum(code.co_name == "_find_and_load" for code in codes)
