"""The parent of a trial's process, which sees to it that nothing outlives its trial.

It is a process of its own because a trial may hold the GIL, and because a worker that is killed
cannot clean up. The worker holds one end of a pipe, the lifeline. When that closes, for whatever
reason, or when the trial's process ends, the reaper kills everything below it. Only
the helpers that free shared memory get a moment to do so.
"""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from dask_opt.workflows.tuning.worker._messages import Exited, encode_reply

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
#: Of `multiprocessing`, joblib and PyTorch. Each cleans up and exits once its clients are gone.
_TRACKERS = ("resource_tracker import main", "torch_shm_manager")
_TRACKER_SECONDS, _KILL_SECONDS = 4.0, 8.0


def run_under_reaper(work: Callable[[], None], *, lifeline: int, replies: int) -> None:
    """Run `work` in a child, which alone returns. At its end, write its status to `replies`."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    child = os.fork()
    if child == 0:
        os.close(lifeline)
        os.setpgid(0, 0)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        return work()
    with suppress(OSError):  # Both sides set the group, so that it exists whichever runs first.
        os.setpgid(child, child)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: _kill(child))
    threading.Thread(target=_kill_when_lifeline_closes, args=(lifeline, child), daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    _kill_descendants(child)
    with suppress(OSError):
        os.killpg(child, signal.SIGKILL)
    with suppress(OSError):  # The child may have died in the middle of a line.
        os.write(replies, b"\n" + encode_reply(Exited(status)))
    os._exit(0)


def has_children() -> bool:
    """Whether this process has a child, dead or alive. Far cheaper than listing them."""
    if not hasattr(os, "waitid"):
        return True
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def is_tracker(process: Any) -> bool:
    """Whether a `psutil.Process` is one that frees shared memory when its parent has ended."""
    return any(name in word for word in process.cmdline() for name in _TRACKERS)


def _prctl(option: int, value: int) -> None:
    # A subreaper adopts its orphaned descendants, so that not even a daemon gets out of sight.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _kill_when_lifeline_closes(lifeline: int, child: int) -> None:
    os.read(lifeline, 1)
    _kill(child)


def _kill(pid: int) -> None:
    with suppress(OSError):
        os.kill(pid, signal.SIGKILL)


def _kill_descendants(group: int) -> None:
    start = time.monotonic()
    while (waited := time.monotonic() - start) < _KILL_SECONDS and (left := _descendants(group)):
        import psutil

        for process in left:
            with suppress(psutil.Error):
                if waited > _TRACKER_SECONDS or not is_tracker(process):
                    process.kill()
        time.sleep(0.005 + waited / 10)


def _descendants(group: int) -> list[Any]:
    """Those that are alive. Only Linux hands them to us; elsewhere their group tells them."""
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        if sys.platform == "linux":
            return []
    import psutil

    if sys.platform == "linux":
        return list(psutil.Process().children(recursive=True))
    found = []
    for process in psutil.process_iter():
        with suppress(OSError):
            found += [process] * (os.getpgid(process.pid) == group)
    return found
