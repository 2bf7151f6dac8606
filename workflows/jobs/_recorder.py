"""Where the progress and the outcomes of jobs go, in the driver."""

from dataclasses import replace
from pathlib import Path

from dask_opt.storage.runs import JobLedger, JobRecord
from dask_opt.workflows import Progress, to_json_types
from dask_opt.workflows.jobs._job import Job, JobOutcome, JobProgress, mark_failed
from dask_opt.workflows.jobs._summary import print_records


class JobRecorder:
    """Passes what jobs report to the ledger first, and then to the user."""

    def __init__(self, ledger: JobLedger, bar: Progress, *, as_json: bool) -> None:
        self.bar = bar
        #: The jobs that have ended, by name.
        self.records: dict[str, JobRecord] = {}
        self._ledger, self._as_json = ledger, as_json
        self._columns = ledger.meta()["columns"]

    def on_progress(self, progress: JobProgress) -> None:
        if progress.name in self.records:  # A worker's report can arrive after its result.
            return
        self._ledger.update(
            progress.name, worker=progress.worker, note=progress.note, history=progress.history
        )
        words = [Path(progress.name).name, progress.note]
        for iteration, residuals in progress.history[-1:]:
            words += [f"iteration {iteration}", *(f"{k} {v:.2g}" for k, v in residuals.items())]
        self.bar.update(note=", ".join(filter(None, words)))

    def on_outcome(self, job: Job, outcome: JobOutcome) -> None:
        record = outcome.record
        if record.state == "done":
            try:
                fields = job.finish(outcome.value) if job.finish else outcome.value
                record = replace(record, fields=to_json_types(dict(fields)))
            except Exception as error:
                record = mark_failed(record, error)
        self._ledger.finish(record, outcome.history, outcome.heatmaps)
        self.announce(record)
        self.bar.update(completed=len(self.records), note="")

    def announce(self, record: JobRecord) -> None:
        """Count a job as ended, and print its error and its line of JSON, if any."""
        self.records[record.name] = record
        if record.error:
            subject = record.error.partition(": ")[0]
            names_input = record.state == "invalid" and Path(record.name).name in subject
            prefix = "" if names_input else f"{record.name}: "
            self.bar.print(f"error: {prefix}{record.error}")
        if self._as_json:
            print_records([record], self._columns, as_json=True)
