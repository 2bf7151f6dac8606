"""A sampler for Optuna studies that proposes points with `dask_opt.bayes.Optimizer`."""

from dask_opt import import_extra

import_extra("optuna", extra="optuna", purpose="The Optuna sampler")

from dask_opt.workflows.optuna._sampler import DaskOptSampler  # noqa: E402

__all__ = ["DaskOptSampler"]
