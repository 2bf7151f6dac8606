"""A proxy on loopback that serves a port under a path, as jupyter-server-proxy does."""

import re
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

PREFIX = "/user/me/"


class _Handler(socketserver.StreamRequestHandler):
    rbufsize = 0

    def handle(self):
        start, headers = self.rfile.readline().decode(), []
        while (line := self.rfile.readline()).strip():
            headers.append(line)
        if not (found := re.fullmatch(rf"GET {PREFIX}proxy/(\d+)(/.*)", start, re.DOTALL)):
            self.wfile.write(b"HTTP/1.0 404 Not Found\r\n\r\n")
            return
        # The browser's Host and Origin are passed on as they are.
        with suppress(OSError), socket.create_connection(("127.0.0.1", int(found[1]))) as server:
            server.sendall(b"".join([f"GET {found[2]}".encode(), *headers, b"\r\n"]))
            other = {server: self.connection, self.connection: server}
            while data := (source := select.select(list(other), [], [])[0][0]).recv(2**16):
                other[source].sendall(data)


@contextmanager
def hub():
    """Yield the proxy's origin. Chromium takes any name under localhost for this machine."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://hub.localhost:{server.server_address[1]}"
        finally:
            server.shutdown()
