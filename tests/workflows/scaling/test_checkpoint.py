import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_opt.scaling import SolverState
from dask_opt.storage import read_matrix
from dask_opt.workflows import scale
from dask_opt.workflows.scaling._checkpoint import Checkpoint

#: A store, and checkpoints of format version 1 after two iterations on it. Never write them anew.
VERSION_1 = Path(__file__).parent / "fixtures" / "checkpoint_v1"


@pytest.mark.parametrize(
    ("method", "options"),
    [("newton", {"target": np.linspace(8, 12, 24)}), ("balance", {"min_nnz": 3})],
)
def test_a_checkpoint_of_version_1_resumes(client, tmp_path, method, options):
    def run(out):
        quiet = {"plot": False, "progress": False, "dashboard": False}
        (record,) = scale(
            VERSION_1 / "map.zarr", method=method, block_size=100, out=tmp_path / out,
            client=client, **options, **quiet,
        ).records  # fmt: skip
        assert record.status == "optimal"
        return record.fields

    (tmp_path / "resumed").mkdir()
    shutil.copy(VERSION_1 / f"{method}.npz", tmp_path / "resumed" / "map.checkpoint.npz")
    resumed, fresh = run("resumed"), run("fresh")
    assert (resumed["resumed_at"], fresh["resumed_at"]) == (2, None)
    assert resumed["passes"] < fresh["passes"]
    # Not bit for bit: the fixture's inner products were rounded by another processor.
    assert abs(read_matrix(resumed["out"]) - read_matrix(fresh["out"])).max() < 1e-4


def test_a_checkpoint_of_another_solve_or_a_damaged_one_is_ignored(tmp_path):
    path = tmp_path / "c.npz"
    Checkpoint(path, "one").save(SolverState(3, {"u": np.arange(2.0)}))
    assert Checkpoint(path, "one").load().iteration == 3
    assert Checkpoint(path, "two").load() is None
    path.write_bytes(path.read_bytes()[:-40])
    assert Checkpoint(path, "one").load() is None
