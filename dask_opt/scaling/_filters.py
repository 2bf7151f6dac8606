"""Which bins of a contact map take part in balancing. The rules are those of cooler 0.11."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_opt import BoolArray, FloatArray, InputError, IntArray, check_count, check_number


@dataclass(frozen=True)
class BalanceFilters:
    """The options of `balance` that leave out entries or bins."""

    ignore_diags: int = 2
    min_nnz: int = 10
    min_count: float = 0
    mad_max: float = 5
    cis_only: bool = False
    trans_only: bool = False

    def __post_init__(self) -> None:
        for name in ("ignore_diags", "min_nnz"):
            # The compiled loops hold these in 64 bits.
            object.__setattr__(self, name, check_count(getattr(self, name), name, most=2**62 - 1))
        for name in ("min_count", "mad_max"):
            given = getattr(self, name)
            number = check_number(given, name, positive=False)
            # Reports and .cool files record these as they were given, so an int stays one.
            object.__setattr__(self, name, given if type(given) is int else number)
        if self.cis_only and self.trans_only:
            raise InputError("cis_only and trans_only exclude each other")

    def bins_to_mask(
        self, counts: FloatArray, sums: FloatArray, bounds: tuple[int, ...]
    ) -> BoolArray:
        """The bins to mask, given their nonzeros and sums, and where chromosomes start."""
        masked = (counts < self.min_nnz) | (sums < self.min_count) | (sums == 0)
        if self.mad_max > 0 and sums.any():
            relative = sums.copy()
            for start, stop in itertools.pairwise(bounds):
                part = relative[start:stop]
                if part.any():
                    part /= np.median(part[part > 0])
            logs = np.log(relative[relative > 0])
            centre = np.median(logs)
            cutoff = np.exp(centre - self.mad_max * np.median(np.abs(logs - centre)))
            # Sums that are equal but for rounding have no deviation, and must all stay.
            masked |= relative < cutoff * (1 - 1e-12)
        return masked


def chromosome_bounds(chromosomes: Any, shape: tuple[int, int]) -> tuple[int, ...]:
    """Where each chromosome's bins start, and the last ends, from one label a bin."""
    if chromosomes is None:
        return ()
    labels = np.asarray(chromosomes)
    if labels.shape != shape[:1] or shape[0] != shape[1]:
        raise InputError(
            f"chromosomes needs one label for each bin of a square matrix, but has shape "
            f"{labels.shape} for a matrix of shape {shape}"
        )
    starts = np.concatenate([[0], np.flatnonzero(labels[1:] != labels[:-1]) + 1])
    if len(set(labels[starts].tolist())) < starts.size:
        raise InputError("chromosomes: the bins of each chromosome must be next to each other")
    return (*starts.tolist(), shape[0])


def blacklisted_bins(blacklist: Any, size: int) -> IntArray:
    bins = np.asarray([] if blacklist is None else blacklist)
    if bins.dtype == bool and bins.shape == (size,):
        return np.flatnonzero(bins)
    if bins.size and (bins.dtype.kind not in "iu" or bins.min() < 0 or bins.max() >= size):
        raise InputError(f"blacklist must list bins by their numbers, from 0 to {size - 1}")
    return bins.astype(np.int64).ravel()
