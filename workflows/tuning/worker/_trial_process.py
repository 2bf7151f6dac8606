"""A trial's process, seen from the worker: it is kept warm, watched, and replaced if need be."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from dask_opt.storage.runs import Curve, Trial, TrialState
from dask_opt.workflows import ThinnedHistory
from dask_opt.workflows.tuning.worker._child_process import ChildProcess, describe_exit
from dask_opt.workflows.tuning.worker._messages import (
    Exited,
    Loaded,
    LoadFailed,
    Report,
    TrialRequest,
    TrialResult,
)
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule

MAX_CURVE_POINTS = 500
#: Imports do not count towards a trial's timeout. They get this much more than it.
_LOAD_SECONDS = 300.0
_CHECK_SECONDS = 0.5

_CurveHistory = ThinnedHistory[tuple[float, float]]


class ObjectiveLoadError(Exception):
    """The objective cannot be loaded, whatever the parameters."""


class TrialInterrupted(Exception):
    """The run or the worker ended under a trial, which says nothing about its parameters."""


@dataclass(frozen=True)
class ProcessOptions:
    """How to start an objective on this machine."""

    #: The pickle of a function of no arguments that returns the objective.
    loader: bytes
    directory: str | None
    #: Folders to search for modules, ahead of the worker's own.
    paths: tuple[str, ...]
    timeout: float | None = None
    #: In bytes, for all of a trial's processes together.
    memory_limit: int | None = None
    #: Holds a folder for each trial that asks for one.
    trials_folder: str | None = None


def with_warnings(output: str, warnings: list[str]) -> str:
    """A trial's output, with a line of ours for each warning."""
    if warnings and output and not output.endswith("\n"):
        output += "\n"
    return output + "".join(f"dask-opt: {text}\n" for text in warnings)


class TrialProcess:
    """Runs trials one after another. Only `abort` may be called from another thread."""

    def __init__(self, options: ProcessOptions) -> None:
        self._options = options
        self._child: ChildProcess | None = None
        self._aborted = threading.Event()
        #: What the user should know about the last trial. Its output has them too.
        self.warnings: list[str] = []

    def run(
        self,
        trial: Trial,
        seed: int,
        rule: StoppingRule | None = None,
        on_progress: Callable[[float, Curve], None] = lambda started, curve: None,
        directory: str | None = None,
    ) -> Trial:
        """The finished trial. `on_progress` gets its start time at once, and its curve at times."""
        curve = _CurveHistory(MAX_CURVE_POINTS)
        if directory is None and (root := self._options.trials_folder):
            directory = os.path.join(root, str(trial.number))
        try:
            child = self._warm_child()
            child.send(
                TrialRequest(trial.number, trial.params, seed, rule, trial.worker, directory)
            )
            result = self._await_result(child, curve, on_progress)
            if not result.reusable:
                self.close()
        except BaseException:
            self.close()
            raise
        self.warnings = result.warnings
        stopped_at = curve.last if result.state == TrialState.STOPPED else None
        return replace(
            trial,
            state=result.state,
            value=stopped_at[1] if stopped_at else result.metrics.get("value"),
            metrics=result.metrics,
            reason=result.reason,
            started=result.started,
            finished=result.finished,
            curve=tuple(curve.items),
            output=with_warnings(child.take_output(), self.warnings),
        )

    def abort(self) -> None:
        """Kill the process at once. `run` then raises `TrialInterrupted`."""
        self._aborted.set()
        if child := self._child:
            child.kill()

    def close(self) -> None:
        """Kill the process and all below it, and wait until they are gone."""
        child, self._child = self._child, None
        if child:
            child.close()

    def _warm_child(self) -> ChildProcess:
        if self._child and self._child.alive:
            self._child.take_output()
            return self._child
        self.close()
        child = self._child = ChildProcess(self._options.directory, self._options.paths)
        self._check_aborted()
        child.send(self._options.loader)
        patience = (self._options.timeout or math.inf) + _LOAD_SECONDS
        match child.receive(time.monotonic() + patience):
            case Loaded():
                return child
            case LoadFailed(reason):
                pass
            case Exited(status):
                reason = self._explain_exit(status)
            case _:
                reason = f"its imports had not ended after {patience:g} s"
        self.close()
        raise ObjectiveLoadError(f"{reason}\n\n{child.take_output()}".rstrip())

    def _await_result(
        self, child: ChildProcess, curve: _CurveHistory, on_progress: Callable[[float, Curve], None]
    ) -> TrialResult:
        """Add reports to `curve` until the trial ends, crashes or passes a limit."""
        started, clock = time.time(), time.monotonic()
        deadline = clock + (self._options.timeout or math.inf)
        shown: Curve = ()
        on_progress(started, shown)
        check_at = show_at = clock + _CHECK_SECONDS
        reason = None
        while reason is None:
            reply, now = child.receive(min(deadline, check_at)), time.monotonic()
            if isinstance(reply, TrialResult):
                return reply
            if isinstance(reply, Report) and (curve.last is None or reply.step > curve.last[0]):
                curve.add((reply.step, reply.value))
            if isinstance(reply, Exited):
                reason = self._explain_exit(reply.status)
            elif now >= deadline:
                reason = f"timeout: still running after {self._options.timeout:g} s"
            elif now >= check_at:
                check_at, reason = now + _CHECK_SECONDS, self._excess_memory(child)
                if now >= show_at and tuple(curve.items) != shown:
                    on_progress(started, shown := tuple(curve.items))
                    # Longer curves go less often, so that the traffic of a worker stays level.
                    show_at = now + len(shown) / 50
        finished = started + now - clock
        return TrialResult(
            state=TrialState.FAILED, reason=reason, started=started, finished=finished
        )

    def _excess_memory(self, child: ChildProcess) -> str | None:
        limit = self._options.memory_limit
        if limit and (used := child.memory()) > limit:
            return f"out of memory: it used {used / 1e6:,.0f} MB, past {limit / 1e6:,.0f} MB"
        return None

    def _explain_exit(self, status: int) -> str:
        # SLURM signals all of a job's processes at once. Wait to see whether the worker is ending
        # too, since the trial is then not to blame.
        self._check_aborted(0.5 if -status in (signal.SIGTERM, signal.SIGKILL) else 0)
        return f"crashed: its process {describe_exit(status)}"

    def _check_aborted(self, seconds: float = 0) -> None:
        if self._aborted.wait(seconds):
            raise TrialInterrupted("the worker left the run")
