"""The command ``compare``."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Unpack

import typer

from dask_opt import InputError
from dask_opt.workflows import RunKeywords, RunOptions
from dask_opt.workflows.cli._flags import job_command
from dask_opt.workflows.cli._tune import BatchSize, Budget, given_flags
from dask_opt.workflows.examples import example_file


@job_command
def compare(
    files: Annotated[
        list[str] | None, typer.Argument(metavar="FILE.toml...", help="Experiment files.")
    ] = None,
    example: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A bundled example, such as hartmann6. Repeat for more."),
    ] = None,
    strategies: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Strategies, in place of the file's.")
    ] = None,
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Runs a strategy, in place of the file's.")
    ] = None,
    budget: Budget = None,
    batch_size: BatchSize = None,
    **options: Unpack[RunKeywords],
) -> int:
    """Compare strategies over several seeds, and plot their regrets."""
    if not files and not example:
        raise InputError("give an experiment file or --example NAME, such as hartmann6")
    run, examples = RunOptions(**options), [example_file(name) for name in example or ()]

    from dask_opt.workflows.tuning import Comparison, read_experiment, validate
    from dask_opt.workflows.tuning import compare as run_comparison

    listed = None if strategies is None else strategies.replace(",", " ").split()
    design = given_flags(strategies=listed, seeds=seeds)
    validate(Comparison, design, "--")
    overrides = given_flags(budget=budget, batch_size=batch_size)
    paths = [*(files or ()), *examples]
    out = run.directory(f"compare-{Path(paths[0]).stem}" if len(paths) == 1 else "compare")
    read = [read_experiment(path, overrides, out=out) for path in files or ()]
    read += [read_experiment(path, overrides, folder=Path.cwd(), out=out) for path in examples]
    problems = [(experiment, table.model_copy(update=design)) for experiment, table in read]
    return run_comparison(problems, replace(run, out=out))
