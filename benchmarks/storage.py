"""Reading files and stores beside the field's libraries, and the memory of a conversion."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import zarr
from scipy import sparse

from benchmarks.common import data_dir, print_table, timed
from dask_opt.storage import read_matrix, write_store

# The peak of this process alone: ru_maxrss would start from that of its parent.
CONVERT = """
import re, sys
from dask_opt.storage import convert_matrix
nnz = convert_matrix(*sys.argv[1:]).nnz
print(nnz, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def reading_rows():
    import cooler
    import hictkpy

    peers = {
        ".cool": ("cooler", lambda p: cooler.Cooler(p).matrix(balance=False, sparse=True)[:]),
        ".hic": ("hictkpy", lambda p: hictkpy.File(p, 2_500_000).fetch().to_csr("full")),
        ".mtx": ("mmread", scipy.io.mmread),
        ".mat": ("loadmat", lambda p: scipy.io.loadmat(p)["Problem"]["A"][0, 0]),
    }
    for name in (
        "hic/yeast.10kb.cool",
        "hic/gm12878_raw_values.cool",
        "hic/mm9_reduced_chr1.cool",
        "hic/straw_test.hic",
        "suitesparse/converted/cond-mat-2005.mtx",
        "suitesparse/weighted/ct2010.mat",
    ):
        path = data_dir() / name
        peer, read = peers[path.suffix]
        ours, matrix = timed(lambda path=path: read_matrix(path), repeats=3)
        theirs, other = timed(lambda path=path, read=read: read(str(path)).tocsr(), repeats=3)
        assert (matrix != other).nnz == 0
        yield path.name, f"{matrix.nnz:,}", 1e3 * ours, peer, 1e3 * theirs, theirs / ours


def contacts(count, n, rng):
    """Entries of a lower triangle in no order, thinning out away from the diagonal."""
    rows = rng.integers(0, n, count)
    columns = (rows - (n ** rng.random(count)).astype(int) + 1) % n
    places = np.maximum(rows, columns), np.minimum(rows, columns)
    return sparse.coo_array((rng.geometric(0.3, count), places), shape=(n, n))


def store_rows(folder, count):
    import anndata

    counts = contacts(count, 50_000, np.random.default_rng(0)).tocsr().astype(float)
    scaled = counts.copy()
    scaled.data *= np.random.default_rng(1).random(scaled.nnz)
    for name, matrix in (("counts", counts), ("scaled", scaled)):
        store = write_store(folder / "a.zarr", matrix)
        size = sum(path.stat().st_size for path in Path(store.url).rglob("c.*"))
        dataset = anndata.io.sparse_dataset(zarr.open_group(store.url, mode="r"))
        blocks = store.row_blocks()
        ours, _ = timed(lambda s=store, b=blocks: [s.read_rows(*r).nnz for r in b], repeats=3)
        theirs, _ = timed(lambda d=dataset, b=blocks: [d[slice(*r)].nnz for r in b], repeats=3)
        millions = matrix.nnz / 1e6
        yield name, millions, size / matrix.nnz, millions / ours, millions / theirs, theirs / ours


def conversion_rows(folder, counts):
    for count in counts:
        path = folder / "a.mtx"
        entries = contacts(count, 200_000, np.random.default_rng(0))
        scipy.io.mmwrite(path, entries, symmetry="symmetric")
        command = [sys.executable, "-c", CONVERT, path, folder / "b.zarr"]
        seconds, output = timed(lambda command=command: subprocess.check_output(command))
        nnz, kilobytes = map(int, output.split())
        yield count / 1e6, path.stat().st_size / 1e6, nnz / 1e6, seconds, kilobytes / 1e3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=16_000_000, help="of the largest matrix")
    entries = parser.parse_args().entries
    print_table(["File", "Nonzeros", "ms", "Peer", "Peer's ms", "Speed-up"], reading_rows())
    with tempfile.TemporaryDirectory() as name:
        print_table(
            ["Values", "Million nonzeros", "Bytes each", "Million a second", "anndata", "Speed-up"],
            store_rows(Path(name), entries // 2),
        )
        print_table(
            ["Million lines", "MB", "Million nonzeros", "Seconds", "Peak MB"],
            conversion_rows(Path(name), [entries // 4, entries]),
        )


if __name__ == "__main__":
    main()
