"""LOBPCG inside ADMM."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from dask_opt.conic import NonnegativeCone, ZeroCone, _psd_blocks, smat, solve_conic, svec
from dask_opt.conic._lobpcg import orthonormalize
from tests.conic import problems

N = 100
solve_admm = partial(solve_conic, method="admm")


def project(block, A, tol):
    out = np.empty(N * (N + 1) // 2)
    block.project(svec(A), out, tol)
    return np.linalg.norm(smat(out) - problems.nearest_psd(A))


def spectrum(positive):
    return np.append(np.linspace(1, 2, positive), -np.linspace(0.5, 2, N - positive))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("tol", [1e-2, 1e-3])
def test_a_drifting_matrix_is_tracked_on_its_smaller_side(sign, tol):
    rng = np.random.default_rng(0)
    block, A = _psd_blocks.LargePSDBlock(N, rng), sign * problems.with_spectrum(spectrum(5), rng)
    for _ in range(12):
        assert project(block, A, tol) <= tol
        A = A + problems.with_spectrum(rng.uniform(-0.01, 0.01, N), rng)
    assert block.approximate_calls == 11


def test_the_block_grows_with_the_rank_until_lapack_is_cheaper():
    block, exact = _psd_blocks.LargePSDBlock(N, np.random.default_rng(0)), []
    for rank in (2, 12, 50):
        A = problems.with_spectrum(spectrum(rank), np.random.default_rng(rank))
        assert project(block, A, 0.05) <= 0.05
        exact.append(block.exact)
    assert exact == [True, False, True]


def test_the_guard_finds_an_eigenvalue_that_the_block_is_orthogonal_to():
    block, values = _psd_blocks.LargePSDBlock(N, np.random.default_rng(0)), spectrum(3)
    project(block, np.diag(values), 1e-6)
    values[-1] = 5
    errors = [project(block, np.diag(values), 1e-6) for _ in range(_psd_blocks.LANCZOS_INTERVAL)]
    assert errors[0] == pytest.approx(5)
    assert errors[-1] <= 1e-6


def test_orthonormalising_drops_dependent_columns():
    rng = np.random.default_rng(0)
    X, W = orthonormalize(rng.standard_normal((30, 3))), rng.standard_normal((30, 2))
    Q = orthonormalize(np.column_stack([W, W @ [1, 2], X[:, 0], np.zeros(30)]), X)
    both = np.hstack([X, Q])
    assert both.T @ both == pytest.approx(np.eye(5), abs=1e-12)


def test_both_projections_reach_the_same_optimum_and_end_exactly_in_the_cone():
    problem = problems.max_cut(N)
    auto, exact = (solve_admm(*problem, tol=1e-5, projection=p) for p in ("auto", "exact"))
    assert auto.status == exact.status == "optimal"
    assert auto.objective == pytest.approx(exact.objective, rel=2e-5)
    assert exact.approximate_projections == 0
    assert auto.approximate_projections > auto.iterations / 2
    assert problems.kkt_error(problem, auto) < 1e-3
    assert min(np.linalg.eigvalsh(smat(v))[0] for v in (auto.s, auto.y)) > -1e-10


def test_a_matrix_variable_is_tracked_on_the_positive_side():
    _, ones, A, b, cones = problems.max_cut(N)
    rows = sp.vstack([-A.T, -sp.eye(len(b))])
    result = solve_admm(None, b, rows, np.append(ones, 0 * b), [ZeroCone(N), *cones])
    assert result.approximate_projections > result.iterations / 2
    assert -result.objective == pytest.approx(solve_admm(None, ones, A, b, cones).objective, 3e-4)


def test_a_projection_that_misses_eigenvalues_never_earns_optimal(monkeypatch):
    problem = problems.max_cut(N)
    optimum = solve_admm(*problem).objective
    # Held at rank one for ever, ADMM settles on a cut, which is not the relaxation's optimum.
    monkeypatch.setattr(_psd_blocks, "TRUNCATED_CALLS", np.inf)
    start_at_rank = _psd_blocks.LargePSDBlock.start_at_rank
    monkeypatch.setattr(
        _psd_blocks.LargePSDBlock,
        "start_at_rank",
        lambda self, side, _: start_at_rank(self, side, -2),
    )
    result = solve_admm(*problem, max_iterations=400)
    assert result.status != "optimal" or result.objective == pytest.approx(optimum, rel=3e-4)
    assert np.linalg.eigvalsh(smat(result.s))[0] > -1e-10


def test_certificates_are_found_while_lobpcg_projects():
    _, q, A, b, cones = problems.max_cut(N)
    capped = sp.vstack([A, q[None]]), np.append(b, 1), [*cones, NonnegativeCone(1)]
    infeasible = solve_admm(None, q, *capped)
    assert infeasible.status == "primal_infeasible"
    assert infeasible.approximate_projections > 0
    assert np.linalg.eigvalsh(smat(infeasible.certificate[:-1]))[0] > -1e-10
    unbounded = solve_admm(None, np.append(-1, q[1:]), A, b, cones)
    assert unbounded.status == "dual_infeasible"
    assert unbounded.certificate.min() > -1e-8
