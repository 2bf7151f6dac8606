"""Starting and stopping a local cluster, from the driver's side."""

import json
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from dask_opt import InputError, user_environment
from dask_opt.storage import export_credentials
from dask_opt.workflows import RunOptions
from dask_opt.workflows.cluster._errors import ClusterError
from dask_opt.workflows.cluster._local_settings import LocalClusterSettings

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)
#: An idle worker needs about half of this.
_LEAST_MEMORY = 200_000_000
# The path is set first, since dask-opt itself may be found only there.
_START_SUPERVISOR = (
    "import json, sys; given = json.loads(sys.argv.pop()); sys.path[:] = given['import_path']; "
    "from dask_opt.workflows.cluster._supervisor import LocalClusterSettings, main; "
    "main(LocalClusterSettings(**given))"
)


def thread_environment(threads: int) -> dict[str, str]:
    """The variables that cap the pools of both BLAS libraries, OpenMP, numba and TensorFlow."""
    return dict.fromkeys(_THREAD_VARIABLES, str(threads))


def local_worker_count(options: RunOptions, most: int | None = None) -> int:
    """As many as were asked for; else one for each core that we may use, up to `most`."""
    from dask.system import CPU_COUNT

    cores = max(1, CPU_COUNT // options.threads)
    return int(options.workers or min(cores, most or cores))


@contextmanager
def local_cluster(options: RunOptions, workers: int) -> Iterator[Callable[[], str]]:
    """Start a cluster in the background. Yields a function that waits for its address."""
    files = (options.tls_ca, options.tls_cert, options.tls_key)
    ca, cert, key = (None if file is None else os.fspath(file) for file in files)
    settings = LocalClusterSettings(
        workers=workers,
        memory_limit=parse_memory_limit(options.memory_limit),
        resources=dict(options.resources or {}),
        tls_ca=ca,
        tls_cert=cert,
        tls_key=key,
        import_path=[os.path.abspath(entry) for entry in sys.path],
    )
    process = subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", _START_SUPERVISOR, json.dumps(vars(settings))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=user_environment({"TF_CPP_MIN_LOG_LEVEL": "3"}) | thread_environment(options.threads),
        start_new_session=True,  # Ctrl-C is for the driver, which then ends the cluster.
    )

    def address() -> str:
        assert process.stdout is not None
        for line in process.stdout:
            if line.startswith((b"tcp://", b"tls://")):
                return line.decode().strip()
        raise ClusterError("the local cluster did not start; its own error is printed above")

    with process:
        try:
            _send_credentials(process)
            yield address
        finally:
            # Closing its standard input is not enough: a fork of the driver may hold that open.
            process.terminate()
            # After Ctrl-C, Popen does not wait, and a kernel would keep a zombie.
            with suppress(subprocess.TimeoutExpired):
                process.wait(10)


def _send_credentials(process: subprocess.Popen[bytes]) -> None:
    """A local cluster is part of the driver, and opens URLs as the driver does.

    They go through a pipe, since a command line is public and trials inherit the environment.
    """
    try:
        message = pickle.dumps(export_credentials())
    except Exception:  # The configuration may hold an open session, or the like.
        message = pickle.dumps({})
    assert process.stdin is not None
    with suppress(BrokenPipeError):
        process.stdin.write(message)
        process.stdin.flush()


def parse_memory_limit(limit: str | int | None) -> int | None:
    from dask.utils import parse_bytes

    if limit is None:
        return None
    try:
        size = int(parse_bytes(limit))
    except (ValueError, OverflowError):
        raise InputError(f"--memory-limit must be a size such as 2GB, not {limit!r}") from None
    if size < _LEAST_MEMORY:
        raise InputError(f"--memory-limit must be 200MB or more for a worker to run, not {limit}")
    return size
