"""The one way to get a cluster: a local one that stops by itself, or the user's own."""

from __future__ import annotations

import logging
import operator
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from dask_opt import InputError, Map
from dask_opt.workflows import RunOptions, debug_enabled
from dask_opt.workflows.cluster._errors import ClusterError
from dask_opt.workflows.cluster._health import ensure_connected, start_monitoring
from dask_opt.workflows.cluster._local_cluster import local_cluster, local_worker_count
from dask_opt.workflows.cluster._pickled_call import PickledCall

if TYPE_CHECKING:
    from distributed import Client

    from dask_opt.workflows.cluster._restarts import RestartWatch


CONNECT_SECONDS = 10.0
_START_SECONDS = 300.0
#: Work that is shorter than this ends before a worker could start or retire for it.
_LOOK_SECONDS = 1.0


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
        start_monitoring(client)
        try:
            yield client
        except (CancelledError, OSError):
            ensure_connected(client, force=True)
            raise


def cluster_map(client: Client) -> Map:
    """A ``map`` for solvers that runs each call as a task, and returns a list in order."""

    def map_on_cluster(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        from dask.utils import funcname

        from dask_opt.workflows.cluster._restarts import OutlivedWorkers, RestartWatch

        call = PickledCall(function)
        # `partial` hides an item from Dask, which might take it for a task or a key.
        calls = [partial(call.run, item) for item in items]
        prefix = f"{funcname(function).strip('_<>')}-{uuid.uuid4().hex}"
        keys = [f"{prefix}-{number}" for number in range(len(calls))]
        # Dask hashes pure calls, even if they have keys.
        futures = client.map(operator.call, calls, key=keys, pure=False) if calls else []
        restarts = RestartWatch(client)
        restarts.follow(keys)
        try:
            return gather(client, futures, restarts)
        except OutlivedWorkers as error:
            raise ClusterError(str(error)) from None

    return map_on_cluster


def gather(client: Client, futures: list[Any], restarts: RestartWatch | None = None) -> list[Any]:
    """Like ``client.gather``, but it notices a lost scheduler or an unfit worker as it waits."""
    from dask_opt.workflows.cluster._demand import Demand

    try:
        with Demand(client) as demand:
            since = time.monotonic()
            for future in futures:
                while not future.done():
                    ensure_connected(client)
                    if time.monotonic() - since > _LOOK_SECONDS:
                        since = time.monotonic()
                        unfinished = sum(not each.done() for each in futures)
                        demand.ask_for(unfinished)
                        if restarts:
                            restarts.check(unfinished)
                    with suppress(TimeoutError):
                        future.exception(timeout=_LOOK_SECONDS)
        return list(client.gather(futures))
    except Exception:
        ensure_connected(client, force=True)
        client.cancel(futures)
        raise


@contextmanager
def _client(find_address: Callable[[], str], options: RunOptions) -> Iterator[Client]:
    from distributed import Client

    from dask_opt.workflows.cluster._tls import local_security, security_from

    find_security = security_from if options.external else local_security
    security = find_security(options.tls_ca, options.tls_cert, options.tls_key)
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
    from distributed.comm.addressing import get_address_host_port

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
    loggers = (
        [] if debug_enabled() else map(logging.getLogger, ("distributed", "distributed.client"))
    )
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
