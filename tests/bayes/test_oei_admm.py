import numpy as np
import pytest

from dask_opt.bayes import Real, _oei_admm, optimistic_ei
from dask_opt.bayes._space import Space
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._settings import SearchSettings


def batch(k, seed, rank=None):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((k, rank or k + 2))
    return rng.standard_normal(k), root @ root.T / root.shape[1]


@pytest.mark.parametrize("k", [1, 2, 5, 20])
@pytest.mark.parametrize("best", [-8.0, -1.0, 4.0])
def test_admm_agrees_with_the_fast_method(k, best):
    mean, cov = batch(k, k)
    slow, fast = optimistic_ei(mean, cov, best, method="admm"), optimistic_ei(mean, cov, best)
    assert slow.status == "optimal"
    assert abs(slow.value - fast.value) <= slow.gap + fast.gap <= 2e-7 * fast.value
    for name in ("grad_mean", "grad_cov", "probabilities", "atoms", "sdp_solution"):
        expected = getattr(fast, name)
        assert getattr(slow, name) == pytest.approx(expected, abs=5e-3 * np.abs(expected).max())


@pytest.mark.parametrize("rank", [1, 3])
def test_a_singular_covariance_is_solved_by_a_distribution_with_its_moments(rank):
    mean, cov = batch(7, 0, rank)
    result = optimistic_ei(mean, cov, -0.5, method="admm", tol=1e-6)
    assert result.value == pytest.approx(optimistic_ei(mean, cov, -0.5).value, rel=2e-6)
    p, centred = result.probabilities, result.atoms - mean
    assert p @ centred == pytest.approx(0, abs=1e-9)
    assert centred.T * p @ centred == pytest.approx(cov, abs=1e-9)


def test_a_crowded_batch_takes_hundreds_of_iterations_and_not_thousands():
    rng = np.random.default_rng(0)
    X = rng.random((80, 2))
    reach = 9 * np.linalg.norm(X[:, None] - X, axis=2)
    mean, cov = np.sin(5 * X).sum(axis=1), (1 + reach) * np.exp(-reach)
    result = optimistic_ei(mean, cov, -2, method="admm", tol=1e-3)
    assert result.value == pytest.approx(optimistic_ei(mean, cov, -2).value, rel=1e-3)
    assert result.decompositions < 500


def test_no_variance_leaves_the_certain_improvement():
    assert optimistic_ei([1, -2], np.zeros((2, 2)), 0, method="admm").value == 2


def test_the_gap_is_a_true_bound_when_the_iterations_run_out(monkeypatch):
    monkeypatch.setattr(_oei_admm, "MAX_ITERATIONS", 5)
    for seed in range(10):
        mean, cov = batch(8, seed)
        early = optimistic_ei(mean, cov, -1, method="admm")
        assert early.status == "iteration_limit"
        assert early.value < optimistic_ei(mean, cov, -1).value <= early.value + early.gap


def test_a_warm_start_saves_iterations():
    mean, cov = batch(10, 0)
    first = optimistic_ei(mean, cov, -1, method="admm")
    warm = optimistic_ei(mean + 1e-3, cov, -1, method="admm", warm_start=first)
    assert warm.status == "optimal"
    assert warm.decompositions < first.decompositions


def test_a_tuning_run_can_choose_its_batch_by_admm(monkeypatch):
    solves = []
    solve = _oei_admm.solve_admm
    monkeypatch.setattr(_oei_admm, "solve_admm", lambda *a: solves.append(solve(*a)) or solves[-1])
    settings = SearchSettings(strategy="oei", oei_method="admm", initial_points=4)
    experiment = Experiment(
        name="", objective=None, space=Space({"x": Real(0, 1)}), settings=settings
    )
    optimizer = experiment.optimizer(seed=0)
    seen = [0.0, 0.1, 0.2, 0.5, 0.6, 0.8, 1.0]
    optimizer.tell([{"x": x} for x in seen], [(x - 0.35) ** 2 for x in seen])
    assert min(abs(point["x"] - 0.35) for point in optimizer.ask(2)) < 0.1
    assert solves
