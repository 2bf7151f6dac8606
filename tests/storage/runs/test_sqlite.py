import shutil
import threading
from contextlib import closing

import pytest

from dask_opt.storage.runs import _sqlite


def open_notes(path, **options):
    schema = "CREATE TABLE notes (text TEXT)"
    return closing(_sqlite.open_database(path, kind="pad", schema=schema, **options))


def write(db, *texts):
    with db:
        db.executemany("INSERT INTO notes VALUES (?)", zip(texts))


def notes(path):
    with open_notes(path, readonly=True) as db:
        return [row["text"] for row in db.execute("SELECT text FROM notes")]


def test_the_file_alone_holds_each_commit_and_needs_no_shared_memory(tmp_path):
    with open_notes(tmp_path / "a") as db:
        write(db, "one", "two")
        assert notes(shutil.copy(tmp_path / "a", tmp_path / "copy")) == ["one", "two"]
        assert not any(tmp_path.glob("*-shm"))
        _sqlite.close_database(db)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "copy"]


def test_a_reader_sees_past_a_commit_that_was_cut_short_and_changes_nothing(tmp_path):
    killed = tmp_path / "killed"
    killed.mkdir()
    with open_notes(tmp_path / "a") as db:
        write(db, "kept")
        # With no room in the cache, part of the transaction is in the file before its commit.
        db.executescript("PRAGMA cache_spill = ON; PRAGMA cache_size = 1")
        db.execute("UPDATE notes SET text = 'torn'")
        db.executemany("INSERT INTO notes VALUES (?)", zip(["x" * 4000] * 100))
        before = {name: (tmp_path / name).read_bytes() for name in ("a", "a-journal")}
    assert len(before["a"]) > 100_000
    for name, content in before.items():
        (killed / name).write_bytes(content)
    assert notes(killed / "a") == ["kept"]
    assert {path.name: path.read_bytes() for path in killed.iterdir()} == before
    with open_notes(killed / "a") as db:
        write(db, "next")
    assert notes(killed / "a") == ["kept", "next"]


def test_a_commit_outwaits_a_slow_reader(tmp_path, monkeypatch):
    monkeypatch.setattr(_sqlite, "_COMMIT_STEP_SECONDS", 0.01)
    with open_notes(tmp_path / "a") as db, open_notes(tmp_path / "a", readonly=True) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM notes").fetchall()
        leave = threading.Timer(0.5, reader.rollback)
        with pytest.warns(UserWarning, match="waiting for a program that is reading it"):
            leave.start()
            write(db, "late")
        leave.join()
    assert notes(tmp_path / "a") == ["late"]


def test_the_write_ahead_log_of_a_killed_earlier_release_is_taken_in(tmp_path):
    with open_notes(tmp_path / "a") as db:
        db.execute("PRAGMA journal_mode = WAL")
        write(db, "logged")
        for suffix in ("", "-wal"):
            shutil.copy(tmp_path / f"a{suffix}", tmp_path / f"killed{suffix}")
    assert notes(tmp_path / "killed") == ["logged"]
    with open_notes(tmp_path / "killed"):
        assert notes(shutil.copy(tmp_path / "killed", tmp_path / "copy")) == ["logged"]
