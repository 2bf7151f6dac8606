"""Proximal policy optimisation in TensorFlow, and the objective by which the thesis tunes it."""

from dask_opt.workflows.ppo._objective import objective
from dask_opt.workflows.ppo._train import Training, train

__all__ = ["Training", "objective", "train"]
