import csv

import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt.quadratic import sparse_pca
from dask_opt.storage import write_store

#: From its own start it ends at the local minimiser, of value -0.5; the global one has -1.5.
TWO_MINIMA = {"P": np.diag([-2.0, 1.0]), "q": [0.5, 0], "x0": [1.0, 0], "r_min": 1, "r_max": 1}


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_qp_writes_a_solution_and_resumes(cli):
    np.savez("a.npz", **TWO_MINIMA)
    first = cli("qp", "a.npz", "--json")
    (line,) = first.json
    assert (first.status, line["input"], line["status"]) == (0, "a.npz", "optimal")
    with np.load(line["out"]) as solution:
        assert solution["x"] == pytest.approx([1, 0])
        assert (solution["status"], solution["format_version"]) == ("optimal", 1)
    assert cli("qp", "a.npz", "--json").json[0]["skipped"]
    wider = cli("qp", "a.npz", "--r-max", 2, "--json").json[0]
    assert (wider["skipped"], wider["objective"]) == (False, pytest.approx(-3.0))


def test_qp_fans_files_and_restarts_over_a_cluster(cli, client):
    np.savez("a.npz", **TWO_MINIMA)
    np.savez("b.npz", P=np.eye(2), q=[-3.0, -4.0])
    address = client.scheduler.address
    run = cli("qp", "a.npz", "b.npz", "--restarts", 5, "--scheduler", address, "--json")
    a, b = run.json
    assert (run.status, a["objective"], b["objective"]) == (0, -1.5, pytest.approx(-4.5))
    assert (a["restart"] > 0, a["reached"] < 6, b["reached"]) == (True, True, 6)
    with np.load(a["out"]) as solution:
        assert solution["x"] == pytest.approx([-1, 0])


def test_qp_tells_an_answer_from_a_failure_and_from_bad_input(cli):
    np.savez("empty.npz", P=np.eye(2), q=[1, 1], lb=5)
    np.savez("hidden.npz", P=np.eye(2), q=[1, 1], lb=0, ub=0.1, r_min=1)
    np.savez("bad.npz", P=np.eye(2), q=[1, 1, 1])
    assert cli("qp", "empty.npz").status == 0
    assert cli("qp", "hidden.npz").status == 1
    run = cli("qp", "bad.npz", "empty.npz", "--restarts", 2)
    assert (run.status, "infeasible" in run.out) == (2, True)
    assert run.err.count("bad.npz: q has shape (3,)") == 1


def test_qp_does_not_pass_over_unknown_arrays_in_silence(cli):
    np.savez("a.npz", P=np.eye(2), q=[1, 1], lower=0, r=2)
    assert "could be the radius" in cli("qp", "a.npz").err
    assert "not used: lower, r" in cli("qp", "a.npz", "--r-max", 2).err


def counts():
    rates = np.full((120, 40), 0.1)
    rates[::3, :3], rates[1::3, 3:6] = 6, 3
    return np.random.default_rng(0).poisson(rates)


def test_spca_prints_each_components_words_as_text(cli, tmp_path):
    entries = sp.coo_array(counts())
    lines = [f"{i + 1} {j + 1} {v}" for i, j, v in zip(*entries.coords, entries.data, strict=True)]
    (tmp_path / "docword.x.txt").write_text("\n".join(["120", "40", str(entries.nnz), *lines]))
    words = ["=cat", "[bold]dog", "\x1b[31mfox", *(f"w{j}" for j in range(3, 40))]
    (tmp_path / "vocab.x.txt").write_text("\n".join(words))
    arguments = ["spca", "docword.x.txt", "--components", 2, "--nonzeros", 3, "--nonnegative"]
    run = cli(*arguments)
    assert (run.status, "[bold]dog" in run.out, "\x1b" in run.out) == (0, True, False)
    (line,) = cli(*arguments, "--json").json
    assert [set(c["words"]) for c in line["components"]] == [set(words[:3]), set(words[3:6])]
    with open(line["out"], newline="") as file:
        assert "'=cat" in [row["name"] for row in csv.DictReader(file)]


def test_spca_reads_a_table_and_leaves_out_its_labels(cli):
    table = np.column_stack([counts()[:, :4], 100 * (np.arange(120) % 2)])
    np.savetxt("t.csv", table, fmt="%d", delimiter=";", header="a;b;c;d;class", comments="")
    (line,) = cli("spca", "t.csv", "--label", "class", "--nonzeros", 3, "--json").json
    assert len(line["components"]) == 4
    assert set(line["components"][0]["words"]) == {"a", "b", "c"}


def test_spca_in_blocks_on_a_cluster_equals_the_run_in_memory(cli, client, tmp_path):
    data = counts() * np.where(np.arange(40) % 2, 1, -0.1)
    write_store("d.zarr", sp.csr_array(data), column_labels=[f"w{j}" for j in range(40)])
    arguments = ["--components", 2, "--nonzeros", 4, "--scheduler", client.scheduler.address]
    (line,) = cli("spca", "d.zarr", *arguments, "--json").json
    expected = sparse_pca(data, 2, nonzeros=4)
    for found, x in zip(line["components"], expected.components, strict=True):
        assert found["weights"] == pytest.approx(x[found["columns"]])
        assert found["words"] == [f"w{j}" for j in found["columns"]]
    sp.save_npz("d.npz", sp.csr_array(data))
    (whole,) = cli("spca", "d.npz", *arguments, "--json").json
    assert whole["variance"] == pytest.approx(line["variance"])


def test_the_bundled_example_finds_topics(cli):
    run = cli("spca", "--example", "python", "--nonnegative", "--json")
    topics = [set(component["words"]) for component in run.json[0]["components"]]
    assert run.status == 0
    assert any({"class", "instance"} <= topic for topic in topics)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["spca"], "either an input"),
        (["spca", "--example", "kos"], "Choose from"),
        (["spca", "missing.csv"], "missing.csv"),
        (["spca", "x.csv", "--nonzeros", "0"], "nonzeros"),
        (["qp", "missing.npz"], "missing.npz"),
        (["qp", "x.npz", "--restarts", "-1"], "--restarts"),
        (["qp", "x.npz", "--tol", "0"], "--tol"),
    ],
)
def test_bad_arguments_end_with_status_two(cli, arguments, message):
    run = cli(*arguments)
    assert (run.status, message in run.err, "Traceback" in run.err) == (2, True, False)


def test_qp_shows_why_it_stopped_short_once_for_all_restarts(cli):
    np.savez("a.npz", P=np.eye(2), q=[1, 1], lb=0, ub=0.1, r_min=1)
    assert cli("qp", "a.npz", "--restarts", 2).err.count("a.npz: No feasible point as long") == 1
    (line,) = cli("qp", "a.npz", "--json").json
    assert "--r-min" in line["message"] == np.load(line["out"])["message"]


def test_spca_shows_why_it_stopped_short(cli, monkeypatch):
    monkeypatch.setattr("dask_opt.quadratic._spca._MAX_POOLS", 0)
    np.save("d.npy", np.random.default_rng(0).standard_normal((9, 4)))
    run = cli("spca", "d.npy", "--components", 1)
    assert run.status == 1
    assert "d.npy: Component 1 of 1 did not settle" in run.err
