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
from dask_opt.workflows.tuning.worker._code_versions import FileWatch, list_names
from dask_opt.workflows.tuning.worker._devices import DeviceClaim, DeviceNeed
from dask_opt.workflows.tuning.worker._memory import MemoryWatch, WorkerMemory
from dask_opt.workflows.tuning.worker._messages import (
    Exited,
    Loaded,
    LoadFailed,
    LoadRequest,
    Report,
    TrialRequest,
    TrialResult,
)
from dask_opt.workflows.tuning.worker._running_trial import StoppingRule

MAX_CURVE_POINTS = 500
#: Imports do not count towards a trial's timeout. They get this much more than it.
_LOAD_SECONDS = 300.0
_CHECK_SECONDS = 0.5
#: After a trial shorter than this, the next one's start is told only once it has lasted as long.
#: The message would cost more than such a trial, and be out of date on arrival.
_BRIEF_SECONDS = 0.02
#: For a process to end as Python does: to join its threads, and run its exit handlers.
EXIT_SECONDS = 30.0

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
    #: The arguments of the user's script, which its modules may parse.
    argv: tuple[str, ...] = ()
    worker_memory: WorkerMemory | None = None
    devices: DeviceNeed | None = None
    #: The user's files that trials read in place.
    watch: FileWatch | None = None
    #: What the user should know about every trial here.
    warnings: tuple[str, ...] = ()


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
        self._was_brief = False
        self._aborted = threading.Event()
        self._memory = MemoryWatch(options.memory_limit, options.worker_memory)
        self._claim = DeviceClaim(options.devices) if options.devices else None
        #: What the user should know about the last trial. Its output has them too.
        self.warnings: list[str] = []

    def run(
        self,
        trial: Trial,
        seed: int,
        rule: StoppingRule | None = None,
        on_progress: Callable[[float, Curve], None] = lambda started, curve: None,
        shared_folder: str | None = None,
    ) -> Trial:
        """The finished trial. `on_progress` gets its start time, and later its curve at times.

        Its own folder is below `shared_folder` if that is given, else below that of the options.
        """
        curve, root = _CurveHistory(MAX_CURVE_POINTS), shared_folder or self._options.trials_folder
        directory = root and os.path.join(root, str(trial.number))
        request = TrialRequest(
            trial.number, trial.params, seed, rule, trial.worker, directory, not shared_folder
        )
        self.warnings = list(self._options.warnings)
        try:
            child = self._warm_child(self._claim.acquire() if self._claim else {})
            child.send(request)
            result = self._await_result(child, curve, on_progress)
            if not result.reusable:
                self._end_child()
        except BaseException:
            self._kill_child()
            raise
        finally:
            self._memory.end_trial()
            if self._claim:
                self._claim.release()
        self.warnings += [*result.warnings, *self._doubts()]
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
        """Let the process exit, kill whatever is left of it, and wait until all is gone."""
        self._end_child()
        if self._claim:
            self._claim.close()

    def _end_child(self) -> None:
        try:
            if (child := self._child) and child.alive:
                child.send(None)
                deadline = time.monotonic() + EXIT_SECONDS
                while (reply := child.receive(deadline)) and not isinstance(reply, Exited):
                    pass
                if reply is None:
                    self.warnings.append(
                        f"its process was killed, since a thread, a child or an exit handler was "
                        f"still running {EXIT_SECONDS:g} s after the objective had ended"
                    )
        finally:
            self._kill_child()

    def _kill_child(self) -> None:
        child, self._child, self._was_brief = self._child, None, False
        if child:
            child.close()

    def _doubts(self) -> list[str]:
        doubts = [self._claim.warning] if self._claim and self._claim.warning else []
        if changed := self._options.watch and self._options.watch.changed():
            doubts.append(
                f"the code has changed since the run began, and trials may now use the new "
                f"version of {list_names(changed)}"
            )
        return doubts

    def _warm_child(self, variables: dict[str, str]) -> ChildProcess:
        # A library reads which GPUs it may use only once.
        if self._child and self._child.alive and self._child.variables == variables:
            self._child.take_output()
            return self._child
        self._end_child()
        child = self._child = ChildProcess(self._options.directory, self._options.paths, variables)
        self._check_aborted()
        child.send(LoadRequest(self._options.loader, self._options.argv))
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
        self._kill_child()
        raise ObjectiveLoadError(f"{reason}\n\n{child.take_output()}".rstrip())

    def _await_result(
        self, child: ChildProcess, curve: _CurveHistory, on_progress: Callable[[float, Curve], None]
    ) -> TrialResult:
        """Add reports to `curve` until the trial ends, crashes or passes a limit."""
        started, clock = time.time(), time.monotonic()
        deadline = clock + (self._options.timeout or math.inf)
        shown: Curve = ()
        announce_at = clock + _BRIEF_SECONDS * self._was_brief
        check_at = show_at = clock + _CHECK_SECONDS
        reason = None
        while reason is None:
            reply, now = child.receive(min(deadline, check_at, announce_at)), time.monotonic()
            if isinstance(reply, TrialResult):
                self._was_brief = now - clock < _BRIEF_SECONDS
                return reply
            if now >= announce_at:
                announce_at = math.inf
                on_progress(started, shown)
            if isinstance(reply, Report) and (curve.last is None or reply.step > curve.last[0]):
                curve.add((reply.step, reply.value))
            if isinstance(reply, Exited):
                reason = self._explain_exit(reply.status)
            elif now >= deadline:
                reason = f"timeout: still running after {self._options.timeout:g} s"
            elif now >= check_at:
                check_at, reason = now + _CHECK_SECONDS, self._memory.excess(child.pid)
                if now >= show_at and tuple(curve.items) != shown:
                    on_progress(started, shown := tuple(curve.items))
                    # Longer curves go less often, so that the traffic of a worker stays level.
                    show_at = now + len(shown) / 50
        finished = started + now - clock
        self._kill_child()
        return TrialResult(
            state=TrialState.FAILED, reason=reason, started=started, finished=finished
        )

    def _explain_exit(self, status: int) -> str:
        # SLURM signals all of a job's processes at once. Wait to see whether the worker is ending
        # too, since the trial is then not to blame.
        self._check_aborted(0.5 if -status in (signal.SIGTERM, signal.SIGKILL) else 0)
        return f"crashed: its process {describe_exit(status)}"

    def _check_aborted(self, seconds: float = 0) -> None:
        if self._aborted.wait(seconds):
            raise TrialInterrupted("the worker left the run")
