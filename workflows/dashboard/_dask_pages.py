"""Dask's own pages, passed through our server so that one address, or one tunnel, shows both."""

import json
import re
import select
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from dask_opt.storage import write_atomically
from dask_opt.storage.runs import is_locked

_LINK_FILE = "cluster.json"
_FORMAT_VERSION = 1
# Only pages that show something. A scheduler may also serve a notebook, or run benchmarks.
_VIEWS = re.compile(
    r"/(status|workers|tasks|system|gpu|profile|graph|groups|shuffle|individual-[\w-]+)(/ws)?"
    r"|/(info|statics?)(/[\w%:+-]+(\.[\w%:+-]+)*)*/?"
)
_PASSED_HEADERS = re.compile(r"accept.*|if-.*|upgrade|sec-websocket-.*", re.IGNORECASE)


def find_dask_link(client: Any, *, local: bool = False) -> str | None:
    """The address of Dask's status page, or None. A run never fails for want of it.

    Our `local` cluster refuses a proxy's requests, so the user's template is not for it.
    """
    link = ""
    with suppress(Exception):  # Dask fills the user's template from the environment.
        link = "" if local else client.dashboard_link or ""
    if link.startswith(("http://", "https://")) and not _upstream(link):
        return link
    with suppress(Exception):
        host, port = _upstream(link) or (
            urlsplit(client.scheduler.address).hostname,
            client.scheduler_info()["services"]["dashboard"],
        )
        if client.scheduler.address.startswith("inproc://"):
            host = "127.0.0.1"
        host = _listening_host(str(host), port)
        return f"http://{f'[{host}]' if ':' in host else host}:{port}/status"
    return None


def _listening_host(host: str, port: int) -> str:
    """Dask names the scheduler's host, even where its pages listen on loopback alone."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, 0), family=family).close()
    except OSError:  # It is another machine, so whatever has this port here is not Dask.
        return host
    for candidate in (host, "127.0.0.1", "::1"):
        with suppress(OSError), socket.create_connection((candidate, port), timeout=1):
            return candidate
    return host


@contextmanager
def publish_dask_link(directory: Path, link: str) -> Iterator[None]:
    """Leave the address of Dask's pages in a run's directory, for ``dask-opt dashboard``."""
    path = directory / _LINK_FILE
    write_atomically(path, json.dumps({"format_version": _FORMAT_VERSION, "dashboard": link}))
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def read_dask_link(directory: Path) -> str | None:
    """The address of Dask's pages, while a run on a cluster holds `directory`."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        content = json.loads((directory / _LINK_FILE).read_bytes())
        if content["format_version"] == _FORMAT_VERSION and is_locked(directory):
            return str(content["dashboard"])
    return None


def page_links(link: str | None) -> list[tuple[str, str]]:
    """Titles and addresses of the task stream and the workers, given Dask's status page."""
    if link is None or not link.startswith(("http://", "https://")):
        return []
    base = "" if _upstream(link) else link.removesuffix("status").rstrip("/") + "/"
    return [("Dask task stream", f"{base}status"), ("Dask workers", f"{base}workers")]


def _upstream(link: str | None) -> tuple[str, int] | None:
    """Where to pass requests. None if the user set the link's form, as behind JupyterHub."""
    with suppress(ValueError):
        parts = urlsplit(link or "")
        if parts.scheme == "http" and parts.path == "/status" and parts.hostname and parts.port:
            return parts.hostname, parts.port
    return None


def relay(request: BaseHTTPRequestHandler, link: str | None) -> bool:
    """Answer a request for one of Dask's pages, and say whether it was one."""
    address = _upstream(link)
    if address is None or not _VIEWS.fullmatch(urlsplit(request.path).path):
        return False
    upgrade = request.headers.get("Upgrade", "").lower() == "websocket"
    host = urlsplit(link).netloc
    lines = [
        f"GET {request.path} HTTP/1.1",
        f"Host: {host!s}",
        f"Origin: http://{host!s}",
        f"Connection: {'Upgrade' if upgrade else 'close'}",
        *(f"{k}: {v}" for k, v in request.headers.items() if _PASSED_HEADERS.fullmatch(k)),
    ]
    try:
        upstream = socket.create_connection(address, timeout=60)
    except OSError as error:
        raise ConnectionError(
            f"Dask's pages at {link} do not answer: {error}. "
            "If they listen on that machine's "
            "loopback alone, open a tunnel to it."
        ) from error
    with upstream, suppress(OSError):
        upstream.sendall("\r\n".join([*lines, "", ""]).encode("latin-1"))
        _copy_both_ways(upstream, request.connection)
    return True


def _copy_both_ways(upstream: socket.socket, browser: socket.socket) -> None:
    first = upstream.recv(2**16)
    browser.sendall(first)
    # More data from the browser is passed on only if Dask has accepted a WebSocket.
    websocket = first.startswith(b"HTTP/1.1 101")
    poller = select.poll()
    for end in (upstream, browser):
        poller.register(end, select.POLLIN)
    while True:
        for descriptor, _ in poller.poll():
            if descriptor == upstream.fileno():
                source, sink = upstream, browser
            elif websocket:
                source, sink = browser, upstream
            else:
                return
            if not (data := source.recv(2**16)):
                return
            sink.sendall(data)
