"""Norm-constrained QPs and sparse PCA as jobs."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.quadratic._qp import QPSettings as QPSettings
    from dask_opt.workflows.quadratic._qp import solve_qp_files as solve_qp_files
    from dask_opt.workflows.quadratic._spca import SparsePCAInput as SparsePCAInput
    from dask_opt.workflows.quadratic._spca import run_sparse_pca as run_sparse_pca
else:
    __getattr__, __dir__ = lazy_exports(__name__)
