"""Noticing that a scheduler is lost, or that a worker cannot run this version of dask-opt."""

from __future__ import annotations

import asyncio
import time
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dask_opt import __version__
from dask_opt.workflows import print_message
from dask_opt.workflows.cluster._errors import ClusterError

if TYPE_CHECKING:
    from distributed import Client

#: A scheduler that says nothing for this long counts as lost.
SILENCE_SECONDS = 120.0
#: How long a forced check waits for a new worker, which may be too busy to answer.
_PROBE_SECONDS = 10.0


@dataclass
class _Health:
    """What was last learned of a client's cluster."""

    address: str
    #: A client that reconnects gets a new stream, and has lost its tasks.
    stream: object
    slots: int = 0
    checked_at: float = float("-inf")
    workerless_since: float | None = None
    #: For each worker: when it was asked for its version, and that request's answers by worker.
    probes: dict[str, tuple[float, Future[dict[str, Any]]]] = field(default_factory=dict)


_HEALTH: weakref.WeakKeyDictionary[Client, _Health] = weakref.WeakKeyDictionary()


def start_monitoring(client: Client) -> None:
    """Check a cluster at the start of a run, and begin to follow it."""
    if client.status != "running" or client.scheduler is None:
        raise ClusterError("the Dask client is not connected to a scheduler")
    address = str(client.scheduler.address)
    _HEALTH[client] = _Health(address, _stream(client))
    try:
        version = client.run_on_scheduler(_version_probe())
    except Exception as error:
        version = error
    ensure_connected(client, force=True)
    _check_version(f"the scheduler at {address}", version)


def ensure_connected(client: Client, *, force: bool = False) -> None:
    """Raise ClusterError if the scheduler is lost, or a worker has no matching dask-opt.

    It asks the scheduler once a second at most, so call it freely while waiting. Call it with
    `force` before blaming a task for its failure, which may be the cluster's.
    """
    if client not in _HEALTH:
        return start_monitoring(client)
    health, scheduler = _HEALTH[client], client.scheduler
    if client.status != "running" or scheduler is None or _stream(client) is not health.stream:
        raise _lost_scheduler_error(health)
    if not force and time.monotonic() - health.checked_at < 1:
        return
    try:
        threads = client.sync(client.nthreads, callback_timeout=SILENCE_SECONDS)
    except (OSError, CancelledError, RuntimeError, AttributeError) as error:
        raise _lost_scheduler_error(health) from error
    _check_worker_versions(client, health, set(threads), _PROBE_SECONDS if force else 0)
    health.slots, health.checked_at = sum(threads.values()), time.monotonic()
    _warn_if_no_workers(health)


def worker_count(client: Client) -> int:
    """How many tasks the cluster can run at once, as of the last second. It may be 0."""
    ensure_connected(client)
    return _HEALTH[client].slots


def _stream(client: Client) -> object:
    """Dask does not document this attribute. Without it, lost tasks still raise."""
    return getattr(client, "scheduler_comm", None)


def _lost_scheduler_error(health: _Health) -> ClusterError:
    return ClusterError(
        f"lost the scheduler at {health.address}. "
        "Finished work is saved: run the same command again to resume."
    )


def _version_probe() -> Callable[[], str | None]:
    # A nested function is pickled by value, so it also runs where dask-opt is not installed.
    def installed_version() -> str | None:
        import importlib

        try:
            return str(importlib.import_module("dask_opt").__version__)
        except (ImportError, AttributeError):
            return None

    return installed_version


def _check_worker_versions(
    client: Any, health: _Health, workers: set[str], patience: float
) -> None:
    """Ask each worker once, in the background, and judge the answers that have come."""
    probes = health.probes = {a: probe for a, probe in health.probes.items() if a in workers}
    if new := sorted(workers - probes.keys()):
        asking = client.run(_version_probe(), workers=new, on_error="return", asynchronous=True)
        answers = asyncio.run_coroutine_threadsafe(asking, client.loop.asyncio_loop)
        probes.update(dict.fromkeys(new, (time.monotonic(), answers)))
    for address, (asked_at, answers) in list(probes.items()):
        wait([answers], max(0, asked_at + patience - time.monotonic()))
        if not answers.done():
            continue
        failed = answers.cancelled() or answers.exception() is not None
        if failed or isinstance(version := answers.result()[address], OSError):
            del probes[address]  # It could not be reached: if it stays, ask again.
        else:
            _check_version(f"the worker at {address}", version)


def _check_version(node: str, version: object) -> None:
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


def _warn_if_no_workers(health: _Health) -> None:
    if health.slots:
        health.workerless_since = None
    elif health.workerless_since is None:
        health.workerless_since = health.checked_at
    elif health.checked_at - health.workerless_since > 5:
        print_message(f"The scheduler at {health.address} has no workers. Waiting for one to join.")
        health.workerless_since = float("inf")
