import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_opt import InputError, Status
from dask_opt.storage import read_solution

#: Each was written when its version was new. Never write them anew.
VERSION_1 = Path(__file__).parent / "fixtures" / "sdp_solutions_v1"
VERSION_2 = VERSION_1.with_name("sdp_solutions_v2") / "factored.zarr"


def test_a_solution_of_format_version_1_still_opens():
    """Minimise x subject to [[x, 3], [3, x]] ⪰ 0 and x ≥ 1."""
    solution = read_solution(VERSION_1 / "optimal.zarr")
    assert (solution.status, solution.certificate) == (Status.OPTIMAL, None)
    assert (solution.objective, solution.x) == (pytest.approx(3), pytest.approx([3]))
    assert (pytest.approx(np.full((2, 2), 3)), pytest.approx([2])) == solution.X
    dual = np.array([[0.5, -0.5], [-0.5, 0.5]])
    assert (pytest.approx(dual), pytest.approx([0], abs=1e-9)) == solution.Y
    assert solution.attrs == {
        "input": "optimal",
        "tol": 1e-6,
        "max_iterations": 20_000,
        "time_limit": None,
        "projection": "auto",
        "status": "optimal",
        "iterations": 20,
        **dict.fromkeys(["objective", "dual_objective"], pytest.approx(3)),
        **dict.fromkeys(["primal_residual", "dual_residual", "gap"], pytest.approx(0, abs=1e-11)),
    }


def test_certificates_of_format_version_1_still_open():
    infeasible = read_solution(VERSION_1 / "infeasible.zarr")  # x ≥ 1 and x ≤ 0
    assert (infeasible.status, infeasible.objective) == (Status.PRIMAL_INFEASIBLE, np.inf)
    assert infeasible.certificate == (pytest.approx([1, 1]),)
    unbounded = read_solution(VERSION_1 / "unbounded.zarr")  # minimise −x subject to x ≥ 0
    assert (unbounded.status, unbounded.objective) == (Status.DUAL_INFEASIBLE, -np.inf)
    assert unbounded.certificate == pytest.approx([1])


def test_a_solution_of_format_version_2_still_opens():
    """The same problem as that of version 1, solved on factors."""
    solution = read_solution(VERSION_2)
    assert (solution.status, solution.certificate) == (Status.OPTIMAL, None)
    assert (solution.objective, solution.x) == (pytest.approx(3), pytest.approx([3]))
    assert (solution.attrs["method"], solution.attrs["estimated"]) == ("low-rank", False)
    assert (pytest.approx(np.full((2, 2), 3)), pytest.approx([2])) == solution.X
    dual = np.array([[0.5, -0.5], [-0.5, 0.5]])
    assert (pytest.approx(dual), pytest.approx([0], abs=1e-8)) == solution.Y
    assert solution.X_sparse[0].toarray() == pytest.approx(solution.X[0])
    assert solution.Y_factors[0] @ solution.Y_factors[0].T == pytest.approx(dual)
    assert solution.Y_factors[1].shape == (1, 1)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("rank", 10**13, "would take about"),
        ("rank", -2, "is damaged"),
        ("rank", 1, "'Y_factor' is corrupt"),
        ("X_entries", None, "is damaged"),
    ],
)
def test_a_wrong_layout_of_factors_is_refused(tmp_path, key, value, cause):
    store = shutil.copytree(VERSION_2, tmp_path / "a.zarr")
    group = json.loads((store / "zarr.json").read_text())
    group["attributes"]["dask_opt"][key] = value
    (store / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(InputError, match=cause):
        read_solution(store)


def test_a_damaged_or_newer_store_is_refused_by_name(tmp_path):
    store = shutil.copytree(VERSION_1 / "optimal.zarr", tmp_path / "a.zarr")
    (store / "x" / "c.0").unlink()
    with pytest.raises(InputError, match="chunk 0 of 'x' is missing"):
        read_solution(store)
    group = json.loads((store / "zarr.json").read_text())
    group["attributes"]["dask_opt"]["format_version"] = 3
    (store / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(InputError, match=r"format version 3.*up to version 2"):
        read_solution(store)
