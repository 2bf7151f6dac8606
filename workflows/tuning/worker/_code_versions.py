"""Noticing that the user's code has changed, during a run or between two."""

import hashlib
import os
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

#: Looking at the files takes at most this share of a worker's time.
_WATCH_SHARE = 0.01
_MOST_ITEMS = 100


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def digest_definitions(definitions: Iterable[Any]) -> dict[str, str]:
    """A digest by name of what functions and classes do, and of the constants that they use.

    The rest of their script does not count, since a larger budget is written there.
    """
    texts = defaultdict(list)
    for each in definitions:
        texts[each.__qualname__].append(describe_constant(_parts(each), depth=6))
    return {name: digest(ascii(sorted(found)).encode()) for name, found in texts.items()}


def describe_constant(value: Any, depth: int = 4) -> str:
    """Plain data and code as text that is the same in every process. Other objects add nothing."""
    if isinstance(value, CodeType):
        inner = [describe_constant(each) for each in value.co_consts]
        return ascii([value.co_code, value.co_names, inner])
    if value is None or type(value) in (bool, float, complex, str, bytes):
        return ascii(value[:10_000] if isinstance(value, str | bytes) else value)
    if type(value) is int:
        return hex(value)
    if depth and type(value) in (tuple, list, dict, set, frozenset) and len(value) <= _MOST_ITEMS:
        items = value.items() if isinstance(value, dict) else value
        parts = [describe_constant(each, depth - 1) for each in items]
        return f"({','.join(sorted(parts) if isinstance(value, set | frozenset) else parts)})"
    return ""


def list_names(names: list[str]) -> str:
    return ", ".join(names[:5]) + f" and {len(names) - 5:,} more" * (len(names) > 5)


class FileWatch:
    """Watches files on this machine, given their digests at the start of the run."""

    def __init__(self, digests: Mapping[str, str]) -> None:
        self._digests = {path: each for path, each in digests.items() if os.path.isfile(path)}
        self._seen: dict[str, object] = {}
        self._changed: set[str] = set()
        self._look_at = 0.0

    def changed(self) -> list[str]:
        """The files that are not as they were, or have not been at some time."""
        if (start := time.monotonic()) >= self._look_at:
            cpu = time.thread_time()
            self._changed |= {path for path in self._digests if self._differs(path)}
            self._look_at = start + min(1.0, (time.thread_time() - cpu) / _WATCH_SHARE)
        return sorted(self._changed)

    def _differs(self, path: str) -> bool:
        try:
            status = os.stat(path)
            signature = status.st_ino, status.st_size, status.st_ctime_ns
            if self._seen.get(path) == signature:
                return False
            self._seen[path] = signature
            return digest(Path(path).read_bytes()) != self._digests[path]
        except OSError as error:
            return isinstance(error, FileNotFoundError)


def _parts(definition: Any) -> list[Any]:
    if not isinstance(definition, FunctionType):
        return [{name: each for name, each in vars(definition).items() if name[:1] != "_"}]
    cells = []
    for cell in definition.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            cells.append(cell.cell_contents)
    names = sorted(_names_in(definition.__code__) & definition.__globals__.keys())
    used = [describe_constant(definition.__globals__[name]) for name in names if name[:2] != "__"]
    defaults = definition.__defaults__, definition.__kwdefaults__
    return [definition.__code__, defaults, cells, digest("".join(used).encode())]


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
