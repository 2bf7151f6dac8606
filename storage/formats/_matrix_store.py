"""The matrix store as one more source of a matrix."""

from collections.abc import Iterator
from contextlib import contextmanager

from dask_opt.storage.formats._genome import chromosome_rows
from dask_opt.storage.formats._source import BATCH_ENTRIES, MatrixRequest, MatrixSource
from dask_opt.storage.matrix import EntryBatch, cut_rows, open_store

FORMAT = "store"


@contextmanager
def open_matrix(request: MatrixRequest) -> Iterator[MatrixSource]:
    store = open_store(request.path)
    whole = request.chromosome is None
    rows = slice(0, store.shape[0]) if whole else chromosome_rows(store.bins, request)
    columns = slice(0, store.shape[1]) if whole else rows
    offsets = store.indptr[rows.start : rows.stop + 1]

    def batches() -> Iterator[EntryBatch]:
        for start, stop in cut_rows(offsets - offsets[0], BATCH_ENTRIES):
            block = store.read_rows(rows.start + start, rows.start + stop)[:, columns].tocoo()
            yield block.row + start, block.col, block.data

    bins = store.bins
    yield MatrixSource(
        FORMAT,
        (rows.stop - rows.start, columns.stop - columns.start),
        int(offsets[-1] - offsets[0]),
        batches,
        rows=store.read if whole else None,
        exact=whole,
        bins=bins
        if bins is None or request.chromosome is None
        else bins.select(request.chromosome),
        labels=store.labels and store.labels[rows],
        column_labels=store.column_labels and store.column_labels[columns],
        attrs=store.attrs,
        vectors={
            name: vector if whole else vector[rows]
            for name, vector in store.vectors.items()
            if whole or len(vector) == store.shape[0]
        },
    )
