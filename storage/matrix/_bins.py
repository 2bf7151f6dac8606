"""The genomic bins of a contact map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from dask_opt import InputError, IntArray, Summarized


@dataclass(frozen=True, eq=False, repr=False)
class Bins(Summarized):
    """The stretch of the genome behind each row of a contact map.

    Attributes
    ----------
    names : tuple of str
        The chromosomes, in the order of the rows.
    offsets : array
        Chromosome ``k`` has the rows from ``offsets[k]`` up to ``offsets[k + 1]``.
    start, end : array
        Each bin's place on its chromosome, in base pairs from 0, the end excluded.
    resolution : int or None
        The width of a bin, or None if widths vary.
    assembly : str or None
        The genome's name, where the file gives it.

    Examples
    --------
    >>> bins = Bins.regular(["chr1", "chr2"], [250, 100], resolution=100)
    >>> len(bins), bins.end.tolist(), bins.rows("chr2")
    (4, [100, 200, 250, 100], slice(3, 4, None))
    """

    names: tuple[str, ...]
    offsets: IntArray
    start: IntArray
    end: IntArray
    resolution: int | None = None
    assembly: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(map(str, self.names)))
        for name in ("offsets", "start", "end"):
            object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=np.int64))
        offsets = self.offsets
        if (
            offsets.shape != (len(self.names) + 1,)
            or not self.start.shape == self.end.shape == (offsets[-1],)
            or offsets[0] != 0
            or (np.diff(offsets) < 0).any()
        ):
            raise InputError(
                f"the bins do not fit their chromosomes: {len(self.names)} names, {offsets.size} "
                f"offsets (rising from 0 to the last bin), {self.start.size} starts and "
                f"{self.end.size} ends"
            )

    @classmethod
    def regular(
        cls,
        names: Sequence[str],
        lengths: Sequence[int],
        *,
        resolution: int,
        assembly: str | None = None,
    ) -> Self:
        """Cut chromosomes of these lengths into bins of `resolution` base pairs."""
        sizes = np.asarray(lengths, dtype=np.int64)
        if resolution < 1 or (sizes < 0).any():
            raise InputError("the resolution and the chromosomes' lengths must be positive")
        counts = -(-sizes // resolution)
        offsets = np.concatenate([[0], np.cumsum(counts)])
        start = (np.arange(offsets[-1]) - np.repeat(offsets[:-1], counts)) * resolution
        end = np.minimum(start + resolution, np.repeat(sizes, counts))
        return cls(tuple(names), offsets, start, end, int(resolution), assembly)

    def __len__(self) -> int:
        return len(self.start)

    @property
    def chrom(self) -> IntArray:
        """Each bin's chromosome, as a position in `names`."""
        return np.repeat(np.arange(len(self.names), dtype=np.int32), np.diff(self.offsets))

    @property
    def lengths(self) -> IntArray:
        """Where each chromosome's last bin ends."""
        ends = [self.end[b - 1] if b > a else 0 for a, b in pairwise(self.offsets)]
        return np.array(ends, dtype=np.int64)

    def rows(self, chromosome: str) -> slice:
        """The rows of a chromosome. Letter case and the prefix ``chr`` may differ."""
        k = find_chromosome(self.names, chromosome)
        return slice(int(self.offsets[k]), int(self.offsets[k + 1]))

    def select(self, chromosome: str) -> Self:
        """The bins of one chromosome."""
        name, rows = self.names[find_chromosome(self.names, chromosome)], self.rows(chromosome)
        offsets = np.array([0, rows.stop - rows.start])
        start, end = self.start[rows], self.end[rows]
        return type(self)((name,), offsets, start, end, self.resolution, self.assembly)


def standard_bins(bins: Bins) -> Bins:
    """The same bins, counted from 0 if they were from 1, and with their resolution if regular."""
    if not len(bins):
        return bins
    start = bins.start
    # Only 1-10000, 10001-20000 and so on leave a gap of one base pair before every bin.
    if (start == _previous_ends(bins) + 1).all():
        start = start - 1
    widths = bins.end - start
    widest = int(widths.max())
    # With one bin to a chromosome, the bins do not show the resolution.
    width = max(widest, bins.resolution or 0) if not start.any() else widest
    places = np.arange(len(bins)) - bins.offsets[bins.chrom]
    regular = width > 0 and np.array_equal(start, places * width)
    regular = regular and np.array_equal(start, _previous_ends(bins))
    return replace(bins, start=start, resolution=width if regular else None)


def first_gap(bins: Bins) -> int | None:
    """The first bin that is empty, or does not start where the one before it ends, or at 0."""
    gaps = np.flatnonzero((bins.start != _previous_ends(bins)) | (bins.end <= bins.start))
    return int(gaps[0]) if gaps.size else None


def _previous_ends(bins: Bins) -> IntArray:
    """The end of the bin before each, and 0 for a chromosome's first."""
    ends = np.concatenate([[0], bins.end])
    ends[bins.offsets] = 0
    return ends[:-1]


def find_chromosome(names: Sequence[str], chromosome: str) -> int:
    """The position of `chromosome` among `names`."""
    if (chromosome := str(chromosome)) in names:
        return names.index(chromosome)
    bare = chromosome.casefold().removeprefix("chr")
    found = [k for k, name in enumerate(names) if name.casefold().removeprefix("chr") == bare]
    if len(found) != 1:
        listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
        raise InputError(f"no chromosome {chromosome!r}. Choose one of: {listed}")
    return found[0]
