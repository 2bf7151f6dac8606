"""The command ``qp``."""

from typing import Annotated, Unpack

import typer

from dask_opt.workflows import RunKeywords, RunOptions
from dask_opt.workflows.cli._flags import job_command


@job_command
def qp(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help=".npz or .mat files with P, q and any of A, b, A_eq, b_eq, lb, ub, r_min, "
            "r_max, x0.",
        ),
    ],
    r_min: Annotated[
        float | None, typer.Option(metavar="R", help="Least norm, in place of the file's or 0.")
    ] = None,
    r_max: Annotated[
        float | None,
        typer.Option(metavar="R", help="Greatest norm, or inf, in place of the file's or 1."),
    ] = None,
    restarts: Annotated[
        int, typer.Option(metavar="N", help="Further random starts a file; the best is reported.")
    ] = 0,
    seed: Annotated[int, typer.Option(metavar="N", help="Seed of the random starts.")] = 0,
    tol: Annotated[float, typer.Option(help="Relative KKT error of an optimal answer.")] = 1e-8,
    max_iterations: Annotated[
        int | None, typer.Option(metavar="N", help="Steps allowed to each start.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Time allowed to each start.")
    ] = None,
    **options: Unpack[RunKeywords],
) -> int:
    """Solve quadratic problems with linear constraints and bounds on the norm."""
    run = RunOptions(**options)

    from dask_opt.workflows.quadratic import QPSettings, solve_qp_files

    settings = QPSettings(r_min, r_max, tol, max_iterations, time_limit, seed)
    return solve_qp_files(files, settings, restarts, run)
