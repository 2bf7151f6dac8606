"""Opening the versioned SQLite files of a run.

They have a rollback journal. A write-ahead log needs memory that its readers share, which hosts on
a network file system do not, and it keeps the newest results out of the file itself.
"""

import os
import shutil
import sqlite3
import tempfile
import warnings
import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal

from dask_opt import InputError

#: A run's directory holds one or the other.
STUDY_NAME, LEDGER_NAME = "study.sqlite", "jobs.sqlite"
#: How long a statement waits for another process's lock.
_BUSY_SECONDS = 30.0
#: A commit waits in steps of this length, since Ctrl-C is not heard during one.
_COMMIT_STEP_SECONDS = 2.0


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

    Rows are `sqlite3.Row`. Write inside ``with connection:``, which commits to disk. A commit
    waits for readers, so read in short transactions.
    """
    path = Path(path)
    if readonly and not path.is_file():
        raise InputError(f"{path}: no such {kind}")
    connection = None
    try:
        connection = _connect_reader(path) if readonly else _connect(path, "rwc", _Writer)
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
    with suppress(sqlite3.OperationalError):  # The spent journal stays, and does no harm.
        connection.execute("PRAGMA busy_timeout = 200")
        connection.execute("PRAGMA journal_mode = DELETE")
    connection.close()


class _Writer(sqlite3.Connection):
    def __exit__(self, kind: Any, error: Any, traceback: Any) -> Literal[False]:
        """Commit, however long a reader takes: to give up would lose results."""
        while kind is None and self.in_transaction:
            try:
                self.commit()
            except sqlite3.Error as failure:
                if failure.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    self.rollback()
                    raise
                path = self.execute("PRAGMA database_list").fetchone()["file"]
                warnings.warn(f"{path}: waiting for a program that is reading it", stacklevel=1)
        return super().__exit__(kind, error, traceback)


def _connect(
    path: Path, mode: str, factory: type[sqlite3.Connection] = sqlite3.Connection
) -> sqlite3.Connection:
    address = f"{path.resolve().as_uri()}?mode={mode}"
    connection = sqlite3.connect(
        address, uri=True, timeout=_BUSY_SECONDS, check_same_thread=False, factory=factory
    )
    connection.row_factory = sqlite3.Row
    return connection


def _connect_reader(path: Path) -> sqlite3.Connection:
    """A reader never repairs the file, not even if a commit seems to have been cut short.

    Where locks do not reach other hosts, a commit that is under way looks just the same.
    """
    for _ in range(100):
        connection = _connect(path, "ro")
        try:
            connection.execute("PRAGMA schema_version").fetchone()
        except sqlite3.Error as error:
            connection.close()
            if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
        else:
            return connection
        if (copy := _repaired_copy(path.resolve())) is not None:
            return copy
    raise InputError(f"{path}: it keeps changing, and this file system's locks do not cover it")


def _repaired_copy(path: Path) -> sqlite3.Connection | None:
    """The database as of its last whole commit, or None if it changed while it was copied."""
    journal = Path(f"{path}-journal")
    try:
        with tempfile.TemporaryDirectory() as folder:
            undo, copy = journal.read_bytes(), Path(folder, path.name)
            shutil.copyfile(path, copy)
            # Each commit's journal starts with a random number, which is erased as it ends.
            if not any(undo[:8]) or journal.read_bytes() != undo:
                return None
            Path(folder, journal.name).write_bytes(undo)
            # A database without a name is a scratch file that goes when it is closed.
            result = sqlite3.connect("", check_same_thread=False)
            with closing(_connect(copy, "rw")) as repaired:
                repaired.backup(result)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot read a copy of this: {error.strerror}") from None
    result.row_factory = sqlite3.Row
    return result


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
    # The journal is reused, since making and removing a file is slow on a network's disk.
    connection.execute("PRAGMA journal_mode = PERSIST")
    # Nothing reaches the file before its commit.
    connection.execute("PRAGMA cache_spill = OFF")
    connection.execute(f"PRAGMA busy_timeout = {1000 * _COMMIT_STEP_SECONDS:.0f}")
