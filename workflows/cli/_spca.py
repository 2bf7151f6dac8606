"""The command ``spca``."""

from typing import Annotated, Any

import typer

from dask_opt import InputError
from dask_opt.storage.text import ReadKeywords, ReadOptions
from dask_opt.workflows import RunOptions
from dask_opt.workflows.cli._flags import job_command, matrix_flags


@job_command
@matrix_flags
def spca(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="INPUT",
            help="Observations in rows: a UCI docword file, a table, a matrix file or a store.",
        ),
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A bundled corpus: python, the language reference."),
    ] = None,
    components: Annotated[
        int | None, typer.Option(metavar="N", help="Components to find.  [default: 5]")
    ] = None,
    nonzeros: Annotated[
        int | None, typer.Option(metavar="N", help="Variables in each component.  [default: 10]")
    ] = None,
    gamma: Annotated[
        float | None, typer.Option(help="In place of --nonzeros, a bound on the 1-norm.")
    ] = None,
    nonnegative: Annotated[
        bool, typer.Option("--nonnegative", help="Allow no negative weight.")
    ] = False,
    polish: Annotated[bool, typer.Option(help="Refit the weights, and exchange variables.")] = True,
    center: Annotated[bool, typer.Option(help="Take each column's mean off.")] = True,
    standardize: Annotated[
        bool, typer.Option("--standardize", help="Divide each column by its standard deviation.")
    ] = False,
    vocabulary: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="The columns' names, one a line. Found by itself beside a docword file.",
        ),
    ] = None,
    label: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="A table's column of classes, which is left out."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seed of the first estimate.")] = 0,
    **options: Any,
) -> int:
    """Find sparse principal components, and print the words or columns of each."""
    if (source is None) == (example is None):
        raise InputError("give either an input or --example python")
    if example not in (None, "python"):
        raise InputError(f"there is no example {example!r} for spca. Choose from: python")
    layout = {key: options.pop(key) for key in ReadKeywords.__annotations__ if key in options}
    run = RunOptions(**options)

    from dask_opt.workflows.quadratic import SparsePCAInput, run_sparse_pca

    settings = {
        "n_components": components,
        "nonzeros": nonzeros,
        "gamma": gamma,
        "nonnegative": nonnegative,
        "polish": polish,
        "center": center,
        "standardize": standardize,
        "seed": seed,
    }
    return run_sparse_pca(
        SparsePCAInput(source, vocabulary, label, ReadOptions(**layout)), settings, run
    )
