"""Norm-constrained QPs and sparse PCA as jobs."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.quadratic._qp import Settings as Settings
    from dask_opt.workflows.quadratic._qp import solve_files as solve_files
    from dask_opt.workflows.quadratic._spca import Data as Data
    from dask_opt.workflows.quadratic._spca import find_components as find_components
else:
    __getattr__, __dir__ = lazy_exports(__name__)
