"""The tables of ``study.sqlite`` in each version, and how a trial becomes a row and back.

To store something new, add a migration, a column in `trial_to_row`, and its value for older rows
in `trial_from_row`. Never change the schema or a migration that has been released.
"""

import json
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, cast

from dask_opt import InputError
from dask_opt.bayes import VALUE, as_tuples
from dask_opt.storage.runs._sqlite import STUDY_NAME, open_database
from dask_opt.storage.runs._trial import Trial, TrialState

_SCHEMA = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE trials (
    number INTEGER PRIMARY KEY,
    state TEXT NOT NULL,
    params TEXT NOT NULL,
    batch INTEGER,
    value REAL,
    estimate REAL,
    reason TEXT,
    worker TEXT,
    started REAL,
    finished REAL,
    curve TEXT NOT NULL,
    output TEXT NOT NULL
)
"""
MIGRATIONS = [
    """
    ALTER TABLE trials ADD COLUMN metrics TEXT;
    ALTER TABLE trials ADD COLUMN feasible INTEGER;
    ALTER TABLE trials ADD COLUMN attempts INTEGER NOT NULL DEFAULT 1
    """,
]
_REQUIRED_KEYS = {"name", "objective", "space", "direction", "seed", "budget", "settings"}


class StudyMeta(TypedDict, total=False):
    """The table ``meta``: all that a study holds beside its trials. `Study` explains most keys."""

    name: str
    #: Its description, such as ``train:loss``.
    objective: str
    space: dict[str, dict[str, Any]]
    direction: str
    objectives: dict[str, str]
    constraints: list[str]
    seed: int
    budget: int | None
    settings: dict[str, Any]
    #: When each run of the study began, in seconds since 1970. Version 1 did not record it.
    run_starts: list[float]
    optimizer_state: dict[str, Any]
    #: The step at which each short trial stops, by number, at least until it has finished.
    short_steps: dict[str, float]
    ended: str | None
    #: The trials that failed in an outage, and run again when the study resumes.
    lost_trials: list[int]
    #: A digest of each file, function and class of the objective, by name.
    code: dict[str, str]
    recommended: dict[str, Any] | None


def open_study(directory: Path, *, readonly: bool) -> sqlite3.Connection:
    path = directory / STUDY_NAME
    return open_database(
        path, kind="study", schema=_SCHEMA, migrations=MIGRATIONS, readonly=readonly
    )


def read_meta(db: sqlite3.Connection) -> StudyMeta:
    """The study's settings by name. There are none until its first run has begun."""
    meta = {key: json.loads(value) for key, value in db.execute("SELECT key, value FROM meta")}
    if not meta:
        return {}
    if missing := _REQUIRED_KEYS - meta.keys():
        raise KeyError(min(missing))
    version_1 = {"objectives": {VALUE: meta["direction"]}, "constraints": [], "run_starts": []}
    return cast(StudyMeta, version_1 | meta)


def read_trials(db: sqlite3.Connection, *, live: bool) -> Iterator[Trial]:
    """The trials in order. Unless a run is `live`, none is running, whatever a killed one left."""
    for row in db.execute("SELECT * FROM trials ORDER BY number"):
        trial = trial_from_row(dict(row))
        if trial.state == TrialState.RUNNING and not live:
            trial = replace(trial, state=TrialState.PENDING, worker=None, started=None, curve=())
        yield trial


def trial_to_row(trial: Trial) -> dict[str, Any]:
    return {
        "number": trial.number,
        "state": str(trial.state),
        "params": json.dumps(trial.params),
        "batch": trial.batch,
        "value": trial.value,
        "estimate": trial.estimate,
        "reason": _encodable(trial.reason),
        "worker": _encodable(trial.worker),
        "started": trial.started,
        "finished": trial.finished,
        "curve": json.dumps(trial.curve),
        "output": _encodable(trial.output),
        "metrics": json.dumps(trial.metrics),
        "feasible": trial.feasible,
        "attempts": trial.attempts,
    }


def trial_from_row(row: Mapping[str, Any]) -> Trial:
    """The trial in a row of any version. The row may lack ``curve`` and ``output``."""
    state, feasible = TrialState(row["state"]), row.get("feasible")
    if row.get("metrics") is not None:
        metrics = json.loads(row["metrics"])
    elif state == TrialState.COMPLETED:  # Version 1 had one number, and no constraints.
        metrics, feasible = {VALUE: row["value"]}, True
    else:
        metrics = {}
    return Trial(
        number=row["number"],
        state=state,
        params=params_from_json(json.loads(row["params"])),
        batch=row["batch"],
        value=row["value"],
        estimate=row["estimate"],
        reason=row["reason"],
        worker=row["worker"],
        started=row["started"],
        finished=row["finished"],
        curve=tuple((step, value) for step, value in json.loads(row.get("curve", "[]"))),
        output=row.get("output", ""),
        metrics=metrics,
        feasible=None if feasible is None else bool(feasible),
        attempts=row.get("attempts", 1),
    )


def params_from_json(params: Mapping[str, Any]) -> dict[str, Any]:
    """Choices that were tuples come back from JSON as lists."""
    return {name: as_tuples(v) if isinstance(v, list) else v for name, v in params.items()}


def _encodable(text: str | None) -> str | None:
    """SQLite refuses lone surrogates, which an error about an undecodable file name can hold."""
    return text and text.encode(errors="backslashreplace").decode()


@contextmanager
def explain_damage(directory: Path) -> Iterator[None]:
    """Turn whatever a damaged study raises as it is read into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (sqlite3.DatabaseError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{directory / STUDY_NAME}: this study is damaged: {error!r}") from None
