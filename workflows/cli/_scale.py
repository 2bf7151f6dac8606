"""The command ``scale``."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from dask_opt.workflows.cli._flags import job_command, matrix_flags, option


def _switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text, show_default=False)


@contextmanager
def _fewer_collections() -> Iterator[None]:
    """Searching fresh modules for garbage, on the way in and out, is much of a small run."""
    atexit.register(gc.freeze)
    before = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*before)


@job_command
@matrix_flags
@_fewer_collections()
def scale(
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT...",
            help="Matrix files, contact maps, stores, folders, or suitesparse:GROUP/NAME.",
        ),
    ] = None,
    example: Annotated[
        str | None, option("NAME", "contacts: a generated contact map, scaled to its mean sum.")
    ] = None,
    target: Annotated[
        str | None, option("NUMBER|max|mean|FILE", "The row sums. By default 1.")
    ] = None,
    column_target: Annotated[
        str | None, option("NUMBER|FILE", "The column sums. By default those of the rows.")
    ] = None,
    method: Annotated[
        str, option("newton|admm|balance", "The nearest matrix (newton, the default), or weights.")
    ] = "newton",
    tol: Annotated[
        float | None, option("X", "The relative error of a sum: 1e-6, and 1e-5 for balance.")
    ] = None,
    add_diagonal: Annotated[
        bool, _switch("--add-diagonal", "Add the diagonal to the pattern.")
    ] = False,
    absolute_values: Annotated[bool, _switch("--abs", "Take absolute values first.")] = False,
    mask_empty: Annotated[
        bool | None,
        _switch("--mask-empty/--keep-empty", "Leave out empty rows. By default in contact maps."),
    ] = None,
    weights: Annotated[
        str | None, option("FILE", "The objective's matrix W. By default ones.")
    ] = None,
    linear_solver: Annotated[
        str, option("auto|factor|cg|dense", "admm: for the reduced system. By default auto.")
    ] = "auto",
    max_iterations: Annotated[
        int | None, option("N", "By default 1000, 20000 for admm, 200 for balance.")
    ] = None,
    time_limit: Annotated[
        float | None, option("SECONDS", "For each matrix. By default none.")
    ] = None,
    ignore_diags: Annotated[
        int | None, option("N", "balance: leave out N diagonals. 2 in contact maps.")
    ] = None,
    min_nnz: Annotated[
        int | None, option("N", "balance: mask bins with fewer nonzeros. 10 in contact maps.")
    ] = None,
    min_count: Annotated[
        float | None, option("X", "balance: mask bins with a smaller sum. By default 0.")
    ] = None,
    mad_max: Annotated[
        float | None, option("X", "balance: mask bins X deviations too low. 5 in contact maps.")
    ] = None,
    cis_only: Annotated[
        bool, _switch("--cis-only", "balance: only contacts within chromosomes.")
    ] = False,
    trans_only: Annotated[
        bool, _switch("--trans-only", "balance: only contacts between chromosomes.")
    ] = False,
    blacklist: Annotated[str | None, option("BED", "balance: regions to mask.")] = None,
    mask_infeasible: Annotated[
        bool | None,
        _switch(
            "--mask-infeasible/--strict",
            "balance: mask the bins that prevent a balance. By default in contact maps.",
        ),
    ] = None,
    chromosomes: Annotated[
        list[str] | None, option("NAME", "Scale this chromosome. Repeatable.", "--chromosome")
    ] = None,
    by_chromosome: Annotated[
        bool, _switch("--by-chromosome", "Scale each chromosome as a job of its own.")
    ] = False,
    resolution: Annotated[int | None, option("BP", "Of an .mcool or .hic file.")] = None,
    bed: Annotated[str | None, option("FILE", "The bins of a HiC-Pro matrix.")] = None,
    blocks: Annotated[
        bool | None,
        _switch("--blocks/--whole", "Share each matrix among the workers. By default large ones."),
    ] = None,
    block_size: Annotated[
        int | None, option("N", "Nonzeros in a block, by default 4 million. Implies --blocks.")
    ] = None,
    store: Annotated[
        str | None, option("URL", "A folder or URL for the stores. By default --out.")
    ] = None,
    export: Annotated[
        list[str] | None, option("mtx|mtx.gz|npz|cool", "Also write this format. Repeatable.")
    ] = None,
    region: Annotated[
        str | None, option("REGION", "What the heat maps show: chr7:137.2M-137.8M, or 0-500.")
    ] = None,
    no_plot: Annotated[bool, _switch("--no-plot", "Save no picture of the heat maps.")] = False,
    **options: Any,
) -> int:
    """Scale matrices and contact maps to equal row and column sums.

    Each result is a zarr store in --out, beside a report and before-and-after heat maps.
    """
    from dask_opt.workflows.scaling import scale as scale_all

    sources = list(inputs or ())
    if example is not None:
        from dask_opt.workflows.scaling import example_map

        sources.append(example_map(example, options))
    # Settings checks these two against their choices.
    choices: dict[str, Any] = {"method": method.lower(), "linear_solver": linear_solver.lower()}
    return scale_all(
        sources,
        target=("mean" if example and method != "balance" else 1.0) if target is None else target,
        column_target=column_target,
        tol=tol,
        add_diagonal=add_diagonal,
        absolute_values=absolute_values,
        mask_empty=mask_empty,
        weights=weights,
        max_iterations=max_iterations,
        time_limit=time_limit,
        ignore_diags=ignore_diags,
        min_nnz=min_nnz,
        min_count=min_count,
        mad_max=mad_max,
        cis_only=cis_only,
        trans_only=trans_only,
        blacklist=blacklist,
        mask_infeasible=mask_infeasible,
        chromosomes=chromosomes or (),
        by_chromosome=by_chromosome,
        resolution=resolution,
        bed=bed,
        blocks=blocks,
        block_size=block_size,
        store=store,
        export=export or (),
        region=region,
        plot=not no_plot,
        **choices,
        **options,
    ).exit_status
