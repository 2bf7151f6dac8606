"""Balancing sparse maps: the public maps, thinned to 10%, 1% and 0.1% of their contacts.

python -m benchmarks.scaling_thinned

Each contact is kept or dropped at random, with seed 0. Counts that are not whole are rounded
first. Both programs run with their defaults, genome-wide and within chromosomes.
"""

import itertools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import cooler
import numpy as np
import scipy.sparse as sp

from benchmarks.common import data_dir, print_table
from dask_opt.scaling import balance
from dask_opt.storage import load_matrix, write_matrix

SHARES = (0.1, 0.01, 0.001)
OTHER_MAPS = (
    "hic2cool_0.7.0_multi_res.mcool::/resolutions/1000000",
    "hic2cool_0.7.0_multi_res.mcool::/resolutions/2500000",
    "straw_test.hic",
    "hicpro/test_matrix.matrix",
    "rao2014/chr16_1mb.RAWobserved",
)


class Case(NamedTuple):
    name: str
    share: float
    cis_only: bool
    counts: sp.csr_array
    chromosomes: np.ndarray
    cooler_weights: np.ndarray
    cooler_converged: bool


def thin(counts, share):
    upper = sp.triu(counts, format="csr")
    upper.data = np.random.default_rng(0).binomial(np.rint(upper.data).astype(int), share) * 1.0
    upper.eliminate_zeros()
    return sp.csr_array(upper + sp.triu(upper, 1).T)


def cases():
    folder = data_dir() / "hic"
    for name in [*sorted(path.name for path in folder.glob("*.cool")), *OTHER_MAPS]:
        loaded = load_matrix(f"{folder}/{name}")
        modes = (False, True) if len(loaded.bins.names) > 1 else (False,)
        for share, cis_only in itertools.product(SHARES, modes):
            counts = thin(loaded.matrix, share)
            with tempfile.TemporaryDirectory() as scratch:
                write_matrix(path := Path(scratch, "thin.cool"), counts, bins=loaded.bins)
                weights, stats = cooler.balance_cooler(cooler.Cooler(str(path)), cis_only=cis_only)
            converged = bool(np.all(stats["converged"]))
            yield Case(name, share, cis_only, counts, loaded.bins.chrom, weights, converged)


def judge(case):
    """Our weights, their worst sum as measured here, and the bins that have a weight and sums."""
    result = balance(
        case.counts, chromosomes=case.chromosomes, cis_only=case.cis_only, mask_infeasible=True
    )
    ours, theirs = (sums_under(case, w) for w in (result.weights, case.cooler_weights))
    error = np.abs(ours[ours > 0] - 1).max(initial=0)
    converged = result.status == "optimal" and ours.any() and error <= 1e-5
    return result, converged, np.count_nonzero(ours), np.count_nonzero(theirs)


def sums_under(case, weights):
    pixels, w = case.counts.tocoo(), np.nan_to_num(weights)
    counted = np.abs(pixels.row - pixels.col) >= 2
    if case.cis_only:
        counted &= case.chromosomes[pixels.row] == case.chromosomes[pixels.col]
    return np.bincount(pixels.row, counted * pixels.data * w[pixels.row] * w[pixels.col], w.size)


def spread(weights):
    return f"{np.nanmax(weights) / np.nanmin(weights):.0e}" if np.isfinite(weights).any() else ""


def main():
    easy, hard, empty = [], [], 0
    for case in cases():
        result, converged, kept, left = judge(case)
        if not left:
            empty += 1
        elif case.cooler_converged:
            same = np.array_equal(np.isnan(result.weights), np.isnan(case.cooler_weights))
            easy.append(converged and same)
        else:
            mode = "cis" if case.cis_only else "all"
            spreads = spread(case.cooler_weights), spread(result.weights)
            hard.append([case.name, f"{case.share:.1%}", mode, converged, left, kept, *spreads])
    print_table(
        ["cases", "count", "we converge"],
        [
            ["cooler converges (we must have its mask too)", len(easy), sum(easy)],
            ["cooler does not", len(hard), sum(row[3] for row in hard)],
            ["its filters leave no contact", empty, ""],
        ],
    )
    header = ["map", "share", "contacts", "we converge", "bins after the filters", "bins balanced"]
    print_table([*header, "cooler's largest weight / smallest", "ours"], hard)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
