"""The job runner of every solver command: resume, fan out, record, and report."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from dask_opt import InputError
from dask_opt.storage.runs import JobLedger, JobRecord, claim_directory
from dask_opt.workflows import (
    Progress,
    RunOptions,
    interrupts_wait_for_imports,
    printable,
)
from dask_opt.workflows.cluster import connect, ensure_connected
from dask_opt.workflows.dashboard import live_dashboard
from dask_opt.workflows.jobs._dispatcher import run_on_cluster
from dask_opt.workflows.jobs._fingerprint import exists, fingerprint
from dask_opt.workflows.jobs._job import Job, JobContext, execute
from dask_opt.workflows.jobs._recorder import JobRecorder
from dask_opt.workflows.jobs._result import JobsResult
from dask_opt.workflows.jobs._summary import print_records, print_tally

if TYPE_CHECKING:
    from distributed import Client


@interrupts_wait_for_imports()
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
        digests = {name: fingerprint(job.inputs, job.settings) for name, job in by_name.items()}
        done = _already_done(ledger, by_name, digests)
        todo = [job for name, job in by_name.items() if name not in done]
        ledger.begin(command, list(columns), {job.name: digests[job.name] for job in todo})
        bar = Progress(command, total=len(by_name), completed=len(done), enabled=options.progress)
        recorder = JobRecorder(ledger, bar, as_json=options.json and summary)
        if done:
            bar.print(f"Resuming {out}: {len(done)} of {len(by_name)} already done.")
        for record in done.values():
            recorder.announce(record)
        _run(todo, options, out, recorder)
    records = tuple(recorder.records[name] for name in by_name)
    if summary and options.progress and not options.json:
        print_records(records, columns)
        print_tally(records, out)
    return JobsResult(records=records, out=out)


def _by_name(jobs: Iterable[Job]) -> dict[str, Job]:
    by_name: dict[str, Job] = {}
    for job in jobs:
        name = printable(job.name)
        if name in by_name:
            raise InputError(f"{name} is given twice")
        by_name[name] = replace(job, name=name)
    return by_name


def _already_done(
    ledger: JobLedger, jobs: dict[str, Job], digests: dict[str, str]
) -> dict[str, JobRecord]:
    """The jobs that an earlier run finished from the same input, and whose outputs remain."""
    earlier = ledger.fingerprints()
    return {
        record.name: replace(record, skipped=True)
        for record in ledger.records()
        if record.state == "done"
        and record.status != "interrupted"
        and earlier[record.name] == digests.get(record.name)
        and all(map(exists, jobs[record.name].outputs))
    }


def _run(jobs: list[Job], options: RunOptions, out: Path, recorder: JobRecorder) -> None:
    if not jobs:
        return
    if not options.wants_cluster and all(job.small and not job.on_driver for job in jobs):
        with live_dashboard(out, None, options), recorder.bar:
            for job in jobs:
                _run_in_driver(job, None, recorder)
        return
    in_driver = [job for job in jobs if job.on_driver]
    with (
        connect(options, most=None if in_driver else len(jobs)) as client,
        live_dashboard(out, client, options),
        recorder.bar,
    ):
        run_on_cluster(client, [job for job in jobs if not job.on_driver], recorder)
        for job in in_driver:
            _run_in_driver(job, client, recorder)


def _run_in_driver(job: Job, client: Client | None, recorder: JobRecorder) -> None:
    context = JobContext(job.name, send=recorder.on_progress, client=client)
    outcome = execute(context, lambda context: job.function(context, *job.arguments()))
    if client is not None and outcome.record.state == "failed":
        ensure_connected(client, force=True)
    recorder.on_outcome(job, outcome)
