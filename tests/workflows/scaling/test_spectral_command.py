import csv

import numpy as np
import pytest

from dask_opt.storage import read_matrix
from tests.scaling.helpers import rings, same_groups


@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_command_scores_and_writes_the_clusters(cli, client, tmp_path, on_cluster):
    points, ring = rings(200)
    lines = [f"{x},{y},{['inner', '=outer'][k]}" for (x, y), k in zip(points, ring, strict=True)]
    (tmp_path / "rings.csv").write_text("\n".join(["x,y,ring", *lines]))
    where = ["--scheduler", client.scheduler.address] if on_cluster else []
    arguments = "spectral", tmp_path / "rings.csv", "--label", "ring", "--transform", "standard"
    arguments += "--out", tmp_path / "run", "--json", "--no-dashboard", *where
    (line,) = cli(*arguments).json
    assert (line["status"], line["accuracy"], line["sizes"]) == ("optimal", 1, [100, 100])
    with open(line["out"]) as file:
        rows = list(csv.DictReader(file))
    assert same_groups([row["cluster"] for row in rows], ring)
    assert rows[1]["label"] == "'=outer"
    assert np.ptp(read_matrix(line["store"]).sum(axis=0)) < 1e-4
    assert cli(*arguments).json[0]["skipped"]
