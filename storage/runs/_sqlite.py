"""Opening the versioned SQLite files of a run."""

import os
import sqlite3
import zlib
from contextlib import suppress
from pathlib import Path

from dask_opt import InputError

#: A run's directory holds one or the other.
STUDY_NAME, LEDGER_NAME = "study.sqlite", "jobs.sqlite"


def open_database(
    path: str | os.PathLike[str], *, kind: str, version: int, schema: str, readonly: bool = False
) -> sqlite3.Connection:
    """Open a database of this `kind`, creating it from `schema` unless `readonly`.

    Rows are `sqlite3.Row`. Write inside ``with connection:``, which commits to disk. Readers
    and the writer do not block each other. Any other file, or a newer format, is refused.
    """
    path = Path(path)
    if readonly and not path.is_file():
        raise InputError(f"{path}: no such {kind}")
    connection = None
    try:
        connection = _connect(path, readonly)
        _prepare(connection, path, kind, version, None if readonly else schema)
    except BaseException as error:
        if connection is not None:
            connection.close()
        if isinstance(error, sqlite3.Error):
            raise InputError(f"{path}: cannot open this as a dask-opt {kind}: {error}") from None
        raise
    return connection


def close_database(connection: sqlite3.Connection) -> None:
    """Close a writer, leaving one plain file that can be copied or read from a read-only disk."""
    with suppress(sqlite3.OperationalError):  # A reader has it open, and the log is as safe.
        connection.execute("PRAGMA busy_timeout = 200")
        connection.execute("PRAGMA journal_mode = DELETE")
    connection.close()


def _connect(path: Path, readonly: bool) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?mode={'ro' if readonly else 'rwc'}"
    connection = sqlite3.connect(address, uri=True, timeout=30, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    return connection


def _prepare(
    connection: sqlite3.Connection, path: Path, kind: str, version: int, schema: str | None
) -> None:
    mark = zlib.crc32(f"dask-opt {kind}".encode()) >> 1
    empty = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0
    if empty and schema is not None:
        connection.executescript(
            f"BEGIN; {schema}; PRAGMA application_id = {mark}; "
            f"PRAGMA user_version = {version}; COMMIT;"
        )
    if connection.execute("PRAGMA application_id").fetchone()[0] != mark:
        raise InputError(f"{path}: this is not a dask-opt {kind}")
    found = connection.execute("PRAGMA user_version").fetchone()[0]
    if found > version:
        raise InputError(
            f"{path}: this {kind} has format version {found}, and this dask-opt reads up to "
            f"version {version}. Upgrade dask-opt."
        )
    if schema is not None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
