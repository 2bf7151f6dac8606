"""`spectral`: cluster the rows of a table, with the affinity built on the workers."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np

from dask_opt import FloatArray, InputError, IntArray, check_choice
from dask_opt.scaling import CsrRows, SpectralResult, spectral_clustering
from dask_opt.storage import Table, hide_secrets, read_table, write_atomically, write_store
from dask_opt.storage.text import ReadOptions, format_csv
from dask_opt.workflows import RunKeywords, RunOptions
from dask_opt.workflows.cluster import cluster_map
from dask_opt.workflows.jobs import (
    Job,
    JobContext,
    JobsResult,
    output_name,
    print_job_messages,
    run_jobs,
)
from dask_opt.workflows.scaling._heatmaps import choose_window
from dask_opt.workflows.scaling._messages import prefix_errors, unreadable_input_job
from dask_opt.workflows.scaling._names import match_vector
from dask_opt.workflows.scaling._settings import TargetFile, parse_target

COLUMNS = ("clusters", "sigma", "nonzeros", "strays", "accuracy", "adjusted_rand", "out")
TRANSFORMS = ("none", "standard", "log")
#: Up to this many rows, one process has built the affinity before a cluster has started.
SMALL_TABLE = 20_000


@dataclass(frozen=True)
class _ClusteringTask:
    name: str
    table: Table
    clusters: int
    transform: str
    options: dict[str, Any]
    labels_path: Path
    store_path: Path


def spectral(
    table: str | os.PathLike[str],
    clusters: int | None = None,
    *,
    label: str | int | None = None,
    transform: Literal["none", "standard", "log"] = "none",
    sigma: float | None = None,
    cutoff: float = 1e-7,
    target: float | str = "mean",
    tol: float = 1e-6,
    seed: int = 0,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    **options: Unpack[RunKeywords],
) -> JobsResult:
    """Cluster the rows of a table, and write each row's cluster to a CSV file.

    Parameters
    ----------
    table
        Delimited text, an Excel workbook or an .npy file, with one row a point.
    clusters
        By default as many as the table has classes, or 2.
    label
        The column of known classes, by name or position (-1 is the last). It is no feature, and
        serves to score the clusters. A column of text is taken as such by itself.
    transform
        ``"standard"`` gives each column mean 0 and variance 1. ``"log"`` takes logarithms
        first, which suits counts and other skewed columns.
    sigma, cutoff, target, tol, seed
        As in `dask_opt.scaling.spectral_clustering`.
    header, row_names, delimiter, decimal, encoding
        As in `dask_opt.storage.read_table`.
    **options
        ``out``, ``workers``, ``client``, ``scheduler`` and the other options of every run.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "points.csv")
    >>> _ = path.write_text("x,kind\\n0,a\\n0.1,a\\n5,b\\n5.1,b\\n5.2,b\\n")
    >>> run = spectral(path, out=path.parent / "run", progress=False, dashboard=False)
    >>> run.records[0].fields["sizes"]
    [3, 2]
    """
    run, name = RunOptions(**options), hide_secrets(os.fspath(table))
    check_choice(transform, "--transform", TRANSFORMS)
    layout = ReadOptions(
        header=header, row_names=row_names, delimiter=delimiter, decimal=decimal, encoding=encoding
    )
    parsed = parse_target(target, "--target", layout, ("max", "mean"))
    try:
        data = read_table(name, label=label, **layout.given())
        if isinstance(parsed, TargetFile):
            parsed = match_vector(parsed, data.row_names)
    except InputError as error:
        return run_jobs(
            [unreadable_input_job(name, error)], run, command="spectral", columns=COLUMNS
        )
    solver = {"sigma": sigma, "cutoff": cutoff, "target": parsed, "tol": tol, "seed": seed}
    if clusters is None:
        clusters = max(2, len(set(data.labels or ())))
    stem = run.directory("spectral") / output_name("spectral", name).short
    paths = Path(f"{stem}.clusters.csv"), Path(f"{stem}.affinity.zarr")
    shared = run.wants_cluster or len(data.values) > SMALL_TABLE
    job = Job(
        name=name,
        function=_cluster,
        args=(_ClusteringTask(name, data, clusters, transform, solver, *paths),),
        inputs=[name],
        settings={
            **solver,
            "clusters": clusters,
            "label": label,
            "transform": transform,
            **layout.given(),
        },
        outputs=paths,
        small=not shared,
        on_driver=shared,
    )
    result = run_jobs([job], run, command="spectral", columns=COLUMNS)
    print_job_messages(result.records, run)
    return result


def transformed(values: FloatArray, transform: str) -> FloatArray:
    """The columns as `transform` asks. A logarithm is of 1 + |x|/(a typical small |x|), signed."""
    if transform == "none":
        return values
    if transform == "log":
        sizes = np.abs(values)
        units = [np.quantile(size[size > 0], 0.1) if size.any() else 1.0 for size in sizes.T]
        values = np.sign(values) * np.log1p(sizes / units)
    varies = np.ptp(values, axis=0) > 0
    return varies * (values - values.mean(axis=0)) / np.where(varies, values.std(axis=0), 1.0)


def agreement(classes: Any, labels: IntArray) -> dict[str, float]:
    """The share of rows that the best pairing of clusters with classes gets right, and the ARI."""
    from scipy.optimize import linear_sum_assignment
    from sklearn.metrics import adjusted_rand_score
    from sklearn.metrics.cluster import contingency_matrix

    codes = np.unique(classes, return_inverse=True)[1]
    counts = contingency_matrix(codes, labels)
    return {
        "accuracy": float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(labels)),
        "adjusted_rand": float(adjusted_rand_score(codes, labels)),
    }


def _cluster(context: JobContext, task: _ClusteringTask) -> dict[str, Any]:
    context.note("building the affinity")
    with prefix_errors(task.name):
        if not np.abs(task.table.values).max() <= 1e100:
            raise InputError("a number is beyond 1e100")
        result = spectral_clustering(
            transformed(task.table.values, task.transform),
            task.clusters,
            map=map if context.client is None else cluster_map(context.client),
            callback=lambda k, residual: context.report(k, residual=residual),
            **task.options,
        )
    matrix, order = result.scaling.matrix, np.argsort(result.labels, kind="stable")
    window = choose_window(matrix.shape, None, None)
    image = window.paint(0, CsrRows.from_csr(matrix[order][:, order]), len(order))
    context.heatmap("normalised affinity, by cluster", image)
    fields = {
        "status": result.status.value,
        "clusters": task.clusters,
        "sizes": np.bincount(result.labels).tolist(),
        "sigma": result.sigma,
        "nonzeros": result.nonzeros,
        "strays": result.strays.size,
        "objective": result.scaling.objective,
        "residual": result.scaling.residual,
        "eigenvalues": result.eigenvalues.tolist(),
        "message": result.message,
        **({} if task.table.labels is None else agreement(task.table.labels, result.labels)),
    }
    _save(task, result, fields)
    return fields | {
        "out": str(task.labels_path),
        "store": str(task.store_path),
        "reading": task.table.reading,
    }


def _save(task: _ClusteringTask, result: SpectralResult, fields: dict[str, Any]) -> None:
    table = task.table
    write_store(
        task.store_path,
        result.scaling.matrix,
        labels=table.row_names,
        attrs={
            "input": task.name,
            **fields,
            "settings": {**task.options, "transform": task.transform},
        },
        vectors={"cluster": result.labels},
    )
    columns: dict[str, Any] = {
        "row": table.row_names or range(len(result.labels)),
        "cluster": result.labels.tolist(),
    }
    if table.labels is not None:
        columns["label"] = table.labels
    rows = zip(*columns.values(), strict=True)
    write_atomically(task.labels_path, format_csv([list(columns), *rows]))
