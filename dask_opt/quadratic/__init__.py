"""Trust-region subproblems, norm-constrained quadratic problems and sparse PCA."""

from typing import TYPE_CHECKING, Any

from dask_opt.quadratic._norm_qp import NormQPResult, solve_norm_qp
from dask_opt.quadratic._spca import SparsePCAResult, sparse_pca
from dask_opt.quadratic._trs import TRSResult, solve_trs

if TYPE_CHECKING:
    from dask_opt.quadratic._estimator import ActiveSetPCA

__all__ = [
    "ActiveSetPCA",
    "NormQPResult",
    "SparsePCAResult",
    "TRSResult",
    "solve_norm_qp",
    "solve_trs",
    "sparse_pca",
]


def __getattr__(name: str) -> Any:
    # scikit-learn takes a second to import, and only the estimator needs it.
    if name == "ActiveSetPCA":
        from dask_opt.quadratic._estimator import ActiveSetPCA

        return ActiveSetPCA
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
