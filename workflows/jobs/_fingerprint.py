"""Telling whether a job's input or settings have changed since it last ran."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dask_opt.storage import as_os_error, is_url, open_filesystem, split_part, split_query

_STAMPS = ("size", "mtime", "ETag", "etag", "LastModified", "Last-Modified", "updated", "created")


def fingerprint(inputs: Iterable[str | os.PathLike[str]], settings: Mapping[str, Any]) -> str:
    """A digest of the settings, and of the sizes and times of change of the inputs.

    Runs resume by it. A setting that is no JSON value or array counts by its ``str()``, so
    renaming a key, or a class or field that this text shows, makes finished jobs run again.
    """
    stamps = [_stamp(os.fspath(source)) for source in inputs]
    text = json.dumps([stamps, settings], sort_keys=True, default=_describe)
    return hashlib.sha256(text.encode()).hexdigest()


def exists(location: str | os.PathLike[str]) -> bool:
    """Whether there is something at this path or URL."""
    return _stamp(os.fspath(location)) is not None


def _describe(value: Any) -> Any:
    """A JSON value that stands for a setting of another type."""
    if hasattr(value, "tobytes"):  # The text of a long array leaves out its middle.
        return [value.shape, str(value.dtype), hashlib.sha256(value.tobytes()).hexdigest()]
    return dict(value) if isinstance(value, Mapping) else str(value)


def _stamp(location: str) -> Any:
    """The sizes and times of change of a file or of a folder's files, or None if it is missing."""
    try:
        location, _ = split_part(location)
        if is_url(location):
            return _remote_stamp(location)
        path = Path(location)
        files = sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]
        stats = [(os.path.relpath(file, path), file.stat()) for file in files]
        return [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
    except (OSError, ValueError, ImportError):
        return None  # The job itself says what is wrong with its input.


def _remote_stamp(url: str) -> Any:
    system, path = open_filesystem(url)
    folder, query = split_query(path)
    # A zarr store is marked complete last, in this file.
    marker = f"{folder.rstrip('/')}/zarr.json{query}"
    with as_os_error():
        info = system.info(marker if system.exists(marker) else path)
    return [str(info.get(key)) for key in _STAMPS]
