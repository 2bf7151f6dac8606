"""The guard of a run's directory, which belongs to one command and to one process at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dask_opt import InputError
from dask_opt.storage.runs._ledger import JobLedger
from dask_opt.storage.runs._lock import lock_directory
from dask_opt.storage.runs._sqlite import LEDGER_NAME, STUDY_NAME


@contextmanager
def claim_directory(directory: Path, command: str) -> Iterator[None]:
    """Create `directory` if need be, and hold it for a run of ``dask-opt COMMAND``.

    Raises InputError if another run is at work there, or another command has its results there.
    ``tune`` keeps a study, and every other command a job ledger.
    """
    has_ledger = (directory / LEDGER_NAME).exists
    if command == "tune" and has_ledger():
        raise _taken(directory, "another command")
    if command != "tune" and (directory / STUDY_NAME).exists():
        raise _taken(directory, "'dask-opt tune'")
    with lock_directory(directory):
        if has_ledger():
            # Opened for writing, so that SQLite can repair what a killed run left.
            with JobLedger(directory) as ledger:
                owner = ledger.meta().get("command", command)
                if owner != command and any(job.state == "done" for job in ledger.records()):
                    raise _taken(directory, f"'dask-opt {owner}'")
        yield


def _taken(directory: Path, owner: str) -> InputError:
    return InputError(f"{directory} holds a run of {owner}. Choose another --out.")
