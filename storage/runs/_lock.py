"""One run at a time in a directory.

The lock is the kernel's, held on an open file, so it ends with its process however that ends.
"""

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dask_opt import InputError

LOCK_NAME = ".lock"
#: `is_locked` holds the lock for an instant, which must not turn a run away.
_PATIENCE_SECONDS = 0.3


@contextmanager
def lock_directory(directory: str | os.PathLike[str]) -> Iterator[Path]:
    """Create `directory` if need be and hold it, or raise InputError if another run does."""
    directory = Path(directory)
    descriptor = _open_lock_file(directory)
    try:
        _acquire(descriptor, directory)
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, f"process {os.getpid()} on {socket.gethostname()}".encode(), 0)
        try:
            yield directory
        finally:
            # Closing alone would leave it locked while a forked child has the file open.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    finally:
        os.close(descriptor)


def is_locked(directory: str | os.PathLike[str]) -> bool:
    """Whether a run holds `directory` now. Writes nothing."""
    try:
        with open(Path(directory) / LOCK_NAME, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        pass
    return False


def _open_lock_file(directory: Path) -> int:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        return os.open(directory / LOCK_NAME, os.O_RDWR | os.O_CREAT, 0o666)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{directory}: a run needs a directory here, but found a file") from None
    except OSError as error:
        raise InputError(f"{directory}: cannot write a run here: {error.strerror}") from None


def _acquire(descriptor: int, directory: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                holder = os.pread(descriptor, 200, 0).decode(errors="replace") or "unknown process"
                raise InputError(
                    f"{directory} is in use by another run ({holder}). "
                    "Wait for it to end, or choose another --out."
                ) from None
            time.sleep(0.02)
        except OSError as error:
            raise InputError(
                f"{directory}: this file system cannot lock files ({error.strerror}). "
                "Choose an --out on another one."
            ) from None
