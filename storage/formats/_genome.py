"""Choosing a resolution and a chromosome of a contact map."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from dask_opt import InputError
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource
from dask_opt.storage.matrix import Bins, EntryBatch


def choose_resolution(offered: Collection[int], request: MatrixRequest) -> int:
    """The resolution that ``::/resolutions/N`` or the option names, or the only one."""
    wanted = set() if request.resolution is None else {request.resolution}
    if part := (request.part or "").strip("/").removeprefix("resolutions/"):
        wanted.add(int(part) if part.isdecimal() and len(part) < 19 else -1)
    if len(wanted) > 1:
        raise request.error(f"{request.part!r} contradicts the resolution {request.resolution}")
    wanted = wanted or set(offered)
    if len(wanted) == 1 and wanted <= set(offered):
        return wanted.pop()
    listed = ", ".join(map(str, sorted(offered)))
    cause = "it has several resolutions" if len(wanted) > 1 else "it has no such resolution"
    raise request.error(f"{cause}. Choose one as FILE::/resolutions/N from: {listed}")


def chromosome_rows(bins: Bins | None, request: MatrixRequest) -> slice:
    """The rows of the chromosome that is asked for, or all rows."""
    if bins is None:
        raise request.error("it has no genomic bins, so no chromosome can be chosen")
    try:
        return slice(0, len(bins)) if request.chromosome is None else bins.rows(request.chromosome)
    except InputError as error:
        raise request.error(str(error)) from None


def restrict_to_chromosome(source: MatrixSource, request: MatrixRequest) -> MatrixSource:
    """Keep the contacts within the chromosome that is asked for, unless the reader has done so."""
    if request.chromosome is None:
        return source
    span = chromosome_rows(source.bins, request)
    assert source.bins is not None
    bins = source.bins.select(request.chromosome)
    if len(bins) == len(source.bins):
        return replace(source, bins=bins)

    def batches() -> Iterator[EntryBatch]:
        for rows, columns, values in source.batches():
            inside = (rows >= span.start) & (rows < span.stop)
            inside &= (columns >= span.start) & (columns < span.stop)
            yield rows[inside] - span.start, columns[inside] - span.start, values[inside]

    return replace(
        source,
        shape=(len(bins), len(bins)),
        entries=min(source.entries * len(bins) // len(source.bins), len(bins) ** 2),
        batches=batches,
        rows=None,
        exact=False,
        bins=bins,
        vectors={key: v[span] for key, v in source.vectors.items() if len(v) == len(source.bins)},
    )
