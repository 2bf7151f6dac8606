"""Numerical experiments in parallel on Dask: Bayesian optimisation and large solvers."""

from typing import TYPE_CHECKING

from dask_opt._exports import lazy_exports as lazy_exports

if TYPE_CHECKING:
    from dask_opt._checks import LARGEST_ENTRY as LARGEST_ENTRY
    from dask_opt._checks import check_array as check_array
    from dask_opt._checks import check_callback as check_callback
    from dask_opt._checks import check_choice as check_choice
    from dask_opt._checks import check_count as check_count
    from dask_opt._checks import check_matrix as check_matrix
    from dask_opt._checks import check_number as check_number
    from dask_opt._checks import check_real as check_real
    from dask_opt._checks import check_symmetric as check_symmetric
    from dask_opt._checks import check_symmetric_operator as check_symmetric_operator
    from dask_opt._checks import check_time_limit as check_time_limit
    from dask_opt._checks import check_unmasked as check_unmasked
    from dask_opt._checks import check_vector as check_vector
    from dask_opt._display import Summarized as Summarized
    from dask_opt._display import abbreviate as abbreviate
    from dask_opt._display import html_text as html_text
    from dask_opt._display import shorten as shorten
    from dask_opt._environment import user_environment as user_environment
    from dask_opt._errors import InputError, MissingExtraError
    from dask_opt._errors import import_extra as import_extra
    from dask_opt._jit import cached_jit as cached_jit
    from dask_opt._status import Status
    from dask_opt._stopping import REMEDIES as REMEDIES
    from dask_opt._stopping import asks_to_stop as asks_to_stop
    from dask_opt._tensorflow import import_quietly as import_quietly
    from dask_opt._typing import BoolArray as BoolArray
    from dask_opt._typing import FloatArray as FloatArray
    from dask_opt._typing import IntArray as IntArray
    from dask_opt._typing import Map as Map
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__version__ = "0.1.0"
__all__ = ["InputError", "MissingExtraError", "Status", "__version__"]
