"""The command ``tune``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dask_opt import InputError
from dask_opt.workflows import RunOptions, print_message
from dask_opt.workflows.cli._flags import job_command, with_flags
from dask_opt.workflows.examples import example_file

Budget = Annotated[int | None, typer.Option(metavar="N", help="Trials, in place of the file's.")]
BatchSize = Annotated[
    int | None, typer.Option(metavar="N", help="Trials a batch, in place of the file's.")
]
#: These say how the table of --import-trials is laid out.
_IMPORT_FLAGS = ("row_names", "delimiter", "decimal", "encoding")


def given_flags(**flags: Any) -> dict[str, Any]:
    """The flags that were given."""
    return {name: value for name, value in flags.items() if value is not None}


@job_command
@with_flags(*_IMPORT_FLAGS)
def tune(
    file: Annotated[
        str | None, typer.Argument(metavar="FILE.toml", help="The experiment file.")
    ] = None,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Run a bundled example, such as digits.")
    ] = None,
    budget: Budget = None,
    batch_size: BatchSize = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="The seed of a new study.")] = None,
    strategy: Annotated[
        str | None, typer.Option(metavar="NAME", help="How to choose batches: auto, oei, ...")
    ] = None,
    asynchronous: Annotated[
        bool, typer.Option("--asynchronous", help="Refill each worker as soon as it is free.")
    ] = False,
    time_budget: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Start no trial later than this.")
    ] = None,
    import_trials: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="Learn from these earlier trials.")
    ] = None,
    value_column: Annotated[
        list[str] | None,
        typer.Option(metavar="[METRIC=]COLUMN", help="Their column of results. Repeatable."),
    ] = None,
    **options: Any,
) -> int:
    """Tune a function or a command by batch Bayesian optimisation."""
    if (file is None) == (example is None):
        raise InputError("give either an experiment file or --example NAME, such as digits")
    layout = {name: options.pop(name) for name in _IMPORT_FLAGS if name in options}
    run, path = RunOptions(**options), example_file(example or "") if file is None else file

    from dataclasses import replace

    from dask_opt.storage.runs import read_study
    from dask_opt.workflows.tuning import (
        ObjectiveError,
        print_summary,
        read_experiment,
        run_experiment,
    )

    overrides = given_flags(
        budget=budget,
        batch_size=batch_size,
        seed=seed,
        strategy=strategy,
        asynchronous=asynchronous or None,
        time_budget=time_budget,
    )
    out, folder = run.directory(Path(path).stem), Path.cwd() if example else None
    experiment, _ = read_experiment(path, overrides, folder=folder, out=out)
    imports = experiment.imports.with_flags(import_trials, value_column or [], layout)
    experiment = replace(experiment, imports=imports)
    try:
        return 0 if run_experiment(experiment, run, out).pareto else 1
    except ObjectiveError as error:
        print_message(f"error: {error}")
        if run.json:
            print_summary(read_study(out), as_json=True)
        return 1
