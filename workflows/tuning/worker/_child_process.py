"""Starting a trial's process under its reaper, and the pipes to both."""

import json
import os
import pickle
import selectors
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from dask_opt import user_environment
from dask_opt.workflows.tuning.worker._messages import (
    Exited,
    LoadRequest,
    Reply,
    TrialRequest,
    decode_reply,
)

MAX_OUTPUT_BYTES = 8192
_START = (
    "import json, sys; sys.path[:], *arguments = json.loads(sys.argv.pop()); "
    "from dask_opt.workflows.tuning.worker._trial_main import main; main(*arguments)"
)


def describe_exit(status: int) -> str:
    """An exit status in words, where a negative one is a signal."""
    if status >= 0:
        return f"exited with status {status}"
    name = next((each.name for each in signal.Signals if each == -status), f"signal {-status}")
    return f"was killed by {name}" + (", perhaps for want of memory" * (name == "SIGKILL"))


class ChildProcess:
    """A Python process that runs in `directory`, and looks for modules in `paths` first."""

    def __init__(
        self, directory: str | None, paths: Sequence[str], variables: Mapping[str, str]
    ) -> None:
        #: What it has in its environment, beside the user's own.
        self.variables = variables
        requests, replies, lifeline, output = (os.pipe() for _ in range(4))
        theirs = [requests[0], replies[1], lifeline[0]]
        self._requests = open(requests[1], "wb")  # noqa: SIM115
        self._lifeline = open(lifeline[1], "wb", buffering=0)  # noqa: SIM115
        self._replies = open(replies[0], "rb", buffering=0)  # noqa: SIM115
        self._output = open(output[0], "rb", buffering=0)  # noqa: SIM115
        arguments = json.dumps([list(map(os.path.abspath, sys.path)), paths, *theirs])
        try:
            self._reaper = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", _START, arguments],
                stdin=subprocess.DEVNULL,
                stdout=output[1],
                stderr=output[1],
                cwd=directory,
                env={**user_environment(), **variables},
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
        return self._reaper.poll() is None

    @property
    def pid(self) -> int:
        """That of the reaper, below which are all of a trial's processes."""
        return self._reaper.pid

    def send(self, request: LoadRequest | TrialRequest | None) -> None:
        """Send the objective, a trial, or None to have the process exit."""
        with suppress(BrokenPipeError):  # It has died, which `receive` reports.
            pickle.dump(request, self._requests)
            self._requests.flush()

    def receive(self, deadline: float) -> Reply | None:
        """The next reply, or None once the monotonic clock passes `deadline`."""
        while True:
            while (end := self._unread.find(b"\n")) >= 0:
                line = self._unread[:end]
                del self._unread[: end + 1]
                with suppress(ValueError):  # A line that a crash cut short.
                    return decode_reply(line)
            if (left := deadline - time.monotonic()) <= 0:
                return None
            ready = {key.fileobj for key, _ in self._selector.select(min(left, 1))}
            if self._output in ready:
                self._read_output()
            if self._replies in ready and (data := self._replies.read(1 << 16)):
                self._unread += data
            elif self._replies in ready or not (ready or self.alive):
                return Exited(self._reaper.wait())

    def take_output(self) -> str:
        """The end of what was printed since the last call."""
        self._read_output()
        text, self._tail = self._tail.decode(errors="replace"), b""
        return text

    def kill(self) -> None:
        """Have the reaper kill the process and all below it. Any thread may call it."""
        self._lifeline.close()

    def close(self) -> None:
        self.kill()
        with suppress(subprocess.TimeoutExpired):  # Stuck in the kernel: the reaper waits for it.
            self._reaper.wait(10)
        self._read_output()
        self._selector.close()
        for pipe in (self._requests, self._replies, self._output):
            with suppress(OSError):
                pipe.close()

    def _read_output(self) -> None:
        # One read takes all that a pipe can hold, and a flood cannot keep us from the deadline.
        if not self._output.closed and (data := self._output.read(1 << 20)):
            self._tail = (self._tail + data)[-MAX_OUTPUT_BYTES:]
