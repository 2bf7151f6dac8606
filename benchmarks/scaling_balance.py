"""Balancing against cooler, from a .cool file to weights, on one thread.

python -m benchmarks.scaling_balance [library] [command]
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import cooler
import numpy as np

from benchmarks.common import data_dir, print_table, timed
from dask_opt.scaling import balance
from dask_opt.storage import load_matrix, open_store, write_matrix
from dask_opt.workflows.scaling._example import write_contact_map


def our_weights(path):
    loaded = load_matrix(path)
    return balance(loaded.matrix, chromosomes=loaded.bins.chrom, threads=1)


def compare(ours, theirs):
    same_mask = np.array_equal(np.isnan(ours), np.isnan(theirs))
    return "same" if same_mask else "DIFFERS", float(np.nanmax(np.abs(ours / theirs - 1)))


def library():
    ratios = []
    for path in sorted((data_dir() / "hic").glob("*.cool")):
        our_weights(path)
        seconds, result = timed(partial(our_weights, path), repeats=3)
        theirs, (weights, stats) = timed(partial(cooler.balance_cooler, cooler.Cooler(str(path))))
        ratios.append(theirs / seconds)
        yield [
            *(path.name, 1e3 * seconds, 1e3 * theirs, ratios[-1]),
            *(result.status, bool(stats["converged"]), *compare(result.weights, weights)),
        ]
    yield "geometric mean", "", "", statistics.geometric_mean(ratios), *[""] * 4


def command():
    def run(program, *arguments):
        line = [Path(sys.executable).with_name(program), *map(str, arguments)]
        return timed(partial(subprocess.run, line, check=True, capture_output=True))[0]

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        generated = folder / "generated.cool"
        write_matrix(generated, write_contact_map(f"{name}/map.zarr", bins=12_000, depth=200))
        real = [data_dir() / "hic" / name for name in ("yeast.10kb.cool", "mm9_reduced_chr1.cool")]
        options = "--method", "balance", "--no-plot", "--no-dashboard", "--out"
        run("dask-opt", "scale", real[0], *options, folder / "warm")
        for path in [*real, generated]:
            copy = shutil.copyfile(path, folder / "copy.cool")
            ours = run("dask-opt", "scale", path, *options, folder / "run")
            theirs = run("cooler", "balance", "--nproc", 1, "--force", copy)
            balanced = cooler.Cooler(str(copy))
            weights = open_store(folder / "run" / f"{path.stem}.zarr").vectors["weight"]
            agreement = compare(weights, balanced.bins()["weight"][:].to_numpy())
            yield path.name, f"{balanced.info['nnz']:,}", ours, theirs, theirs / ours, *agreement


AGREEMENT = ["mask", "largest difference"]
TABLES = {
    library: ["map", "ours (ms)", "cooler (ms)", "ratio", "status", "cooler converged", *AGREEMENT],
    command: ["map", "pixels", "dask-opt scale (s)", "cooler balance (s)", "ratio", *AGREEMENT],
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table, header in TABLES.items():
        if table.__name__ in (sys.argv[1:] or [table.__name__]):
            print_table(header, table())
