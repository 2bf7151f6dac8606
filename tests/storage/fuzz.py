"""Seeded damage to files. For a long run: ``python -m tests.storage.fuzz ROUNDS [SAMPLE...]``."""

import random
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from dask_opt import InputError
from dask_opt.storage import read_matrix
from tests.storage.samples import NAMES, write_sample

WORDS = [
    *(b"", b"0", b"-1", b"nan", b"inf", b"1e999", b"1e-999", b"1.5", b"1,5", b"1_0", b"0x1F"),
    *(b"2147483648", b"9223372036854775808", b"9" * 5000, b'"', b"%", b"#", b"\0", b"\xff"),
    *(b"\n", b"\r", b"\t", b";", b"()", "²".encode(), "٣".encode(), "\u2028".encode()),
]
INTEGERS = [0, 1, 5, 14, 15, 0xFFFF, 0x10000, 0x7FFFFFFF, 0xFFFFFFFF]


def damage(content, rng):
    """`content` after one to three faults of the kinds that disks, transfers and editors make."""
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 3])):
        # Headers decide the most, so half of all faults fall near the start.
        at = rng.randrange(min(len(content), rng.choice([400, 10**9])) or 1)
        span = slice(at, at + rng.choice([1, 2, 8, 64]))
        match rng.randrange(7):
            case 0:
                del content[at:]
            case 1:
                del content[span]
            case 2:
                content[at:at] = content[span]
            case 3:
                content[span] = rng.randbytes(len(content[span]))
            case 4:
                at -= at % 4
                content[at : at + 4] = rng.choice(INTEGERS).to_bytes(4, "little")
            case _:
                if word := re.compile(rb"[\w.+-]+").search(content, at):
                    content[word.start() : word.end()] = rng.choice(WORDS)
    return bytes(content)


def fuzz(path, read, rounds, first_seed=0):
    """What `read` returns for each damaged copy that it does not refuse by name."""
    original, results = path.read_bytes(), []
    for seed in range(first_seed, first_seed + rounds):
        path.write_bytes(damage(original, random.Random(seed)))
        try:
            with warnings.catch_warnings(action="ignore"):
                results.append(read())
        except InputError as error:
            assert str(path.parent) in str(error) or path.parent.parent.name in str(error), seed
            assert len(str(error)) < 2000, seed
        except Exception as error:
            raise AssertionError(f"{path.name}, seed {seed}") from error
    path.write_bytes(original)
    return results


def read_soundly(path):
    """Read a matrix, and check all that compiled loops rely on."""
    matrix = read_matrix(path)
    matrix.check_format(full_check=True)
    assert np.isfinite(matrix.data).all()
    return matrix


if __name__ == "__main__":
    for name in sys.argv[2:] or [name for name in NAMES if not name.endswith(".zarr")]:
        with tempfile.TemporaryDirectory() as folder:
            sample, _ = write_sample(Path(folder), name)
            read = fuzz(sample, lambda path=sample: read_soundly(path).nnz, int(sys.argv[1]))
        print(f"{name}: read {len(read)} of {sys.argv[1]}, and refused the others", flush=True)
