"""The process behind a local cluster. It starts, watches and ends the scheduler and the workers.

Dask's own LocalCluster imports the user's script again in each worker, imports Dask once for
each, and leaves a worker that holds the GIL alive after its driver is killed. This process
imports Dask once and forks, so a worker starts or is replaced in a fraction of a second. It runs
no task, so it always notices that the driver's end of standard input has closed.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection, wait
from typing import Any

import dask
import psutil
from distributed import Scheduler, Worker

from dask_opt.storage import import_credentials
from dask_opt.workflows import debug_enabled
from dask_opt.workflows.cluster._local_settings import LocalClusterSettings
from dask_opt.workflows.cluster._tls import local_security
from dask_opt.workflows.cluster._trusted_hosts import is_trusted_request

_LOOPBACK = "127.0.0.1"
_CONFIG: dict[str, Any] = {
    # The supervisor sees a dead worker at once. A silent one only runs a task that holds the GIL.
    "distributed.scheduler.worker-ttl": None,
    "distributed.comm.timeouts.connect": "600s",
    "distributed.scheduler.work-stealing-interval": "100ms",
    # A paused worker would wait for ever for memory that its own task holds.
    "distributed.worker.memory.pause": False,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    # A site's settings for its own clusters, which would misdirect or end this one.
    "distributed.dashboard.link": "http://{host}:{port}/status",
    "distributed.scheduler.contact-address": None,
    "distributed.scheduler.idle-timeout": None,
    "distributed.worker.lifetime.duration": None,
}
# Only on Linux is it safe to fork after system libraries are loaded.
_CONTEXT: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")


def main(settings: LocalClusterSettings) -> None:
    """Run a cluster until standard input closes. Its address goes to standard output."""
    try:
        credentials = pickle.load(sys.stdin.buffer)
    except (EOFError, ImportError, AttributeError):  # They name a class of the user's script.
        credentials = {}
    reply = os.dup(1)
    os.dup2(2, 1)  # What tasks print must not mix with the driver's results.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with suppress(ImportError):
        from distributed.versions import get_versions

        get_versions()  # Import these packages once, before forking, and not in every child.
    gc.freeze()
    children: list[Any] = []
    with tempfile.TemporaryDirectory(prefix="dask-opt-", ignore_cleanup_errors=True) as scratch:
        try:
            receiver, sender = _CONTEXT.Pipe(duplex=False)
            children.append(_start(_serve_scheduler, scratch, settings, sender))
            sender.close()
            address = receiver.recv()
            start_worker = partial(_start, _serve_worker, scratch, settings, credentials, address)
            children += map(start_worker, range(settings.workers))
            with suppress(BrokenPipeError):
                os.write(reply, f"{address}\n".encode())
                _supervise(children, settings, start_worker)
        finally:
            for child in children:
                _kill(child)


def _supervise(
    children: list[Any], settings: LocalClusterSettings, start_worker: Callable[[int], Any]
) -> None:
    """Replace workers that die or outgrow their memory, until the driver or scheduler ends.

    The first of `children` is the scheduler, and worker k is at k + 1.
    """
    limit = settings.memory_limit
    failed_starts = 0
    while failed_starts < 10 * settings.workers:
        # A task's own children inherit the sentinel, so it may stay open after a death.
        ready = wait([0, *(child.sentinel for child in children)], 0.1 if limit else 0.5)
        if 0 in ready or not children[0].is_alive():
            return
        for number, child in enumerate(children[1:]):
            if child.is_alive() and not (limit and _resident_bytes(child.pid) > limit):
                continue
            _kill(child)
            failed_starts = failed_starts + 1 if child.exitcode == os.EX_UNAVAILABLE else 0
            children[number + 1] = start_worker(number)


def _resident_bytes(pid: int) -> int:
    try:
        return int(psutil.Process(pid).memory_info().rss)
    except psutil.Error:
        return 0


def _kill(child: Any) -> None:
    """End a child and the processes that its tasks started."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    child.kill()
    child.join()


def _start(serve: Callable[..., Any], scratch: str, *args: Any) -> Any:
    """Run ``serve(*args)`` in a new process, whose temporary files go to `scratch`."""
    child = _CONTEXT.Process(target=_run_child, args=(serve, scratch, *args))
    child.start()
    return child


def _run_child(serve: Callable[..., Any], scratch: str, *args: Any) -> None:
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    dask.config.set({**_CONFIG, "temporary-directory": scratch})
    if not debug_enabled():
        for name in ("distributed", "tornado", "bokeh", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    asyncio.run(serve(*args))
    os._exit(0)  # Without waiting for a task's thread.


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.killpg(0, signal.SIGKILL)


def _node_options(settings: LocalClusterSettings) -> dict[str, Any]:
    security = local_security(settings.tls_ca, settings.tls_cert, settings.tls_key)
    return {
        "host": _LOOPBACK,
        "protocol": "tls" if security.require_encryption else "tcp",
        "security": security,
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
    }


async def _serve_scheduler(settings: LocalClusterSettings, sender: Connection) -> None:
    async with Scheduler(port=0, **_node_options(settings)) as scheduler:
        try:
            _serve_pages_on_demand(scheduler)
        except (ImportError, AttributeError, TypeError):
            # It relies on Dask's insides. No pages are better than unguarded ones, or no run.
            _stop_serving_http(scheduler)
        sender.send(scheduler.address)
        await scheduler.finished()


async def _serve_worker(
    settings: LocalClusterSettings, credentials: dict[str, Any], address: str, number: int
) -> None:
    import_credentials(credentials)
    try:
        worker = await Worker(
            address,
            name=f"worker-{number}",
            nthreads=1,
            memory_limit=settings.memory_limit or 0,
            resources=settings.resources,
            **_node_options(settings),
        )
    except Exception:
        # The scheduler may not have seen yet that the last worker of this name is gone.
        await asyncio.sleep(0.2)
        os._exit(os.EX_UNAVAILABLE)
    _stop_serving_http(worker)
    await worker.finished()


def _stop_serving_http(node: Any) -> None:
    with suppress(AttributeError):
        node.http_server.stop()


def _serve_pages_on_demand(scheduler: Scheduler) -> None:
    """Load Dask's Bokeh pages at the first visit, since they would double the start-up time."""
    from distributed.diagnostics.task_stream import TaskStreamPlugin
    from tornado.web import ErrorHandler

    scheduler.add_plugin(TaskStreamPlugin(scheduler))
    application: Any = scheduler.http_application
    find_handler = application.find_handler

    def find_guarded_handler(request: Any, **keywords: Any) -> Any:
        if not is_trusted_request(request.host, request.headers.get("Origin"), _LOOPBACK):
            return application.get_handler_delegate(request, ErrorHandler, {"status_code": 403})
        with suppress(ImportError, AttributeError, TypeError):
            if not application.applications:
                from distributed.dashboard.scheduler import connect

                connect(application, scheduler.http_server, scheduler, prefix="")
        return find_handler(request, **keywords)

    application.find_handler = find_guarded_handler
