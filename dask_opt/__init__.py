"""Numerical experiments in parallel on Dask: Bayesian optimisation and large solvers."""

from dask_opt._errors import InputError, MissingExtraError
from dask_opt._status import Status

__version__ = "0.1.0"
__all__ = ["InputError", "MissingExtraError", "Status", "__version__"]
