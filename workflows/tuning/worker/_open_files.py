"""Files that an objective keeps open for writing, such as a log at the top of its module.

Python would flush them as it exits. A warm process may instead be killed during a later trial,
so they are flushed after each one.
"""

import ctypes
import fcntl
import gc
import io
import os
import stat
import sys
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any

_BUFFERED = {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}
_COMPRESSED = {"gzip": "GzipFile", "bz2": "BZ2File", "lzma": "LZMAFile", "zipfile": "ZipFile"}


class OpenFiles:
    def __init__(self) -> None:
        self._flush_c_streams = ctypes.CDLL(None).fflush
        #: The device and inode of each descriptor.
        self._descriptors: dict[int, tuple[int, int]] = {}
        self._files: list[weakref.ref[Any]] = []

    def flush(self) -> None:
        self._flush_c_streams(None)
        before, self._descriptors = self._descriptors, _written_files()
        if not self._descriptors:
            return
        # Finding the objects means going through all objects, so it is done only on a change.
        if before != self._descriptors or not all(self._is_open(ref()) for ref in self._files):
            buffered = (each for each in gc.get_objects() if type(each) in _BUFFERED)
            self._files = [weakref.ref(each) for each in buffered if self._is_open(each)]
        for ref in self._files:
            if file := ref():
                with suppress(OSError, ValueError):
                    file.flush()

    def any_in(self, folder: Path) -> bool:
        """Whether a file below `folder` was open for writing at the last `flush`."""
        held = set(self._descriptors.values())
        for path in folder.rglob("*") if held else ():
            with suppress(OSError):
                if ((status := path.stat()).st_dev, status.st_ino) in held:
                    return True
        return False

    def _is_open(self, file: Any) -> bool:
        try:
            return file.fileno() in self._descriptors
        except (OSError, ValueError, AttributeError):
            return False


def finish_compressed_files() -> None:
    """At exit, close those left open. The collector might close the file under one first."""
    kinds = {getattr(sys.modules.get(module), name, None) for module, name in _COMPRESSED.items()}
    objects = gc.get_objects() if _written_files() else []
    for kind, finish in [(io.TextIOWrapper, "flush"), *((kind, "close") for kind in kinds)]:
        for file in [each for each in objects if type(each) is kind]:
            with suppress(Exception):
                getattr(file, finish)()


def _written_files() -> dict[int, tuple[int, int]]:
    found = {}
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            try:
                status = os.fstat(descriptor)
                is_file = stat.S_ISREG(status.st_mode)
                if is_file and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE:
                    found[descriptor] = status.st_dev, status.st_ino
            except OSError:  # The listing's own.
                continue
    return found
