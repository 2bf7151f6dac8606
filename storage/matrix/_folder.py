"""The few operations that a store needs of a folder, on a local disk or behind a URL."""

import os
import posixpath
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from dask_opt import InputError
from dask_opt.storage import (
    PathLike,
    as_os_error,
    describe_error,
    hide_secrets,
    is_http,
    is_url,
    make_folders,
    open_filesystem,
    reveal_secrets,
    split_query,
    sync_to_disk,
)


@dataclass(frozen=True)
class Folder:
    """A local folder. No name is ever taken for a pattern, so brackets and stars are safe."""

    path: str

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> Self:
        return replace(self, path=posixpath.dirname(self.path))

    def child(self, name: str) -> Self:
        return replace(self, path=posixpath.join(self.path, name))

    def get(self, key: str) -> bytes | None:
        """A file's bytes, or None if there is no such file."""
        try:
            with open(f"{self.path}/{key}", "rb", buffering=0) as file:
                return file.readall()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def put(self, key: str, content: bytes) -> None:
        """Write a file whole, even beside a second writer of the same bytes."""
        scratch = f"{self.path}/{key}.partial-{uuid.uuid4().hex[:12]}"
        try:
            with open(scratch, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, f"{self.path}/{key}")
        except BaseException:
            with suppress(OSError):
                os.unlink(scratch)
            raise

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            os.unlink(f"{self.path}/{key}")

    def names(self) -> list[str]:
        """What the folder holds. Empty if it does not exist."""
        try:
            return os.listdir(self.path)
        except FileNotFoundError:
            return []

    def make(self) -> None:
        os.makedirs(self.path, exist_ok=True)

    def sync(self) -> None:
        sync_to_disk(self.path)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self.path)

    def replace_with(self, other: Self, marker: str) -> None:
        """Move `other` here. The file `marker` is never present while the content is partial."""
        # Named after `other`, so that the next writer can remove it if this one is killed.
        old = replace(other, path=other.path + "-old")
        with suppress(FileNotFoundError):
            os.rename(self.path, old.path)
        os.rename(other.path, self.path)
        self.parent.sync()
        shutil.rmtree(old.path, ignore_errors=True)


@dataclass(frozen=True)
class _Connection:
    """The file system of a URL. Only the URL is pickled, so a worker uses its own credentials."""

    url: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _Connection, (self.url,)

    @cached_property
    def filesystem(self) -> Any:
        return open_filesystem(self.url)[0]

    def address(self, path: str) -> str:
        """A web address gets back its login, and its query, which must come last."""
        return reveal_secrets(path + split_query(self.url)[1]) if is_http(path) else path


@dataclass(frozen=True)
class RemoteFolder(Folder):
    """A folder of any fsspec file system, which need not be able to rename."""

    connection: _Connection

    @property
    def filesystem(self) -> Any:
        return self.connection.filesystem

    def get(self, key: str) -> bytes | None:
        try:
            return bytes(self._call("cat_file", f"{self.path}/{key}"))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def put(self, key: str, content: bytes) -> None:
        self._call("pipe_file", f"{self.path}/{key}", content)

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError):
            self._call("rm_file", f"{self.path}/{key}")

    def names(self) -> list[str]:
        self.filesystem.invalidate_cache()  # Other processes write here too.
        try:
            paths = self._call("ls", self.path, detail=False)
        except FileNotFoundError:
            return []
        return [posixpath.basename(path.rstrip("/")) for path in paths]

    def make(self) -> None:
        make_folders(self.filesystem, self.path)

    def sync(self) -> None:
        pass

    def remove(self) -> None:
        for key in self._keys():
            self.delete(key)
        with suppress(OSError):  # Object stores have no folders to remove.
            folders = self._call("find", self.path, withdirs=True)
            for folder in sorted({*folders, self.path}, reverse=True):
                self._call("rmdir", folder)

    def replace_with(self, other: Self, marker: str) -> None:
        self.delete(marker)
        self.remove()
        keys = [key for key in other._keys() if key != marker]
        for folder in {posixpath.dirname(key) for key in keys}:
            self.child(folder).make()
        for key in [*keys, marker]:
            try:
                self._call("cp_file", f"{other.path}/{key}", f"{self.path}/{key}")
            except OSError:  # Not every file system can copy.
                self.put(key, self._call("cat_file", f"{other.path}/{key}"))
        other.delete(marker)
        other.remove()

    def _keys(self) -> list[str]:
        self.filesystem.invalidate_cache()
        return [posixpath.relpath(path, self.path) for path in self._call("find", self.path)]

    def _call(self, method: str, path: str, *args: Any, **options: Any) -> Any:
        with as_os_error():
            return getattr(self.filesystem, method)(self.connection.address(path), *args, **options)


def folder_at(url: PathLike) -> Folder:
    """The folder at a path or an fsspec URL, which means the same in any working directory."""
    if not is_url(url):
        return Folder(os.path.realpath(url))
    url = hide_secrets(os.fspath(url))
    try:
        filesystem, path = open_filesystem(url)
    except OSError as error:
        raise InputError(f"{url}: cannot open this URL: {describe_error(error)}") from None
    if "file" in filesystem.protocol and not hasattr(filesystem, "fs"):
        return Folder(os.path.realpath(path))
    path = split_query(url)[0] if is_http(url) else path
    return RemoteFolder(path.rstrip("/"), _Connection(url))
