"""Reading a study again and again, cheaply: its bulky curves and outputs only on request."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from dask_opt.storage.runs._study import StudyMeta, explain_damage, open_study, read_meta
from dask_opt.storage.runs._trial import Trial, TrialState

_OUTLINE = """
SELECT number, state, params, batch, value, estimate, reason, worker, started, finished,
       curve != '[]' AS has_curve
FROM trials ORDER BY number
"""


def read_outline(directory: Path) -> tuple[StudyMeta, list[Trial], set[int]]:
    """The study's settings, its trials without curve and output, and which have a curve."""
    trials, curved = [], set()
    with closing(open_study(directory, readonly=True)) as db, explain_damage(directory):
        db.execute("BEGIN")
        meta = read_meta(db)
        for row in map(dict, db.execute(_OUTLINE)):
            if row.pop("has_curve"):
                curved.add(row["number"])
            row.update(state=TrialState(row["state"]), params=json.loads(row["params"]))
            trials.append(Trial(**row))
    return meta, trials, curved


def read_attachments(directory: Path, numbers: Iterable[int]) -> Iterator[dict[str, Any]]:
    """The ``reason``, ``curve`` and ``output`` of each of these trials."""
    query = "SELECT reason, curve, output FROM trials WHERE number = ?"
    with closing(open_study(directory, readonly=True)) as db, explain_damage(directory):
        for number in numbers:
            row = db.execute(query, (number,)).fetchone()
            yield {**row, "curve": json.loads(row["curve"])} if row else {"curve": []}
