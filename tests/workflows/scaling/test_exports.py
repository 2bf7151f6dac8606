"""Every .cool export opens in cooler and in hictk with the sums that were reported."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from dask_opt import InputError
from dask_opt.storage import Bins, open_store, write_matrix, write_store
from dask_opt.workflows import scale
from tests.scaling.helpers import random_matrix

cooler = pytest.importorskip("cooler")
hictkpy = pytest.importorskip("hictkpy")

BINS = Bins.regular(["chr1", "chr2"], [3000, 1950], resolution=100)
COUNTS = np.ceil(50 * random_matrix(1, (50, 50), 0.9, symmetric=True))
CHROM = BINS.chrom
FAR = np.abs(np.subtract.outer(range(50), range(50))) >= 2
QUIET = {"out": "run", "plot": False, "dashboard": False, "progress": False}


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def balanced(source, **options):
    return scale(source, **{"method": "balance", "export": "cool", **QUIET, **options}).records


def applied(uri):
    """The map with its weights, as both programs give it."""
    X = np.nan_to_num(cooler.Cooler(uri).matrix()[:])
    other = hictkpy.File(uri).fetch(normalization="weight", count_type="float").to_numpy()
    np.testing.assert_allclose(np.nan_to_num(other), X)
    return X


def assert_unit_sums(X, rows=slice(None)):
    np.testing.assert_allclose(X.sum(axis=1)[rows], 1, rtol=2e-5)


def frames(counts, *, square=False):
    import pandas as pd

    rows, columns = np.nonzero(counts if square else np.triu(counts))
    pixels = pd.DataFrame({"bin1_id": rows, "bin2_id": columns, "count": counts[rows, columns]})
    bins = pd.DataFrame({"chrom": np.take(BINS.names, CHROM), "start": BINS.start, "end": BINS.end})
    return bins, pixels


@pytest.mark.parametrize(
    ("options", "counted"),
    [
        ({"trans_only": True}, FAR & (CHROM[:, None] != CHROM)),
        ({"cis_only": True}, FAR & (CHROM[:, None] == CHROM)),
        ({"add_diagonal": True}, 1),
        ({"absolute_values": True}, 1),
    ],
    ids=["trans", "cis", "diagonal", "abs"],
)
def test_the_options_that_change_the_sums_reach_the_export(options, counted):
    write_matrix("a.cool", -COUNTS if "absolute_values" in options else COUNTS, bins=BINS)
    (record,) = balanced("a.cool", **options)
    kept = ~open_store(record.fields["out"]).vectors["masked"]
    assert kept.sum() >= 40  # Between 30 bins and 20, only 20 of each can have equal sums.
    assert_unit_sums(applied(record.fields["exports"][0]) * counted, kept)


def test_the_weights_of_a_balanced_store_are_not_applied_twice():
    write_store("a.zarr", COUNTS, bins=BINS)
    write_matrix("b.cool", open_store(balanced("a.zarr", export=())[0].fields["out"]))
    assert_unit_sums(applied("b.cool"))


def test_old_and_square_files_are_exported_so_that_hictk_opens_them():
    cooler.create_cooler("square.cool", *frames(COUNTS, square=True), symmetric_upper=False)
    bins, pixels = frames(COUNTS)
    cooler.create_cooler("old.cool", bins.assign(start=bins.start + 1), pixels)
    with h5py.File("old.cool", "r+") as file:
        for key in ("format", "format-version", "storage-mode"):
            del file.attrs[key]
    for record in balanced(["square.cool", "old.cool"]):
        assert_unit_sums(applied(uri := record.fields["exports"][0]) * FAR)
        assert cooler.Cooler(uri).binsize == 100


@pytest.mark.parametrize(
    ("start", "end", "size"),
    [([1, 11, 21], [10, 20, 25], 10), ([0, 10, 20], [10, 20, 45], None), ([0], [7], 7)],
)
def test_a_file_declares_the_bins_that_it_has(start, end, size):
    n = len(start)
    write_matrix("a.cool", np.ones((n, n)), bins=Bins(("c",), [0, n], start, end))
    assert cooler.Cooler("a.cool").binsize == size
    assert hictkpy.File("a.cool").fetch().sum() == n * (n + 1) // 2


@pytest.mark.parametrize(
    ("name", "start", "end", "words"),
    [
        ("c", [100, 110], [110, 120], "c:100-110 does not follow on"),
        ("c", [0, 5], [10, 15], "gaps or overlaps"),
        ("c", [0, 2**30], [2**30, 2**31], "at most 2,147,483,647"),
        ("ALL", [0, 10], [10, 20], "named 'ALL'"),
    ],
)
def test_bins_that_cooler_or_hictk_cannot_take_are_refused(name, start, end, words):
    with pytest.raises(InputError, match=words):
        write_matrix("a.cool", np.ones((2, 2)), bins=Bins((name,), [0, 2], start, end))
    assert not list(Path().iterdir())


@pytest.mark.parametrize("method", ["balance", "newton"])
def test_an_unsymmetric_map_is_not_exported(method):
    write_store("a.zarr", COUNTS + np.triu(COUNTS), bins=BINS)
    assert "needs a symmetric map" in balanced("a.zarr", method=method)[0].error


def test_the_command_masks_by_default_and_a_strict_chromosome_spares_the_others(client):
    counts = COUNTS.copy()
    counts[47:] = counts[:, 47:] = 0
    counts[47:, 32] = counts[32, 47:] = 5
    write_matrix("a.cool", counts, bins=BINS)
    loose = {"min_nnz": 0, "mad_max": 0}
    for where in ({}, {"client": client, "block_size": 500, "out": "blocks"}):
        (record,) = balanced("a.cool", **loose, **where)
        assert (record.status, record.fields["masked"]) == ("optimal", 3)
        assert "49 (chr2:1900-1950)" in record.fields["message"]
        reasons = json.loads(Path(record.fields["report"]).read_text())["masked_for_balance"]
        assert sorted(np.concatenate([*reasons.values()])) == [47, 48, 49]
        assert_unit_sums(applied(record.fields["exports"][0]) * FAR, slice(47))
    assert balanced("a.cool", mask_infeasible=False, **loose)[0].fields["out"] is None
    (strict,) = balanced("a.cool", mask_infeasible=False, cis_only=True, **loose)
    assert (strict.status, strict.fields["masked"]) == ("infeasible", 20)
    assert_unit_sums(applied(strict.fields["exports"][0]) * FAR, slice(30))


def test_all_resolutions_are_balanced_on_a_cluster_into_one_file(client):
    cooler.create_cooler("a.cool", *frames(COUNTS))
    cooler.zoomify_cooler("a.cool", "a.mcool", [100, 200, 1000], 10_000)
    for _ in range(2):
        records = balanced("a.mcool", export=(), client=client)
        assert [record.status for record in records] == ["optimal", "optimal", "infeasible"]
        assert list(hictkpy.MultiResFile("run/a.mcool").resolutions()) == [100, 200, 1000]
        for record, size in zip(records, (100, 200), strict=False):
            expected, _ = cooler.balance_cooler(cooler.Cooler(f"a.mcool::/resolutions/{size}"))
            found = cooler.Cooler(record.fields["exports"][0]).bins()["weight"][:]
            np.testing.assert_allclose(found, expected, rtol=1e-4)
        assert not applied("run/a.mcool::/resolutions/1000").any()
        Path("run/a.mcool").unlink()
    assert all(record.skipped and record.worker != "driver" for record in records)
    with pytest.raises(InputError, match="is an input"):
        balanced("a.mcool", out=".")


@pytest.mark.parametrize("shared", [False, True])
def test_each_cell_of_an_scool_gets_its_own_weights(shared):
    cells = {"one": frames(COUNTS)[1], "two": frames(COUNTS[::-1, ::-1] * 3)[1]}
    cooler.create_scool("a.scool", frames(COUNTS)[0], cells)
    with h5py.File("a.scool", "r+") as file:
        for cell in cells if shared else ():
            del file[f"cells/{cell}/bins"]
            file[f"cells/{cell}/bins"] = file["bins"]
    balanced("a.scool")
    assert cooler.fileops.list_scool_cells("run/a.scool") == ["/cells/one", "/cells/two"]
    for cell in cells:
        assert_unit_sums(applied(f"run/a.scool::/cells/{cell}") * FAR)
    assert not list(Path("run").glob("*.cool"))


def test_the_public_maps_of_old_versions_are_exported_for_hictk(data_dir):
    names = "hg19.GM12878-MboI.matrix.2000kb.cool", "hic2cool_0.7.0_multi_res.mcool"
    for record in balanced([data_dir / "hic" / name for name in names]):
        uri = record.fields["exports"][0]
        assert hictkpy.File(uri).fetch().sum() == cooler.Cooler(uri).pixels()["count"][:].sum()
