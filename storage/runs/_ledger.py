"""The ledger of a run of solver jobs: what was asked, how far each job is, and what came of it."""

import json
import os
import sqlite3
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

from dask_opt import InputError, Summarized, abbreviate
from dask_opt.storage.runs._sqlite import LEDGER_NAME, close_database, open_database

_SCHEMA = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE jobs (
    name TEXT PRIMARY KEY,
    fingerprint TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'pending',
    fields TEXT NOT NULL DEFAULT '{}',
    error TEXT,
    details TEXT,
    worker TEXT,
    started REAL,
    seconds REAL,
    note TEXT,
    history TEXT NOT NULL DEFAULT '[]'
);
CREATE TABLE heatmaps (
    job TEXT NOT NULL,
    title TEXT NOT NULL,
    height INTEGER NOT NULL,
    width INTEGER NOT NULL,
    log INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (job, title)
)
"""
_RECORD_COLUMNS = "name, state, fields, error, details, worker, started, seconds"

#: Pairs of an iteration and the residuals reported at it, by name.
ResidualHistory = list[tuple[int, dict[str, float]]]


@dataclass(frozen=True, kw_only=True, repr=False)
class JobRecord(Summarized):
    """How one job ended. A job is the work on one input, such as a matrix or an SDP.

    Attributes
    ----------
    name : str
        Usually the input, as it was typed.
    state : str
        ``done`` (the solver returned, whatever its `status`), ``invalid`` (bad input) or
        ``failed``. Until a job has ended, the ledger has it as ``pending`` or ``running``.
    fields : dict
        The job's results, as under ``--json``.
    error, details : str or None
        Why it is invalid or failed, in a line; and the traceback of a failure.
    worker : str or None
        The name of the Dask worker that ran it, or ``driver`` for the calling process.
    started, seconds : float or None
        When it began, in seconds since 1970, and how long it took.
    skipped : bool
        Whether an earlier run had finished it.

    Examples
    --------
    >>> record = JobRecord(name="a.mtx", state="done", fields={"status": "iteration_limit"})
    >>> record.status, record.answered
    ('iteration_limit', False)
    """

    name: str
    state: Literal["pending", "running", "done", "invalid", "failed"]
    fields: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    details: str | None = None
    worker: str | None = None
    started: float | None = None
    seconds: float | None = None
    skipped: bool = False

    @property
    def status(self) -> str:
        """The solver's status, or the state of a job that has none."""
        return str(self.fields.get("status", self.state))

    @property
    def answered(self) -> bool:
        """Whether the job ended in a solution, or in a proof that there is none."""
        proofs = ("infeasible", "primal_infeasible", "dual_infeasible", "unbounded")
        return self.state == "done" and self.status in ("optimal", "done", *proofs)

    def _summary(self) -> dict[str, str]:
        shown = {"name": self.name, "status": self.status, "error": self.error}
        shown |= {f"fields[{k!r}]": v for k, v in self.fields.items() if k != "status"}
        return {name: abbreviate(v) for name, v in shown.items() if v is not None}


@dataclass(frozen=True)
class Heatmap:
    """A small picture of a matrix: little-endian 32-bit floats, row by row."""

    title: str
    height: int
    width: int
    log: bool
    data: bytes


class JobLedger:
    """The file ``jobs.sqlite`` in a run's directory. Every write is committed at once."""

    def __init__(self, directory: str | os.PathLike[str], *, readonly: bool = False) -> None:
        self.path = Path(directory) / LEDGER_NAME
        self._readonly = readonly
        self._lock = threading.Lock()
        self._db = open_database(self.path, kind="job ledger", schema=_SCHEMA, readonly=readonly)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._readonly:
            self._db.close()
        else:
            close_database(self._db)

    def meta(self) -> dict[str, Any]:
        """The run's ``command`` and the ``columns`` of its summary."""
        return {row["key"]: json.loads(row["value"]) for row in self._read("SELECT * FROM meta")}

    def records(self) -> list[JobRecord]:
        """All jobs, in the order in which they were first asked for."""
        rows = self._read(f"SELECT {_RECORD_COLUMNS} FROM jobs ORDER BY rowid")
        return [JobRecord(**{**row, "fields": json.loads(row["fields"])}) for row in rows]

    def fingerprints(self) -> dict[str, str]:
        """The fingerprint of each job's input and settings, by name."""
        return {row[0]: row[1] for row in self._read("SELECT name, fingerprint FROM jobs")}

    def notes(self) -> dict[str, str | None]:
        """What each running job last said that it was doing, by name."""
        rows = self._read("SELECT name, note FROM jobs WHERE state = 'running'")
        return {row["name"]: row["note"] for row in rows}

    def history(self, name: str) -> ResidualHistory:
        rows = self._read("SELECT history FROM jobs WHERE name = ?", name)
        return [(step, values) for row in rows for step, values in json.loads(row[0])]

    def heatmaps(self, name: str) -> list[Heatmap]:
        rows = self._read("SELECT * FROM heatmaps WHERE job = ? ORDER BY rowid", name)
        return [
            Heatmap(r["title"], r["height"], r["width"], bool(r["log"]), r["data"]) for r in rows
        ]

    def begin(self, command: str, columns: list[str], fingerprints: Mapping[str, str]) -> None:
        """Enter the jobs about to run as pending, and drop what earlier runs left undone."""
        meta = [("command", json.dumps(command)), ("columns", json.dumps(columns))]
        with self._lock, self._db:
            self._db.executemany("REPLACE INTO meta VALUES (?, ?)", meta)
            self._db.execute("DELETE FROM jobs WHERE state != 'done'")
            self._db.execute("DELETE FROM heatmaps WHERE job NOT IN (SELECT name FROM jobs)")
            self._db.executemany("DELETE FROM heatmaps WHERE job = ?", zip(fingerprints))
            self._db.executemany(
                "REPLACE INTO jobs (rowid, name, fingerprint) "
                "VALUES ((SELECT rowid FROM jobs WHERE name = ?1), ?1, ?2)",
                fingerprints.items(),
            )

    def update(self, name: str, *, worker: str, note: str | None, history: ResidualHistory) -> None:
        """Record a running job's progress. A report that arrives after its end is ignored."""
        with self._lock, self._db:
            self._db.execute(
                "UPDATE jobs SET state = 'running', started = coalesce(started, ?), worker = ?, "
                "note = ?, history = ? WHERE name = ? AND state IN ('pending', 'running')",
                (time.time(), worker, note, json.dumps(history), name),
            )

    def finish(self, record: JobRecord, history: ResidualHistory, heatmaps: list[Heatmap]) -> None:
        """Record how a job ended, in one transaction."""
        values = {**vars(record), "fields": json.dumps(record.fields)}
        with self._lock, self._db:
            self._db.execute(
                "UPDATE jobs SET state = :state, fields = :fields, error = :error, "
                "details = :details, worker = :worker, started = :started, seconds = :seconds, "
                "note = NULL, history = coalesce(:history, history) WHERE name = :name",
                {**values, "history": json.dumps(history) if history else None},
            )
            self._db.executemany(
                "REPLACE INTO heatmaps VALUES (?, ?, ?, ?, ?, ?)",
                [(record.name, m.title, m.height, m.width, m.log, m.data) for m in heatmaps],
            )

    def _read(self, query: str, *values: object) -> list[sqlite3.Row]:
        try:
            with self._lock:
                return self._db.execute(query, values).fetchall()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.path}: cannot read this job ledger: {error}") from None
