"""The command ``spectral``."""

from typing import Annotated, Any

import typer

from dask_opt.workflows.cli._flags import job_command, option, table_flags


@job_command
@table_flags
def spectral(
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="Delimited text, .xlsx or .npy, one row a point.")
    ],
    clusters: Annotated[
        int | None,
        option("K", "By default as many as there are classes, or 2.", "--clusters", "-k"),
    ] = None,
    label: Annotated[
        str | None, option("COLUMN", "Known classes, to score against: a name, or -1 for the last.")
    ] = None,
    transform: Annotated[
        str, option("none|standard|log", "Standardise columns or their logs. By default none.")
    ] = "none",
    sigma: Annotated[
        float | None, option("X", "The kernel's width. By default a typical neighbour's distance.")
    ] = None,
    cutoff: Annotated[float, option("X", "Drop affinities below this. By default 1e-7.")] = 1e-7,
    target: Annotated[str, option("NUMBER|max|mean", "The row sums. By default mean.")] = "mean",
    tol: Annotated[float, option("X", "The relative error of a sum. By default 1e-6.")] = 1e-6,
    seed: Annotated[int, option("N", "Of the eigensolver and k-means. By default 0.")] = 0,
    **options: Any,
) -> int:
    """Cluster a table's rows by their doubly stochastic affinity."""
    from dask_opt.workflows.scaling import spectral as cluster

    chosen: Any = transform.lower()
    return cluster(
        table, clusters, label=label, transform=chosen, sigma=sigma, cutoff=cutoff,
        target=target, tol=tol, seed=seed, **options,
    ).exit_status  # fmt: skip
