import os
import signal

import numpy as np
import pytest

from dask_opt.scaling import balance, nearest_doubly_stochastic
from dask_opt.scaling._blocks import PairwiseSum
from dask_opt.storage import Bins, read_matrix, write_matrix
from dask_opt.storage.matrix import _store_writer
from dask_opt.workflows import scale
from dask_opt.workflows.blocks import _block_cache
from dask_opt.workflows.jobs._runner import JobContext
from tests.scaling.helpers import assert_same_bits, random_matrix

MAP = 5 * random_matrix(0, (120, 120), 0.6, symmetric=True) ** 4
MAP[17] = MAP[:, 17] = 0
BINS = Bins.regular(["chr1", "chr2"], [70, 50], resolution=1)


@pytest.fixture
def run(client, tmp_path, monkeypatch):
    # Small chunks, so that the answer too is written in many parts.
    monkeypatch.setattr(_store_writer, "CHUNK", 64)
    write_matrix(tmp_path / "map.zarr", MAP, bins=BINS)

    def run(out, source="map.zarr", **options):
        options = {"target": "mean", "block_size": 700, "plot": False} | options
        quiet = {"client": client, "progress": False, "dashboard": False}
        (record,) = scale(tmp_path / source, out=tmp_path / out, **options, **quiet).records
        assert record.error is None
        return record.fields

    return run


def at_iteration(monkeypatch, number, action):
    def report(self, iteration, **residuals):
        if iteration == number:
            action()

    monkeypatch.setattr(JobContext, "report", report)


def test_the_sum_of_blocks_has_the_same_bits_however_they_are_dealt():
    vectors = np.random.default_rng(0).normal(size=(13, 50))
    totals = []
    for cuts in ([], [1], [3, 4, 11], [6, 7]):
        driver = PairwiseSum()
        for share in reversed(np.split(np.arange(13), cuts)):
            worker = PairwiseSum()
            for k in share:
                worker.add(k, vectors[k])
            for (level, index), vector in worker.partial.items():
                driver.add(index, vector, level)
        totals.append(driver.result().tobytes())
    assert len(set(totals)) == 1
    np.testing.assert_allclose(np.frombuffer(totals[0]), vectors.sum(axis=0))


def test_blocks_give_the_answer_of_memory(run):
    fields = run("run")
    expected = nearest_doubly_stochastic(MAP, "mean", mask_empty=True)
    assert fields["blocks"] > 10
    assert fields["objective"] == pytest.approx(expected.objective)
    assert abs(read_matrix(fields["out"]) - expected.matrix).max() < 1e-8


def test_blocks_balance_as_memory_does(run):
    fields = run("run", method="balance", target=1, cis_only=True)
    expected = balance(MAP, chromosomes=BINS.chrom, cis_only=True)
    assert abs(read_matrix(fields["out"]) - expected.matrix).max() < 1e-8


def test_a_rectangle_in_a_text_file_is_converted_solved_and_tidied_up(run, tmp_path):
    C = random_matrix(1, (40, 70))
    write_matrix(tmp_path / "wide.mtx", C)
    X = read_matrix(run("run", "wide.mtx", target=3)["out"])
    assert abs(X - nearest_doubly_stochastic(C, 3).matrix).max() < 1e-8
    assert sorted(path.name for path in (tmp_path / "run").glob("wide*")) == [
        "wide.json",
        "wide.zarr",
    ]


def test_an_infeasible_pattern_is_found_in_blocks(run, tmp_path):
    C = MAP.copy()
    C[:5] = C[:, :5] = 0
    C[:5, 50:54] = C[50:54, :5] = 1
    write_matrix(tmp_path / "star.zarr", C)
    fields = run("run", "star.zarr", mask_empty=True)
    assert "rows 0, 1, 2, 3 and 4" in fields["message"]
    assert fields["out"] is None


def test_a_killed_worker_a_full_memory_and_a_killed_driver_change_no_bit(run, client, monkeypatch):
    quiet = read_matrix(run("quiet")["out"])

    def set_share(share):
        _block_cache.MEMORY_SHARE = share

    client.run(set_share, 0)
    try:
        assert_same_bits(read_matrix(run("spilled")["out"]), quiet)
    finally:
        client.run(set_share, _block_cache.MEMORY_SHARE)

    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr("dask_opt.workflows.scaling._checkpoint.TIME_SHARE", np.inf)
    at_iteration(monkeypatch, 2, interrupt)
    with pytest.raises(KeyboardInterrupt):
        run("troubled")
    victim = min(client.run(os.getpid).values())
    at_iteration(monkeypatch, 3, lambda: os.kill(victim, signal.SIGKILL))
    fields = run("troubled")
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()
    assert fields["resumed_at"] == 2
    assert_same_bits(read_matrix(fields["out"]), quiet)
