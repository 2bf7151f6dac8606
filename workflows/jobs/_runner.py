"""The job runner of every solver command: resume, fan out, record, and report."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dask_opt import InputError
from dask_opt.storage.runs import JobLedger, JobRecord, claim_directory
from dask_opt.workflows import (
    Progress,
    RunOptions,
    print_json,
    print_message,
    print_table,
    printable,
    to_json_types,
)
from dask_opt.workflows.cluster import connect, ensure_connected
from dask_opt.workflows.dashboard import live_dashboard
from dask_opt.workflows.jobs._dispatcher import fan_out
from dask_opt.workflows.jobs._fingerprint import exists, fingerprint
from dask_opt.workflows.jobs._job import Job, JobContext, Outcome, describe_failure, execute

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class JobsResult:
    """How the jobs of a run ended.

    Attributes
    ----------
    records : tuple of JobRecord
        One for each job, in the order of the inputs.
    out : Path
        The run's directory.
    """

    records: tuple[JobRecord, ...]
    out: Path

    @property
    def exit_status(self) -> int:
        """0 if every job reached an answer, 2 if an input was bad, else 1."""
        if any(record.state == "invalid" for record in self.records):
            return 2
        return 0 if all(record.answered for record in self.records) else 1


def run_jobs(
    jobs: Iterable[Job],
    options: RunOptions,
    *,
    command: str,
    columns: Sequence[str] = (),
    summary: bool = True,
) -> JobsResult:
    """Run the jobs that the run's directory does not hold yet, and report on all of them.

    `columns` names the fields that the summary table shows. A command that prints results of
    its own turns off `summary`, which is both the table and the JSON lines.
    """
    by_name = _by_name(jobs)
    out = options.directory(command)
    with claim_directory(out, command), JobLedger(out) as ledger:
        marks = {name: fingerprint(job.inputs, job.settings) for name, job in by_name.items()}
        kept = _still_valid(ledger, by_name, marks)
        todo = [job for name, job in by_name.items() if name not in kept]
        ledger.begin(command, list(columns), {job.name: marks[job.name] for job in todo})
        bar = Progress(command, total=len(by_name), completed=len(kept), enabled=options.progress)
        recorder = _Recorder(ledger, bar, as_json=options.json and summary)
        if kept:
            bar.print(f"Resuming {out}: {len(kept)} of {len(by_name)} already done.")
        for record in kept.values():
            recorder.announce(record)
        _run(todo, options, out, recorder)
    records = tuple(recorder.records[name] for name in by_name)
    if summary and options.progress and not options.json:
        print_records(records, columns)
        print_tally(records, out)
    return JobsResult(records, out)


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
    print_table(["input", "status", *shown, "seconds"], [[*map(_from_here, r)] for r in rows])


def _json_line(record: JobRecord, columns: Sequence[str]) -> dict[str, Any]:
    line = dict.fromkeys(["input", "status", *columns])
    line |= {"input": record.name, "status": record.status, "seconds": record.seconds}
    return {**line, "error": record.error, "skipped": record.skipped, **record.fields}


def print_job_messages(records: Sequence[JobRecord], run: RunOptions) -> None:
    """Print what each job's solver had to say, such as why it stopped short."""
    for record in records:
        if run.progress and record.fields.get("message"):
            print_message(f"{record.name}: {record.fields['message']}")


def print_tally(records: Sequence[JobRecord], out: Path) -> None:
    """Print the closing line: how the jobs ended, and where their results are."""
    counts = Counter(record.status for record in records)
    tally = ", ".join(f"{count} {status}" for status, count in counts.most_common()) or "No jobs"
    kept = any(record.state == "done" for record in records)
    print_message(f"{tally}. Results are in {_from_here(str(out))}" if kept else f"{tally}.")


def _from_here(value: Any) -> Any:
    """A path under the working directory without that directory. Anything else as it is."""
    here = os.path.join(os.getcwd(), "")
    return value.removeprefix(here) if isinstance(value, str) and here != os.sep else value


def _by_name(jobs: Iterable[Job]) -> dict[str, Job]:
    by_name: dict[str, Job] = {}
    for job in jobs:
        name = printable(job.name)
        if name in by_name:
            raise InputError(f"{name} is given twice")
        by_name[name] = replace(job, name=name)
    return by_name


def _still_valid(
    ledger: JobLedger, jobs: dict[str, Job], marks: dict[str, str]
) -> dict[str, JobRecord]:
    """The results of earlier runs that running again would only repeat."""
    earlier = ledger.fingerprints()
    return {
        record.name: replace(record, skipped=True)
        for record in ledger.records()
        if record.state == "done"
        and record.status != "interrupted"
        and earlier[record.name] == marks.get(record.name)
        and all(map(exists, jobs[record.name].outputs))
    }


def _run(jobs: list[Job], options: RunOptions, out: Path, recorder: _Recorder) -> None:
    if not jobs:
        return
    if not options.wants_cluster and all(job.small and not job.on_driver for job in jobs):
        with live_dashboard(out, None, options), recorder.bar:
            for job in jobs:
                _run_here(job, None, recorder)
        return
    driven = [job for job in jobs if job.on_driver]
    with (
        connect(options, most=None if driven else len(jobs)) as client,
        live_dashboard(out, client, options),
        recorder.bar,
    ):
        fan_out(client, [job for job in jobs if not job.on_driver], recorder.hear, recorder.finish)
        for job in driven:
            _run_here(job, client, recorder)


def _run_here(job: Job, client: Client | None, recorder: _Recorder) -> None:
    context = JobContext(job.name, send=recorder.hear, client=client)
    outcome = execute(
        context, lambda: job.function(context, *(job.load() if job.load else job.args))
    )
    if client is not None and outcome.record.state == "failed":
        ensure_connected(client, force=True)
    recorder.finish(job, outcome)


class _Recorder:
    """Passes what jobs report to the ledger first, and then to the user."""

    def __init__(self, ledger: JobLedger, bar: Progress, *, as_json: bool) -> None:
        self.bar = bar
        self.records: dict[str, JobRecord] = {}
        self._ledger, self._as_json = ledger, as_json
        self._columns = ledger.meta()["columns"]

    def hear(self, news: dict[str, Any]) -> None:
        name, note, history = news["name"], news["note"], news["history"]
        if name in self.records:
            return
        self._ledger.update(name, worker=news["worker"], note=note, history=history)
        words = [Path(name).name, note]
        for iteration, residuals in history[-1:]:
            words += [f"iteration {iteration}", *(f"{k} {v:.2g}" for k, v in residuals.items())]
        self.bar.update(note=", ".join(filter(None, words)))

    def finish(self, job: Job, outcome: Outcome) -> None:
        record = outcome.record
        if record.state == "done":
            try:
                fields = job.finish(outcome.value) if job.finish else outcome.value
                record = replace(record, fields=to_json_types(dict(fields)))
            except Exception as error:
                record = replace(record, **describe_failure(error))
        self._ledger.finish(record, outcome.history, outcome.heatmaps)
        self.announce(record)
        self.bar.update(completed=len(self.records), note="")

    def announce(self, record: JobRecord) -> None:
        self.records[record.name] = record
        if record.error:
            named = Path(record.name).name in record.error.partition(": ")[0] and (
                record.state == "invalid"
            )
            self.bar.print(f"error: {record.error if named else f'{record.name}: {record.error}'}")
        if self._as_json:
            print_records([record], self._columns, as_json=True)
