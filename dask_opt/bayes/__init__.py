"""Batch Bayesian optimisation with Optimistic Expected Improvement (chapter 2 of the thesis)."""

from dask_opt.bayes._oei import OEIResult, optimistic_ei
from dask_opt.bayes._optimizer import Observation, Optimizer
from dask_opt.bayes._situation import SpaceExhausted
from dask_opt.bayes._space import Categorical, Integer, Real
from dask_opt.bayes._strategies import STRATEGIES

__all__ = [
    "STRATEGIES",
    "Categorical",
    "Integer",
    "OEIResult",
    "Observation",
    "Optimizer",
    "Real",
    "SpaceExhausted",
    "optimistic_ei",
]
