"""Balancing against cooler, from a .cool file to weights, on one thread.

python -m benchmarks.scaling_balance [library] [command] [large]
"""

import os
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

from benchmarks.common import ONE_THREAD, data_dir, print_table, timed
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


def time_commands(paths, folder, repeats):
    """Both commands with their defaults, so ours also saves the balanced map and a picture."""
    # Both get their bytecode cached, as it is in an installed package.
    env = {**os.environ, **ONE_THREAD, "PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    env.pop("PYTHONDONTWRITEBYTECODE", None)

    def run(program, *arguments):
        line = [Path(sys.executable).with_name(program), *map(str, arguments)]
        return timed(partial(subprocess.run, line, check=True, capture_output=True, env=env))[0]

    def ours(path):
        shutil.rmtree(folder / "run", ignore_errors=True)
        return run("dask-opt", "scale", path, "--method", "balance", "--out", folder / "run")

    def theirs(path):
        copy = shutil.copyfile(path, folder / "copy.cool")
        return run("cooler", "balance", "--nproc", 1, "--force", copy)

    theirs(data_dir() / "hic" / "CN.mm9.10000kb.cool")
    for path in paths:
        ours(path)
        rounds = [(ours(path), theirs(path)) for _ in range(repeats)]
        our_seconds, their_seconds = map(statistics.median, zip(*rounds, strict=True))
        balanced = cooler.Cooler(str(folder / "copy.cool"))
        weights = open_store(folder / "run" / f"{path.stem}.zarr").vectors["weight"]
        yield [
            *(path.name, f"{balanced.info['nnz']:,}", our_seconds, their_seconds),
            their_seconds / our_seconds,
            *compare(weights, balanced.bins()["weight"][:].to_numpy()),
        ]


def command():
    real = [data_dir() / "hic" / name for name in ("yeast.10kb.cool", "mm9_reduced_chr1.cool")]
    with tempfile.TemporaryDirectory() as name:
        yield from time_commands(real, Path(name), repeats=3)


def large():
    with tempfile.TemporaryDirectory() as name:
        generated = Path(name, "generated.cool")
        write_matrix(generated, write_contact_map(f"{name}/map.zarr", bins=12_000, depth=200))
        yield from time_commands([generated], Path(name), repeats=1)


AGREEMENT = ["mask", "largest difference"]
COMMANDS = ["map", "pixels", "dask-opt scale (s)", "cooler balance (s)", "ratio", *AGREEMENT]
TABLES = {
    library: ["map", "ours (ms)", "cooler (ms)", "ratio", "status", "cooler converged", *AGREEMENT],
    command: COMMANDS,
    large: COMMANDS,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table, header in TABLES.items():
        if table.__name__ in (sys.argv[1:] or [table.__name__]):
            print_table(header, table())
