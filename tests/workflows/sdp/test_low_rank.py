import pickle
import tracemalloc

import numpy as np
import pytest

from benchmarks.sdp_low_rank import check_factors, completion, write_sdpa
from benchmarks.sdp_solvers import check
from dask_opt import InputError
from dask_opt.storage import SDPProblem, _limits, read_solution
from dask_opt.workflows import solve_sdp
from dask_opt.workflows.examples.maxcut import random_graph, relaxation


def solve(problem, out, **options):
    (record,) = solve_sdp(
        {"p": problem}, out=out, progress=False, dashboard=False, **options
    ).records
    return record


def test_a_file_is_solved_on_the_cluster_and_reads_as_dense_blocks(tmp_path, cli, client):
    problem = relaxation(random_graph(150))
    write_sdpa(problem, tmp_path / "cut.dat-s")
    command = "sdp", tmp_path / "cut.dat-s", "--out", tmp_path / "out", "--json"
    (line,) = cli(*command, "--scheduler", client.scheduler.address).json
    assert (line["status"], line["method"], line["estimated"]) == ("optimal", "low-rank", False)
    solution = pickle.loads(pickle.dumps(read_solution(line["out"])))
    assert (type(solution.X), type(solution.Y), solution.Y[0].shape) == (tuple, tuple, (150, 150))
    assert np.linalg.eigvalsh(solution.X[0])[0] >= 0
    errors = check(problem, solution.x, solution.Y)
    assert errors.pop("objective") == pytest.approx(solution.objective)
    assert max(errors.values()) < 1e-4

    assert cli(*command, "--method", "auto").json[0]["skipped"]
    (again,) = cli(*command, "--method", "admm").json
    assert (again["skipped"], again["method"]) == (False, "admm")
    assert again["objective"] == pytest.approx(solution.objective, rel=2e-4)
    assert read_solution(again["out"]).Y_factors is None
    assert cli(*command, "--method", "lowrank").status == 2


def test_a_block_past_the_packed_limit_never_becomes_dense(tmp_path, monkeypatch):
    n = 21_000
    problem = relaxation(random_graph(n, degree=3))
    solve(relaxation(random_graph(100)), tmp_path, tol=1e-2)  # Compiling takes memory of its own.
    tracemalloc.start()
    try:
        record = solve(problem, tmp_path, tol=1e-2)
        solution = read_solution(record.fields["out"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * n / 4
    assert (solution.status, solution.attrs["estimated"]) == ("optimal", True)
    assert "estimate" in record.fields["message"]
    assert max(check_factors(problem, solution, accuracy=1e-4).values()) < 1e-2

    monkeypatch.setattr(_limits, "available_memory", lambda: 10**9)
    with pytest.raises(InputError, match=r"dense Y would take about 3.53 GB.*Y_factors"):
        _ = solution.Y
    assert "up to order 20,000" in solve(problem, tmp_path, method="admm").error


def test_a_matrix_is_recovered_from_some_of_its_entries(tmp_path):
    problem, U, V = completion(300, rank=2, share=0.15)
    solution = read_solution(solve(problem, tmp_path).fields["out"])
    assert (solution.status, solution.attrs["method"]) == ("optimal", "low-rank")
    assert np.linalg.norm(solution.Y[0][:300, 300:] - U @ V.T) < 1e-3 * np.linalg.norm(U @ V.T)


def with_scalar(problem, c, entries):
    """The problem with more constraints `c`, a scalar block, and (matrix, block, row, value)s."""
    matrix, block, row, value = zip(*entries, strict=True)
    more = {"c": c, "matrix": matrix, "block": block, "row": row, "column": row, "value": value}
    joined = {key: np.append(getattr(problem, key), added) for key, added in more.items()}
    return SDPProblem(block_sizes=(*problem.block_sizes, -1), **joined)


@pytest.mark.parametrize("bound", [1e5, 1e12])
def test_idle_bounds_change_nothing(tmp_path, bound):
    cut, fit = relaxation(random_graph(60)), completion(30, rank=1, share=0.6)[0]
    last = len(fit.c) + 1
    trace = [(last, 0, i, 1) for i in range(60)] + [(last, 1, 0, 1)]
    for plain, bounded in [
        (cut, with_scalar(cut, [], [(0, 1, 0, -bound), (1, 1, 0, -1)])),  # x₁ ≤ bound
        (fit, with_scalar(fit, [bound], trace)),  # tr Y ≤ bound
    ]:
        expected, found = (solve(p, tmp_path, method="low-rank").fields for p in (plain, bounded))
        assert found["status"] == "optimal"
        assert found["objective"] == pytest.approx(expected["objective"], rel=2e-4)


def test_auto_changes_method_where_factors_stall(tmp_path):
    """A unit diagonal, and a last constraint that has no entries and still asks for 1."""
    base = relaxation(random_graph(30))
    problem = SDPProblem(**vars(base) | {"c": np.ones(31)})
    assert solve(problem, tmp_path, method="low-rank").status == "stalled"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dask_opt.workflows.sdp._problem.low_rank_pays", lambda *_: True)
        assert solve(problem, tmp_path).status == "dual_infeasible"
