"""Following a run's directory, and telling each page only what is new to it."""

import json
import threading
import time
import uuid
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dask_opt import InputError, __version__
from dask_opt.storage.runs import LEDGER_NAME, STUDY_NAME, is_locked
from dask_opt.workflows import to_json_types
from dask_opt.workflows.dashboard._jobs import jobs_snapshot
from dask_opt.workflows.dashboard._snapshot import Json, RunSnapshot

#: A report holds every row, but details only up to this many bytes.
DETAIL_BYTES = 30_000_000
#: A refresh that took 1 s is not repeated for 10 s, so that the page cannot slow the run down.
_PAUSE_FACTOR = 10


def to_json(value: Any) -> str:
    """Compact JSON in ASCII. NaN and infinity, which browsers refuse, become null."""
    try:
        return json.dumps(value, separators=(",", ":"), allow_nan=False)
    except (ValueError, TypeError):
        return json.dumps(to_json_types(value), separators=(",", ":"))


def find_run(directory: str | Path) -> Path:
    """The absolute directory of the run that `directory` names."""
    path = Path(directory).expanduser().absolute()
    path = path.parent if path.suffix == ".sqlite" and path.is_file() else path
    if not path.is_dir():
        raise InputError(f"{directory}: no such directory")
    if _databases(path) or is_locked(path):
        return path
    runs = sorted({str(found.parent) for found in path.glob("*/*.sqlite")})
    hint = f"These are: {', '.join(runs[:5])}" if runs else "Give the --out of a run."
    raise InputError(f"{directory} is not the directory of a run. {hint}")


def _databases(directory: Path) -> list[Path]:
    return [directory / n for n in (STUDY_NAME, LEDGER_NAME) if (directory / n).is_file()]


@dataclass
class _CachedPart:
    source: object
    answer: Json
    refresh_at: float


class RunFeed:
    """The run in `directory`, read when a page asks and never written. Safe across threads."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._lock = threading.Lock()
        self._snapshot = RunSnapshot(
            {"kind": "none", "name": directory.name, "ending": "not begun"}
        )
        self._live = False
        self._stamp: object = None
        self._refresh_at = 0.0
        # A page sends EPOCH:REVISION of its last answer. If the epoch differs, as after a restart
        # of the server, it gets every row.
        self._epoch, self._revision = uuid.uuid4().hex, 0
        self._rows: dict[Any, tuple[int, Json]] = {}
        self._parts: dict[str, _CachedPart] = {}
        self._part_locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def run(self, since: str = "") -> Json:
        """The run, with the rows that have changed since the revision `since`."""
        with self._lock:
            if time.monotonic() >= self._refresh_at:
                self._refresh(is_locked(self.directory))
            return self._changes(since)

    def part(self, name: str, unless: str = "") -> Json | None:
        """A costly part and its ``version``. None if it is unknown, or still at `unless`."""
        if name not in self._snapshot.parts:
            return None
        answer = self._compute(name, allow_stale=True)
        return None if answer["version"] == unless else answer

    def detail(self, name: str) -> Json:
        """The details of the row whose id reads as `name`. Empty if there is none."""
        snapshot = self._snapshot
        ids = [row["id"] for row in snapshot.rows if str(row["id"]) == name]
        return {key: value for found in snapshot.details(ids) for key, value in found.items()}

    def bundle(self, *, ended: bool = False, detail_bytes: int | None = None) -> Json:
        """All that the page can ask for, up to date. The run has `ended` if its driver says so."""
        with self._lock:
            self._refresh(not ended and is_locked(self.directory))
            run, snapshot = self._changes(""), self._snapshot
        details, size = [], 0
        for key, detail in zip(
            snapshot.by_interest, snapshot.details(snapshot.by_interest), strict=True
        ):
            if (size := size + len(to_json(detail))) > (detail_bytes or DETAIL_BYTES):
                break
            details.append([key, detail])
        parts = {name: self._compute(name, allow_stale=False) for name in snapshot.parts}
        return {"run": run, "parts": parts, "details": details}

    def _changes(self, since: str) -> Json:
        epoch, _, seen = since.partition(":")
        complete = epoch != self._epoch or not seen.isdecimal()
        after = 0 if complete else int(seen[:18])
        return {
            **self._snapshot.head,
            "directory": str(self.directory),
            "version": __version__,
            "live": self._live,
            "now": time.time(),
            "revision": f"{self._epoch}:{self._revision}",
            "complete": complete,
            "rows": [row for revision, row in self._rows.values() if revision > after],
        }

    def _refresh(self, live: bool) -> None:
        databases = _databases(self.directory)
        stamp = [(path, path.stat().st_mtime_ns) for path in (self.directory, *databases)]
        if not live and not self._live and stamp == self._stamp:
            return
        began = time.thread_time()
        snapshot = _read(databases, live) or self._snapshot
        rows = {row["id"]: row for row in snapshot.rows}
        if not rows.keys() >= self._rows.keys():
            self._epoch, self._rows = uuid.uuid4().hex, {}
        changed = {key: row for key, row in rows.items() if self._rows.get(key, (0, 0))[1] != row}
        if changed or snapshot.head != self._snapshot.head or live != self._live:
            self._revision += 1
        self._rows.update({key: (self._revision, row) for key, row in changed.items()})
        self._snapshot, self._live, self._stamp = snapshot, live, stamp
        self._refresh_at = time.monotonic() + _PAUSE_FACTOR * (time.thread_time() - began)

    def _compute(self, name: str, *, allow_stale: bool) -> Json:
        with self._part_locks[name]:
            part, last = self._snapshot.parts[name], self._parts.get(name)
            if last is not None:
                too_soon = allow_stale and self._live and time.monotonic() < last.refresh_at
                if too_soon or last.source == part.version:
                    return last.answer
            began = time.thread_time()
            answer = {"version": uuid.uuid4().hex, "data": part.compute()}
            # The first time also pays for imports.
            pause = _PAUSE_FACTOR * (time.thread_time() - began) if last else 0
            self._parts[name] = _CachedPart(part.version, answer, time.monotonic() + pause)
            return answer


def _read(databases: list[Path], live: bool) -> RunSnapshot | None:
    if not databases:
        return None
    newest = max(databases, key=lambda path: path.stat().st_mtime)
    if newest.name == LEDGER_NAME:
        return jobs_snapshot(newest.parent, live=live)
    from dask_opt.workflows.dashboard._study import study_snapshot

    return study_snapshot(newest.parent, live=live)
