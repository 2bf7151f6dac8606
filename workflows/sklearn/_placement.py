"""Where the fits of a search run, and what a pickled search keeps of its client."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend

from dask_opt import InputError
from dask_opt.workflows import RunOptions
from dask_opt.workflows.sklearn._fits import CrossValidation, FitRunner
from dask_opt.workflows.sklearn._local_runner import LocalRunner

_CONNECT_SECONDS = 5


@dataclass(frozen=True)
class ClientReference:
    """Stands for a client in a pickle. The identity tells its scheduler from a later one."""

    address: str
    identity: str | None


def reference_to(client: Any) -> Any:
    """What to pickle in place of the argument `client`."""
    if not _is_client(client):
        return client
    if client.scheduler is None or client.status != "running":
        return None
    return ClientReference(client.scheduler.address, _identity(client))


@contextmanager
def open_runner(
    validation: CrossValidation, fits: int, client: Any, n_jobs: int | None
) -> Iterator[FitRunner]:
    """A runner for about `fits` fits: on the cluster if there is one, and else on this machine."""
    backend, _ = get_active_backend()
    if client is None and type(backend).__name__ == "DaskDistributedBackend":
        client = backend.client
    with ExitStack() as stack:
        if (client := _connect(client, stack)) is not None:
            from dask_opt.workflows.sklearn._cluster_runner import ClusterRunner

            yield stack.enter_context(ClusterRunner(client, validation))
        else:
            # The other cores of a Dask worker's machine belong to the other tasks.
            jobs = 1 if _current_worker() else effective_n_jobs(n_jobs)
            threads = getattr(backend, "uses_threads", False)
            yield stack.enter_context(LocalRunner(validation, fits, jobs, threads))


def _connect(client: Any, stack: ExitStack) -> Any:
    if client is None:
        return None
    if not isinstance(client, ClientReference):
        RunOptions(client=client)  # It refuses what is no client, and an asynchronous one.
    if (wanted := reference_to(client)) is None:
        raise InputError("client is closed. Use set_params(client=...) to give another, or None")
    if _current_worker():
        from distributed import get_client, worker_client

        if _identity(get_client()) == wanted.identity:
            # This gives up the task's thread, for which the fits might else wait for ever.
            return stack.enter_context(worker_client())
    return _reconnect(client, stack) if isinstance(client, ClientReference) else client


def _reconnect(reference: ClientReference, stack: ExitStack) -> Any:
    from distributed import Client

    with suppress(OSError, RuntimeError, TypeError, ValueError):
        client = Client(reference.address, set_as_default=False, timeout=_CONNECT_SECONDS)
        stack.callback(client.close)
        if _identity(client) == reference.identity:
            return client
    warnings.warn(
        f"This search was pickled with a client of {reference.address}, and cannot reach that "
        "cluster, so it runs on this machine. Use set_params(client=...) to give it another.",
        stacklevel=1,
    )
    return None


def _identity(client: Any) -> str | None:
    return client.scheduler_info().get("id")


def _is_client(value: Any) -> bool:
    """Like `_current_worker`, it does not pay for importing Dask where nobody uses it."""
    return "distributed" in sys.modules and isinstance(value, sys.modules["distributed"].Client)


def _current_worker() -> Any:
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None
