"""Generated contact maps of the thesis's sizes, from zarr to zarr on workers of 1 GB.

python -m benchmarks.scaling_large FOLDER [--sizes 82 151] [--workers 1 2] [--generate]
"""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import psutil
from scipy.optimize import brentq

from benchmarks.common import print_table
from dask_opt.storage import is_store, open_store
from dask_opt.workflows import scale
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster._connect import connect
from dask_opt.workflows.scaling._example import write_contact_map

CHROMOSOME_7 = 159_138_663


def generate(folder: Path, millions: int) -> str:
    """Chromosome 7 at 1 kb for the thesis's larger map, and else at 5 kb."""
    url = str(folder / f"map{millions}.zarr")
    if is_store(url):
        return url
    resolution = 1000 if millions > 100 else 5000
    bins = -(-CHROMOSOME_7 // resolution)
    distance = np.arange(bins)
    biases = np.random.default_rng(0).lognormal(0, 0.4 * 2**0.5, (400, 1))
    biases *= np.exp(0.4**2) / biases.mean()
    enriched = np.exp(-distance * resolution / 700_000)

    def nonzeros(depth: float) -> float:
        mean = depth * biases / (1 + distance)
        empty = enriched * np.exp(-2.5 * mean) + (1 - enriched) * np.exp(-mean)
        return 2 * 0.95 * float((1 - empty.mean(axis=0)) @ (bins - distance))

    depth = brentq(lambda depth: nonzeros(depth) - 1e6 * millions, 0.1, 5000, rtol=1e-3)
    write_contact_map(url, bins=bins, resolution=resolution, depth=depth)
    return url


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e6


def measure(url: str, folder: Path, workers: int, tol: float, method: str) -> list[object]:
    out = folder / "run"
    shutil.rmtree(out, ignore_errors=True)
    started = time.perf_counter()
    with connect(RunOptions(workers=workers, memory_limit="1GB")) as client:
        processes = client.run(lambda: psutil.Process().pid)
        common = {"client": client, "out": out, "progress": False, "dashboard": False}
        target = 1.0 if method == "balance" else "mean"
        common |= {"target": target, "tol": tol, "method": method, "plot": False}
        # The workers' imports count as part of the cluster's start.
        scale(str(folder / "tiny.zarr"), blocks=True, **common)
        record = scale(url, **common).records[0]
        total = time.perf_counter() - started
        assert record.status == "optimal", record
        assert client.run(lambda: psutil.Process().pid) == processes, "a worker was replaced"
        peak = max(client.run(peak_megabytes).values())
    shutil.rmtree(out)
    store, fields = open_store(url), record.fields
    return [
        *(f"{store.nnz:,}", f"{store.shape[0]:,}", workers, record.seconds, total),
        *(1e9 * record.seconds / store.nnz, fields["iterations"], fields["passes"]),
        *(fields["traffic"] / fields["passes"] / 1e6, round(peak), fields["residual"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the maps; about 3 GB")
    parser.add_argument("--sizes", type=int, nargs="+", default=[82, 151], help="in millions")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--tol", type=float, default=1e-4)
    parser.add_argument("--method", default="newton")
    parser.add_argument("--generate", action="store_true", help="only write the maps")
    arguments = parser.parse_args()
    urls = [generate(arguments.folder.absolute(), size) for size in arguments.sizes]
    if arguments.generate:
        return
    write_contact_map(str(arguments.folder / "tiny.zarr"), bins=300)
    header = ["nonzeros", "bins", "workers", "job (s)", "with cluster start (s)", "ns a nonzero"]
    header += ["iterations", "passes", "MB a pass", "worker peak (MB)", "residual"]
    rows = (
        measure(url, arguments.folder.absolute(), workers, arguments.tol, arguments.method)
        for url in urls
        for workers in arguments.workers
    )
    print_table(header, rows)


if __name__ == "__main__":
    main()
