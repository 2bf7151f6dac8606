"""Real web and S3 servers on loopback."""

import base64
import functools
import io
import re
import threading
import uuid
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import fsspec
import pytest

SECRET = "made-up-sesame"


class Files(SimpleHTTPRequestHandler):
    """As ``python -m http.server``, which ignores ranges, unless the server's `kind` differs."""

    def send_head(self):
        kind, path = self.server.kind, Path(self.translate_path(self.path))
        login = "Basic " + base64.b64encode(f"ann:{SECRET}".encode()).decode()
        if (kind == "login" and self.headers["Authorization"] != login) or (
            kind == "signed" and not self.path.endswith(f"?v=1&X-Amz-Signature={SECRET}")
        ):
            return self.send_error(403)
        if kind != "ranges" or not path.is_file() or not self.headers["Range"]:
            return super().send_head()
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        piece = path.read_bytes()[first : last + 1]
        self.server.sent += len(piece)
        self.send_response(206)
        self.send_header("Content-Length", str(len(piece)))
        self.end_headers()
        return io.BytesIO(piece)

    def send_header(self, keyword, value):
        if (self.server.kind, keyword) != ("no length", "Content-Length"):
            super().send_header(keyword, value)

    def copyfile(self, source, output):
        output.write(source.read(1000 if self.server.kind == "breaks off" else -1))

    def log_message(self, *_):
        pass


@contextmanager
def web_server(folder, kind="plain"):
    """Its ``url(name)`` is the address of a file in `folder`."""
    pytest.importorskip("aiohttp")
    handler = functools.partial(Files, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.kind, server.sent, server.handle_error = kind, 0, lambda *_: None
        login = f"ann:{SECRET}@" if kind == "login" else ""
        query = f"?v=1&X-Amz-Signature={SECRET}" if kind == "signed" else ""
        server.url = lambda name: f"http://{login}127.0.0.1:{server.server_port}/{name}{query}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def s3_server():
    """The file system of an S3 server that fsspec is configured for, and its only bucket."""
    pytest.importorskip("s3fs", reason="run make test-s3")
    moto = pytest.importorskip("moto.server", reason="run make test-s3")
    server = moto.ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    with pytest.MonkeyPatch.context() as patch:
        # A client that missed the configuration must still not leave this machine.
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint)
        settings = {"key": "made-up", "secret": SECRET, "endpoint_url": endpoint}
        patch.setitem(fsspec.config.conf, "s3", settings)
        filesystem, bucket = fsspec.filesystem("s3"), f"data-{uuid.uuid4().hex[:8]}"
        filesystem.mkdir(bucket)
        try:
            yield filesystem, bucket
        finally:
            server.stop()
