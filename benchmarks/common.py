"""What all benchmarks share: data, timing and tables. Run them as `python -m benchmarks.NAME`."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

#: Plots and raw results go here; git ignores it.
OUT = Path(__file__).parent / "out"
#: The interpreter of the PyTorch peers, which need NumPy 2; `make peers` builds it.
PEERS_PYTHON = Path(__file__).parent.parent / ".venv-peers" / "bin" / "python"

ONE_THREAD = dict.fromkeys(
    [
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "NUMBA_NUM_THREADS",
        "RAYON_NUM_THREADS",
        "TF_NUM_INTRAOP_THREADS",
        "TF_NUM_INTEROP_THREADS",
    ],
    "1",
)


def data_dir() -> Path:
    """The folder of public data that DASK_OPT_DATA names."""
    folder = os.environ.get("DASK_OPT_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit("This benchmark needs DASK_OPT_DATA to name the folder of public data.")
    return Path(folder)


def timed(function: Callable[[], T], *, repeats: int = 1) -> tuple[float, T]:
    """The median wall time of `repeats` calls in seconds, and the last call's result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as it arrives, floats to three digits."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
    print()


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
