"""Semidefinite programs as jobs."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.sdp._solve import solve_sdp as solve_sdp
else:
    __getattr__, __dir__ = lazy_exports(__name__)
