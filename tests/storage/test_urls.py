import gc
import pickle
import sys
from contextlib import contextmanager

import fsspec
import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.storage import (
    _remote_file,
    _secrets,
    describe_matrix,
    find_matrices,
    hide_secrets,
    open_binary,
    open_store,
    read_matrix,
    reveal_secrets,
    split_part,
    write_matrix,
    write_store,
)
from dask_opt.storage.formats._source import open_hdf5
from dask_opt.workflows import scale
from dask_opt.workflows.jobs import fingerprint
from tests.storage import samples
from tests.storage.servers import SECRET, s3_server, web_server

QUIET = {"progress": False, "dashboard": False}
LEAST = "1\n1\n1\n1.0\n0 1 1 1 3.0\n1 1 1 1 1.0\n"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with every format, and the matrix in each file."""
    folder = tmp_path_factory.mktemp("served")
    matrices = {name: samples.write_sample(folder, name)[1] for name in samples.NAMES}
    matrices["store.zarr"] = write_store(folder / "store.zarr", samples.contact_map()).read()
    for name in ("maps/deep", "sdps"):
        (folder / name).mkdir(parents=True)
    write_matrix(folder / "maps/deep/b.mtx", np.ones((2, 2)))
    write_store(folder / "maps/c.zarr", np.ones((2, 2)))
    (folder / "sdps/least.dat-s").write_text(LEAST)
    (folder / "docword.toy.txt").write_text("3\n2\n3\n1 1 9\n2 2 1\n3 1 2\n")
    (folder / "vocab.toy.txt").write_text("apple\npear\n")
    (folder / "points.csv").write_text("x\n0\n0.1\n5\n5.1\n5.2\n")
    np.savez(folder / "qp.npz", P=np.eye(2), q=[-3.0, -4.0], r_max=1.0)
    return folder, matrices


@pytest.fixture(scope="module")
def s3():
    with s3_server() as served:
        yield served


@contextmanager
def serving(folder, kind, request):
    if kind == "s3":
        filesystem, bucket = request.getfixturevalue("s3")
        filesystem.put(f"{folder}/", f"{bucket}/in", recursive=True)
        yield lambda name: f"s3://{bucket}/in/{name}"
    else:
        with web_server(folder, kind) as server:
            yield server.url


@pytest.mark.parametrize("kind", ["ranges", "plain", "no length", "login", "signed", "s3"])
def test_every_format_and_selector_reads_as_from_a_disk(files, kind, request, monkeypatch):
    monkeypatch.setitem(_remote_file._BLOCKS, "block_size", 2048)  # So files take many ranges.
    folder, matrices = files
    with serving(folder, kind, request) as url:
        few = ("a.mtx.gz", "csr.npz", "anndata.zarr", "store.zarr", "chr7_1kb.RAWobserved")
        for name in matrices if kind in ("plain", "s3") else few:
            matrix = matrices[name]
            np.testing.assert_allclose(read_matrix(url(name)).toarray(), matrix.toarray(), 1e-12)
            assert describe_matrix(url(name)).shape in (matrix.shape, None)
        for source, selection in [
            (url("a.mcool") + "::/resolutions/1000", {}),
            (url("a.mcool"), {"resolution": 1000}),
            (url("a.hic"), {}),
            (url("a.matrix") + "::a_abs.bed", {}),
            (url("a.matrix") + "::" + url("a_abs.bed"), {}),
            (f"{folder}/a.matrix::" + url("a_abs.bed"), {}),
            (url("a.matrix"), {"bed": url("a_abs.bed")}),
        ]:
            part = read_matrix(source, chromosome="chr2", **selection)
            assert (part != samples.contact_map()[12:19, 12:19]).nnz == 0


def test_no_other_thread_collects_garbage_while_hdf5_waits_for_a_server(files):
    with web_server(files[0]) as server, open_hdf5(server.url("a.cool")):
        with open_hdf5(server.url("a.h5ad")):
            pass
        assert not gc.isenabled()
    assert gc.isenabled()


def test_only_the_range_that_is_read_is_fetched(tmp_path):
    content = np.random.default_rng(0).bytes(5 << 22)
    (tmp_path / "big").write_bytes(content)
    with web_server(tmp_path, "ranges") as server, open_binary(server.url("big")) as file:
        file.seek(-10, 2)
        assert file.read() == content[-10:]
        assert server.sent <= 2 << 22


@pytest.mark.parametrize("kind", ["plain", "s3"])
def test_folders_and_files_beside_a_file_are_found(files, kind, request, cli, tmp_path):
    with serving(files[0], kind, request) as url:
        assert find_matrices(url("maps/")) == [url("maps/c.zarr"), url("maps/deep/b.mtx")]
        records = scale(url("maps/"), out=tmp_path / "scale", plot=False, **QUIET).records
        assert [record.status for record in records] == ["optimal"] * 2
        (solved,) = cli("sdp", url("sdps/"), "--out", tmp_path / "sdp", "--json").json
        assert solved["input"] == url("sdps/least.dat-s")
        assert solved["status"] == "optimal"
        words = ["--nonzeros=1", "--components=1", "--out", tmp_path / "spca", "--json"]
        assert "apple" in cli("spca", url("docword.toy.txt"), *words).out


@pytest.mark.parametrize(
    ("kind", "name", "message"),
    [
        ("plain", "absent.mtx", "no such file"),
        ("login", "a.mtx", "403 Forbidden"),
        ("breaks off", "dense.mtx", "cannot read|truncated"),
    ],
)
def test_a_servers_failure_is_named(files, kind, name, message):
    with web_server(files[0], kind) as server, pytest.raises(InputError, match=message) as raised:
        read_matrix(server.url(name).replace(SECRET, "wrong-sesame"))
    assert "sesame" not in str(raised.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with pytest.raises(InputError, match=r"pip install '\.\[http\]'"):
        read_matrix("http://127.0.0.1:9/a.mtx")


def test_a_change_is_noticed_behind_a_selector(tmp_path):
    with web_server(tmp_path, "signed") as server:
        digests = set()
        for content in ("one", "other"):
            (tmp_path / "a.mcool").write_text(content)
            digests.add(fingerprint([server.url("a.mcool") + "::/resolutions/1000"], {}))
    assert len(digests) == 2


@pytest.mark.parametrize(
    ("source", "part"),
    [
        ("http://[::1]:80/a.mtx", None),
        ("http://[::1]:80/a.mat::A", "A"),
        ("zip://a.mtx::all.zip", None),
        ("zip://a.mat::all.zip::A", "A"),
        ("simplecache::s3://bucket/a.mtx", None),
        ("s3://bucket/a.matrix::s3://bucket/a.bed", "s3://bucket/a.bed"),
    ],
)
def test_a_part_is_told_from_a_chain(source, part):
    assert split_part(source) == (source.removesuffix(f"::{part}"), part)


def test_a_secret_is_hidden_and_comes_back_in_this_process_alone(monkeypatch):
    url = "https://ann:sesame@host.invalid/a b.mat?id=7&token=sesame::A"
    hidden = hide_secrets(url)
    assert "sesame" not in hidden
    assert (hide_secrets(hidden), reveal_secrets(hidden)) == (hidden, url)
    assert hide_secrets(url.replace("token=sesame", "token=other")) != hidden
    monkeypatch.setattr(_secrets, "_SECRETS", {})
    assert reveal_secrets(split_part(hidden)[0]) == "https://host.invalid/a b.mat?id=7"
    for plain in ("abfs://container@account/a", "sftp://ann@host/a", "a?token=1"):
        assert hide_secrets(plain) == plain


def saved_bytes(folder):
    return b"".join(bytes(p) + p.read_bytes() for p in folder.rglob("*") if p.is_file())


@pytest.mark.parametrize("kind", ["login", "signed"])
def test_no_command_saves_or_prints_a_urls_secret(files, kind, cli, tmp_path):
    commands = {
        "scale": ["a.mtx", "absent.mtx", "store.zarr"],
        "sdp": ["sdps/least.dat-s"],
        "qp": ["qp.npz"],
        "spectral": ["points.csv"],
        "spca": ["docword.toy.txt"],
    }
    flags = {"spca": ["--nonzeros=1", "--components=1"], "scale": ["--no-plot", "--mask-empty"]}
    with web_server(files[0], kind) as server:
        assert SECRET.encode() not in pickle.dumps(open_store(server.url("store.zarr")))
        for command, names in commands.items():
            options = [*flags.get(command, ()), "--out", tmp_path / command, "--json"]
            ran = cli(command, *map(server.url, names), *options)
            assert ran.json[-1]["status"] in ("optimal", "done"), ran
            assert SECRET not in ran.out + ran.err
    assert SECRET.encode() not in saved_bytes(tmp_path)


def test_a_local_cluster_opens_urls_as_its_driver_does(files, tmp_path):
    with web_server(files[0], "login") as server:
        options = {"blocks": True, "workers": 1, "plot": False, "mask_empty": True, **QUIET}
        (record,) = scale(server.url("store.zarr"), out=tmp_path, **options).records
    assert record.status == "optimal", record.error
    assert SECRET.encode() not in saved_bytes(tmp_path)


def test_a_pickled_store_takes_the_configuration_of_where_it_lands(monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "memory", {"secret": "of-the-driver"})
    sent = pickle.dumps(write_store("memory://sent.zarr", np.eye(2)))
    monkeypatch.setitem(fsspec.config.conf, "memory", {"secret": "of-the-worker"})
    store = pickle.loads(sent)
    assert b"of-the-driver" not in sent
    assert store._folder.filesystem.storage_options == {"secret": "of-the-worker"}
    assert store.read().nnz == 2


def test_a_matrix_on_s3_is_scaled_in_blocks_to_s3(s3, tmp_path):
    _, bucket = s3
    write_matrix(f"s3://{bucket}/new/a.mtx", [[2, 1], [1, 1]])
    options = {"blocks": True, "workers": 1, "plot": False, "out": tmp_path, **QUIET}
    for skipped in (False, True):
        (record,) = scale(f"s3://{bucket}/new/a.mtx", store=f"s3://{bucket}/out", **options).records
        assert (record.status, record.skipped) == ("optimal", skipped), record.error
    store = open_store(f"s3://{bucket}/out/a.zarr")
    np.testing.assert_allclose(store.read().sum(axis=1), 1, atol=1e-5)
    assert SECRET.encode() not in pickle.dumps(store) + saved_bytes(tmp_path)


def test_a_mistyped_bucket_is_an_error_and_is_not_made(s3, files, tmp_path):
    filesystem, bucket = s3
    for write in (
        lambda: write_store("s3://typo/a.zarr", np.eye(2)),
        lambda: write_matrix("s3://typo/deep/a.mtx", np.eye(2)),
        lambda: scale(files[0] / "a.cool", store="s3://typo/out", out=tmp_path, **QUIET),
    ):
        with pytest.raises(InputError, match="no bucket 'typo'"):
            write()
    with pytest.raises(InputError, match="a name of its own"):
        write_store(f"s3://{bucket}", np.eye(2))
    assert filesystem.ls("", refresh=True) == [bucket]
