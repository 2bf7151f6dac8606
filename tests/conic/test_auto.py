from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt import Status
from dask_opt.conic import ExponentialCone, NonnegativeCone, _auto, _interior_loop, solve_conic
from dask_opt.storage import read_sdpa
from tests.conic import problems


def long_linear_program(n):
    return None, np.ones(n), -sp.eye(n), -np.ones(n), [NonnegativeCone(n)]


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (problems.max_cut(20), "interior"),
        (problems.max_cut(300), "low-rank"),
        (long_linear_program(50), "interior"),
        (long_linear_program(5000), "admm"),
        ((None, [1], [[0], [0], [-1]], [1, 1, 0], [ExponentialCone()]), "admm"),
    ],
)
def test_sizes_and_structure_decide(problem, method):
    result = solve_conic(*problem)
    assert (result.status, result.method) == ("optimal", method)


def test_an_option_of_admm_asks_for_admm():
    problem = problems.max_cut(20)
    first = solve_conic(*problem)
    for option in ({"projection": "exact"}, {"linear_solver": "cg"}, {"warm_start": first}):
        result = solve_conic(*problem, **option)
        assert (result.status, result.method) == ("optimal", "admm")
        assert result.objective == pytest.approx(first.objective, rel=3e-4)


def test_a_warm_start_does_not_keep_a_hard_problem_from_the_interior_method(data_dir):
    P, q, A, b, cones = read_sdpa(data_dir / "sdplib" / "control2.dat-s").to_conic()
    first = solve_conic(P, q, A, b, cones, tol=1e-6)
    again = solve_conic(P, q, A, 2 * b, cones, tol=1e-6, warm_start=first)
    assert (again.status, again.method) == ("optimal", "interior")
    assert again.objective == pytest.approx(2 * 8.3, rel=1e-5)


@pytest.fixture
def hard_for_admm(data_dir, monkeypatch):
    """A problem that ADMM does not solve, and on which it goes first."""
    monkeypatch.setattr(_auto, "INTERIOR_FIRST_ITERATIONS", 0)
    monkeypatch.setattr(_auto, "INTERIOR_FIRST_SECONDS", 0)
    return read_sdpa(data_dir / "sdplib" / "control2.dat-s").to_conic()


def test_slow_admm_hands_over_and_the_count_goes_on(hard_for_admm):
    seen = []
    result = solve_conic(*hard_for_admm, tol=1e-6, callback=lambda now: seen.append(now.iteration))
    assert (result.status, result.method) == ("optimal", "interior")
    assert result.objective == pytest.approx(8.3, rel=1e-6)
    assert seen == sorted(set(seen))
    assert 100 < seen[-1] == result.iterations < 300


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iterations": 103}, "iteration_limit"),
        ({"callback": lambda now: now.iteration >= 103}, "interrupted"),
    ],
)
def test_limits_hold_across_methods(hard_for_admm, options, status):
    result = solve_conic(*hard_for_admm, tol=1e-6, **options)
    assert (result.status, result.iterations) == (status, 103)
    assert "after 103 iterations" in result.message


def test_admm_answers_where_the_interior_method_stalls(monkeypatch):
    monkeypatch.setattr(_interior_loop, "MAX_STEPS", 2)
    problem, optimum = problems.solvable(0, quadratic=False)
    result = solve_conic(*problem, tol=1e-6)
    assert (result.status, result.method) == ("optimal", "admm")
    assert result.objective == pytest.approx(optimum, rel=1e-4)


def test_without_an_answer_the_best_point_of_any_method_is_returned(data_dir):
    problem = read_sdpa(data_dir / "sdplib" / "control2.dat-s").to_conic()
    result = solve_conic(*problem, tol=1e-15, max_iterations=300)
    assert (result.status, result.method, result.iterations) == ("iteration_limit", "interior", 300)
    assert result.objective == pytest.approx(8.3, rel=1e-6)


def test_another_method_answers_where_the_low_rank_method_stalls(monkeypatch):
    def stalling(problem, settings):
        result = solve_low_rank(problem, replace(settings, max_iterations=2))
        return replace(result, status=Status.STALLED)

    solve_low_rank = _auto.solve_conic_low_rank
    expected = solve_conic(*problems.max_cut(120))
    monkeypatch.setattr(_auto, "solve_conic_low_rank", stalling)
    result = solve_conic(*problems.max_cut(120))
    assert (expected.method, result.method, result.status) == ("low-rank", "interior", "optimal")
    assert result.objective == pytest.approx(expected.objective, rel=2e-4)
