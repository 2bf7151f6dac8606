from itertools import combinations, pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog, nnls

from dask_opt import InputError
from dask_opt.quadratic import solve_norm_qp, solve_trs
from dask_opt.quadratic._problem import build_problem
from dask_opt.quadratic._working_set import WorkingSet
from tests.quadratic.problems import kkt_error, random_qp


def dense_problem(n, seed):
    random = np.random.default_rng(seed)
    B, A = random.standard_normal((n, n)), random.standard_normal((3 * n // 2, n))
    q, b = random.standard_normal(n), random.standard_normal(len(A))
    return {"P": B + B.T, "q": q, "A": A, "b": b, "r_min": 100.0, "r_max": 100.0}


@pytest.mark.parametrize("first", range(0, 250, 50))
def test_random_degenerate_problems_end_at_kkt_points(first):
    for seed in range(first, first + 50):
        problem, x = random_qp(seed)
        start = [None, x, 3 * np.random.default_rng(seed).standard_normal(x.size)][seed % 3]
        found = solve_norm_qp(**problem, start=start)
        assert found.status == "optimal", seed
        assert max(kkt_error(found, **problem), found.kkt_error) < 1e-8, seed
        if start is x:
            assert found.objective <= x @ (problem["P"] @ x / 2 + problem["q"]) + 1e-9, seed


def test_the_thesis_problems_are_feasible_to_rounding():
    problem = dense_problem(100, seed=0)
    found = solve_norm_qp(**problem)
    assert found.status == "optimal"
    assert kkt_error(found, **problem) < 1e-9
    assert abs(found.x @ found.x - 100**2) < 1e-9


@pytest.mark.parametrize("seed", range(5))
def test_convex_problems_match_nonnegative_least_squares(seed):
    random = np.random.default_rng(seed)
    B, y = random.standard_normal((40, 25)), random.standard_normal(40)
    found = solve_norm_qp(B.T @ B, -B.T @ y, lb=0.0, r_max=np.inf)
    assert found.x == pytest.approx(nnls(B, y)[0], abs=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_answer_is_a_minimiser_of_its_face(seed):
    problem = dense_problem(4, seed) | {"r_min": 2.0, "r_max": 2.0}
    P, q, A, b = problem["P"], problem["q"], problem["A"], np.abs(problem["b"]) + 0.5
    found = solve_norm_qp(**problem | {"b": b})
    minimisers = []
    for size in range(4):
        for rows in map(list, combinations(range(len(b)), size)):
            face = solve_trs(P, q, 2.0, A=A[rows], b=b[rows])
            minimisers += [x for x in (face.x, face.local_x) if x is not None]
    assert np.nanmin(np.linalg.norm(np.array(minimisers) - found.x, axis=1)) < 1e-7


def test_a_local_nonglobal_minimiser_is_found_when_the_global_one_is_cut_off():
    P, q = np.diag([-2.0, 1.0, 2.0]), np.array([0.3, 0.2, -0.1])
    found = solve_norm_qp(P, q, [[-1.0, 0, 0]], [-0.1], r_min=1.0, start=[0.6, 0.8, 0])
    assert found.x == pytest.approx(solve_trs(P, q, 1.0).local_x)


def test_the_method_switches_between_the_spheres_and_the_inside():
    P, shell = np.eye(2), {"r_min": 1.0, "r_max": 3.0}
    for centre, start, x, mu in [(2, 3, 2, 0), (2, -1, 2, 0), (0.5, 3, 1, -0.5), (6, 1, 3, 1)]:
        found = solve_norm_qp(P, [-centre, 0.0], start=[start, 0.0], **shell)
        assert (*found.x, found.norm_multiplier) == pytest.approx((x, 0, mu))


def test_a_saddle_at_the_start_is_left():
    assert solve_norm_qp(np.diag([1.0, -1.0]), [0, 0]).objective == pytest.approx(-0.5)
    on_cone = solve_norm_qp(-np.ones((3, 3)), np.zeros(3), lb=0.0)
    assert on_cone.objective == pytest.approx(-1.5)
    at_maximum = solve_norm_qp(np.diag([1.0, 2, 3]), np.zeros(3), r_min=1.0, start=[0, 0, 1])
    assert at_maximum.objective == pytest.approx(0.5)


def test_beales_cycling_example_is_solved():
    A = [[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]]
    found = solve_norm_qp(np.zeros((4, 4)), [-0.75, 150, -0.02, 6], A, [0, 0, 1], lb=0, r_max=10)
    assert (found.status, found.objective) == ("optimal", pytest.approx(-0.05))


@pytest.mark.parametrize("seed", range(6))
def test_hundreds_of_rows_through_one_point_do_not_cause_cycling(seed):
    random, n = np.random.default_rng(seed), 30
    A = (random.random((200, n)) < 0.15) * random.choice([-1.0, 1.0], (200, n))
    A *= np.where(A @ random.standard_normal(n) > 0, -1, 1)[:, None]
    B, x = random.integers(-2, 3, (n, n)), random.integers(0, 2, n) * 1.0
    radius = np.linalg.norm(x)
    problem = {"P": B + B.T, "q": np.ones(n), "A": A, "b": A @ x}
    problem |= {"r_min": radius * (seed % 2), "r_max": radius + seed % 3}
    found = solve_norm_qp(**problem, start=x)
    assert found.status == "optimal"
    assert kkt_error(found, **problem) < 1e-8


@pytest.mark.parametrize("gap", [1e-13, 1e-11, 1e-9, 1e-7])
def test_nearly_parallel_rows_are_not_called_infeasible(gap):
    for seed in range(25):
        problem, x = random_qp(seed)
        A, slack = problem["A"], problem["b"] - problem["A"] @ x
        A = np.vstack([A, A + gap * np.random.default_rng(seed).standard_normal(A.shape)])
        found = solve_norm_qp(**problem | {"A": A, "b": A @ x + np.tile(slack, 2)})
        assert found.status == "optimal", seed


def test_hs55_with_its_dependent_equalities_is_solved():
    A_eq = np.array(
        [
            [1, 2, 0, 0, 5, 0], [1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1],
            [1, 0, 0, 1, 0, 0], [0, 1, 0, 0, 1, 0], [0, 0, 1, 0, 0, 1],
        ]
    )  # fmt: skip
    # The feasible set is a segment; this is the model of the objective at its middle.
    x = np.array([0.5, 1.5, 1.0, 0.5, 0.5, 1.0])
    P, e = np.zeros((6, 6)), np.exp(0.25)
    P[np.ix_([0, 3], [0, 3])] = e * np.array([[0.25, 1.25], [1.25, 0.25]])
    problem = {"P": P, "q": np.array([1 + e / 2, 2, 0, e / 2, 4, 0]), "A_eq": A_eq}
    problem |= {"b_eq": np.zeros(6), "lb": -x, "ub": np.array([1, np.inf, np.inf] * 2) - x}
    found = solve_norm_qp(**problem)
    assert found.objective < -0.1
    assert kkt_error(found, **problem) < 1e-12


def test_curvatures_twelve_orders_apart_leave_a_small_absolute_error():
    random = np.random.default_rng(0)
    x = np.where(random.random(30) < 0.4, 1e-12, random.uniform(0.1, 5, 30))
    A_eq = random.integers(0, 3, (8, 30)) * 1.0
    problem = {"P": np.diag(1 / x) - 1 / x.sum(), "q": np.log(x) + random.uniform(-20, 20, 30)}
    problem |= {"A_eq": A_eq, "b_eq": np.zeros(8), "lb": 1e-12 - x}
    assert kkt_error(solve_norm_qp(**problem), **problem) < 1e-7


@pytest.mark.parametrize(("force", "length"), [(1e-12, 1.0), (1e12, 1e-6), (1.0, 1e8)])
def test_units_do_not_matter(force, length):
    problem = dense_problem(12, seed=1)
    scaled = {"P": force * problem["P"], "q": force * length * problem["q"], "A": problem["A"]}
    scaled |= {key: length * problem[key] for key in ("b", "r_min", "r_max")}
    assert solve_norm_qp(**scaled).x / length == pytest.approx(solve_norm_qp(**problem).x)


def test_sparse_matrices_give_the_same_kkt_conditions():
    n, random = 300, np.random.default_rng(0)
    P = sp.diags_array([-1.0, 0.5, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    A = sp.eye_array(n - 1, n, format="csr") - sp.eye_array(n - 1, n, k=1)
    problem = {"P": P, "q": random.standard_normal(n), "A": A, "b": np.full(n - 1, 0.1), "lb": 0.0}
    assert kkt_error(solve_norm_qp(**problem), **problem) < 1e-10


def test_infeasible_is_said_exactly_when_a_linear_program_agrees():
    verdicts = set()
    for seed in range(30):
        random = np.random.default_rng(seed)
        A, b = random.standard_normal((10, 4)), random.standard_normal(10)
        found = solve_norm_qp(np.eye(4), np.ones(4), A, b, r_max=np.inf)
        empty = linprog(np.zeros(4), A, b, bounds=(None, None)).status == 2
        assert found.status == ("infeasible" if empty else "optimal")
        verdicts.add(empty)
    assert verdicts == {True, False}


def test_convex_contradictions_are_infeasible():
    P, q = np.eye(2), np.ones(2)
    for rows in [
        {"lb": 1.0},
        {"lb": 0.2, "ub": 0.1},
        {"A": [[0, 0]], "b": [-1]},
        {"A_eq": [[1, 1], [2, 2]], "b_eq": [0, 1]},
    ]:
        found = solve_norm_qp(P, q, **rows)
        assert found.status == "infeasible"
        assert np.isnan(found.x).all()


def test_a_failed_search_for_the_inner_sphere_is_not_called_infeasible():
    assert solve_norm_qp(np.eye(3), np.ones(3), lb=-0.1, ub=0.1, r_min=1.0).status == "not_found"


def test_the_one_corner_that_reaches_the_inner_sphere_is_found():
    found = solve_norm_qp(np.eye(2), [5.0, 5.0], lb=-0.3, ub=0.75, r_min=1.0)
    assert found.status == "optimal"
    assert (found.x > 0.6).all()


def test_without_an_outer_sphere_a_problem_may_be_unbounded():
    assert solve_norm_qp(np.diag([1.0, -1]), [0, 0], r_max=np.inf).status == "unbounded"
    assert solve_norm_qp(np.diag([1.0, 0]), [1, 1], r_max=np.inf).status == "unbounded"
    assert solve_norm_qp(np.diag([1.0, 0]), [1, 0], r_max=np.inf).objective == pytest.approx(-0.5)


def test_a_warm_start_needs_few_steps():
    problem = dense_problem(60, seed=2)
    cold = solve_norm_qp(**problem)
    assert solve_norm_qp(**problem, start=cold).iterations <= 2
    moved = problem | {"q": problem["q"] + 0.01, "b": problem["b"] + 0.01, "r_min": 0, "r_max": 99}
    warm = solve_norm_qp(**moved, start=cold)
    assert kkt_error(warm, **moved) < 1e-9
    assert warm.iterations < cold.iterations / 3


def test_limits_return_a_feasible_point_and_the_objective_never_rises():
    problem, seen = dense_problem(30, seed=0), []
    start = solve_norm_qp(**problem | {"P": -problem["P"]}).x
    solve_norm_qp(**problem, start=start, callback=lambda k, value, size: seen.append(value))
    assert all(after <= before + 1e-7 for before, after in pairwise(seen))
    for limit, status in [
        ({"max_iterations": 5}, "iteration_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda k, *_: k == 5}, "interrupted"),
    ]:
        found = solve_norm_qp(**problem, start=start, **limit)
        assert found.status == status
        assert (problem["A"] @ found.x <= problem["b"] + 1e-9).all()


def test_a_tolerance_below_rounding_is_not_called_optimal():
    assert solve_norm_qp(**dense_problem(20, seed=0), tol=1e-25).status == "stalled"


def test_updates_keep_the_factorisation_exact():
    random = np.random.default_rng(0)
    A = random.standard_normal((40, 25))
    problem = build_problem(np.eye(25), np.zeros(25), A, np.ones(40), *[None] * 4, 0.0, 1.0)
    working = WorkingSet(problem)
    working.add_many(np.arange(18))
    for _ in range(200):
        working.remove(int(random.integers(working.size)))
        working.add(int(random.choice(np.flatnonzero(~working.holds[:-1]))))
    rows = problem.C[working.rows]
    assert pytest.approx(np.eye(25), abs=1e-13) == working.Q.T @ working.Q
    assert rows @ working.Z == pytest.approx(0, abs=1e-13)
    assert working.solve(rows[3] @ working.Y) == pytest.approx(np.eye(18)[3], abs=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [[1, 2, 3]], "b": [1]}, "2 columns"),
        ({"A": [[1, 2]], "b": [1, 2]}, "length 1"),
        ({"b_eq": [1]}, "A_eq and b_eq"),
        ({"lb": [0, np.nan]}, r"lb\[1\] is nan"),
        ({"lb": np.inf}, "no point"),
        ({"r_min": 2.0}, "more than r_max"),
        ({"r_max": np.nan}, "r_max"),
        ({"start": [1]}, "start"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"P": sp.eye_array(20_000)}, "up to 10,000"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(InputError, match=message):
        solve_norm_qp(**{"P": np.eye(2), "q": [1, 1]} | change)


def test_a_stop_during_the_retry_after_a_stall_is_reported_as_such():
    problem = dense_problem(20, seed=0) | {"tol": 1e-25}
    stalled = solve_norm_qp(**problem)
    last = stalled.iterations
    stopped = solve_norm_qp(**problem, callback=lambda k, *_: k == last)
    assert (stopped.status, stopped.objective) == ("interrupted", stalled.objective)
    assert solve_norm_qp(**problem, max_iterations=last - 1).status == "iteration_limit"


@pytest.mark.parametrize("limit", [1e9, 1e30, 1e300])
def test_idle_bounds_change_nothing(limit):
    P, q, A, b = (dense_problem(6, seed=0)[name] for name in "PqAb")
    plain = solve_norm_qp(P @ P, q, A, abs(b), r_max=np.inf)
    rows, limits = np.vstack([A, P]), np.append(abs(b), [limit] * 6)
    found = solve_norm_qp(P @ P, q, rows, limits, r_max=limit, lb=-limit, ub=limit)
    assert (found.status, found.iterations) == ("optimal", plain.iterations)
    assert found.x == pytest.approx(plain.x, abs=1e-12)
