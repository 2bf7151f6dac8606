import re

import numpy as np
import pytest
import zarr

from dask_opt.storage import read_solution
from dask_opt.storage.matrix import _arrays
from dask_opt.storage.runs._ledger import JobLedger
from dask_opt.workflows import solve_sdp

QUIET = {"progress": False, "dashboard": False}
INFEASIBLE = "1\n1\n-2\n1\n0 1 1 1 1\n1 1 1 1 1\n1 1 2 2 -1\n"
UNBOUNDED = "1\n1\n-1\n-1\n1 1 1 1 1\n"


def write(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


def least(path, value):
    """Minimise x subject to [[x, value], [value, x]] ⪰ 0."""
    return write(path, f"1\n1\n2\n1\n0 1 1 2 {-value}\n1 1 1 1 1\n1 1 2 2 1\n")


def test_a_folder_is_solved_on_the_cluster_stored_and_resumed(tmp_path, cli, client):
    folder, out = tmp_path / "in", tmp_path / "out"
    least(folder / "a.dat-s", 3)
    write(folder / "b.dat-s", INFEASIBLE)
    write(folder / "c.dat-s", UNBOUNDED)
    command = "sdp", folder, "--out", out, "--json", "--scheduler", client.scheduler.address
    first = cli(*command)
    lines = sorted(first.json, key=lambda line: line["input"])
    assert first.status == 0
    assert [line["status"] for line in lines] == ["optimal", "primal_infeasible", "dual_infeasible"]
    assert [line["objective"] for line in lines] == [pytest.approx(3, rel=1e-3), None, None]
    assert all(line["iterations"] > 0 and line["seconds"] > 0 for line in lines)

    a, b, c = (read_solution(line["out"]) for line in lines)
    assert a.X[0] == pytest.approx(np.full((2, 2), 3), abs=1e-2)
    assert a.Y[0] == pytest.approx(np.array([[0.5, -0.5], [-0.5, 0.5]]), abs=1e-3)
    assert (b.objective, b.certificate[0]) == (np.inf, pytest.approx([1, 1]))
    assert (c.objective, c.certificate) == (-np.inf, pytest.approx([1]))
    assert zarr.open_group(out / "a.zarr", mode="r")["x"][:] == a.x
    with JobLedger(out, readonly=True) as ledger:
        assert set(ledger.history(lines[0]["input"])[-1][1]) == {"primal", "dual", "gap"}

    least(folder / "a.dat-s", 40)
    assert [line["skipped"] for line in cli(*command).json] == [True, True, False]
    assert read_solution(out / "a.zarr").objective == pytest.approx(40, rel=1e-3)


def test_a_bad_file_is_named_and_costs_the_others_nothing(tmp_path, cli, client):
    good, bad = least(tmp_path / "good.dat-s", 2), write(tmp_path / "bad.dat-s", "1\n1\n2\nx\n")
    out = tmp_path / "out"
    ended = cli("sdp", bad, good, "--out", out, "--scheduler", client.scheduler.address)
    assert ended.status == 2
    assert "bad.dat-s, line 4" in ended.err
    assert re.search(r"good.dat-s +optimal", ended.out)


def test_a_limit_exits_with_one_and_a_higher_limit_solves_again(tmp_path, cli):
    command = "sdp", least(tmp_path / "a.dat-s", 2), "--out", tmp_path / "out", "--json"
    short = cli(*command, "--max-iterations", "2")
    assert (short.status, short.json[0]["status"]) == (1, "iteration_limit")
    assert "--max-iterations" in short.json[0]["message"]
    assert "a.dat-s: Stopped after 2" in cli(*command[:-1], "--max-iterations", "2").err
    assert cli(*command, "--projection", "exact").json[0]["status"] == "optimal"


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["x", "--tol", "0"],
        ["x", "--projection", "fast"],
        ["--example", "none"],
        ["missing"],
        ["."],
    ],
)
def test_bad_arguments_exit_with_two(tmp_path, cli, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    ended = cli("sdp", *arguments)
    assert ended.status == 2
    assert "error: " in ended.err


def test_files_of_one_name_never_share_a_store(tmp_path):
    paths = [least(tmp_path / str(value) / "p.dat-s", value) for value in (1, 2)]
    for path in paths * 2:
        (record,) = solve_sdp(path, out=tmp_path / "out", **QUIET).records
        assert read_solution(record.fields["out"]).objective == pytest.approx(
            int(path.parent.name), rel=1e-3
        )
    assert record.skipped


@pytest.fixture
def store(tmp_path):
    solve_sdp(least(tmp_path / "a.dat-s", 2), out=tmp_path, **QUIET)
    return tmp_path / "a.zarr"


def test_a_failed_write_leaves_the_earlier_solution(store, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(_arrays.ZarrArray, "write", full_disk)
    (record,) = solve_sdp(least(store.parent / "a.dat-s", 50), out=store.parent, **QUIET).records
    assert "No space left" in record.error
    assert read_solution(store).objective == pytest.approx(2, rel=1e-3)
