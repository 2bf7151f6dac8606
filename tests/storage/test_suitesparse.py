import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.storage import fetch_suitesparse, open_store, read_matrix, write_store
from tests.storage.samples import (
    archive_bytes,
    assert_same,
    market_bytes,
    random_matrix,
    write_sample,
)

ARCHIVE = archive_bytes({"tiny/tiny.mtx": market_bytes(random_matrix())})
ADDRESS = "/MM/Test/tiny.tar.gz"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        content = self.server.files.get(self.path, 404)
        if isinstance(content, int):
            self.send_error(content)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(content) + self.server.withheld))
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """A stand-in for the collection on loopback. No test here reaches any other address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.asked, server.withheld = {ADDRESS: ARCHIVE}, [], 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("DASK_OPT_SUITESPARSE_URL", server.url)
        monkeypatch.setenv("DASK_OPT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "*")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_matrix_is_downloaded_once(server, tmp_path):
    for _ in range(2):
        assert_same(read_matrix("suitesparse:Test/tiny"), random_matrix())
    assert server.asked == [ADDRESS]
    assert fetch_suitesparse("Test/tiny").is_relative_to(tmp_path / "cache")


def test_a_mirror_may_have_only_the_matlab_file(server, tmp_path):
    path, matrix = write_sample(tmp_path, "zipped.mat")
    server.files = {"/mat/Test/tiny.mat": path.read_bytes()}
    assert_same(read_matrix("suitesparse:Test/tiny"), matrix)


def test_a_bare_name_is_looked_up_in_the_index(server):
    server.files["/files/ssstats.csv"] = b"3\n01-Jan-2026\nTest,tiny,23\nA,twin,1\nB,twin,1\n"
    assert fetch_suitesparse("tiny").read_bytes() == ARCHIVE
    with pytest.raises(InputError, match="A/twin, B/twin"):
        fetch_suitesparse("twin")
    with pytest.raises(InputError, match="lists no matrix other"):
        fetch_suitesparse("other")


@pytest.mark.parametrize(
    ("content", "withheld", "message"),
    [
        (404, 0, "has no matrix Test/tiny"),
        (503, 0, "cannot download this"),
        (b"<html>Please log in</html>", 0, "neither an archive nor"),
        (ARCHIVE[:-20], 0, "truncated"),
        (ARCHIVE[:-20], 20, "broke off"),
        (b"", 10**18, "do not fit"),
    ],
    ids=range(6),
)
def test_a_failed_download_is_reported_and_not_cached(server, tmp_path, content, withheld, message):
    server.files[ADDRESS], server.withheld = content, withheld
    with pytest.raises(InputError, match=message):
        fetch_suitesparse("Test/tiny")
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    server.files[ADDRESS], server.withheld = ARCHIVE, 0
    assert fetch_suitesparse("Test/tiny").read_bytes() == ARCHIVE


@pytest.mark.parametrize("name", ["../tiny", "Test/../../x", "/Test/tiny", "Test/a b", "a?b", ""])
def test_a_name_cannot_leave_the_cache_or_the_collection(server, name):
    with pytest.raises(InputError, match="no name of a SuiteSparse matrix"):
        fetch_suitesparse(name)
    assert not server.asked


def test_a_store_is_read_over_http_but_not_written(server, tmp_path):
    pytest.importorskip("aiohttp")
    write_store(tmp_path / "a.zarr", random_matrix(), vectors={"u": [1.0]})
    files = (path for path in tmp_path.rglob("*") if path.is_file())
    server.files = {f"/{path.relative_to(tmp_path)}": path.read_bytes() for path in files}
    assert_same(read_matrix(f"{server.url}/a.zarr"), random_matrix())
    assert open_store(f"{server.url}/a.zarr").vectors["u"].tolist() == [1.0]
    with pytest.raises(InputError, match="cannot write this store"):
        write_store(f"{server.url}/b.zarr", np.eye(2))
