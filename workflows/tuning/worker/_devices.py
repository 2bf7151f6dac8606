"""Which GPUs a trial sees. Dask counts a resource, and does not say which device is whose.

The workers of one machine may all see the same devices, so they agree through files: each trial's
process has a claim, a small file that it keeps locked. A claim ends with its lock, however its
worker ends.
"""

import fcntl
import json
import math
import os
import socket
import subprocess
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO

from dask_opt.workflows.tuning.worker._code_versions import digest

_VARIABLES = ("CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES")
_ROUNDING = 1e-6


def gpus_in(resources: Mapping[str, float]) -> float:
    return sum(amount for name, amount in resources.items() if name.lower() in ("gpu", "gpus"))


@dataclass(frozen=True)
class DeviceNeed:
    #: How many GPUs a trial holds, perhaps a fraction of one.
    amount: float
    #: How many its worker is said to have.
    of_worker: float
    #: Trials of the same scheduler keep out of each other's way.
    scheduler: str


class DeviceClaim:
    """The devices of one trial's process. It keeps them from trial to trial, if they are free."""

    def __init__(self, need: DeviceNeed) -> None:
        self._need, self._count = need, math.ceil(need.amount - _ROUNDING) or 1
        self._share = need.amount / self._count
        # Each job of SLURM numbers its own devices from 0.
        group = f"{socket.gethostname()} {need.scheduler} {os.environ.get('SLURM_JOB_ID')}"
        self._prefix = digest(group.encode())
        self._folder = Path(tempfile.gettempdir(), f"dask-opt-gpus-{os.getuid()}")
        self._path = self._folder / f"{self._prefix}-{uuid.uuid4().hex}"
        self._file: IO[str] | None = None
        self._devices: list[str] = []
        #: Set by `acquire` if a trial gets less than it holds.
        self.warning: str | None = None

    def acquire(self) -> dict[str, str]:
        """Choose devices for a trial, and return the variables that show it only those."""
        with self._turn():
            busy, held = self._loads()
            devices = self._visible(sum(held.values()))

            def is_full(load: float) -> bool:
                return load + self._share > 1 + _ROUNDING

            ranked = sorted(
                devices,
                key=lambda d: (is_full(busy[d]) * (1 + busy[d]), d not in self._devices, held[d]),
            )
            self._devices = sorted(ranked[: self._count], key=devices.index)
            self._write(busy=True)
        is_short = len(devices) < self._count or any(is_full(busy[d]) for d in self._devices)
        self.warning = None
        if devices and is_short:
            self.warning = (
                f"the trials on {socket.gethostname()} hold more GPUs than the {len(devices)} that "
                "it shows, so some share one. Start fewer workers there, or give each trial a "
                "fraction such as GPU = 0.5"
            )
        names = [name for name in _VARIABLES if name in os.environ] or [_VARIABLES[0]]
        return dict.fromkeys(names, ",".join(self._devices)) if devices else {}

    def release(self) -> None:
        """The trial has ended. Its warm process stays on the devices, which others avoid."""
        if self._file:
            with self._turn():
                self._write(busy=False)

    def close(self) -> None:
        if self._file:
            self._path.unlink(missing_ok=True)
            self._file.close()
            self._file = None

    def _visible(self, held: float) -> list[str]:
        for name in _VARIABLES:
            if name in os.environ:
                listed = (each.strip() for each in os.environ[name].split(","))
                return [each for each in listed if each not in ("", "-1", "NoDevFiles")]
        # Where nothing tells, there are as many as the workers were said to have.
        assumed = math.ceil(max(self._need.of_worker, held + self._need.amount) - _ROUNDING)
        return [str(index) for index in range(_count_devices() or assumed)]

    def _loads(self) -> tuple[dict[str, float], dict[str, float]]:
        """The share of each device that others' running trials hold, and that all others hold."""
        busy: dict[str, float] = defaultdict(float)
        held: dict[str, float] = defaultdict(float)
        for path in self._folder.iterdir():
            with suppress(OSError, ValueError), path.open() as file:
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    path.unlink()  # Its worker has died.
                except BlockingIOError:
                    if path != self._path and path.name.startswith(self._prefix):
                        devices, share, is_busy = json.load(file)
                        for device in devices:
                            held[device] += share
                            busy[device] += share * is_busy
        return busy, held

    def _write(self, *, busy: bool) -> None:
        if self._file is None:
            self._file = self._path.open("w")
            fcntl.flock(self._file, fcntl.LOCK_EX)
        self._file.seek(0)
        json.dump([self._devices, self._share, busy], self._file)
        self._file.truncate()
        self._file.flush()

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Keeps the other claims of this machine from changing."""
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with self._folder.with_suffix(".lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                yield
            finally:  # Closing is not enough, if another thread has just forked.
                fcntl.flock(lock, fcntl.LOCK_UN)


@cache
def _count_devices() -> int:
    """How many GPUs NVIDIA's driver lists, or 0."""
    with suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=30, check=True)
        return sum(line.startswith(b"GPU ") for line in listing.stdout.splitlines())
    return 0
