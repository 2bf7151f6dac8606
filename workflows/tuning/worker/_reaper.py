"""The parent of a trial's process, which sees to it that nothing outlives its trial.

It is a process of its own because a trial may hold the GIL, and because a worker that is killed
cannot clean up. The worker holds one end of a pipe, the lifeline. When that closes, for whatever
reason, or when the trial's process ends, the reaper kills everything below it.
"""

import ctypes
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from dask_opt.workflows.tuning.worker._messages import Exited, encode_reply

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def run_under_reaper(work: Callable[[], None], *, lifeline: int, replies: int) -> None:
    """Run `work` in a child. At its end, write its exit status to `replies`."""
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    child = os.fork()
    if child == 0:
        os.close(lifeline)
        os.setpgid(0, 0)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        work()
        os._exit(0)
    with suppress(OSError):  # Both sides set the group, so that it exists whichever runs first.
        os.setpgid(child, child)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: _kill_group(child))
    threading.Thread(target=_kill_when_lifeline_closes, args=(lifeline, child), daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    _kill_group(child)
    _kill_descendants()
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


def _prctl(option: int, value: int) -> None:
    # A subreaper adopts its orphaned descendants, so that not even a daemon gets out of sight.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _kill_when_lifeline_closes(lifeline: int, child: int) -> None:
    os.read(lifeline, 1)
    _kill_group(child)
    with suppress(OSError):  # It may have left its group.
        os.kill(child, signal.SIGKILL)


def _kill_group(leader: int) -> None:
    with suppress(OSError):
        os.killpg(leader, signal.SIGKILL)


def _kill_descendants() -> None:
    deadline = time.monotonic() + 5
    with suppress(ChildProcessError):
        while time.monotonic() < deadline:
            if os.waitpid(-1, os.WNOHANG)[0]:
                continue
            import psutil

            for process in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    process.kill()
            time.sleep(0.005)
