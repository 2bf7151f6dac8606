"""Waiting, and processes of our own, for the tests of workflows."""

import subprocess
import sys
import time
from contextlib import contextmanager

import psutil


def wait_until(condition, seconds=120):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.03)
    return value


def is_gone(process):
    """Whether a `psutil.Process`, or the process with this id, has ended."""
    try:
        if not isinstance(process, psutil.Process):
            process = psutil.Process(int(process))
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def python_process(*arguments, cwd=None):
    """Python with these arguments and its output piped. It is killed on the way out."""
    with subprocess.Popen(
        [sys.executable, "-u", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
    ) as process:
        try:
            yield process
        finally:
            process.kill()
