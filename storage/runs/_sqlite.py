"""Opening the versioned SQLite files of a run."""

import os
import sqlite3
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dask_opt import InputError

#: A run's directory holds one or the other.
STUDY_NAME, LEDGER_NAME = "study.sqlite", "jobs.sqlite"


def open_database(
    path: str | os.PathLike[str],
    *,
    kind: str,
    schema: str,
    migrations: Sequence[str] = (),
    readonly: bool = False,
) -> sqlite3.Connection:
    """Open a database of this `kind`. Any other file, or a newer format, is refused.

    `schema` makes version 1 of the format, and each of `migrations` the next version. Unless
    `readonly`, the database is created or upgraded; a reader gets it in the version that it has.

    Rows are `sqlite3.Row`. Write inside ``with connection:``, which commits to disk. Readers
    and the writer do not block each other.
    """
    path = Path(path)
    if readonly and not path.is_file():
        raise InputError(f"{path}: no such {kind}")
    connection = None
    try:
        connection = _connect(path, readonly)
        _prepare(connection, path, kind, [schema, *migrations], readonly)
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
    connection: sqlite3.Connection, path: Path, kind: str, scripts: list[str], readonly: bool
) -> None:
    mark, newest = zlib.crc32(f"dask-opt {kind}".encode()) >> 1, len(scripts)
    empty = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0
    found = 0 if empty else connection.execute("PRAGMA user_version").fetchone()[0]
    is_ours = found > 0 and connection.execute("PRAGMA application_id").fetchone()[0] == mark
    if not is_ours and (readonly or not empty):
        raise InputError(f"{path}: this is not a dask-opt {kind}")
    if found > newest:
        raise InputError(
            f"{path}: this {kind} has format version {found}, and this dask-opt reads up to "
            f"version {newest}. Upgrade dask-opt."
        )
    if readonly:
        return
    connection.execute("PRAGMA synchronous = FULL")
    if found < newest:
        try:  # In one transaction, so that a kill half-way leaves the old version.
            connection.executescript(
                f"BEGIN IMMEDIATE; {'; '.join(scripts[found:])}; PRAGMA application_id = {mark}; "
                f"PRAGMA user_version = {newest}; COMMIT;"
            )
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_ERROR:  # Such as a full disk.
                raise
            raise InputError(f"{path}: this {kind} is damaged: {error}") from None
    connection.execute("PRAGMA journal_mode = WAL")
