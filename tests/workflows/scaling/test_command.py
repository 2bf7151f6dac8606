import json
import shutil
import subprocess
import sys
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.scaling import balance
from dask_opt.storage import Bins, open_store, read_matrix, write_matrix
from dask_opt.workflows.scaling._heatmaps import choose_window
from dask_opt.workflows.scaling._settings import read_blacklist
from tests.scaling.helpers import by_clarabel, random_matrix
from tests.storage.fuzz import fuzz

C = random_matrix(0, density=0.8, symmetric=True)
BINS = Bins.regular(["chr1", "chr2"], [3000, 2000], resolution=100)


@pytest.fixture
def scale(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_matrix("a.mtx", C)
    return lambda *arguments: cli(
        "scale", *arguments, "--out", "run", "--json", "--no-dashboard", "--no-plot"
    )


@pytest.fixture
def counts(scale):
    matrix = np.ceil(50 * random_matrix(1, (50, 50), 0.9, symmetric=True))
    matrix[7] = matrix[:, 7] = 0
    write_matrix("map.cool", matrix, bins=BINS)
    return matrix


def test_the_example_needs_nothing_and_draws_its_heat_maps(cli, tmp_path):
    done = cli(
        "scale",
        "--example",
        "contacts",
        "--out",
        tmp_path,
        "--no-dashboard",
        "--region",
        "chr1:1M-3M",
    )
    assert done.status == 0
    assert "optimal" in done.out
    assert (tmp_path / "contacts.png").read_bytes().startswith(b"\x89PNG")
    store = open_store(tmp_path / "contacts.zarr")
    sums = store.read().sum(axis=1)[~store.vectors["masked"]]
    np.testing.assert_allclose(sums, store.attrs["target"], rtol=1e-6)


@pytest.mark.parametrize("method", ["newton", "admm"])
def test_the_store_and_the_exports_hold_the_nearest_matrix(scale, method):
    write_matrix("negative.npz", -C)
    options = "--abs", "--target", "max", "--tol", 1e-9, "--export", "mtx", "--export", "npz"
    (line,) = scale("negative.npz", "--method", method, *options).json
    X = by_clarabel(C, C.max(), C.max())
    assert line["objective"] == pytest.approx(((X - C) ** 2).sum() / 2)
    for path in (line["out"], "run/negative.mtx", "run/negative.npz"):
        np.testing.assert_allclose(read_matrix(path).toarray(), X, atol=1e-6)


def test_sums_and_weights_come_from_files(scale):
    sums, W = np.linspace(1, 2, 12), 1 + random_matrix(2, density=1)
    np.savetxt("sums.txt", sums)
    np.save("w.npy", W)
    (line,) = scale("a.mtx", "--target", "sums.txt", "--weights", "w.npy", "--tol", 1e-9).json
    expected = by_clarabel(C, sums, sums, weights=W)
    np.testing.assert_allclose(read_matrix(line["out"]).toarray(), expected, atol=1e-6)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_bad_file_stops_no_other_and_a_rerun_skips_what_is_done(scale, client, on_cluster):
    write_matrix("in/one/m.mtx", C)
    write_matrix("in/two/m.mtx", 2 * C)
    write_matrix("in/star.mtx", [[0, 1, 2], [1, 0, 0], [2, 0, 0]])
    Path("in/cut.mtx").write_text(Path("a.mtx").read_text()[:300])
    where = ["--scheduler", client.scheduler.address] if on_cluster else []
    first = scale("in", *where)
    lines = {line["input"]: line for line in first.json}
    assert first.status == 2
    assert "cut.mtx" in lines["in/cut.mtx"]["error"]
    assert "--add-diagonal" in lines["in/star.mtx"]["message"]
    for name, factor in (("in/one/m.mtx", 1), ("in/two/m.mtx", 2)):
        X = read_matrix(lines[name]["out"]).toarray()
        np.testing.assert_allclose(X, by_clarabel(factor * C, 1, 1), atol=1e-5)
    shutil.rmtree(lines["in/two/m.mtx"]["out"])
    skipped = {line["input"] for line in scale("in", *where).json if line["skipped"]}
    assert skipped == {"in/one/m.mtx", "in/star.mtx"}


def test_an_unconverged_run_leaves_the_earlier_answer(scale):
    before = open_store(scale("a.mtx").json[0]["out"]).id
    done = scale("a.mtx", "--max-iterations", 0)
    assert (done.status, done.json[0]["status"]) == (1, "iteration_limit")
    assert done.json[0]["out"].endswith("a.unconverged.zarr")
    assert open_store("run/a.zarr").id == before


def test_a_map_is_scaled_by_chromosome_with_its_empty_bins_reported(scale, counts):
    first, second = scale("map.cool", "--by-chromosome", "--target", "mean", "--tol", 1e-9).json
    assert json.loads(Path(first["report"]).read_text())["masked_rows"] == [7]
    cis = counts[30:, 30:]
    expected = by_clarabel(cis, cis.sum() / 20, cis.sum() / 20)
    store = open_store(second["out"])
    np.testing.assert_allclose(store.read().toarray(), expected, atol=1e-4)
    assert store.bins.names == ("chr2",)


def test_an_empty_chromosome_is_no_error(scale, counts):
    counts[30:, 30:] = 0
    write_matrix("map.cool", counts, bins=BINS)
    done = scale("map.cool", "--by-chromosome", "--target", "mean")
    assert (done.status, [line["status"] for line in done.json]) == (0, ["optimal", "infeasible"])


def test_a_later_run_on_a_file_of_the_same_name_keeps_the_first_result(scale):
    write_matrix("other/a.mtx", 2 * C)
    first = open_store(scale("a.mtx").json[0]["out"])
    assert scale("other/a.mtx").json[0]["out"] != first.url
    assert open_store(first.url).id == first.id


def test_an_infeasible_map_names_its_bins(scale, counts):
    assert "7 (chr1:700-800)" in scale("map.cool", "--keep-empty").json[0]["message"]


def test_cooler_applies_the_exported_weights(scale, counts):
    cooler = pytest.importorskip("cooler")
    Path("bad.bed").write_text("track name=bad\nchr2\t150\t300\nchrX\t0\t10\n")
    scale("map.cool", "--method", "balance", "--blacklist", "bad.bed", "--export", "cool")
    exported = cooler.Cooler("run/map.cool")
    weights = balance(counts, chromosomes=BINS.chrom, blacklist=[31, 32]).weights
    np.testing.assert_array_equal(exported.matrix(balance=False)[:], counts)
    np.testing.assert_allclose(exported.matrix()[:], weights[:, None] * counts * weights)


def test_a_matrix_that_is_no_map_is_balanced_without_filters(scale):
    X = read_matrix(scale("a.mtx", "--method", "balance").json[0]["out"]).toarray()
    np.testing.assert_array_equal(X > 0, C > 0)
    np.testing.assert_allclose(X.sum(axis=0), 1, rtol=1e-5)


def test_a_suitesparse_name_is_downloaded_once(scale, tmp_path, monkeypatch):
    Path("site/MM/Group").mkdir(parents=True)
    with tarfile.open("site/MM/Group/tiny.tar.gz", "w:gz") as archive:
        archive.add("a.mtx", "tiny/tiny.mtx")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setenv("DASK_OPT_SUITESPARSE_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("DASK_OPT_CACHE", str(tmp_path / "cache"))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            (line,) = scale("suitesparse:Group/tiny").json
            shutil.rmtree("site")
            (cached,) = scale("suitesparse:Group/tiny", "--target", 2).json
        finally:
            server.shutdown()
    assert line["objective"] == pytest.approx(((by_clarabel(C, 1, 1) - C) ** 2).sum() / 2, 1e-5)
    assert (cached["status"], cached["skipped"]) == ("optimal", False)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "--example"),
        (["missing.mtx"], "missing.mtx"),
        (["a.mtx", "--target", "median"], "--target must be"),
        (["a.mtx", "--method", "simplex"], "newton, admm, balance"),
        (["a.mtx", "--min-nnz", 3], "--method balance"),
        (["a.mtx", "--method", "admm", "--blocks"], "whole matrix"),
        (["a.mtx", "--export", "cool"], "a.mtx: --export cool"),
        (["a.mtx", "--by-chromosome"], "contact map"),
        (["a.mtx", "--region", "50-90"], "outside"),
        (["a.mtx", "--region", "chr1:9-x"], "must look like"),
        (["run/b.mtx", "--export", "mtx"], "is an input"),
    ],
)
def test_bad_input_is_refused_with_its_cause(scale, arguments, words):
    done = scale(*arguments)
    assert done.status == 2
    assert words in done.err


def test_a_pixel_is_the_mean_of_its_entries():
    from dask_opt.scaling._blocks import CsrRows
    from dask_opt.scaling._matrix import as_matrix

    matrix = random_matrix(3, (700, 700))
    image = choose_window((700, 700), None, "40-680").paint(
        0, CsrRows.from_csr(as_matrix(matrix)), 700
    )
    np.testing.assert_allclose(image, matrix[40:680, 40:680].reshape(320, 2, 320, 2).mean((1, 3)))


@pytest.mark.parametrize(
    "content",
    [
        b"chr1\t5\t90\tgap, large\n",
        "chrom;start;end\r\n\r\nchr1;5;90\r\n".encode("utf-16"),
        b'\xef\xbb\xbfBad regions\n"chr1","5","90"\n,,\n',
    ],
)
def test_a_blacklist_reads_as_people_save_it(tmp_path, content):
    (tmp_path / "b.bed").write_bytes(content)
    assert read_blacklist(tmp_path / "b.bed") == (("chr1", 5, 90),)


@pytest.mark.parametrize("line", ["chr1 9 5", "chr1 1e3 2e3", "chr1 5", "chr1 -1 5"])
def test_a_bad_line_of_a_blacklist_is_named(tmp_path, line):
    (tmp_path / "b.bed").write_text(f"# gaps\n{line}\n")
    with pytest.raises(InputError, match=r"b\.bed, line 2"):
        read_blacklist(tmp_path / "b.bed")


def test_a_damaged_blacklist_is_read_or_refused_by_name(tmp_path):
    path = tmp_path / "b.bed"
    path.write_text("chr1\t5\t90\nchr2\t100\t2000\tgap\n")
    for intervals in fuzz(path, lambda: read_blacklist(path), 200):
        assert all(0 <= start <= end for _, start, end in intervals)


def test_the_example_writes_nothing_into_another_commands_directory(cli, tmp_path):
    (tmp_path / "study.sqlite").touch()
    assert cli("scale", "--example", "contacts", "--out", tmp_path).status == 2
    assert [path.name for path in tmp_path.iterdir()] == ["study.sqlite"]


def test_a_small_map_is_balanced_and_drawn_without_the_slow_imports(counts):
    name = shutil.copy("map.cool", "染色体 $x$.cool")
    script = (
        "import sys; from dask_opt.workflows.cli import main; status = main(sys.argv[1:]); "
        "slow = {'numba', 'matplotlib', 'pandas', 'dask', 'scipy.linalg'} & set(sys.modules); "
        "sys.exit(str(slow) if slow else status)"
    )
    line = [sys.executable, "-Werror::UserWarning", "-c", script, "scale", name]
    done = subprocess.run([*line, "--method", "balance"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert next(Path("runs/scale").glob("*.png")).read_bytes().startswith(b"\x89PNG")
