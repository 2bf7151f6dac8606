"""Printing how jobs ended: a table or lines of JSON, and a closing line."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dask_opt.storage.runs import JobRecord
from dask_opt.workflows import RunOptions, print_json, print_message, print_table


def print_records(
    records: Sequence[JobRecord], columns: Sequence[str] = (), *, as_json: bool = False
) -> None:
    """Print jobs as the summary table, or as one JSON object each."""
    if as_json:
        for record in records:
            print_json(_json_line(record, columns))
        return
    shown = [c for c in columns if c not in ("input", "status", "seconds")]
    shown = [c for c in shown if any(record.fields.get(c) is not None for record in records)]
    rows = [
        [r.name, r.status, *map(r.fields.get, shown), r.seconds and round(r.seconds, 2)]
        for r in records
    ]
    print_table(["input", "status", *shown, "seconds"], [[*map(_shorten_path, r)] for r in rows])


def _json_line(record: JobRecord, columns: Sequence[str]) -> dict[str, Any]:
    line = dict.fromkeys(["input", "status", *columns])
    line |= {"input": record.name, "status": record.status, "seconds": record.seconds}
    return {**line, "error": record.error, "skipped": record.skipped, **record.fields}


def print_job_messages(records: Sequence[JobRecord], run: RunOptions) -> None:
    """Print how each job read its input, and what its solver had to say."""
    for record in records:
        for key in ("reading", "message"):
            if run.progress and record.fields.get(key):
                print_message(f"{record.name}: {record.fields[key]}")


def print_tally(records: Sequence[JobRecord], out: Path) -> None:
    """Print the closing line: how the jobs ended, and where their results are."""
    counts = Counter(record.status for record in records)
    tally = ", ".join(f"{count} {status}" for status, count in counts.most_common()) or "No jobs"
    kept = any(record.state == "done" for record in records)
    print_message(f"{tally}. Results are in {_shorten_path(str(out))}" if kept else f"{tally}.")


def _shorten_path(value: Any) -> Any:
    """A path under the working directory without that directory. Anything else as it is."""
    here = os.path.join(os.getcwd(), "")
    return value.removeprefix(here) if isinstance(value, str) and here != os.sep else value
