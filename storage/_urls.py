"""The one way from a URL to an fsspec file system, and what all its users need of one."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import unquote

from dask_opt.storage._secrets import hide_secrets, reveal_secrets

#: The extra that brings a protocol's packages.
_EXTRAS = {"http": "http", "https": "http", "s3": "s3", "s3a": "s3"}
#: fsspec chains file systems with ``::``, as in ``zip://a.mtx::archive.zip``. These take another.
_WRAPPER = re.compile(r"(zip|tar|libarchive|dir|reference|dask)://|\w*cached?(://|$)")
#: The mark of a part or a chain, unless it is in an IPv6 address.
_MARK = re.compile(r"::(?![0-9a-fA-F:.]*\])")
#: How long a web server may say nothing.
_SILENCE_SECONDS = 120
#: Links in a web server's index can lead in a circle.
_MAX_DEPTH = 20


def is_url(path: str | os.PathLike[str]) -> bool:
    """Whether fsspec, and not the operating system, must open `path`."""
    return "://" in os.fspath(path)


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def split_part(source: str) -> tuple[str, str | None]:
    """``FILE::PART`` as the file and the part. Either may be a URL.

    Examples
    --------
    >>> split_part("zip://a.mat::s3://bucket/all.zip::A")
    ('zip://a.mat::s3://bucket/all.zip', 'A')
    """
    *links, last = _MARK.split(source)
    if not links or _WRAPPER.match(links[-1]) or os.path.exists(source):
        return source, None
    outer, inner = links[-1].partition("://")[0], last.partition("://")[0]
    if is_url(links[-1]) and is_url(last) and outer not in (*_EXTRAS, inner):
        return source, None  # A wrapper that another package has added.
    return "::".join(links), last or None


def split_query(location: str) -> tuple[str, str]:
    """A web address up to its ``?``, and the rest. Anything else is all path."""
    path, mark, query = location.partition("?") if is_http(location) else (location, "", "")
    return path, mark + query


def file_name(location: str | os.PathLike[str]) -> str:
    """The last name of a path or URL, which may tell its format."""
    location = os.fspath(location)
    if not is_url(location):
        return os.path.basename(location.rstrip("/"))
    named = next((link for link in _MARK.split(location) if is_url(link)), location)
    name = posixpath.basename(split_query(named)[0].rstrip("/"))
    return unquote(name) if is_http(named) else name


def open_filesystem(url: str) -> tuple[Any, str]:
    """The file system of `url`, with this machine's credentials, and the path in it.

    Raises OSError if there is none. Never pickle it: it holds those credentials.
    """
    import fsspec

    url = reveal_secrets(url)
    with as_os_error():
        try:
            if is_http(url):
                return _web(), url
            filesystem, path = fsspec.url_to_fs(url)
        except ImportError as error:
            extras = [_EXTRAS[name] for name in re.findall(r"(\w+)://", url) if name in _EXTRAS]
            if not extras:
                raise
            raise OSError(
                f"this kind of URL needs the {extras[0]!r} extra. In a clone of dask-opt, run: "
                f"pip install '.[{extras[0]}]'"
            ) from error
        filesystem.invalidate_cache()  # Others may have written since it last looked.
        return filesystem, path


def _web() -> Any:
    import aiohttp
    import fsspec

    settings = {**fsspec.config.conf.get("http", {}), **fsspec.config.conf.get("https", {})}
    session = dict(settings.get("client_kwargs", {}))
    # aiohttp would give a whole download five minutes.
    patience = aiohttp.ClientTimeout(sock_connect=_SILENCE_SECONDS, sock_read=_SILENCE_SECONDS)
    session.setdefault("timeout", patience)
    # A range of a reply that the server has compressed is not that range of the file.
    session["headers"] = {"Accept-Encoding": "identity", **session.get("headers", {})}
    return fsspec.filesystem("http", client_kwargs=session, use_listings_cache=False)


@contextmanager
def as_os_error() -> Iterator[None]:
    """Each of fsspec's back ends raises its own client's errors, which may quote a whole URL."""
    try:
        yield
    except NotImplementedError:
        raise OSError("this kind of URL can only be read") from None
    except FileNotFoundError as error:
        # fsspec says this of any failure to reach a web server's file.
        cause = error.__cause__
        if is_http(str(error)) and cause and getattr(cause, "status", None) not in (404, 410):
            raise OSError(_describe(cause)) from None
        raise FileNotFoundError(hide_secrets(str(error))) from None
    except (IsADirectoryError, NotADirectoryError):
        raise
    except PermissionError as error:
        raise PermissionError(_describe(error)) from None
    except Exception as error:
        raise OSError(_describe(error)) from None


def _describe(error: BaseException) -> str:
    if isinstance(status := getattr(error, "status", None), int):
        return f"the server answers {status} {getattr(error, 'message', '')}".strip()
    return hide_secrets(str(getattr(error, "strerror", "") or error) or type(error).__name__)


def make_folders(filesystem: Any, path: str) -> None:
    """Make a folder and those above it, but never a bucket, whose name may be mistyped."""
    if is_http(path):
        raise OSError("this kind of URL can only be read")
    if check_bucket(filesystem, path):
        with as_os_error():
            filesystem.makedirs(path, exist_ok=True)


def check_bucket(filesystem: Any, path: str) -> bool:
    """Raise OSError if `path` is in a bucket that does not exist. False if we may not know."""
    if path.startswith("/") or is_http(path):  # Only object stores have no root.
        return True
    bucket = path.partition("/")[0]
    try:
        with as_os_error():
            filesystem.info(bucket)
    except FileNotFoundError:
        raise OSError(f"there is no bucket {bucket!r}, and dask-opt makes none") from None
    except PermissionError:  # A key may be good for one folder of a bucket alone.
        return False
    return True


def is_folder(location: str | os.PathLike[str]) -> bool:
    """Like ``os.path.isdir``. On a web server, a folder is an address that ends in a slash."""
    location = os.fspath(location)
    if not is_url(location):
        return os.path.isdir(location)
    if is_http(location) or "::" in location:
        return is_http(location) and location.endswith("/")
    try:
        filesystem, path = open_filesystem(location)
        with as_os_error():
            return bool(filesystem.isdir(path))
    except OSError:
        return False


def list_folder(location: str) -> tuple[list[str], list[str]]:
    """The names of the folders and of the files in a local folder, or one at a URL."""
    if not is_url(location):
        return next(os.walk(location), ("", [], []))[1:]
    filesystem, path = open_filesystem(location.rstrip("/") + "/")
    with as_os_error():
        entries = filesystem.ls(path, detail=True)
    folders: set[str] = set()
    files: set[str] = set()
    for entry in entries:
        name = entry["name"].rstrip("/")
        # An index page also has links that sort it, and links to other folders.
        if posixpath.dirname(name) == path.rstrip("/") and not split_query(name)[1]:
            (folders if entry["type"] == "directory" else files).add(posixpath.basename(name))
    return sorted(folders - {".", ".."}), sorted(files)


def walk_folder(location: str, depth: int = 0) -> Iterator[tuple[str, list[str], list[str]]]:
    """``os.walk``, for a URL too."""
    if not is_url(location):
        yield from os.walk(location)
        return
    if depth > _MAX_DEPTH:
        raise OSError(f"its folders are more than {_MAX_DEPTH} deep")
    folders, files = list_folder(location)
    yield location.rstrip("/"), folders, files
    for name in folders:
        yield from walk_folder(f"{location.rstrip('/')}/{name}", depth + 1)
