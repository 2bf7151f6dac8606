import os
import signal
import sys

import numpy as np
import pytest
from distributed import WorkerPlugin
from distributed.utils import key_split
from scipy import sparse

from dask_opt.scaling import PairwiseSum
from dask_opt.storage import open_store, write_store
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.blocks import ClusterOperator, _block_cache
from dask_opt.workflows.blocks._shares import deal
from dask_opt.workflows.cluster import PickledCall
from dask_opt.workflows.cluster._connect import connect

BLOCKS, SIZE = 23, 50_000
U, V = np.random.default_rng(0).normal(size=(2, SIZE))


@pytest.fixture(scope="module")
def six():
    """Enough workers for two levels of each tree."""
    with connect(RunOptions(workers=6)) as client:
        client.wait_for_workers(6)
        yield client


@pytest.fixture
def operator(six, tmp_path):
    write_store(str(tmp_path / "eye.zarr"), sparse.eye_array(BLOCKS, format="csr"))
    operator = ClusterOperator(six, open_store(str(tmp_path / "eye.zarr")), 1)
    with operator.cached_blocks():
        yield operator


def term(number, u, v):
    return np.roll(u, number) / (number + 3) + v


def block_term(block, u, v):
    return term(block.first, u, v)


def in_one_process(vectors):
    tree = PairwiseSum()
    for number, vector in enumerate(vectors):
        tree.add(number, vector)
    return tree.result().tobytes()


def assert_exact(operator, u, v):
    expected = in_one_process(term(k, u, v) for k in range(BLOCKS))
    assert operator.total(block_term, u, v).tobytes() == expected


def sums_of(share, vectors):
    if share.parts:
        parts = (sums_of(part, vectors) for part in share.parts)
    else:
        parts = ({(0, k): vectors[k]} for k in share.blocks)
    return _block_cache.add_sums(*parts, blocks=len(vectors))


def test_any_workers_get_fair_shares_whose_sum_has_the_same_bits():
    random = np.random.default_rng(0)
    for _ in range(60):
        count = int(random.integers(1, 300))
        threads = random.integers(1, random.choice([2, 9]), random.integers(1, min(count, 40) + 1))
        share = deal(count, tuple(threads.tolist()))
        shares = share.of_each_worker()
        assert [k for blocks in shares for k in blocks] == list(range(count))
        for blocks, own in zip(shares, threads, strict=True):
            assert 1 <= len(blocks) < 1.1 * count * own / threads.sum() + 1
        vectors = random.normal(size=(count, 20))
        (total,) = sums_of(share, vectors).values()
        assert total.tobytes() == in_one_process(vectors)


def test_a_vector_is_sent_again_only_if_it_changed(operator):
    assert_exact(operator, U, V)
    assert operator.traffic / V.nbytes == pytest.approx(3, abs=0.05)
    changed = V.copy()
    for passes in (1, 2):
        changed[0] += 1  # In place, as conjugate gradients does.
        assert_exact(operator, U, changed)
        assert operator.traffic / V.nbytes == pytest.approx(3 + 2 * passes, abs=0.05)


def test_a_worker_that_lost_a_kept_vector_is_sent_it_again(six, operator):
    assert_exact(operator, U, V)
    release = PickledCall(_block_cache.release, operator.partition.key)
    six.run(release.run, workers=[max(six.nthreads())])
    assert_exact(operator, U, 2 * V)


def test_the_scheduler_imports_no_solver(six, operator):
    def loaded():
        return {name for name in sys.modules if name.startswith("dask_opt.")}

    assert_exact(operator, U, V)
    modules = six.run_on_scheduler(loaded)
    assert not {"dask_opt.scaling._blocks", "dask_opt.workflows.blocks"} & modules


class DieOnce(WorkerPlugin):
    """Kills the first worker on which a task of this name reaches this state."""

    def __init__(self, task, state, fuse):
        self.moment, self.fuse = (task, state), fuse

    def transition(self, key, start, finish, **_):
        if (key_split(key), finish) == self.moment:
            try:
                os.unlink(self.fuse)
            except FileNotFoundError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize(
    "moment", [("broadcast", "flight"), ("block_term", "flight"), ("sum", "flight")], ids="-".join
)
def test_a_death_in_either_tree_changes_no_bit(six, operator, tmp_path, moment):
    assert_exact(operator, U, V)
    (fuse := tmp_path / "fuse").touch()
    six.register_plugin(DieOnce(*moment, fuse), name="die")
    assert_exact(operator, U, 2 * V)
    assert not fuse.exists()
    six.wait_for_workers(6)
    six.unregister_worker_plugin("die")
    # The worker that took its place has not seen U.
    assert_exact(operator, U, 3 * V)
