"""A trial's process, seen from the worker: it is kept warm, watched, and replaced if need be."""

import json
import math
import os
import pickle
import selectors
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from dask_opt.storage.runs import Curve, Trial, TrialState
from dask_opt.workflows import ThinnedHistory
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule

MAX_CURVE_POINTS = 500
MAX_OUTPUT_BYTES = 8192
#: Imports do not count towards a trial's timeout. They get this much more than it.
_LOAD_SECONDS = 300.0
_CHECK_SECONDS = 0.5
_START = (
    "import json, sys; sys.path[:], *arguments = json.loads(sys.argv.pop()); "
    "from dask_opt.workflows.tuning.worker._trial_main import main; main(*arguments)"
)


class LoadError(Exception):
    """The objective cannot be loaded, whatever the parameters."""


class Interrupted(Exception):
    """The run or the worker ended under a trial, which says nothing about its parameters."""


@dataclass(frozen=True)
class Launch:
    """How to start an objective on this machine."""

    #: The pickle of a function of no arguments that returns the objective.
    loader: bytes
    directory: str | None
    #: Folders to search for modules, ahead of the worker's own.
    paths: tuple[str, ...]
    timeout: float | None = None
    #: In bytes, for all of a trial's processes together.
    memory_limit: int | None = None


class TrialProcess:
    """Runs trials one after another. Only `abort` may be called from another thread."""

    def __init__(self, launch: Launch) -> None:
        self._launch = launch
        self._child: _Child | None = None
        self._aborted = threading.Event()

    def run(
        self,
        trial: Trial,
        seed: int,
        rule: StoppingRule | None = None,
        on_progress: Callable[[float, Curve], None] = lambda started, curve: None,
    ) -> Trial:
        """The finished trial. `on_progress` hears of its start, and of its curve now and then."""
        try:
            child = self._warm_child()
            child.send((trial.params, trial.number, seed, rule))
            ending = self._follow(child, on_progress)
            if not ending.pop("reusable", False):
                self.close()
        except BaseException:
            self.close()
            raise
        if ending["state"] == "stopped" and ending["curve"]:
            ending["value"] = ending["curve"][-1][1]
        ending |= {"state": TrialState(ending["state"]), "output": child.take_output()}
        return replace(trial, **ending)

    def abort(self) -> None:
        """Kill the process at once. `run` then raises `Interrupted`."""
        self._aborted.set()
        if child := self._child:
            child.cut_lifeline()

    def close(self) -> None:
        """Kill the process and all below it, and wait until they are gone."""
        child, self._child = self._child, None
        if child:
            child.close()

    def _warm_child(self) -> "_Child":
        if self._child and self._child.alive:
            self._child.take_output()
            return self._child
        self.close()
        child = self._child = _Child(self._launch)
        self._check_aborted()
        child.send(self._launch.loader)
        patience = (self._launch.timeout or math.inf) + _LOAD_SECONDS
        reply = child.receive(time.monotonic() + patience)
        if reply is None:
            reason = f"its imports had not ended after {patience:g} s"
        elif reply["kind"] == "ready":
            return child
        else:
            reason = reply.get("reason") or self._explain_exit(reply["status"])
        self.close()
        raise LoadError(f"{reason}\n\n{child.take_output()}".rstrip())

    def _follow(
        self, child: "_Child", on_progress: Callable[[float, Curve], None]
    ) -> dict[str, Any]:
        curve: ThinnedHistory[tuple[float, float]] = ThinnedHistory(MAX_CURVE_POINTS)
        started, clock = time.time(), time.monotonic()
        deadline = clock + (self._launch.timeout or math.inf)
        shown: Curve = ()
        on_progress(started, shown)
        check_at = show_at = clock + _CHECK_SECONDS
        reason = None
        while reason is None:
            reply = child.receive(min(deadline, check_at)) or {}
            kind, now = reply.pop("kind", None), time.monotonic()
            if kind == "result":
                return {**reply, "curve": tuple(curve.items)}
            if kind == "report" and (curve.last is None or reply["step"] > curve.last[0]):
                curve.add((reply["step"], reply["value"]))
            if kind == "exit":
                reason = self._explain_exit(reply["status"])
            elif now >= deadline:
                reason = f"timeout: still running after {self._launch.timeout:g} s"
            elif now >= check_at:
                check_at, reason = now + _CHECK_SECONDS, self._excess_memory(child)
                if now >= show_at and tuple(curve.items) != shown:
                    on_progress(started, shown := tuple(curve.items))
                    # Longer curves go less often, so that the traffic of a worker stays level.
                    show_at = now + len(shown) / 50
        times = {"started": started, "finished": started + now - clock}
        return {"state": "failed", "reason": reason, "curve": tuple(curve.items), **times}

    def _excess_memory(self, child: "_Child") -> str | None:
        limit = self._launch.memory_limit
        if limit and (used := child.memory()) > limit:
            return f"out of memory: it used {used / 1e6:,.0f} MB, past {limit / 1e6:,.0f} MB"
        return None

    def _explain_exit(self, status: int) -> str:
        # A batch system signals all of a job's processes at once: let the worker get its own.
        self._check_aborted(0.5 if -status in (signal.SIGTERM, signal.SIGKILL) else 0)
        return f"crashed: its process {describe_exit(status)}"

    def _check_aborted(self, seconds: float = 0) -> None:
        if self._aborted.wait(seconds):
            raise Interrupted("the worker left the run")


def describe_exit(status: int) -> str:
    """An exit status in words, where a negative one is a signal."""
    if status >= 0:
        return f"exited with status {status}"
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    return f"was killed by {name}" + (", perhaps for want of memory" * (name == "SIGKILL"))


class _Child:
    """The guard of a trial's process, and the pipes to both."""

    def __init__(self, launch: Launch) -> None:
        requests, replies, lifeline, output = (os.pipe() for _ in range(4))
        theirs = [requests[0], replies[1], lifeline[0]]
        self._requests = open(requests[1], "wb")  # noqa: SIM115
        self._lifeline = open(lifeline[1], "wb", buffering=0)  # noqa: SIM115
        self._replies = open(replies[0], "rb", buffering=0)  # noqa: SIM115
        self._output = open(output[0], "rb", buffering=0)  # noqa: SIM115
        arguments = json.dumps([list(map(os.path.abspath, sys.path)), launch.paths, *theirs])
        try:
            self._guard = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", _START, arguments],
                stdin=subprocess.DEVNULL,
                stdout=output[1],
                stderr=output[1],
                cwd=launch.directory,
                pass_fds=theirs,
                start_new_session=True,  # Ctrl-C is for the driver, and is no trial's failure.
            )
        finally:
            for descriptor in [*theirs, output[1]]:
                os.close(descriptor)
        os.set_blocking(output[0], False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._replies, selectors.EVENT_READ)
        self._selector.register(self._output, selectors.EVENT_READ)
        self._unread, self._tail = bytearray(), b""

    @property
    def alive(self) -> bool:
        return self._guard.poll() is None

    def memory(self) -> int:
        """The resident bytes of everything below the guard."""
        import psutil

        total = 0
        with suppress(psutil.Error):
            for process in psutil.Process(self._guard.pid).children(recursive=True):
                total += process.memory_info().rss
        return total

    def send(self, request: object) -> None:
        with suppress(BrokenPipeError):  # It has died, which `receive` reports.
            pickle.dump(request, self._requests)
            self._requests.flush()

    def receive(self, deadline: float) -> dict[str, Any] | None:
        """The next reply, or None once the monotonic clock passes `deadline`."""
        while True:
            while (end := self._unread.find(b"\n")) >= 0:
                line = self._unread[:end]
                del self._unread[: end + 1]
                with suppress(ValueError):  # A line that a crash cut short.
                    return json.loads(line)
            if (left := deadline - time.monotonic()) <= 0:
                return None
            ready = {key.fileobj for key, _ in self._selector.select(min(left, 1))}
            if self._output in ready:
                self._read_output()
            if self._replies in ready and (data := self._replies.read(1 << 16)):
                self._unread += data
            elif self._replies in ready or not (ready or self.alive):
                return {"kind": "exit", "status": self._guard.wait()}

    def take_output(self) -> str:
        """The end of what was printed since the last call."""
        self._read_output()
        text, self._tail = self._tail.decode(errors="replace"), b""
        return text

    def cut_lifeline(self) -> None:
        self._lifeline.close()

    def close(self) -> None:
        self.cut_lifeline()
        with suppress(subprocess.TimeoutExpired):  # Stuck in the kernel: the guard waits for it.
            self._guard.wait(10)
        self._read_output()
        self._selector.close()
        for pipe in (self._requests, self._replies, self._output):
            with suppress(OSError):
                pipe.close()

    def _read_output(self) -> None:
        # One read takes all that a pipe can hold, and a flood cannot keep us from the deadline.
        if not self._output.closed and (data := self._output.read(1 << 20)):
            self._tail = (self._tail + data)[-MAX_OUTPUT_BYTES:]
