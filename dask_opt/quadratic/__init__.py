"""Trust-region subproblems, norm-constrained quadratic problems and sparse PCA."""

from dask_opt.quadratic._norm_qp import NormQPResult, solve_norm_qp
from dask_opt.quadratic._trs import TRSResult, solve_trs

__all__ = ["NormQPResult", "TRSResult", "solve_norm_qp", "solve_trs"]
