"""The command ``sdp``."""

from typing import TYPE_CHECKING, Annotated, Literal, Unpack, cast

import typer

from dask_opt import InputError
from dask_opt.workflows import RunKeywords
from dask_opt.workflows.cli._flags import job_command

if TYPE_CHECKING:
    from dask_opt.conic import MethodName


@job_command
def sdp(
    files: Annotated[
        list[str] | None,
        typer.Argument(metavar="FILE...", help="SDPA files (.dat-s, .dat, .gz), or folders."),
    ] = None,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help="Solve the bundled example: maxcut.")
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            metavar="auto|admm|interior|low-rank",
            help="auto picks one from each problem's sizes and structure.",
        ),
    ] = "auto",
    tol: Annotated[
        float, typer.Option(help="The relative residuals and gap that count as optimal.")
    ] = 1e-4,
    projection: Annotated[
        str,
        typer.Option(metavar="auto|exact", help="auto uses LOBPCG where it is the cheaper."),
    ] = "auto",
    max_iterations: Annotated[int, typer.Option(metavar="N", help="For each problem.")] = 20_000,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For each problem.")
    ] = None,
    **options: Unpack[RunKeywords],
) -> int:
    """Solve semidefinite programs from SDPA files, and store the solutions in zarr.

    The objective and the kind of infeasibility are those of SDPA's primal: minimise c'x subject
    to x1 F1 + ... + xm Fm - F0 being positive semidefinite.
    """
    if bool(files) == (example is not None):
        raise InputError("give either SDPA files or --example maxcut")
    if example not in (None, "maxcut"):
        raise InputError(f"there is no example {example!r}. The example is maxcut.")

    from dask_opt.workflows.examples.maxcut import random_graph, relaxation
    from dask_opt.workflows.sdp import solve_sdp

    return solve_sdp(
        files or {"maxcut": relaxation(random_graph(500))},
        method=cast("MethodName", method),
        tol=tol,
        max_iterations=max_iterations,
        time_limit=time_limit,
        projection=cast(Literal["auto", "exact"], projection),
        **options,
    ).exit_status
