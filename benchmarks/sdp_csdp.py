"""CSDP as a peer, through its command (Debian's coinor-csdp, with libopenblas0-serial)."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

#: CSDP reads its parameters by position, so the file lists all of them. But for the first three,
#: these are its defaults.
PARAMETERS = (
    "axtol={tol} atytol={tol} objtol={tol} pinftol=1e8 dinftol=1e8 maxiter=100 minstepfrac=0.90 "
    "maxstepfrac=0.97 minstepp=1e-8 minstepd=1e-8 usexzgap=1 tweakgap=0 affine=0 printlevel=1 "
    "perturbobj=1 fastmode=0"
)


def run_csdp(path, block_sizes, tol, cap):
    """(seconds, iterations, x, Y), or None if `cap` seconds of CPU time are not enough.

    The clock stops at the verdict, so CSDP is charged for reading but not for writing.
    """
    if not shutil.which("csdp"):
        sys.exit("This table needs the command csdp: apt install coinor-csdp libopenblas0-serial")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "param.csdp").write_text(PARAMETERS.format(tol=tol).replace(" ", "\n") + "\n")
        command = ["stdbuf", "-oL", "csdp", str(path), "solution"]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
            seconds, iterations = _watch(process, cap)
            if seconds >= cap:
                process.kill()
                return None
            process.communicate()
        return seconds, iterations, *_read_solution(Path(folder, "solution"), block_sizes)


def _watch(process, cap):
    started, watched, iterations = time.perf_counter(), psutil.Process(process.pid), -1
    for line in process.stdout:
        # CPU time comes in ticks of 10 ms, and the wall time bounds it.
        seconds = min(sum(watched.cpu_times()[:2]) + 0.01, time.perf_counter() - started)
        iterations += line.startswith("Iter")
        if seconds >= cap or line.startswith("Primal objective"):
            break
    return seconds, iterations


def _read_solution(path, block_sizes):
    with open(path, encoding="ascii") as file:
        x = np.array(file.readline().split(), dtype=float)
        entries = pd.read_csv(file, sep=r"\s+", header=None, float_precision="round_trip")
    Y = [np.zeros(-n if n < 0 else (n, n)) for n in block_sizes]
    for block, own in entries[entries[0] == 2].groupby(1):
        i, j, matrix = own[2].to_numpy() - 1, own[3].to_numpy() - 1, Y[block - 1]
        if matrix.ndim == 1:
            matrix[i] = own[4]
        else:
            matrix[i, j] = matrix[j, i] = own[4]
    return x, Y
