"""Inside a trial's process: load the objective once, then evaluate it on request.

Requests are pickles from the worker that started this process. Replies are lines of JSON.
"""

import faulthandler
import json
import math
import os
import pickle
import reprlib
import resource
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dask_opt.workflows.tuning.worker._reaper import has_children, run_guarded
from dask_opt.workflows.tuning.worker._running_trial import (
    RunningTrial,
    TrialStopped,
    set_current_trial,
)

_MAX_REASON = 500
#: A process is replaced when its peak memory has doubled since its first trial, and grown by this.
_LEAK_BYTES = 1 << 28


class TrialFailure(Exception):
    """A failure that its message explains in full, with no traceback."""


def main(paths: list[str], requests: int, replies: int, lifeline: int) -> None:
    sys.path[:0] = paths  # Only now, so that no file of the user's shadows what we import.
    for descriptor in (requests, replies, lifeline):
        os.set_inheritable(descriptor, False)
    run_guarded(_Server(requests, replies).serve, lifeline=lifeline, replies=replies)


class _Server:
    def __init__(self, requests: int, replies: int) -> None:
        self._requests, self._replies = open(requests, "rb"), open(replies, "wb")  # noqa: SIM115
        self._lock = threading.Lock()

    def serve(self) -> None:
        self._pid = os.getpid()
        faulthandler.enable()
        try:
            objective = pickle.loads(pickle.load(self._requests))()
        except BaseException as error:
            return self._reply("unloadable", reason=_explain(error))
        clean = _CleanState()
        self._reply("ready")
        with suppress(EOFError):
            while True:
                params, number, seed, rule = pickle.load(self._requests)
                trial = RunningTrial(number, seed, rule=rule, send=self._report)
                result = _evaluate(objective, params, trial)
                if os.getpid() != self._pid:  # The objective forked, and this is the copy.
                    return
                reusable = result.pop("reusable", True) and clean.restore()
                self._reply("result", **result, reusable=reusable)

    def _report(self, step: float, value: float) -> None:
        self._reply("report", step=step, value=value)

    def _reply(self, kind: str, **fields: object) -> None:
        with self._lock:
            self._replies.write(json.dumps({"kind": kind, **fields}).encode() + b"\n")
            self._replies.flush()


def _evaluate(
    objective: Callable[[dict[str, Any]], Any], params: dict[str, Any], trial: RunningTrial
) -> dict[str, Any]:
    set_current_trial(trial)
    started, clock = time.time(), time.perf_counter()
    result: dict[str, Any]
    try:
        result = {"state": "completed", "value": _as_value(objective(params))}
    except TrialStopped as stop:
        result = {"state": "stopped", "reason": str(stop)}
    except BaseException as error:
        # An error can leave a library broken for good, as one in a GPU's kernel does.
        harmless = isinstance(error, TrialFailure)
        result = {"state": "failed", "reason": _explain(error), "reusable": harmless}
    finished = started + time.perf_counter() - clock
    set_current_trial(None)
    return {**result, "started": started, "finished": finished}


def _as_value(returned: Any) -> float:
    try:
        if isinstance(returned, str | bytes):
            raise TypeError
        value = float(returned.item() if hasattr(returned, "item") else returned)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise TrialFailure(f"returned {reprlib.repr(returned)}, which is not a number") from None
    if not math.isfinite(value):
        raise TrialFailure(f"returned {'NaN' if math.isnan(value) else value}")
    return value


def _explain(error: BaseException) -> str:
    """Print the traceback, less our own frames, and return the reason in a line."""
    if isinstance(error, TrialFailure):
        return str(error)[:_MAX_REASON]
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__package__") in (__package__, "importlib"):
        frames = frames.tb_next
    with suppress(OSError, ValueError):
        traceback.print_exception(type(error), error, frames, file=sys.__stderr__)
    try:
        message = " ".join(str(error).split())
    except Exception:
        message = ""
    return f"{type(error).__name__}: {message}".removesuffix(": ")[:_MAX_REASON]


class _CleanState:
    """The process as it was once the objective had loaded, which each trial should find."""

    def __init__(self) -> None:
        self._directory, self._environment = os.getcwd(), dict(os.environ)
        self._streams = sys.stdout, sys.stderr
        self._helpers = _live_children()
        self._first_peak = 0

    def restore(self) -> bool:
        """Undo what can be undone, and say whether the process is fit for another trial."""
        try:
            os.chdir(self._directory)
            sys.stdout, sys.stderr = self._streams
            for stream in self._streams:
                stream.flush()
        except (OSError, ValueError):
            return False
        if os.environ != self._environment:
            os.environ.clear()
            os.environ.update(self._environment)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        self._first_peak = self._first_peak or peak
        leaking = peak > 2 * self._first_peak + _LEAK_BYTES
        return not leaking and _live_children() <= self._helpers


def _live_children() -> set[int]:
    if not has_children():
        return set()
    import psutil

    found = set()
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            # The tracker of `multiprocessing` is idle, and stays for the life of its process.
            tracker = any("resource_tracker" in word for word in child.cmdline())
            if not tracker and child.status() != psutil.STATUS_ZOMBIE:
                found.add(child.pid)
    return found
