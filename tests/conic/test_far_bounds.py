import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt import InputError
from dask_opt.conic import (
    Box,
    ExponentialCone,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
    solve_conic,
    svec,
)
from tests.conic import problems


def bounded(problem, kind, limit):
    """The problem with a limit on the size of x, in rows that come first."""
    P, q, A, b, cones = problem
    n = len(q)
    rows, right, cone = {
        "rows": (np.vstack([np.eye(n), -np.eye(n)]), [limit] * 2 * n, NonnegativeCone(2 * n)),
        "box": (np.eye(n), [0] * n, Box([-limit] * n, [limit] * n)),
        "norm": (np.eye(n + 1, n, -1), [limit] + [0] * n, SecondOrderCone(n + 1)),
        "matrix": (np.eye(3, n), min(limit, 1e99) * svec([[2, 1], [1, 1]]), PSDCone(2)),
    }[kind]
    return P, q, sp.vstack([sp.csr_array(rows), A]), np.append(right, b), [cone, *cones]


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("kind", ["rows", "box", "norm", "matrix"])
@pytest.mark.parametrize("limit", [1e7, 1e30, 1e308, np.inf])
def test_idle_bounds_change_nothing(method, kind, limit):
    for problem in problems.solvable(1, quadratic=True)[0], problems.primal_infeasible(2):
        plain = solve_conic(*problem, method=method)
        result = solve_conic(*bounded(problem, kind, limit), method=method)
        assert (result.status, result.iterations) == (plain.status, plain.iterations)
        assert result.x == pytest.approx(plain.x)
        assert not result.y[: -len(plain.y)].any()


def test_the_slack_of_an_idle_bound_is_what_is_left_of_it():
    result = solve_conic([[1]], [-2], [[1], [1], [1]], [1e6, np.inf, 1], [NonnegativeCone(3)])
    assert result.s == pytest.approx([1e6 - 1, np.inf, 0], abs=1e-3)
    assert result.y == pytest.approx([0, 0, 1], abs=1e-3)


def test_a_problem_may_have_no_finite_bound():
    result = solve_conic(
        [[1]], [-2], [[1], [1]], [np.inf, -np.inf], [Box([0, -np.inf], [np.inf, 0])]
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2, abs=1e-3))
    assert solve_conic(None, [-1], [[1]], [np.inf], [NonnegativeCone(1)]).objective == -np.inf


def test_the_near_side_of_a_box_holds_when_the_other_is_far():
    result = solve_conic(None, [1, -1], -np.eye(2), [0, 0], [Box([1, -1e20], [1e20, 3])])
    assert result.x == pytest.approx([1, 3], abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("curvature", [0, 1e-9])
@pytest.mark.parametrize("kind", ["rows", "box", "norm"])
def test_a_far_bound_holds_where_it_is_not_idle(method, curvature, kind):
    problem = [[curvature]], [-1], np.array([[-1.0], [1]]), [-1, 1e30], [NonnegativeCone(2)]
    seen = []
    result = solve_conic(*bounded(problem, kind, 1e6), method=method, callback=seen.append)
    assert (result.status, result.x[0]) == ("optimal", pytest.approx(1e6, rel=1e-3))
    counts = [progress.iteration for progress in seen]
    assert counts == sorted(counts)
    assert counts[-1] == result.iterations


def test_a_far_bound_holds_where_no_certificate_shows_the_need():
    """Maximise t subject to exp(t) ≤ x ≤ 1e6."""
    A, cones = [[-1, 0], [0, 0], [0, -1], [0, 1]], [ExponentialCone(), NonnegativeCone(1)]
    result = solve_conic(None, [-1, 0], A, [0, 1, 0, 1e6], cones)
    assert (result.status, result.x[0]) == ("optimal", pytest.approx(np.log(1e6), rel=1e-3))


def test_a_far_bound_can_be_the_cause_of_infeasibility():
    A, b = [[-1, 1e3, 0], [0, -1, 1e3], [0, 0, -1], [1, 0, 0]], [0, 0, -1, 1e5]
    assert solve_conic(None, [0, 0, 1], A, b, [NonnegativeCone(4)]).status == "primal_infeasible"


def test_a_callback_stops_the_solve_whichever_bounds_it_has_reached():
    answers = iter([True])
    problem = [[1e-9]], [-1], [[1]], [1e6], [NonnegativeCone(1)]
    result = solve_conic(*problem, method="admm", callback=lambda _: next(answers))
    assert result.status == "interrupted"


@pytest.mark.parametrize("before", [1e30, np.inf])
def test_a_warm_start_survives_a_bound_that_comes_near(before):
    def solve(limit, **options):
        return solve_conic(
            [[1]], [-2], [[1]], [limit], [NonnegativeCone(1)], method="admm", **options
        )

    result = solve(1, warm_start=solve(before), max_iterations=100)
    assert (result.status, result.x[0]) == ("optimal", pytest.approx(1, abs=1e-3))


@pytest.mark.parametrize(
    ("cone", "value"),
    [(NonnegativeCone(3), -np.inf), (ZeroCone(3), np.inf), (SecondOrderCone(3), np.inf)],
)
def test_an_infinity_that_lifts_no_limit_is_refused(cone, value):
    with pytest.raises(InputError, match=r"b\[1\] is -?inf"):
        solve_conic(None, [1], np.ones((3, 1)), [1, value, 1], [cone])
