"""`scale`: normalise files and stores, many at once or one in blocks."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

from dask_opt import InputError, check_choice, check_count
from dask_opt.scaling import MAX_ITERATIONS
from dask_opt.storage import MatrixInfo, is_store
from dask_opt.storage.runs import claim_directory
from dask_opt.storage.text import ReadOptions, list_names
from dask_opt.workflows import RunKeywords, RunOptions, print_message
from dask_opt.workflows.jobs import Job, JobsResult, print_job_messages, run_jobs
from dask_opt.workflows.scaling._exports import write_collection
from dask_opt.workflows.scaling._in_memory import InMemoryJob
from dask_opt.workflows.scaling._inputs import (
    Header,
    MapCollection,
    MatrixInput,
    absolute_location,
    list_inputs,
)
from dask_opt.workflows.scaling._messages import unreadable_input_job
from dask_opt.workflows.scaling._settings import (
    ScaleSettings,
    TargetFile,
    parse_target,
    read_blacklist,
    target_fields,
)

_Path = str | os.PathLike[str]

#: The peak memory of reading, solving and writing a matrix in one process, for each nonzero.
BYTES_PER_ENTRY = 64
#: Up to this many nonzeros in all, one process is done before a cluster has started.
SMALL_ENTRIES = 20_000_000
#: Up to this many, the driver sends a matrix to workers that may not see its disk.
MAX_SENT_ENTRIES = 5_000_000


def scale(
    inputs: _Path | Sequence[_Path],
    *,
    target: Any = 1.0,
    column_target: Any = None,
    method: Literal["newton", "admm", "balance"] = "newton",
    tol: float | None = None,
    add_diagonal: bool = False,
    absolute_values: bool = False,
    mask_empty: bool | None = None,
    weights: _Path | None = None,
    linear_solver: Literal["auto", "factor", "cg", "dense"] = "auto",
    max_iterations: int | None = None,
    time_limit: float | None = None,
    ignore_diags: int | None = None,
    min_nnz: int | None = None,
    min_count: float | None = None,
    mad_max: float | None = None,
    cis_only: bool = False,
    trans_only: bool = False,
    blacklist: _Path | None = None,
    mask_infeasible: bool | None = None,
    chromosomes: str | Sequence[str] = (),
    by_chromosome: bool = False,
    resolution: int | None = None,
    bed: _Path | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    index_base: int | None = None,
    triangle: bool | None = None,
    format: str | None = None,
    blocks: bool | None = None,
    block_size: int | None = None,
    store: _Path | None = None,
    export: str | Sequence[str] = (),
    region: str | None = None,
    plot: bool = True,
    **options: Unpack[RunKeywords],
) -> JobsResult:
    """Scale matrices to given row and column sums, and write each result as a zarr store.

    Parameters
    ----------
    inputs
        Anything that `dask_opt.storage.read_matrix` reads, and folders of such files. Balancing
        takes all resolutions of an .mcool, or all cells of an .scool, and puts their weights in
        one copy of the file.
    target, column_target
        A number, a vector or a file of one; `target` may also be ``"max"`` or ``"mean"``.
        A file that names its rows is matched to the matrix's by name.
    method
        ``"newton"`` and ``"admm"`` find the nearest matrix; ``"balance"`` finds weights.
    tol
        The largest relative error of a sum: by default 1e-6, and 1e-5 for balancing.
    add_diagonal, linear_solver, max_iterations, time_limit
        As in `dask_opt.scaling.nearest_doubly_stochastic`.
    absolute_values
        Scale ``abs(C)``.
    mask_empty
        Leave out empty rows and columns. By default only those of contact maps.
    weights
        A file with the matrix W of the objective.
    ignore_diags, min_nnz, min_count, mad_max, cis_only, trans_only
        As in `dask_opt.scaling.balance`. Only contact maps get its defaults; others get 0.
    blacklist
        A BED file of regions that balancing masks.
    mask_infeasible
        Mask the bins that prevent a balance. By default only in contact maps.
    chromosomes, by_chromosome
        Scale these chromosomes, or all, each as a job of its own.
    resolution, bed, header, row_names, delimiter, decimal, encoding, index_base, triangle, format
        As in `dask_opt.storage.read_matrix`.
    blocks, block_size
        Whether workers share each matrix in blocks of about `block_size` nonzeros. By default
        they share those that are too large for one.
    store
        A folder or fsspec URL for the stores, in place of `out`.
    export
        Further formats: ``"mtx"``, ``"mtx.gz"``, ``"npz"``, ``"cool"``.
    region, plot
        The part that the heat maps show, such as ``"chr7:137.2M-137.8M"`` or ``"0-500"``, and
        whether to save them as a PNG file.
    **options
        ``out``, ``workers``, ``client``, ``scheduler`` and the other options of every run.

    Returns
    -------
    JobsResult
        Each of its `records` has a `status`, and `fields` such as ``objective``, ``residual``
        and ``out``. A bad file gets an `error`, and does not stop the rest.

    Examples
    --------
    >>> import tempfile
    >>> from dask_opt.storage import write_matrix
    >>> folder = tempfile.mkdtemp()
    >>> write_matrix(f"{folder}/a.mtx", [[2, 1], [1, 1]])
    >>> run = scale(f"{folder}/a.mtx", out=f"{folder}/run", progress=False, dashboard=False)
    >>> run.records[0].status
    'optimal'
    """
    run = RunOptions(**options)
    check_choice(method, "--method", tuple(MAX_ITERATIONS))
    layout = ReadOptions(
        header=header, row_names=row_names, delimiter=delimiter, decimal=decimal,
        encoding=encoding, index_base=index_base, triangle=triangle, format=format,
    )  # fmt: skip
    filters = {
        "ignore_diags": ignore_diags,
        "min_nnz": min_nnz,
        "min_count": min_count,
        "mad_max": mad_max,
        "cis_only": cis_only or None,
        "trans_only": trans_only or None,
    }
    targets = {
        "target": parse_target(target, "--target", layout, ("max", "mean")),
        "column_target": parse_target(column_target, "--column-target", layout),
    }
    for file in targets.values():
        if run.progress and isinstance(file, TargetFile):
            print_message(f"{file.path}: {file.reading}")
    settings = ScaleSettings(
        method=method,
        **target_fields(**targets),
        tol=(1e-5 if method == "balance" else 1e-6) if tol is None else tol,
        add_diagonal=add_diagonal,
        absolute=absolute_values,
        mask_empty=mask_empty,
        weights=None if weights is None else absolute_location(os.fspath(weights)),
        linear_solver=linear_solver,
        max_iterations=MAX_ITERATIONS[method] if max_iterations is None else max_iterations,
        time_limit=time_limit,
        filters={name: value for name, value in filters.items() if value is not None},
        blacklist=read_blacklist(blacklist),
        export=tuple(suffix.lower().lstrip(".") for suffix in _as_list(export)),
        region=region,
        plot=plot,
        mask_infeasible=mask_infeasible,
    )
    if block_size is not None:
        block_size = check_count(block_size, "--block-size", least=1)
        blocks = True if blocks is None else blocks
    if blocks and not _works_in_blocks(settings):
        raise InputError("--method admm and --weights work on a whole matrix, not in blocks")
    if not (sources := _as_list(inputs)):
        raise InputError("give at least one matrix to scale, or try --example contacts")
    items, collections = list_inputs(
        sources,
        out=run.directory("scale"),
        store=None if store is None else os.fspath(store),
        chromosomes=_as_list(chromosomes),
        by_chromosome=by_chromosome,
        selection={
            "resolution": resolution,
            "bed": bed and absolute_location(os.fspath(bed)),
            **layout.given(),
        },
        collect_from=_fewest_to_collect(settings),
    )
    sizes = [info.nnz for _, info in items if isinstance(info, MatrixInfo)]
    jobs = [_make_job(*item, settings, run, sizes, blocks, block_size) for item in items]
    columns = ("objective", "residual", "iterations", "masked", "out")
    result = run_jobs(jobs, run, command="scale", columns=columns)
    print_job_messages(result.records, run)
    _write_collections(collections, result, run)
    return result


def _fewest_to_collect(settings: ScaleSettings) -> int | None:
    """The resolutions that an .mcool needs to get one copy with all weights, if it can."""
    if settings.method != "balance" or settings.add_diagonal or settings.absolute:
        return None
    # With a single resolution, the export is that copy already.
    return 2 if "cool" in settings.export else 1


def _write_collections(
    collections: list[MapCollection], result: JobsResult, run: RunOptions
) -> None:
    records = {record.name: record for record in result.records}
    for collection in collections:
        with claim_directory(result.out, "scale"):
            failed = write_collection(collection, records)
        if run.progress:
            count = len(collection.maps)
            rest = f" Those of {list_names(failed)} are all NaN." if failed else ""
            print_message(
                f"{collection.path} has weights for {count - len(failed)} of {count} maps.{rest}"
            )


def _as_list(value: Any) -> list[str]:
    return [
        os.fspath(item) for item in ([value] if isinstance(value, str | os.PathLike) else value)
    ]


def _works_in_blocks(settings: ScaleSettings) -> bool:
    return settings.method != "admm" and settings.weights is None


def _make_job(
    item: MatrixInput, info: Header, settings: ScaleSettings, run: RunOptions,
    sizes: list[int], blocks: bool | None, block_size: int | None,
) -> Job:  # fmt: skip
    """The job for one matrix, in memory or in blocks. `sizes` are the nonzeros of all inputs."""
    if not isinstance(info, MatrixInfo):
        return unreadable_input_job(item.name, info)
    if item.collected_at is not None:
        settings = replace(settings, export=tuple(dict.fromkeys([*settings.export, "cool"])))
    job = partial(
        Job,
        name=item.name,
        inputs=[*info.files, *filter(None, [settings.weights])],
        settings={**settings.as_dict(), **item.selection, "to": item.store_stem, "of": item.source}
        | ({} if item.collected_at is None else {"collected_at": item.collected_at}),
        outputs=item.expected_outputs(),
    )
    if blocks is None:
        blocks = _works_in_blocks(settings) and _needs_blocks(
            item, info, run, alone=len(sizes) == 1
        )
    if blocks:
        from dask_opt.workflows.blocks import BLOCK_SIZE
        from dask_opt.workflows.scaling._in_blocks import scale_in_blocks

        arguments = item, settings, block_size or BLOCK_SIZE
        return job(function=scale_in_blocks, args=arguments, on_driver=True)
    whole = InMemoryJob(item, settings)
    if run.external and info.nnz <= MAX_SENT_ENTRIES:
        return job(function=whole.solve, load=lambda: (whole.read(),), finish=whole.write)
    return job(function=whole.run, small=len(sizes) == 1 or sum(sizes) <= SMALL_ENTRIES)


def _needs_blocks(item: MatrixInput, info: MatrixInfo, run: RunOptions, *, alone: bool) -> bool:
    if info.nnz <= (MAX_SENT_ENTRIES if run.external else 1_000_000):
        return False
    if run.external or (alone and info.nnz > SMALL_ENTRIES and is_store(item.source)):
        return True
    from dask_opt.storage import available_memory
    from dask_opt.workflows.cluster import local_worker_count, parse_memory_limit

    room = available_memory() / (1 if alone else local_worker_count(run))
    if run.memory_limit is not None:
        room = parse_memory_limit(run.memory_limit) or room
    return BYTES_PER_ENTRY * info.nnz > room / 2
