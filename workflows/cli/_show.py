"""The command ``show``."""

from pathlib import Path
from typing import Annotated

import typer

from dask_opt import InputError
from dask_opt.workflows.cli._flags import JsonFlag


def show(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run.")],
    csv: Annotated[bool, typer.Option("--csv", help="List every trial or job as CSV.")] = False,
    trial: Annotated[
        int | None, typer.Option(metavar="N", help="Show one trial, with its output.")
    ] = None,
    json: JsonFlag = False,
) -> int:
    """Summarise a finished or running run."""
    from dask_opt.storage.runs import LEDGER_NAME, is_study

    if csv and (json or trial is not None):
        raise InputError("--csv lists everything, and goes with neither --json nor --trial")
    directory = directory.expanduser()
    if is_study(directory):
        _show_study(directory, csv=csv, number=trial, as_json=json)
    elif not (directory / LEDGER_NAME).is_file():
        cause = "holds no run of dask-opt" if directory.is_dir() else "is not a directory"
        raise InputError(f"{directory} {cause}. Give the --out of a run.")
    elif trial is not None:
        raise InputError(f"--trial is for tuning runs, and {directory} holds none")
    else:
        _show_jobs(directory, csv=csv, as_json=json)
    return 0


def _show_study(directory: Path, *, csv: bool, number: int | None, as_json: bool) -> None:
    from dask_opt.storage.runs import read_study
    from dask_opt.workflows.tuning import print_summary, print_trial

    study = read_study(directory)
    if csv:
        print(study.to_csv(), end="")
    elif number is None:
        print_summary(study, as_json=as_json)
    elif 0 <= number < len(study.trials):
        print_trial(study, number, as_json=as_json)
    else:
        raise InputError(f"--trial {number}: {directory} has {len(study.trials)} trials, from 0")


def _show_jobs(directory: Path, *, csv: bool, as_json: bool) -> None:
    from dask_opt.storage.runs import JobLedger
    from dask_opt.storage.text import format_csv
    from dask_opt.workflows.jobs import print_records

    with JobLedger(directory, readonly=True) as ledger:
        records, columns = ledger.records(), ledger.meta().get("columns", [])
    if not csv:
        return print_records(records, columns, as_json=as_json)
    columns = [name for name in columns if name not in ("input", "status", "seconds", "error")]
    rows = [[r.name, r.status, *map(r.fields.get, columns), r.seconds, r.error] for r in records]
    print(format_csv([["input", "status", *columns, "seconds", "error"], *rows]), end="")
