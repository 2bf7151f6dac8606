"""Reading a study again and again, cheaply: its bulky curves and outputs only on request."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from dask_opt.storage.runs._study_format import (
    StudyMeta,
    explain_damage,
    open_study,
    read_meta,
    trial_from_row,
)
from dask_opt.storage.runs._trial import Trial

_BULKY = ("curve", "output")


def read_outline(directory: Path) -> tuple[StudyMeta, list[Trial], set[int]]:
    """The study's settings, its trials without curve and output, and which have a curve."""
    trials, curved = [], set()
    with closing(open_study(directory, readonly=True)) as db, explain_damage(directory):
        db.execute("BEGIN")
        meta = read_meta(db)
        present = [row["name"] for row in db.execute("PRAGMA table_info(trials)")]
        columns = ", ".join(n for n in present if n.isidentifier() and n not in _BULKY)
        query = f"SELECT {columns}, curve != '[]' AS has_curve FROM trials ORDER BY number"
        rows = db.execute(query).fetchall()
        db.rollback()  # A run's next commit waits for this.
        for row in map(dict, rows):
            if row["has_curve"]:
                curved.add(row["number"])
            trials.append(trial_from_row(row))
    return meta, trials, curved


def read_attachments(directory: Path, numbers: Iterable[int]) -> Iterator[dict[str, Any]]:
    """The ``reason``, ``curve`` and ``output`` of each of these trials."""
    query = "SELECT reason, curve, output FROM trials WHERE number = ?"
    with closing(open_study(directory, readonly=True)) as db, explain_damage(directory):
        for number in numbers:
            row = db.execute(query, (number,)).fetchone()
            yield {**row, "curve": json.loads(row["curve"])} if row else {"curve": []}
