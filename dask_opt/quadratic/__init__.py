"""Trust-region subproblems, norm-constrained quadratic problems and sparse PCA."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.quadratic._arguments import as_radius as as_radius
    from dask_opt.quadratic._estimator import ActiveSetPCA
    from dask_opt.quadratic._linalg import norm as norm
    from dask_opt.quadratic._norm_qp import NormQPResult, solve_norm_qp
    from dask_opt.quadratic._spca import SparsePCAResult, sparse_pca
    from dask_opt.quadratic._spca import check_sparsity as check_sparsity
    from dask_opt.quadratic._trs import TRSResult, solve_trs
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "ActiveSetPCA",
    "NormQPResult",
    "SparsePCAResult",
    "TRSResult",
    "solve_norm_qp",
    "solve_trs",
    "sparse_pca",
]
