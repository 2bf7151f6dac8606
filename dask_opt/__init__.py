"""Numerical experiments in parallel on Dask: Bayesian optimisation and large solvers."""

from typing import TYPE_CHECKING

from dask_opt._exports import lazy_exports as lazy_exports

if TYPE_CHECKING:
    from dask_opt._errors import InputError, MissingExtraError
    from dask_opt._errors import import_extra as import_extra
    from dask_opt._status import Status
    from dask_opt._tensorflow import import_quietly as import_quietly
    from dask_opt._typing import BoolArray as BoolArray
    from dask_opt._typing import FloatArray as FloatArray
    from dask_opt._typing import IntArray as IntArray
    from dask_opt._typing import Map as Map
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__version__ = "0.1.0"
__all__ = ["InputError", "MissingExtraError", "Status", "__version__"]
