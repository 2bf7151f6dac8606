"""Batch Bayesian optimisation with Optimistic Expected Improvement (chapter 2 of the thesis)."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.bayes._context import SpaceExhausted
    from dask_opt.bayes._curves import CurveModel as CurveModel
    from dask_opt.bayes._curves import correlation as correlation
    from dask_opt.bayes._curves import likely_winners as likely_winners
    from dask_opt.bayes._goal import MAX_METRIC_CONSTRAINTS as MAX_METRIC_CONSTRAINTS
    from dask_opt.bayes._goal import MAX_OBJECTIVES as MAX_OBJECTIVES
    from dask_opt.bayes._goal import VALUE as VALUE
    from dask_opt.bayes._goal import Goal as Goal
    from dask_opt.bayes._gpflow import named_kernel as named_kernel
    from dask_opt.bayes._history import Estimate as Estimate
    from dask_opt.bayes._history import Observation
    from dask_opt.bayes._importance import ModelSummary as ModelSummary
    from dask_opt.bayes._importance import Slice as Slice
    from dask_opt.bayes._importance import summarize_model as summarize_model
    from dask_opt.bayes._oei import OEIResult, optimistic_ei
    from dask_opt.bayes._optimizer import MAX_ASK as MAX_ASK
    from dask_opt.bayes._optimizer import Optimizer
    from dask_opt.bayes._optimizer import check_pairings as check_pairings
    from dask_opt.bayes._parameters import MAX_COLUMNS as MAX_COLUMNS
    from dask_opt.bayes._parameters import Categorical, Integer, Ordinal, Real
    from dask_opt.bayes._parameters import Parameter as Parameter
    from dask_opt.bayes._parameters import as_tuples as as_tuples
    from dask_opt.bayes._parameters import parameter_from_json as parameter_from_json
    from dask_opt.bayes._pareto import hypervolume as hypervolume
    from dask_opt.bayes._pareto import pareto_rows as pareto_rows
    from dask_opt.bayes._region import Region as Region
    from dask_opt.bayes._space import Params as Params
    from dask_opt.bayes._space import Space as Space
    from dask_opt.bayes._strategies import STRATEGIES
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "STRATEGIES",
    "Categorical",
    "Integer",
    "OEIResult",
    "Observation",
    "Optimizer",
    "Ordinal",
    "Real",
    "SpaceExhausted",
    "optimistic_ei",
]
