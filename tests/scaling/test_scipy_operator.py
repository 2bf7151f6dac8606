import numpy as np
import pytest

from dask_opt.scaling import (
    BalanceFilters,
    MatrixView,
    SciPyOperator,
    SolveControl,
    balance_solver,
    in_memory_operator,
)
from dask_opt.scaling._matrix import as_matrix


@pytest.mark.parametrize("shape", ["symmetric", "square", "wide"])
@pytest.mark.parametrize(
    "options",
    [{}, {"cis_only": True}, {"trans_only": True}, {"ignore_diags": 3}, {"add_diagonal": True}],
    ids=str,
)
def test_it_masks_and_balances_as_the_compiled_loops_do(shape, options):
    random = np.random.default_rng(0)
    C = random.poisson(random.lognormal(-2, 1.5, (60, 1)), (60, 90 if shape == "wide" else 60))
    C = as_matrix(-(C + C.T if shape == "symmetric" else C))
    filters = {"ignore_diags": 0, "min_nnz": 0, "mad_max": 0, **options}
    add_diagonal = filters.pop("add_diagonal", False)
    if shape == "wide":  # It has no chromosomes.
        filters |= {"cis_only": False, "trans_only": False}
    view = MatrixView(C.shape, absolute=True, bounds=() if shape == "wide" else (0, 25, 60))

    def solve(operator):
        return balance_solver(
            operator, view, BalanceFilters(**filters), target=1.0, column_target=None,
            blacklist=None, add_diagonal=add_diagonal, mask_infeasible=True,
        ).solve(SolveControl(1e-10, 100))  # fmt: skip

    with in_memory_operator(C) as operator:
        expected, found = solve(operator), solve(SciPyOperator(C))
    assert (found.status, found.message) == (expected.status, expected.message)
    np.testing.assert_array_equal(found.problem.masked, expected.problem.masked)
    assert found.objective == pytest.approx(expected.objective)
    if expected.answer is not None:
        assert abs(found.answer.matrix - expected.answer.matrix).max() < 1e-8
