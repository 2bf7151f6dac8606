from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt import InputError
from dask_opt.conic import (
    Box,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
    smat,
    solve_conic,
    svec,
)
from dask_opt.conic._anderson import Anderson
from tests.conic import problems

SEEDS = range(8)
solve_admm = partial(solve_conic, method="admm")


@pytest.fixture(params=["admm", "interior"])
def solve(request):
    return partial(solve_conic, method=request.param)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_random_cone_products_reach_their_planted_optimum(quadratic, linear_solver):
    for seed in SEEDS:
        problem, optimum = problems.solvable(seed, quadratic=quadratic)
        result = solve_admm(*problem, tol=1e-7, linear_solver=linear_solver)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)
        assert result.dual_objective == pytest.approx(optimum, rel=1e-5, abs=1e-5)
        assert problems.kkt_error(problem, result) < 1e-5


@pytest.mark.parametrize("quadratic", [False, True])
def test_units_that_differ_by_six_decades_do_not_change_the_optimum(solve, quadratic):
    for seed in SEEDS:
        problem, optimum = problems.solvable(seed, quadratic=quadratic)
        result = solve(*problems.rescaled(problem, seed, decades=3), tol=1e-6)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("cost", "size"), [(1e-8, 1), (1, 1e-8), (1e-7, 1e-7), (1e8, 1e6)])
def test_tiny_or_huge_data_is_solved_to_the_same_relative_accuracy(solve, cost, size):
    _, q, A, b, cones = problems.max_cut(12)
    plain = solve(None, q, A, b, cones, tol=1e-7)
    scaled = solve(None, cost * q, A, size * b, cones)
    assert scaled.status == "optimal"
    assert scaled.objective / (cost * size) == pytest.approx(plain.objective, rel=5e-4)


def test_one_huge_bound_does_not_hide_the_other_constraints(solve):
    A, b = [[1, 0], [-1, -2], [-3, -1], [0, -1]], [1e12, -2, -3, 0]
    result = solve(None, [1, 1], A, b, [NonnegativeCone(4)])
    assert result.status == "optimal"
    assert result.x == pytest.approx([0.8, 0.6], abs=2e-3)


@pytest.mark.parametrize("decades", [0, 3])
def test_primal_infeasible_problems_return_a_separating_multiplier(solve, decades):
    for seed in SEEDS:
        problem = problems.rescaled(problems.primal_infeasible(seed), seed, decades=decades)
        _, _, A, b, cones = problem
        result = solve(*problem)
        assert (result.status, result.objective) == ("primal_infeasible", np.inf)
        y = result.certificate
        assert np.all(np.abs(A.T @ y) <= 1e-6 * np.abs(A.T) @ np.abs(y))
        # The point of the cones furthest along −y, which exists only for y in the dual cone.
        s = problems.project(cones, -1e11 * y / np.abs(y).max())
        assert y @ (b - s) == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_unbounded_problems_return_a_direction_of_descent(linear_solver):
    for seed in SEEDS:
        P, q, A, _, cones = problem = problems.dual_infeasible(seed)
        result = solve_admm(*problem, linear_solver=linear_solver)
        assert (result.status, result.objective) == ("dual_infeasible", -np.inf)
        x = result.certificate
        assert q @ x == pytest.approx(-1)
        assert P @ x == pytest.approx(0, abs=1e-6)
        assert problems.project(cones, -A @ x) == pytest.approx(-A @ x, abs=1e-6)


def test_a_solution_that_is_only_far_away_is_not_called_infeasible(solve):
    far = solve(None, [1, 0], [[-1, 1e10], [0, -1]], [0, -1], [NonnegativeCone(2)])
    assert (far.status, far.objective) == ("optimal", pytest.approx(1e10, rel=1e-3))
    flat = solve([[1e-12]], [-1], [[-1]], [0], [NonnegativeCone(1)])
    assert (flat.status, flat.objective) == ("optimal", pytest.approx(-5e11, rel=1e-3))


def test_a_variable_in_no_constraint_is_unbounded_only_if_it_has_a_cost(solve):
    A, b, cones = [[-1, 0]], [-1], [NonnegativeCone(1)]
    assert solve(None, [1, 0], A, b, cones).objective == pytest.approx(1, rel=1e-3)
    x = solve(None, [1, 2], A, b, cones).certificate
    assert x == pytest.approx([0, -0.5], abs=1e-7)
    assert x[0] >= 0
    assert x @ [1, 2] == pytest.approx(-1)


def test_a_problem_with_no_constraints_is_a_linear_system(solve):
    result = solve([[2, 1], [1, 2]], [-3, 0], np.zeros((0, 2)), [], [], tol=1e-8)
    assert result.status == "optimal"
    assert result.x == pytest.approx([2, -1])


def test_repeated_equalities_are_solved_and_contradictory_ones_refuted(solve):
    A = [[1, 1], [1, 1]]
    assert solve(np.eye(2), [0, 0], A, [2, 2], [ZeroCone(2)]).x == pytest.approx([1, 1], 1e-3)
    assert solve(np.eye(2), [0, 0], A, [2, 3], [ZeroCone(2)]).status == "primal_infeasible"


def test_a_large_sparse_problem_meets_its_optimality_conditions(solve):
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.random(150, 300, 0.02, random_state=0), sp.eye(300)])
    cones = [ZeroCone(50), SecondOrderCone(100), Box(-np.ones(300), np.ones(300))]
    b = A @ rng.uniform(-1, 1, 300) + np.eye(450)[50]
    problem = sp.diags(rng.random(300)), rng.standard_normal(300), A, b, cones
    result = solve(*problem, tol=1e-6)
    assert result.status == "optimal"
    assert problems.kkt_error(problem, result) < 1e-4


def test_a_block_that_falls_apart_is_returned_whole(solve):
    C = np.zeros((5, 5))
    C[np.ix_([0, 3], [0, 3])], C[np.ix_([1, 4], [1, 4])], C[2, 2] = 1, [[1, 2], [2, 1]], 2.5
    problem = None, np.ones(1), -svec(np.eye(5))[:, None], -svec(C), [PSDCone(5)]
    result = solve(*problem, tol=1e-8)
    assert smat(result.s) == pytest.approx(3 * np.eye(5) - C, abs=1e-6)
    assert smat(result.y)[np.ix_([1, 4], [1, 4])] == pytest.approx(0.5, abs=1e-6)


def test_a_dual_with_no_interior_point_is_solved(solve):
    _, q, A, b, cones = problems.max_cut(40)
    balanced = sp.hstack([A, -svec(np.ones((40, 40)))[:, None]])
    result = solve(None, np.append(q, 0), balanced, -b, cones, max_iterations=2000)
    assert result.status == "optimal"
    assert abs(smat(result.y).sum()) < 1e-4


@pytest.mark.parametrize("as_tuple", [False, True])
def test_a_warm_start_at_the_solution_ends_at_once(as_tuple):
    problem = problems.max_cut(30)
    first = solve_admm(*problem, tol=1e-7)
    again = solve_admm(*problem, warm_start=(first.x, first.s, first.y) if as_tuple else first)
    assert (again.status, again.iterations) == ("optimal", 1)


def test_a_warm_start_saves_iterations_on_a_nearby_problem():
    P, q, A, b, cones = problems.max_cut(30)
    first = solve_admm(P, q, A, b, cones, tol=1e-6)
    nearby = P, q * np.linspace(1, 1.001, 30), A, b, cones
    warm, cold = solve_admm(*nearby, warm_start=first), solve_admm(*nearby)
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "status", "iterations"),
    [
        ({"max_iterations": 7}, "iteration_limit", 7),
        ({"time_limit": 1e-9}, "time_limit", 1),
        ({"callback": lambda now: now.iteration >= 20}, "interrupted", 20),
    ],
)
def test_a_limit_is_reported_with_a_point_in_the_cones(options, status, iterations):
    result = solve_admm(*problems.max_cut(100), **options)
    assert (result.status, result.iterations) == (status, iterations)
    assert max(result.primal_residual, result.dual_residual, result.gap) > 1e-4
    assert min(np.linalg.eigvalsh(smat(v))[0] for v in (result.s, result.y)) > -1e-10


def test_the_arguments_are_left_as_they_were(solve):
    (P, q, A, b, cones), _ = problems.solvable(0, quadratic=True)
    arguments = sp.csc_array(P), q, sp.csc_array(A), b
    copies = [argument.copy() for argument in arguments]
    solve(*arguments, cones)
    assert all(abs(a - b).max() == 0 for a, b in zip(arguments, copies, strict=True))


def test_acceleration_solves_a_slow_linear_map_in_a_few_steps():
    rates, v = np.repeat([0.999, 0.9, 0.5], 1000), np.zeros(3000)
    anderson = Anderson(v)
    for _ in range(25):
        v[:] = rates * v + (1 - rates)
        anderson.advance(v)
    assert v == pytest.approx(1, abs=1e-6)


def test_acceleration_takes_back_a_step_that_made_the_residual_grow():
    v = np.zeros(1)
    anderson = Anderson(v)
    for image in (1.0, 1.5):
        v[:] = image
        anderson.advance(v)
    assert v == pytest.approx(2)
    v[:] = 10
    anderson.advance(v)
    assert v == 1.5


GOOD = {"P": None, "q": [1, 1], "A": -np.eye(2), "b": [0, 0], "cones": [NonnegativeCone(2)]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": [1, np.nan]}, r"q\[1\] is nan"),
        ({"q": [[1, 1]]}, "q must be a vector"),
        ({"q": ["a", "b"]}, "q must be an array of real numbers"),
        ({"b": [0, 0, 0]}, "b has 3 entries, but the cones have 2 rows"),
        ({"A": np.eye(3)}, r"A has shape \(3, 3\).*\(2, 2\)"),
        ({"A": sp.csr_array([[1, 0], [np.inf, 1]])}, r"A\[1, 0\] is inf"),
        ({"A": 1j * np.eye(2)}, "complex"),
        ({"P": [[1, 1], [0, 1]]}, "both triangles"),
        ({"P": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"cones": {"l": 2}}, "cones must list"),
        ({"cones": [PSDCone(20_000)] * 2}, "the limit is 250,000,000"),
        ({"method": "simplex"}, "auto, admm, interior, low-rank"),
        ({"tol": 0}, "tol must be"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"time_limit": -1}, "time_limit"),
        ({"projection": "fast"}, "auto, exact"),
        ({"warm_start": ([0], [0, 0], [0, 0])}, "x has 1 entries, not 2"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        solve_conic(**GOOD | change)


def test_a_large_sparse_objective_that_is_not_convex_is_refused():
    def solve(coupling):
        P = sp.diags([coupling, coupling, 1.0, coupling, coupling], range(-2, 3), (200, 200))
        return solve_conic(P, np.ones(200), sp.eye(200), np.ones(200), [NonnegativeCone(200)])

    assert solve(0.4).status == "optimal"
    with pytest.raises(InputError, match="positive semidefinite"):
        solve(0.5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: PSDCone(20_001),
        lambda: SecondOrderCone(0),
        lambda: ZeroCone(1.5),
        lambda: Box([1], [0]),
        lambda: Box([0, 0], [1]),
        lambda: smat([1, 2]),
    ],
)
def test_impossible_cones_are_refused(make):
    with pytest.raises(InputError):
        make()
