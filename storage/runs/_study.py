"""A study as it is read: the file ``study.sqlite`` in a run's directory."""

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, cast

from dask_opt import InputError
from dask_opt.bayes import Parameter, Space
from dask_opt.storage import write_atomically
from dask_opt.storage.runs._lock import is_locked
from dask_opt.storage.runs._sqlite import STUDY_NAME, open_database
from dask_opt.storage.runs._trial import Recommendation, Trial, TrialState
from dask_opt.storage.runs._trials_csv import format_trials, tabulate_trials

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1

_REQUIRED_KEYS = {"name", "objective", "space", "direction", "seed", "budget", "settings"}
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


class StudyMeta(TypedDict, total=False):
    """The table ``meta``: all that a study holds beside its trials. `Study` explains the keys."""

    name: str
    #: Its description, such as ``train:loss``.
    objective: str
    space: dict[str, dict[str, Any]]
    direction: str
    seed: int
    budget: int | None
    settings: dict[str, Any]
    optimizer_state: dict[str, Any]
    ended: str | None
    recommended: dict[str, Any] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Study:
    """The trials of a tuning run, as they stood when it was read.

    Attributes
    ----------
    space : dict
        The parameters by name.
    direction : str
        ``minimize`` or ``maximize``.
    budget : int or None
        How many trials to run, imported ones apart. None if only time limits them.
    settings : dict
        The other settings of the latest run.
    ended : str or None
        Why the latest run ended: ``budget``, ``time_budget``, ``exhausted`` (every point has
        been tried) or ``failing``. None while it runs, and if it was interrupted.
    recommended : Recommendation or None
        The trial to use, once a run has ended.
    optimizer_state : dict or None
        For `Optimizer.restore`, as of the last batch.
    """

    directory: Path
    name: str
    space: dict[str, Parameter]
    direction: str
    seed: int
    budget: int | None
    settings: dict[str, Any] = field(default_factory=dict)
    trials: tuple[Trial, ...] = ()
    ended: str | None = None
    recommended: Recommendation | None = None
    optimizer_state: dict[str, Any] | None = None

    @property
    def best(self) -> Trial | None:
        """The completed trial with the best value, or None if there is none."""
        sign = -1 if self.direction == "maximize" else 1
        completed = (trial for trial in self.trials if trial.state == TrialState.COMPLETED)
        return min(completed, key=lambda trial: sign * trial.told, default=None)

    @property
    def completed(self) -> int:
        """How many trials gave a value."""
        return sum(trial.state == TrialState.COMPLETED for trial in self.trials)

    @property
    def failed(self) -> int:
        """How many trials failed."""
        return sum(trial.state == TrialState.FAILED for trial in self.trials)

    @property
    def stopped(self) -> int:
        """How many trials were stopped early."""
        return sum(trial.state == TrialState.STOPPED for trial in self.trials)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: ``trial``, ``state``, ``value``, the parameters, and more."""
        import pandas as pd

        header, rows = tabulate_trials(self.trials, self.space)
        frame = pd.DataFrame(rows, columns=header).astype({"value": float, "seconds": float})
        return frame.assign(started=pd.to_datetime(frame["started"], utc=True))

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """The same table as CSV text, which is also written to `path` if there is one."""
        text = format_trials(self.trials, self.space)
        if path is not None:
            write_atomically(path, text)
        return text

    def __repr__(self) -> str:
        counts = f"completed={self.completed}, failed={self.failed}, stopped={self.stopped}"
        return f"Study({os.fspath(self.directory)!r}, {counts}, best={self.best})"


def is_study(directory: str | os.PathLike[str]) -> bool:
    """Whether `directory` is that of a tuning run."""
    return (Path(directory) / STUDY_NAME).is_file()


def read_study(directory: str | os.PathLike[str]) -> Study:
    """Read the study of a finished or running tuning run, and change nothing.

    Parameters
    ----------
    directory : path
        The run's ``out``.

    Examples
    --------
    >>> study = read_study("runs/digits")  # doctest: +SKIP
    >>> study.best.params, study.to_dataframe()  # doctest: +SKIP
    """
    directory = Path(directory).expanduser().absolute()
    if directory.name == STUDY_NAME and directory.is_file():
        directory = directory.parent
    with closing(open_study(directory, readonly=True)) as db, explain_damage(directory):
        db.execute("BEGIN")  # Settings and trials of one instant, while a run writes.
        meta = read_meta(db)
        if not meta:
            raise InputError(f"{directory / STUDY_NAME}: this study has not begun yet")
        trials = tuple(read_trials(db, live=is_locked(directory)))
        recommended = meta.get("recommended")
        return Study(
            directory=directory,
            name=meta["name"],
            space=Space.from_json(meta["space"]).parameters,
            direction=meta["direction"],
            seed=meta["seed"],
            budget=meta["budget"],
            settings=meta["settings"],
            trials=trials,
            ended=meta.get("ended"),
            recommended=Recommendation(**recommended) if recommended else None,
            optimizer_state=meta.get("optimizer_state"),
        )


def open_study(directory: Path, *, readonly: bool) -> sqlite3.Connection:
    path = directory / STUDY_NAME
    return open_database(
        path, kind="study", version=FORMAT_VERSION, schema=_SCHEMA, readonly=readonly
    )


def read_meta(db: sqlite3.Connection) -> StudyMeta:
    """The study's settings by name. There are none until its first run has begun."""
    meta = {key: json.loads(value) for key, value in db.execute("SELECT key, value FROM meta")}
    if meta and (missing := _REQUIRED_KEYS - meta.keys()):
        raise KeyError(min(missing))
    return cast(StudyMeta, meta)


def read_trials(db: sqlite3.Connection, *, live: bool) -> Iterator[Trial]:
    """The trials in order. Unless a run is `live`, none is running, whatever a killed one left."""
    for row in db.execute("SELECT * FROM trials ORDER BY number"):
        decoded = {
            "state": TrialState(row["state"]),
            "params": json.loads(row["params"]),
            "curve": tuple((step, value) for step, value in json.loads(row["curve"])),
        }
        trial = Trial(**{**row, **decoded})
        if trial.state == TrialState.RUNNING and not live:
            trial = replace(trial, state=TrialState.PENDING, worker=None, started=None, curve=())
        yield trial


@contextmanager
def explain_damage(directory: Path) -> Iterator[None]:
    """Turn whatever a damaged study raises as it is read into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except (sqlite3.DatabaseError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{directory / STUDY_NAME}: this study is damaged: {error!r}") from None
