"""Optuna's own suite for samplers. Its fourth class is for those that refuse several objectives."""

import pytest

suite = pytest.importorskip("optuna.testing.pytest_samplers")

from dask_opt.workflows.optuna import DaskOptSampler  # noqa: E402


class TestContract(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.MultiObjectiveSamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        # In batches, so that a case fits one model and not one a trial.
        return lambda: DaskOptSampler(seed=0, batch_size=5)
