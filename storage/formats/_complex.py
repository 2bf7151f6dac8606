"""The absolute values of a complex matrix."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array

from dask_opt.storage import check_memory
from dask_opt.storage.formats._source import MatrixRequest, MatrixSource
from dask_opt.storage.matrix import EntryBatch, Mirror, not_real_error

#: The peak for each stored entry, while repeated ones are added up.
_BYTES_PER_ENTRY = 96


def as_real(source: MatrixSource, request: MatrixRequest) -> MatrixSource:
    """A real matrix as it is. A complex one is refused, unless its absolute values are wanted."""
    if not source.is_complex:
        return source
    if not request.absolute:
        raise not_real_error(request.path)

    def batches() -> Iterator[EntryBatch]:
        # Repeated entries add up before their size is taken, so all must be at hand at once.
        kept, count = [], 0
        for batch in source.batches():
            kept.append(batch)
            count += len(batch[0])
            what = f"its first {count:,} complex entries"
            check_memory(request.path, what, _BYTES_PER_ENTRY * count)
        if count:
            rows, columns, values = (np.concatenate(part) for part in zip(*kept, strict=True))
            kept.clear()
            entries = coo_array((values.astype(np.complex128), (rows, columns)), source.shape)
            entries.sum_duplicates()
            yield entries.row, entries.col, np.abs(entries.data)

    source.notes.choices.append("absolute values of complex entries")
    mirror = Mirror.SYMMETRIC if source.mirror else Mirror.NONE
    return replace(source, batches=batches, mirror=mirror, is_complex=False)
