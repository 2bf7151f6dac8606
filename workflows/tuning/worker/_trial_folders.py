"""The folders of trials' own files, and their way back from a worker that shares no disk."""

import itertools
import os
import shutil
import socket
import stat
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from dask_opt.storage.runs import TRIALS_FOLDER

#: For one trial. Its files pass through the memory of the worker, the scheduler and the driver.
MAX_RETURNED_BYTES = 500_000_000
MAX_RETURNED_FILES = 10_000

_MARKER = ".run-id"


@dataclass(frozen=True)
class ReturnedFile:
    """A file, folder or link below a trial's folder. A link's content is its target."""

    name: str
    mode: int
    content: bytes


@dataclass(frozen=True)
class TrialFolders:
    """The driver's run directory, and a token by which a worker tells that it sees the same one."""

    out: str
    token: str

    def shared_root(self) -> Path | None:
        """On a worker: the driver's folder of trials, if it can be written from here."""
        out = Path(self.out)
        with suppress(OSError):
            writable = [os.access(p, os.W_OK) for p in (out, out / TRIALS_FOLDER) if p.exists()]
            if (out / _MARKER).read_text() == self.token and all(writable):
                return out / TRIALS_FOLDER
        return None

    def save(self, number: int, files: tuple[ReturnedFile, ...]) -> None:
        """On the driver: make `files` the folder of a trial, in place of an earlier attempt's."""
        folder = Path(self.out, TRIALS_FOLDER, str(number))
        shutil.rmtree(folder, ignore_errors=True)
        for file in files:
            path = folder / file.name
            (path if stat.S_ISDIR(file.mode) else path.parent).mkdir(parents=True, exist_ok=True)
            if stat.S_ISLNK(file.mode):
                path.symlink_to(os.fsdecode(file.content))
            elif stat.S_ISREG(file.mode):
                path.write_bytes(file.content)
                path.chmod(file.mode & 0o777 | 0o600)


@contextmanager
def trial_folders(out: Path) -> Iterator[TrialFolders]:
    """Mark `out` while a run lasts. Another disk may well have a folder of the same path."""
    folders = TrialFolders(str(out.absolute()), uuid.uuid4().hex)
    marker = Path(folders.out, _MARKER)
    marker.write_text(folders.token)
    try:
        yield folders
    finally:
        with suppress(OSError):
            marker.unlink()


def set_aside_folders(out: Path) -> Path | None:
    """Move the folders of an earlier study's trials out of a new one's way. Returns where to."""
    old = [path for path in (out / TRIALS_FOLDER).glob("*") if path.name.isdecimal()]
    if not old:
        return None
    names = (out / f"{TRIALS_FOLDER}-old-{count}" for count in itertools.count(1))
    aside = next(path for path in names if not path.exists())
    aside.mkdir()
    for path in old:
        shutil.move(path, aside / path.name)
    return aside


def take_files(folder: Path, keep_in: Path) -> tuple[tuple[ReturnedFile, ...], str | None]:
    """Empty a trial's folder on a worker. What cannot be sent goes below `keep_in`, with a warning.

    The smallest files go first, so that one checkpoint too many does not hold back the rest.
    """
    if not folder.is_dir():
        return (), None
    paths = [Path(top, name) for top, inner, names in os.walk(folder) for name in inner + names]
    files, room, left = [ReturnedFile(".", stat.S_IFDIR, b"")], MAX_RETURNED_BYTES, 0
    for path in sorted(paths, key=_size):
        try:
            if len(files) > MAX_RETURNED_FILES or _size(path) > room:
                left += 1
            else:
                files.append(_read(path, folder))
                room -= _size(path)
        except OSError:
            left += 1
    if not left:
        shutil.rmtree(folder, ignore_errors=True)
        return tuple(files), None
    with suppress(OSError):  # The folder is otherwise removed with the worker's scratch space.
        kept = tempfile.mkdtemp(prefix="dask-opt-trial-", dir=keep_in)
        folder = Path(shutil.move(folder, kept))
    return tuple(files), (
        f"{left:,} of its files did not come back, since a worker that shares no disk sends at "
        f"most {MAX_RETURNED_BYTES / 1e6:g} MB and {MAX_RETURNED_FILES:,} files a trial. They are "
        f"in {folder} on {socket.gethostname()}"
    )


def _size(path: Path) -> int:
    with suppress(OSError):
        status = path.lstat()
        return status.st_size if stat.S_ISREG(status.st_mode) else 0
    return 0


def _read(path: Path, folder: Path) -> ReturnedFile:
    mode, content = path.lstat().st_mode, b""
    if stat.S_ISLNK(mode):
        target = path.readlink()
        if target.is_relative_to(folder):  # The folder has another path on the driver.
            target = Path(os.path.relpath(target, path.parent))
        content = os.fsencode(target)
    elif stat.S_ISREG(mode):
        content = path.read_bytes()
    return ReturnedFile(str(path.relative_to(folder)), mode, content)
