"""A file at a URL that can be read at any place, whatever its server can do."""

import gc
import io
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from dask_opt.storage._urls import as_os_error, is_http, open_filesystem

#: HDF5 jumps between a file's index and its data, so several blocks of it are kept.
_BLOCKS: dict[str, Any] = {
    "block_size": 1 << 22,
    "cache_type": "blockcache",
    "cache_options": {"maxblocks": 8},
}
#: A download stops before it leaves less than this on the disk.
SPARE_BYTES = 1 << 28


def open_url(url: str) -> IO[bytes]:
    """A buffered, seekable file, whose reads fail with OSError alone."""
    filesystem, path = open_filesystem(url)
    with as_os_error():
        if "memory" in filesystem.protocol:  # Its open files share one position and never close.
            return io.BufferedReader(io.BytesIO(filesystem.cat_file(path)))
        return io.BufferedReader(_RemoteFile(filesystem, path), 1 << 16)


_PAUSE_LOCK = threading.Lock()
#: For each open `collect_in_reader`, whether Python collected garbage by itself before it.
_pauses: list[bool] = []


@contextmanager
def collect_in_reader() -> Iterator[None]:
    """Collect garbage only in the threads that read URLs.

    h5py holds its lock while it waits for fsspec's thread. If that thread then freed one of h5py's
    objects, which takes the same lock, each would wait for the other for ever.
    """
    with _PAUSE_LOCK:
        _pauses.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _PAUSE_LOCK:
            if _pauses.pop():
                gc.enable()


class _RemoteFile(io.RawIOBase):
    """Reads by ranges. From a web server without them, it downloads as far as it is read."""

    _file: Any = None
    #: What has been downloaded, once ranges are given up.
    _copy: IO[bytes] | None = None

    def __init__(self, filesystem: Any, path: str) -> None:
        self._filesystem, self._path, self._position = filesystem, path, 0
        info = filesystem.info(path)
        self._size: int | None = info.get("size")
        if info["type"] == "directory":
            raise IsADirectoryError("it is a folder")
        if not is_http(path):
            self._file = filesystem.open(path, "rb", **(_BLOCKS if filesystem.async_impl else {}))
        elif self._size and info.get("partial", True):
            self._file = filesystem.open(path, "rb", size=self._size, **_BLOCKS)
        else:
            self._start_download()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            with as_os_error():
                offset += self._length()
        elif whence == io.SEEK_CUR:
            offset += self._position
        if offset < 0:
            raise OSError("a place before the start of the file was asked for")
        self._position = offset
        return offset

    def readinto(self, buffer: Any) -> int:
        if _pauses and gc.get_count()[0] > 5000:
            gc.collect(1)
        view = memoryview(buffer).cast("B")
        with as_os_error():
            piece = self._read(min(len(view), _BLOCKS["block_size"]))
        view[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def close(self) -> None:
        for file in (self._file, self._copy):
            if file is not None:
                file.close()
        super().close()

    def _read(self, count: int) -> bytes:
        if self._copy is None:
            try:
                self._file.seek(self._position)
                return bytes(self._file.read(count))
            except ValueError:  # fsspec's word for a server that ignores ranges.
                if not is_http(self._path):
                    raise
                self._file.close()
                self._start_download()
        copy = self._download(self._position + count)
        copy.seek(self._position)
        return copy.read(count)

    def _length(self) -> int:
        if self._copy is None:
            return self._size or int(self._file.seek(0, io.SEEK_END))
        return self._size or self._download(float("inf")).tell()

    def _start_download(self) -> None:
        self._room = shutil.disk_usage(tempfile.gettempdir()).free - SPARE_BYTES
        self._file = self._filesystem.open(self._path, "rb", block_size=0)
        self._copy = tempfile.SpooledTemporaryFile(1 << 24)  # noqa: SIM115

    def _download(self, end: float) -> IO[bytes]:
        assert self._copy is not None
        self._copy.seek(0, io.SEEK_END)
        while self._copy.tell() < end and (piece := self._file.read(1 << 20)):
            self._copy.write(piece)
            if max(self._copy.tell(), self._size or 0) > max(self._room, 1 << 24):
                folder = tempfile.gettempdir()
                raise OSError(f"its server sends no ranges, and a copy does not fit in {folder}")
        return self._copy
