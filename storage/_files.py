"""Opening a user's file for its bytes, and writing a file so that it is whole or absent."""

import bz2
import gzip
import io
import lzma
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, cast

from dask_opt import InputError
from dask_opt.storage._remote_file import open_url
from dask_opt.storage._secrets import hide_secrets
from dask_opt.storage._urls import as_os_error, is_url, open_filesystem

PathLike = str | os.PathLike[str]

#: What a read raises on a damaged file, compressed or not.
READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError)


def describe_error(error: BaseException) -> str:
    """The cause of an error in a few words, without its number or the path."""
    if isinstance(error, EOFError):
        return "the file is truncated"
    if isinstance(error, FileNotFoundError):
        return "no such file or folder"
    return str(getattr(error, "strerror", None) or error) or type(error).__name__


@contextmanager
def open_binary(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file or URL, undoing gzip, bzip2 or xz whatever its name. The file is buffered."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(_open_raw(os.fspath(path)))
            magic = peek_bytes(file, 10)
        except (OSError, ValueError, ImportError) as error:
            name = hide_secrets(os.fspath(path))
            raise InputError(f"{name}: cannot read this: {describe_error(error)}") from None
        if magic.startswith(b"\x1f\x8b"):
            file = stack.enter_context(gzip.open(file))
        elif magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            file = stack.enter_context(bz2.open(file))
        elif magic.startswith(b"\xfd7zXZ\0"):
            file = stack.enter_context(lzma.open(file))
        yield file


def _open_raw(path: str) -> Any:
    return open_url(path) if is_url(path) else open(path, "rb", buffering=1 << 16)


def file_size(path: PathLike) -> int:
    """The bytes of a file or URL as it is stored, or 0 if the server does not say."""
    if not is_url(path):
        return os.path.getsize(path)
    filesystem, inner = open_filesystem(os.fspath(path))
    with as_os_error():
        return int(filesystem.size(inner) or 0)


def peek_bytes(file: IO[bytes], size: int) -> bytes:
    """Up to `size` of the next bytes of a buffered file, which stay unread."""
    return cast(io.BufferedReader, file).peek(size)[:size]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` if the block succeeds, and is removed if not."""
    target = Path(os.path.realpath(path))
    # The suffix stays last, since some libraries choose the format by it.
    scratch = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if target.is_file():
            shutil.copymode(target, scratch)
        sync_to_disk(scratch)
        os.replace(scratch, target)
        sync_to_disk(target.parent)
    except OSError as error:
        raise InputError(f"{path}: cannot write this: {describe_error(error)}") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write a whole file, text as UTF-8. A crash leaves the old file or the new one."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def sync_to_disk(path: PathLike) -> None:
    """Have a file or a folder's entries reach the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError:
        if not os.path.isdir(path):  # Some network file systems cannot sync a folder.
            raise
    finally:
        os.close(descriptor)
