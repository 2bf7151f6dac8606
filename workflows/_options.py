"""The options that every run shares: where it works, where it writes and what it prints."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict

from dask_opt import InputError

#: Of a local cluster. Larger ones belong on several machines, behind ``scheduler=``.
MAX_LOCAL_WORKERS = 1024

_Path = str | os.PathLike[str]


class RunKeywords(TypedDict, total=False):
    """The keywords of `RunOptions`, for ``**options: Unpack[RunKeywords]``."""

    out: _Path | None
    client: Any
    scheduler: str | None
    workers: int | None
    threads: int
    memory_limit: str | int | None
    resources: Mapping[str, float] | None
    tls_ca: _Path | None
    tls_cert: _Path | None
    tls_key: _Path | None
    dashboard: str | bool
    json: bool
    progress: bool


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where a run works, where it writes and what it prints.

    Attributes
    ----------
    out : path, optional
        The run's directory. Running again with the same one resumes.
    client : distributed.Client, optional
        Work on this client's cluster, and leave it open.
    scheduler : str, optional
        Work on the cluster at this address.
    workers : int, optional
        Start a local cluster of this many processes. By default one for each core.
    threads : int
        Threads of BLAS, OpenMP, numba and TensorFlow in each local worker.
    memory_limit : str or int, optional
        Such as ``"2GB"``. A local worker that passes it is replaced.
    resources : mapping, optional
        Dask resources of each local worker, such as ``{"GPU": 1}``.
    tls_ca, tls_cert, tls_key : path, optional
        PEM files for mutual TLS. The key may be in the certificate's file.
    dashboard : str or bool
        ``HOST:PORT`` or ``PORT`` of the live page; True for a free port on loopback.
    json : bool
        Print results as one JSON object a line, in place of the table.
    progress : bool
        Show progress and the summary.
    """

    out: _Path | None = None
    client: Any = None
    scheduler: str | None = None
    workers: int | None = None
    threads: int = 1
    memory_limit: str | int | None = None
    resources: Mapping[str, float] | None = None
    tls_ca: _Path | None = None
    tls_cert: _Path | None = None
    tls_key: _Path | None = None
    dashboard: str | bool = True
    json: bool = False
    progress: bool = True

    def __post_init__(self) -> None:
        if self.out is not None:
            if "://" in os.fspath(self.out):
                raise InputError(f"--out must be a local directory, not the URL {self.out}")
            object.__setattr__(self, "out", Path(self.out).expanduser())
        self._check_cluster()
        self._check_tls()
        if isinstance(self.dashboard, str):
            parse_listen_address(self.dashboard)

    @property
    def external(self) -> bool:
        """Whether the run uses a cluster that it did not start."""
        return self.client is not None or self.scheduler is not None

    @property
    def wants_cluster(self) -> bool:
        """Whether the user asked for a cluster, so that even small jobs go to one."""
        return self.external or self.workers is not None or self.memory_limit is not None

    def directory(self, command: str) -> Path:
        """The absolute directory of the run: `out`, or ``runs/COMMAND``."""
        return Path(self.out if self.out is not None else Path("runs", command)).absolute()

    def _check_cluster(self) -> None:
        if self.client is not None and self.scheduler is not None:
            raise InputError("give either client or scheduler, not both")
        if self.client is not None and not hasattr(self.client, "submit"):
            raise InputError(
                f"client must be a distributed.Client, not {type(self.client).__name__}. "
                "An address goes in scheduler."
            )
        if getattr(self.client, "asynchronous", False):
            raise InputError("client must be an ordinary Client, not one with asynchronous=True")
        for flag, count in (("--workers", self.workers), ("--threads", self.threads)):
            if count is not None and not (
                isinstance(count, Integral) and 1 <= count <= MAX_LOCAL_WORKERS
            ):
                raise InputError(
                    f"{flag} must be a whole number from 1 to {MAX_LOCAL_WORKERS}, not {count!r}"
                )
        local = {
            "--workers": self.workers is not None,
            "--threads": self.threads != 1,
            "--memory-limit": self.memory_limit is not None,
        }
        for flag, given in local.items():
            if given and self.external:
                raise InputError(
                    f"{flag} sets up a local cluster, and cannot change an existing one. "
                    "Leave it out, or leave out the scheduler."
                )

    def _check_tls(self) -> None:
        files = {"--tls-ca": self.tls_ca, "--tls-cert": self.tls_cert, "--tls-key": self.tls_key}
        if any(files.values()) and not (self.tls_ca and self.tls_cert):
            raise InputError("TLS needs both --tls-ca and --tls-cert")
        for flag, path in files.items():
            if path is not None and not Path(path).is_file():
                raise InputError(f"{flag}: {path}: no such file")


def parse_listen_address(address: str) -> tuple[str, int]:
    """Split ``HOST:PORT``, ``:PORT`` or ``PORT``. Without a host it means loopback."""
    host, _, port = address.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise InputError(f"the dashboard's address must be HOST:PORT or PORT, not {address!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


def debug_enabled() -> bool:
    """Whether DASK_OPT_DEBUG asks for tracebacks and Dask's own log."""
    return os.environ.get("DASK_OPT_DEBUG", "0") not in ("", "0")
