"""Published optima, and the outside check of the benchmarks."""

import numpy as np
import pytest

from benchmarks.sdp_solvers import check
from dask_opt.conic import solve_conic
from dask_opt.storage import read_sdpa


def solve(data_dir, name, **options):
    problem = read_sdpa(data_dir / "sdplib" / (name if "." in name else f"{name}.dat-s"))
    return problem, solve_conic(*problem.to_conic(), **options)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("mcp124-1", 141.9905),
        ("gpp100", -44.9435),
        ("theta5", 57.23231),
        ("theta6", 63.47709),
        ("truss2", -123.3804),
        ("qap5", -436.0),
        ("oddities/csdp_theta1.dat-s", 23.0),
        ("oddities/sdpa_example1.dat-s", -41.9),
        ("oddities/sdpa_example1_dense.dat", -41.9),
        ("oddities/sdpa_example2_dense.dat", 32.06269),
        ("oddities/sdplib_readme_sample.dat-s", 30.0),
    ],
)
def test_the_published_optimum_is_reached(data_dir, name, optimum):
    problem, result = solve(data_dir, name, method="admm")
    assert result.status == "optimal"
    errors = check(problem, result.x, problem.blocks(result.y))
    assert errors.pop("objective") == pytest.approx(optimum, rel=3e-4)
    assert max(errors.values()) < 2e-4


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("hinf5", 362.28), ("hinf9", 236.25), ("control2", 8.3), ("arch0", 0.56652)],
)
def test_a_hard_problem_ends_at_its_optimum_or_at_the_limit(data_dir, name, optimum):
    _, result = solve(data_dir, name, method="admm", max_iterations=300)
    if result.status != "iteration_limit":
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-3))


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        ("arch0", 0.566517),
        ("control2", 8.3),
        ("control5", 16.8836),
        ("gpp124-1", -7.34307),
        ("hinf2", 10.9671),
        ("hinf4", 274.764),
        ("qap6", -381.438),
        ("theta1", 23.0),
        ("truss7", -900.001),
    ],
)
def test_the_interior_method_reaches_six_digits_on_hard_problems(data_dir, name, optimum):
    problem, result = solve(data_dir, name, method="interior", tol=1e-6)
    assert result.status == "optimal"
    errors = check(problem, result.x, problem.blocks(result.y))
    assert errors.pop("objective") == pytest.approx(optimum, rel=1e-5)
    assert max(errors.values()) < 1e-6


@pytest.mark.parametrize(("name", "method"), [("control4", "interior"), ("theta5", "admm")])
def test_the_default_takes_the_faster_method(data_dir, name, method):
    _, result = solve(data_dir, name, tol=1e-6)
    assert (result.status, result.method) == ("optimal", method)


@pytest.mark.parametrize(
    "options", [{"method": "admm"}, {"projection": "exact"}, {"method": "interior"}]
)
def test_the_infeasible_problems_get_their_certificates(data_dir, options):
    problem, result = solve(data_dir, "infp1", **options)
    _, _, A, b, _ = problem.to_conic()
    assert result.status == "primal_infeasible"
    assert np.linalg.eigvalsh(problem.blocks(result.certificate)[0])[0] > -1e-12
    assert b @ result.certificate == pytest.approx(-1)
    assert A.T @ result.certificate == pytest.approx(0, abs=1e-7)

    problem, result = solve(data_dir, "infd1", **options)
    _, c, A, _, _ = problem.to_conic()
    assert result.status == "dual_infeasible"
    assert c @ result.certificate == pytest.approx(-1)
    assert np.linalg.eigvalsh(problem.blocks(-A @ result.certificate)[0])[0] > -1e-7
