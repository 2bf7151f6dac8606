"""The web server of the page. It answers GET alone, and writes nothing."""

import gzip
import socket
import socketserver
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from dask_opt import InputError
from dask_opt.workflows import debug_enabled, parse_listen_address, print_message
from dask_opt.workflows.cluster import is_loopback, is_trusted_request
from dask_opt.workflows.dashboard import _dask_pages
from dask_opt.workflows.dashboard._feed import RunFeed, to_json
from dask_opt.workflows.dashboard._page import render_page
from dask_opt.workflows.dashboard._proxy import PROXY_KEY, proxy_url, without_key

#: The same from run to run if it is free, so that an open tab or a tunnel keeps working.
USUAL_PORT = 8790
#: A page counts as open if it has asked within this time. A run that ends waits as long for it.
_FINAL_STATE_SECONDS = 4.0


class DashboardServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64

    def __init__(self, directory: Path, host: str, port: int, dask_link: str | None) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.host, self.feed, self._dask_link = host, RunFeed(directory), dask_link
        self.asked_at = float("-inf")
        self.final_state: dict[str, Any] | None = None
        self.final_state_sent = threading.Event()

    @property
    def url(self) -> str:
        host = socket.gethostname() if self.host in ("0.0.0.0", "::") else self.host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}/"

    @property
    def proxy_url(self) -> str | None:
        return proxy_url(self.host, self.server_address[1])

    @property
    def dask_link(self) -> str | None:
        return self._dask_link or _dask_pages.read_dask_link(self.feed.directory)

    def send_final_state(self, error: type[BaseException] | None, *_: object) -> None:
        """Hand an open page the whole of the ended run, so that it goes on working alone."""
        if time.monotonic() - self.asked_at < _FINAL_STATE_SECONDS:
            with suppress(Exception):  # A fault of the page must not fail the run.
                bundle = self.feed.bundle(ended=True)
                # The driver has not written down yet how the run ended.
                bundle["run"].update(
                    finished=not error, ending="interrupted" if error else "finished"
                )
                self.final_state = bundle
                self.final_state_sent.wait(_FINAL_STATE_SECONDS)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if debug_enabled():
            traceback.print_exc()


@contextmanager
def serve_dashboard(
    directory: Path, address: str | None, dask_link: str | None = None
) -> Iterator[DashboardServer]:
    """Serve the run in `directory` from a thread, at ``[HOST:]PORT`` or else on loopback."""
    server = _listen(directory, address, dask_link)
    if not is_loopback(server.host):
        print_message(
            "warning: the dashboard has no login, and whoever reaches its address can read the run."
        )
    threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
    with server:
        try:
            yield server
        finally:
            server.shutdown()


def _listen(directory: Path, address: str | None, dask_link: str | None) -> DashboardServer:
    if address is None:
        with suppress(OSError):
            return DashboardServer(directory, "127.0.0.1", USUAL_PORT, dask_link)
    host, port = parse_listen_address(address or "0")
    try:
        return DashboardServer(directory, host, port, dask_link)
    except OSError as error:
        raise InputError(
            f"the dashboard cannot listen on {host}:{port}: {error.strerror}"
        ) from None


class _Handler(BaseHTTPRequestHandler):
    server: DashboardServer
    timeout = 60

    def do_GET(self) -> None:
        if (path := without_key(self.path)) is not None:
            if not path.startswith("/"):
                return self._redirect(f"{PROXY_KEY}/")  # Else its relative links lose the key.
            self.path = path
        elif not is_trusted_request(self.headers["Host"], self.headers["Origin"], self.server.host):
            advice = (
                f"This page is served only under its own address, {self.server.url}\n"
                "Behind JupyterHub or another proxy, open the whole link that the run printed."
            )
            return self._send(advice, "text/plain", HTTPStatus.FORBIDDEN)
        try:
            self._route()
        except Exception as error:
            self.server.handle_error(self.request, self.client_address)
            text = str(error) if isinstance(error, InputError | OSError) else repr(error)
            self._send(text, "text/plain", HTTPStatus.INTERNAL_SERVER_ERROR)

    def _route(self) -> None:
        url, feed = urlsplit(self.path), self.server.feed
        query = dict(parse_qsl(url.query))
        match url.path.split("/")[1:]:
            case [""]:
                self._send(render_page(), "text/html")
            case ["report.html"]:
                self._send(render_page(feed.bundle()), "text/html")
            case ["api", "run"]:
                self._send_run(query.get("since", ""), hidden="hidden" in query)
            case ["api", "detail"]:
                self._send(to_json(feed.detail(query.get("id", ""))))
            case ["api", part]:
                self._send(to_json(feed.part(part, query.get("unless", ""))))
            case _ if not _dask_pages.relay(self, self.server.dask_link):
                self._send("There is no such page.", "text/plain", HTTPStatus.NOT_FOUND)

    def _send_run(self, since: str, *, hidden: bool) -> None:
        server = self.server
        if server.final_state is not None:
            self._send(to_json({"bundle": server.final_state}))
            server.final_state_sent.set()
            return
        server.asked_at = time.monotonic()
        if hidden:
            return self._send("null")
        run = server.feed.run(since)
        server.asked_at = time.monotonic()
        self._send(to_json({**run, "links": _dask_pages.page_links(server.dask_link)}))

    def _send(self, text: str, kind: str = "application/json", status: int = 200) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        if len(body) > 20_000 and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cross-Origin-Resource-Policy", "same-origin")
        self.end_headers()
        self.wfile.write(body)

    def _redirect(self, location: str) -> None:
        self.send_response(HTTPStatus.FOUND)
        self.send_header("Location", location)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, format: str, *args: Any) -> None:
        pass
