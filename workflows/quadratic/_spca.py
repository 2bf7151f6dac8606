"""Sparse PCA of one input as a job: in this process, or on a store's row blocks on a cluster."""

import os
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dask_opt import InputError, check_count
from dask_opt.quadratic import SparsePCAResult, check_sparsity, sparse_pca
from dask_opt.storage import (
    check_vectors,
    hide_secrets,
    is_store,
    load_matrix,
    open_store,
    read_table,
    write_atomically,
)
from dask_opt.storage.formats import (
    find_vocabulary,
    is_bag_of_words,
    read_bag_of_words,
    read_vocabulary,
)
from dask_opt.storage.runs import JobRecord
from dask_opt.storage.text import ReadOptions, format_csv
from dask_opt.workflows import RunOptions, print_message, printable
from dask_opt.workflows.jobs import (
    Job,
    JobContext,
    output_name,
    print_job_messages,
    print_records,
    run_jobs,
)
from dask_opt.workflows.quadratic import _example
from dask_opt.workflows.quadratic._row_blocks import blocks_on_cluster

_COLUMNS = ("variance", "share", "products")
_COMPONENTS = 5
#: Beside the components, the solver keeps about this many numbers for each column.
_VECTORS = 50
#: A store with more entries goes to a cluster even if none was asked for.
_LARGE_STORE = 20_000_000


@dataclass(frozen=True)
class SparsePCAInput:
    """Where the matrix and the names of its columns come from. No `source` means the example."""

    source: str | None
    vocabulary: str | None
    label: str | None
    layout: ReadOptions = field(default_factory=ReadOptions)

    @property
    def name(self) -> str:
        return _example.NAME if self.source is None else self.source


class _Data(NamedTuple):
    #: A matrix, or its row blocks on a cluster.
    matrix: Any
    #: The names of its columns, if it has any.
    names: Sequence[str] | None
    reading: str


class _SolvedPCA(NamedTuple):
    """What a worker sends back, in the form of the command's JSON."""

    fields: dict[str, Any]
    components: list[dict[str, Any]]


def run_sparse_pca(data: SparsePCAInput, settings: dict[str, Any], run: RunOptions) -> int:
    """Run `sparse_pca` with these settings, print the components, and return the exit status."""
    check_sparsity(settings["nonzeros"], settings["gamma"], settings["nonnegative"])
    if settings["n_components"] is not None:
        check_count(settings["n_components"], "--components", least=1)
    source, vocabulary = (path and hide_secrets(path) for path in (data.source, data.vocabulary))
    data = replace(data, source=source, vocabulary=vocabulary)
    stored = source is not None and not os.path.isfile(source) and is_store(source)
    if source is not None and stored:
        on_cluster = run.wants_cluster or open_store(source).nnz > _LARGE_STORE
    else:
        on_cluster = False
        vocabulary = vocabulary or (source and find_vocabulary(source))
    out = run.directory("spca") / f"{output_name('spca', data.name).unique}.components.csv"
    job = Job(
        name=data.name,
        function=_solve,
        args=(data, settings),
        # The driver reads a file, so that a worker needs no shared disk.
        load=None if on_cluster or not run.external else lambda: (data, settings, _read(data)),
        finish=partial(_save, out),
        inputs=[path for path in (source, vocabulary) if path],
        settings=settings
        | {"source": source, "vocabulary": data.vocabulary, "label": data.label}
        | data.layout.given(),
        outputs=(out,),
        small=True,
        on_driver=on_cluster,
    )
    result = run_jobs([job], run, command="spca", columns=_COLUMNS, summary=False)
    if run.json:
        print_records(result.records, _COLUMNS, as_json=True)
    elif run.progress and result.records[0].state == "done":
        _print_components(result.records[0])
    print_job_messages(result.records, run)
    return result.exit_status


def _read(data: SparsePCAInput) -> _Data:
    options = data.layout.given()
    if data.source is None:
        loaded = _example.python_reference()
    elif data.label is not None:
        if other := options.keys() & {"index_base", "triangle", "format"}:
            raise InputError(f"--{min(other).replace('_', '-')} is not for a table with --label")
        table = read_table(data.source, label=data.label, **options)
        names = _column_names(data, table.values.shape[1], table.columns)
        return _Data(table.values, names, table.reading)
    elif data.layout.format == "docword" or (
        not data.layout.format and is_bag_of_words(data.source)
    ):
        loaded = read_bag_of_words(
            data.source, vocabulary=data.vocabulary, encoding=data.layout.encoding
        )
        return _Data(loaded.matrix, loaded.column_labels, loaded.reading)
    else:
        loaded = load_matrix(data.source, **options)
    names = _column_names(data, loaded.matrix.shape[1], loaded.column_labels)
    return _Data(loaded.matrix, names, loaded.reading)


def _column_names(
    data: SparsePCAInput, count: int, own: Sequence[str] | None
) -> Sequence[str] | None:
    return (
        own
        if data.vocabulary is None
        else read_vocabulary(data.vocabulary, count, data.layout.encoding)
    )


@contextmanager
def _open_matrix(context: JobContext, data: SparsePCAInput) -> Iterator[_Data]:
    if context.client is None or data.source is None:
        yield _read(data)
        return
    store = open_store(data.source)
    names = _column_names(data, store.shape[1], store.column_labels)
    with blocks_on_cluster(context.client, store) as blocks:
        yield _Data(blocks, names, f"read {store.shape[0]:,} x {store.shape[1]:,} from store")


def _solve(
    context: JobContext, data: SparsePCAInput, settings: dict[str, Any], loaded: _Data | None = None
) -> _SolvedPCA:
    def report(index: int, products: int, variance: float) -> None:
        context.note(f"component {index + 1} of {wanted}")
        context.report(products, variance=variance)

    context.note("reading")
    with nullcontext(loaded) if loaded else _open_matrix(context, data) as (matrix, names, reading):
        wanted = settings["n_components"] or min(_COMPONENTS, matrix.shape[1])
        check_vectors(data.name, matrix.shape[1], _VECTORS + min(wanted, matrix.shape[1]))
        check_vectors(data.name, matrix.shape[0], 4)
        options: dict[str, Any] = settings | {"n_components": wanted}
        try:
            result = sparse_pca(matrix, callback=report, **options)
        except InputError as error:
            raise InputError(f"{data.name}: {error}") from None
    variance = float(result.variances.sum())
    fields = {"status": result.status, "variance": variance, "products": result.products}
    share = variance / (result.total_variance or 1.0)
    return _SolvedPCA(
        fields | {"message": result.message, "share": share, "reading": reading},
        _describe_components(result, names),
    )


def _describe_components(
    result: SparsePCAResult, names: Sequence[str] | None
) -> list[dict[str, Any]]:
    """Each component's variables, heaviest first."""
    described = []
    for x, variance in zip(result.components, result.variances, strict=True):
        support = np.flatnonzero(x)
        columns = support[np.argsort(-np.abs(x[support]), kind="stable")].tolist()
        described.append(
            {
                "variance": float(variance),
                "share": float(variance / (result.total_variance or 1.0)),
                "words": [names[j] if names else f"column {j}" for j in columns],
                "columns": columns,
                "weights": x[columns].tolist(),
            }
        )
    return described


def _save(out: Path, solved: _SolvedPCA) -> dict[str, Any]:
    fields, components = solved
    rows: list[Sequence[object]] = [("component", "column", "name", "weight")]
    for number, found in enumerate(components, 1):
        entries = zip(found["columns"], found["words"], found["weights"], strict=True)
        rows += [(number, *entry) for entry in entries]
    write_atomically(out, format_csv(rows))
    return fields | {"components": components, "out": out}


def _print_components(record: JobRecord) -> None:
    width = min(shutil.get_terminal_size().columns, 100)
    for number, found in enumerate(record.fields["components"], 1):
        print(f"Component {number}: variance {found['variance']:.4g} ({found['share']:.1%})")
        pairs = zip(found["words"], found["weights"], strict=True)
        # A line must not break between a word and its weight, so NUL stands in for that space.
        items = [f"{printable(word)} {weight:.2f}".replace(" ", "\0") for word, weight in pairs]
        text = ", ".join(items) or "no variance is left"
        for line in textwrap.wrap(text, width - 2, break_long_words=False, break_on_hyphens=False):
            print("  " + line.replace("\0", " "))
    products, out = record.fields["products"], record.fields["out"]
    print_message(f"{record.status}, after {products} products. The weights are in {out}")
