import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from dask_opt import InputError, Status
from dask_opt.storage import read_solution

#: Written by the first release. Never write them anew.
VERSION_1 = Path(__file__).parent / "fixtures" / "sdp_solutions_v1"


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


def test_a_damaged_or_newer_store_is_refused_by_name(tmp_path):
    store = shutil.copytree(VERSION_1 / "optimal.zarr", tmp_path / "a.zarr")
    (store / "x" / "c.0").unlink()
    with pytest.raises(InputError, match="chunk 0 of 'x' is missing"):
        read_solution(store)
    group = json.loads((store / "zarr.json").read_text())
    group["attributes"]["dask_opt"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(group))
    with pytest.raises(InputError, match="format version 2"):
        read_solution(store)
