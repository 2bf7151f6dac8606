"""Writing a study. Each method is one transaction, on disk by the time that it returns."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

from dask_opt.storage.runs._sqlite import close_database
from dask_opt.storage.runs._study_format import (
    StudyMeta,
    explain_damage,
    open_study,
    read_meta,
    read_trials,
    trial_to_row,
)
from dask_opt.storage.runs._trial import Trial, TrialState

_COLUMNS = list(trial_to_row(Trial(number=0, params={})))
_INSERT = f"INSERT INTO trials ({', '.join(_COLUMNS)}) VALUES (:{', :'.join(_COLUMNS)})"
# A finished trial never changes, however late or often a worker reports on it.
_UPDATE = (
    f"UPDATE trials SET {', '.join(f'{name} = :{name}' for name in _COLUMNS)} "
    "WHERE number = :number AND state IN ('pending', 'running')"
)


class StudyWriter:
    """The study in `directory`, created or upgraded if need be. The caller holds the lock."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._db = open_study(directory, readonly=False)
        # Rows are written and not read again, so a cache of them would only grow.
        self._db.execute("PRAGMA cache_size = 64")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        close_database(self._db)

    def meta(self) -> StudyMeta:
        """What `write` was given by name. Empty for a new study."""
        with explain_damage(self.directory):
            return read_meta(self._db)

    def trials(self) -> Iterator[Trial]:
        """The trials in order, those that an earlier run left unfinished as pending."""
        with explain_damage(self.directory):
            yield from read_trials(self._db, live=False)

    def write(self, meta: StudyMeta, new_trials: Iterable[Trial] = ()) -> None:
        """Set JSON values by name and add trials: all of it, or nothing."""
        with self._db:
            entries = [(key, json.dumps(value)) for key, value in meta.items()]
            self._db.executemany("REPLACE INTO meta VALUES (?, ?)", entries)
            self._db.executemany(_INSERT, map(trial_to_row, new_trials))

    def update(self, trials: Iterable[Trial]) -> None:
        """Record the progress or the end of trials that had not finished."""
        with self._db:
            self._db.executemany(_UPDATE, map(trial_to_row, trials))

    def reopen(self, numbers: Iterable[int]) -> None:
        """Make the trials that were lost to an outage pending again, as if they had never run.

        The unfinished ones get back the retries that it took from them.
        """
        lost = set(numbers)
        rows = [
            trial_to_row(Trial(number=trial.number, params=trial.params, batch=trial.batch))
            for trial in self.trials()
            if not trial.state.finished
            or (trial.number in lost and trial.state == TrialState.FAILED)
        ]
        with self._db:
            self._db.executemany(_INSERT.replace("INSERT", "REPLACE"), rows)
            self._db.execute("DELETE FROM meta WHERE key = 'lost_trials'")

    def clear(self) -> None:
        """Empty the study."""
        with self._db:
            self._db.execute("DELETE FROM trials")
            self._db.execute("DELETE FROM meta")
