"""The one way to get a cluster: a local one that stops by itself, or the user's own."""

from __future__ import annotations

import logging
import time
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dask_opt import InputError, __version__
from dask_opt._typing import Map
from dask_opt.workflows._errors import ClusterError
from dask_opt.workflows._local_cluster import local_cluster, local_worker_count, thread_environment
from dask_opt.workflows._options import RunOptions, debugging
from dask_opt.workflows._output import say

if TYPE_CHECKING:
    from distributed import Client

__all__ = ["ClusterError", "cluster_map", "connect", "ensure_connected", "worker_count"]

CONNECT_SECONDS = 10.0
#: A scheduler that says nothing for this long counts as lost.
SILENCE_SECONDS = 120.0
_START_SECONDS = 300.0
_RESUME = "Finished work is saved: run the same command again to resume."


@dataclass
class _Health:
    """What was last learned of a client's cluster."""

    address: str
    scheduler_id: str | None = None
    slots: int = 0
    checked_at: float = float("-inf")
    vetted: set[str] = field(default_factory=set)
    workerless_since: float | None = None


_HEALTH: weakref.WeakKeyDictionary[Client, _Health] = weakref.WeakKeyDictionary()


@contextmanager
def connect(options: RunOptions | None = None, *, most: int | None = None) -> Iterator[Client]:
    """Yield a client of the cluster that `options` describe, and close what was opened for it.

    Unless the number of workers is given, a local cluster has no more than `most` of them.
    """
    options = options or RunOptions()
    with ExitStack() as stack:
        if options.client is not None:
            client = options.client
        elif options.scheduler is not None:
            client = stack.enter_context(_client(lambda: str(options.scheduler), options))
        else:
            workers = local_worker_count(options, most)
            address = stack.enter_context(local_cluster(options, workers))
            client = stack.enter_context(_client(address, options))
            _await_workers(client, workers)
        ensure_connected(client, force=True)
        try:
            yield client
        except (CancelledError, OSError):
            ensure_connected(client, force=True)
            raise


def ensure_connected(client: Client, *, force: bool = False) -> None:
    """Raise ClusterError if the scheduler is lost, or a worker has no matching dask-opt.

    It asks the scheduler once a second at most, so call it freely while waiting. Call it with
    `force` before blaming a task for its failure, which may be the cluster's.
    """
    if client not in _HEALTH:
        if client.status != "running":
            raise ClusterError("the Dask client is not connected to a scheduler")
        _HEALTH[client] = _Health(client.scheduler.address)
    health = _HEALTH[client]
    lost = ClusterError(f"lost the scheduler at {health.address}. {_RESUME}")
    if client.status != "running":
        raise lost
    if not force and time.monotonic() - health.checked_at < 1:
        return
    try:
        identity, threads = client.sync(_survey, client, callback_timeout=SILENCE_SECONDS)
        if health.scheduler_id is None:
            _vet(f"the scheduler at {health.address}", client.run_on_scheduler(_version_probe()))
            health.scheduler_id = identity
        if identity != health.scheduler_id:
            del _HEALTH[client]  # It was restarted: this run's tasks are gone, the next may work.
            raise lost
        _vet_new_workers(client, health, set(threads))
    except (OSError, CancelledError) as error:
        raise lost from error
    health.slots, health.checked_at = sum(threads.values()), time.monotonic()
    _mention_lack_of_workers(health)


def worker_count(client: Client) -> int:
    """How many tasks the cluster can run at once, as of the last second. It may be 0."""
    ensure_connected(client)
    return _HEALTH[client].slots


def cluster_map(client: Client) -> Map:
    """A ``map`` for solvers that runs each call as a task, and returns a list in order."""

    def map_on_cluster(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        from dask.utils import funcname

        # Items are hidden from Dask, which would search lists for tasks and strings for keys.
        calls = [_Call(function, item) for item in items]
        prefix = f"{funcname(function).strip('_<>')}-{uuid.uuid4().hex}"
        keys = [f"{prefix}-{number}" for number in range(len(calls))]
        return gather(client, client.map(_Call.run, calls, key=keys) if calls else [])

    return map_on_cluster


def gather(client: Client, futures: list[Any]) -> list[Any]:
    """Like ``client.gather``, but it notices a lost scheduler or an unfit worker as it waits."""
    try:
        for future in futures:
            while not future.done():
                ensure_connected(client)
                with suppress(TimeoutError):
                    future.exception(timeout=1)
        return list(client.gather(futures))
    except Exception:
        ensure_connected(client, force=True)
        client.cancel(futures)
        raise


class _Call:
    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    def run(self) -> Any:
        return self.function(self.item)


@contextmanager
def _client(find_address: Callable[[], str], options: RunOptions) -> Iterator[Client]:
    from distributed import Client

    from dask_opt.workflows._tls import security_from

    security = security_from(options.tls_ca, options.tls_cert, options.tls_key)
    address = _full_address(find_address(), security)
    timeout = CONNECT_SECONDS if options.external else _START_SECONDS
    with _quiet_logs():
        try:
            client = Client(address, security=security, timeout=timeout)
        except OSError as error:
            raise ClusterError(_explain_refusal(address, error)) from error
        try:
            yield client
        finally:
            with suppress(OSError):
                client.close(timeout=5)


def _full_address(address: str, security: Any) -> str:
    from distributed.comm import get_address_host_port

    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    try:
        valid = 0 < get_address_host_port(address, strict=True)[1] < 2**16
    except (ValueError, NotImplementedError):
        valid = False
    if not valid:
        raise InputError(f"--scheduler must look like tcp://HOST:8786, not {address!r}")
    if address.startswith("tls://") and not (security.tls_ca_file and security.tls_client_cert):
        raise InputError(f"{address} needs a certificate: give --tls-ca, --tls-cert and --tls-key")
    if address.startswith("tcp://") and security.require_encryption:
        raise InputError(f"{address} is not encrypted, but TLS is set up: write tls:// for tcp://")
    return address


def _explain_refusal(address: str, error: BaseException) -> str:
    cause = str(error.__cause__ or error).rpartition(">: ")[2]
    hint = (
        "that one authority signed its certificate and yours"
        if address.startswith("tls://")
        else "whether it wants TLS (--tls-ca, --tls-cert, --tls-key)"
    )
    return f"cannot reach a Dask scheduler at {address} ({cause}). Check that it runs, and {hint}."


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Keep Dask's tracebacks of lost connections off the terminal: ClusterError says it once."""
    loggers = [] if debugging() else map(logging.getLogger, ("distributed", "distributed.client"))
    with ExitStack() as stack:
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _await_workers(client: Client, count: int) -> None:
    deadline = time.monotonic() + _START_SECONDS
    with suppress(OSError):
        while client.status == "running" and time.monotonic() < deadline:
            if len(client.nthreads()) >= count:
                return
            time.sleep(0.02)
    raise ClusterError("the local workers did not start. Set DASK_OPT_DEBUG=1 to see their log.")


async def _survey(client: Client) -> tuple[str, dict[str, int]]:
    scheduler = client.scheduler
    if scheduler is None:
        raise OSError("the client has closed")
    return (await scheduler.identity())["id"], await scheduler.ncores()


def _version_probe(environment: dict[str, str] | None = None) -> Callable[[], str | None]:
    # A closure travels by value, so it runs where the package is missing.
    def installed_version() -> str | None:
        import importlib
        import os

        for name, value in (environment or {}).items():
            os.environ.setdefault(name, value)
        try:
            return str(importlib.import_module("dask_opt").__version__)
        except (ImportError, AttributeError):
            return None

    return installed_version


def _vet_new_workers(client: Client, health: _Health, workers: set[str]) -> None:
    health.vetted &= workers
    if not (new := sorted(workers - health.vetted)):
        return
    # Dask caps only BLAS. numba refuses a change of its variable once it has started threads.
    caps = {name: value for name, value in thread_environment(1).items() if name.startswith("TF")}
    # A worker that is busy or gone is asked again next time.
    with suppress(TimeoutError):
        probe = _version_probe({"TF_CPP_MIN_LOG_LEVEL": "3", **caps})
        versions = client.run(probe, workers=new, on_error="return", callback_timeout=5)
        for address, version in versions.items():
            if not isinstance(version, OSError):
                _vet(f"the worker at {address}", version)
                health.vetted.add(address)


def _vet(node: str, version: object) -> None:
    if version == __version__:
        return
    if isinstance(version, Exception):
        found = f"cannot run code from this Python ({version!r})"
    else:
        found = "lacks the dask-opt package" if version is None else f"has dask-opt {version}"
    raise ClusterError(
        f"{node} {found}. Install dask-opt {__version__} there, on the same version of Python as "
        "here, and run the same command again."
    )


def _mention_lack_of_workers(health: _Health) -> None:
    if health.slots:
        health.workerless_since = None
    elif health.workerless_since is None:
        health.workerless_since = health.checked_at
    elif health.checked_at - health.workerless_since > 5:
        say(f"The scheduler at {health.address} has no workers. Waiting for one to join.")
        health.workerless_since = float("inf")
