"""Inside a trial's process: load the objective once, then evaluate it on request."""

import atexit
import faulthandler
import os
import pickle
import resource
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from dask_opt.storage.runs import TrialState
from dask_opt.workflows.tuning.worker._messages import (
    Loaded,
    LoadFailed,
    LoadRequest,
    Reply,
    Report,
    TrialRequest,
    TrialResult,
    encode_reply,
)
from dask_opt.workflows.tuning.worker._metrics import as_metrics
from dask_opt.workflows.tuning.worker._open_files import OpenFiles, finish_compressed_files
from dask_opt.workflows.tuning.worker._reaper import has_children, is_tracker, run_under_reaper
from dask_opt.workflows.tuning.worker._running_trial import (
    RunningTrial,
    TrialFailure,
    TrialStopped,
    set_current_trial,
)

_MAX_REASON = 500
#: A process is replaced when its peak memory has doubled since its first trial, and grown by this.
_LEAK_BYTES = 1 << 28
#: The objective lives until the process exits, as it would in a script.
_KEPT: list[object] = []


def main(paths: list[str], requests: int, replies: int, lifeline: int) -> None:
    sys.path[:0] = paths  # Only now, so that no file of the user's shadows what we import.
    for descriptor in (requests, replies, lifeline):
        os.set_inheritable(descriptor, False)
    run_under_reaper(_TrialServer(requests, replies).serve, lifeline=lifeline, replies=replies)


class _TrialServer:
    def __init__(self, requests: int, replies: int) -> None:
        self._requests, self._replies = open(requests, "rb"), open(replies, "wb")  # noqa: SIM115
        self._lock = threading.Lock()

    def serve(self) -> None:
        """Returns when asked to, so that the process ends as Python does."""
        self._pid = os.getpid()
        faulthandler.enable()
        atexit.register(finish_compressed_files)  # It runs after the objective's own handlers.
        try:
            objective = _load(pickle.load(self._requests))
        except BaseException as error:
            return self._reply(LoadFailed(_print_and_describe(error)))
        _KEPT.append(objective)
        initial = _InitialState()
        self._reply(Loaded())
        with suppress(EOFError):
            while request := pickle.load(self._requests):
                result = self._evaluate(objective, request)
                if os.getpid() != self._pid:  # The objective forked, and this is the copy.
                    os._exit(0)
                reusable = initial.restore() and result.reusable
                self._reply(replace(result, reusable=reusable and not initial.may_write(request)))

    def _evaluate(
        self, objective: Callable[[dict[str, Any]], Any], request: TrialRequest
    ) -> TrialResult:
        trial = RunningTrial(
            request.number,
            request.seed,
            rule=request.rule,
            send=self._report,
            worker=request.worker,
            directory=request.directory,
        )
        set_current_trial(trial)
        metrics: dict[str, float] = {}
        state, reason, reusable = TrialState.COMPLETED, None, True
        started, clock = time.time(), time.perf_counter()
        try:
            metrics = as_metrics(objective(request.params))
        except TrialStopped as stop:
            state, reason = TrialState.STOPPED, str(stop)
        except BaseException as error:
            state, reason = TrialState.FAILED, _print_and_describe(error)
            # An error can leave a library broken for good, as one in a GPU's kernel does.
            reusable = isinstance(error, TrialFailure)
        finished = started + time.perf_counter() - clock
        set_current_trial(None)
        return TrialResult(
            state=state,
            metrics=metrics,
            reason=reason,
            started=started,
            finished=finished,
            warnings=trial._warnings,
            reusable=reusable,
        )

    def _report(self, step: float, value: float) -> None:
        self._reply(Report(step, value))

    def _reply(self, reply: Reply) -> None:
        with self._lock:
            self._replies.write(encode_reply(reply))
            self._replies.flush()


def _load(request: LoadRequest) -> Any:
    sys.argv[:] = request.argv or sys.argv
    return pickle.loads(request.loader)()


def _print_and_describe(error: BaseException) -> str:
    """Print the traceback, without our own frames, and return the reason in a line."""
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
    reason = f"{type(error).__name__}: {message}".removesuffix(": ")[:_MAX_REASON]
    return reason.encode(errors="backslashreplace").decode()  # A study holds only valid text.


class _InitialState:
    """The process as it was once the objective had loaded, which each trial should find."""

    def __init__(self) -> None:
        self._directory, self._environment = os.getcwd(), dict(os.environ)
        self._encoded = dict(_encoded_environment())
        self._streams = sys.stdout, sys.stderr
        self._helpers = _live_children()
        self._first_peak = 0
        self._files, self._threads = OpenFiles(), set(threading.enumerate())
        self._exit_handlers = _count_exit_handlers()

    def may_write(self, request: TrialRequest) -> bool:
        """Whether the trial's folder may be incomplete until the process has ended."""
        if not request.directory or not os.path.isdir(request.directory):
            return False
        has_threads = any(not each.daemon for each in set(threading.enumerate()) - self._threads)
        has_handlers = _count_exit_handlers() > self._exit_handlers
        # On a shared disk, what these write later still arrives.
        writes_later = request.files_leave and (has_threads or has_handlers)
        return writes_later or self._files.any_in(Path(request.directory))

    def restore(self) -> bool:
        """Undo what can be undone, and say whether the process is fit for another trial."""
        self._files.flush()
        try:
            os.chdir(self._directory)
            sys.stdout, sys.stderr = self._streams
            for stream in self._streams:
                stream.flush()
        except (OSError, ValueError):
            return False
        if _encoded_environment() != self._encoded:
            os.environ.clear()
            os.environ.update(self._environment)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        self._first_peak = self._first_peak or peak
        leaking = peak > 2 * self._first_peak + _LEAK_BYTES
        return not leaking and _live_children() <= self._helpers


def _encoded_environment() -> Any:
    """Comparing `os.environ` itself decodes every variable, which is much of a trial's overhead."""
    return getattr(os.environ, "_data", os.environ)


def _count_exit_handlers() -> int:
    return getattr(atexit, "_ncallbacks", int)()


def _live_children() -> set[int]:
    if not has_children():
        return set()
    import psutil

    found = set()
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            # A tracker is idle, and stays for the life of its process.
            if not is_tracker(child) and child.status() != psutil.STATUS_ZOMBIE:
                found.add(child.pid)
    return found
