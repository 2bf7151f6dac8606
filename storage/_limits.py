"""Limits on the size of a matrix, checked before anything of that size is allocated."""

import resource
from contextlib import suppress
from pathlib import Path

from dask_opt import InputError

#: Rows or columns. The largest matrix of the SuiteSparse collection has 226 million.
MAX_SIDE = 500_000_000
#: Stored entries. The largest there has 12 billion.
MAX_ENTRIES = 10**12

#: Up to this size, memory is taken without asking the system how much is free.
_UNCHECKED_BYTES = 1 << 26


def check_size(name: str, shape: tuple[int, int], entries: int = 0) -> None:
    """Refuse a size that no real matrix has."""
    if min(*shape, entries) < 0:
        raise InputError(f"{name}: claims a negative size")
    if max(shape) > MAX_SIDE or entries > MAX_ENTRIES:
        raise InputError(
            f"{name}: claims a size of {shape[0]:,} x {shape[1]:,} with {entries:,} entries. "
            f"The limits are {MAX_SIDE:,} rows or columns and {MAX_ENTRIES:,} entries."
        )


def check_memory(name: str, what: str, size: int, remedy: str = "") -> None:
    """Refuse `what` if its `size` in bytes is more than this process can get."""
    if size > _UNCHECKED_BYTES and size > (free := available_memory()):
        raise InputError(
            f"{name}: {what} would take about {size / 1e9:,.2f} GB of memory, and "
            f"{free / 1e9:,.2f} GB is free. {remedy}".rstrip()
        )


def check_vectors(name: str, length: int, count: int) -> None:
    """Refuse a problem whose solver needs `count` vectors of this length, if they do not fit.

    A few bytes of a sparse file can claim any number of empty rows or columns.
    """
    check_memory(name, f"solving with vectors of {length:,} numbers", 8 * length * count)


def available_memory() -> int:
    """The bytes that this process can still get, under any ``ulimit -v`` or container limit."""
    import psutil

    used = psutil.Process().memory_info()
    limits = [psutil.virtual_memory().available]
    if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits.append(cap - used.vms)
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - used.rss)
    return max(0, int(min(limits)))
