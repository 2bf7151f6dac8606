"""Proximal policy optimisation in TensorFlow, and the objective by which the thesis tunes it."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.ppo._objective import mean_return, objective
    from dask_opt.workflows.ppo._train import Training, train
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["Training", "mean_return", "objective", "train"]
