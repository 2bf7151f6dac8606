"""A generated contact map, for trying things out and for benchmarks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_opt import FloatArray, check_choice
from dask_opt.scaling import jit_kernel, splitmix64
from dask_opt.storage import Bins, MatrixStore, is_store, write_store
from dask_opt.storage.runs import claim_directory
from dask_opt.workflows import RunOptions

_BLOCK_CELLS = 1 << 24


@jit_kernel
def _draw_counts(
    first: int, stop: int, bias: FloatArray, domain: Any, decay: FloatArray, seed: int
) -> Any:
    """Rows of Poisson-like counts. Each random number is a hash of {i, j}, for symmetry."""
    n, salt = bias.size, splitmix64(np.uint64(seed))
    indptr = np.zeros(stop - first + 1, np.int64)
    indices, values = np.empty((stop - first) * n, np.int32), np.empty((stop - first) * n)
    kept = 0
    for i in range(first, stop):
        for j in range(n):
            mean = decay[abs(i - j)] * (bias[i] * bias[j]) * (2.5 if domain[i] == domain[j] else 1)
            code = splitmix64(np.uint64(min(i, j) * n + max(i, j)) ^ salt)
            chance = np.int64(code >> np.uint64(11)) * 2.0**-53
            if chance >= mean:
                continue
            if mean > 30:
                count = np.rint(mean + (chance - 0.5) * np.sqrt(12 * mean))
            else:
                count, term = 0.0, np.exp(-mean)
                tail = 1 - term
                while chance < tail and count < 200:
                    count += 1
                    term *= mean / count
                    tail -= term
            indices[kept], values[kept] = j, count
            kept += count > 0
        indptr[i - first + 1] = kept
    return values[:kept].copy(), indices[:kept].copy(), indptr


def write_contact_map(
    url: str, *, bins: int = 1200, resolution: int = 10_000, depth: float = 400, seed: int = 0
) -> MatrixStore:
    """One chromosome whose counts fall as `depth`/distance, with domains, biases and gaps."""
    random = np.random.default_rng(seed)
    bias = random.lognormal(0, 0.4, bins)
    bias[random.random(bins) < 0.01] = 0
    bias[int(0.38 * bins) : int(0.4 * bins)] = 0  # the centromere
    domain = np.cumsum(random.random(bins) < resolution / 700_000)
    decay = depth / (1.0 + np.arange(bins))

    def blocks() -> Iterator[csr_array]:
        step = max(1, _BLOCK_CELLS // bins)
        for first in range(0, bins, step):
            stop = min(bins, first + step)
            yield csr_array(
                _draw_counts(first, stop, bias, domain, decay, seed), (stop - first, bins)
            )

    genome = Bins.regular(["chr1"], [bins * resolution], resolution=resolution)
    return write_store(url, blocks(), shape=(bins, bins), bins=genome, attrs={"symmetric": True})


def example_map(name: str, options: dict[str, Any]) -> str:
    """The example's store in the run's directory, written if it is not there yet."""
    check_choice(name, "--example", ("contacts",))
    out = RunOptions(**options).directory("scale")
    url = str(out / "input" / "contacts.zarr")
    with claim_directory(out, "scale"):
        if not is_store(url):
            write_contact_map(url)
    return url
