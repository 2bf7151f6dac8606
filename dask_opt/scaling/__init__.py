"""Doubly stochastic scaling: the nearest matrix, balancing, and spectral clustering."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.scaling._affinity import rbf_affinity
    from dask_opt.scaling._balance import BalanceResult, balance
    from dask_opt.scaling._balance_solver import balance_solver as balance_solver
    from dask_opt.scaling._blocks import BlockOperator as BlockOperator
    from dask_opt.scaling._blocks import CsrRows as CsrRows
    from dask_opt.scaling._blocks import EdgeList as EdgeList
    from dask_opt.scaling._blocks import MatrixView as MatrixView
    from dask_opt.scaling._blocks import PairwiseSum as PairwiseSum
    from dask_opt.scaling._blocks import RowBlock as RowBlock
    from dask_opt.scaling._blocks import in_memory_operator as in_memory_operator
    from dask_opt.scaling._blocks import split_evenly as split_evenly
    from dask_opt.scaling._control import LINEAR_SOLVERS as LINEAR_SOLVERS
    from dask_opt.scaling._control import MAX_ITERATIONS as MAX_ITERATIONS
    from dask_opt.scaling._control import SolveControl as SolveControl
    from dask_opt.scaling._control import SolverState as SolverState
    from dask_opt.scaling._filters import BalanceFilters as BalanceFilters
    from dask_opt.scaling._kernels import jit_kernel as jit_kernel
    from dask_opt.scaling._kernels import splitmix64 as splitmix64
    from dask_opt.scaling._matrix import check_shape as check_shape
    from dask_opt.scaling._nearest import ScalingResult, nearest_doubly_stochastic
    from dask_opt.scaling._nearest import nearest_solver as nearest_solver
    from dask_opt.scaling._scipy_operator import SciPyOperator as SciPyOperator
    from dask_opt.scaling._solver import AnswerFormula as AnswerFormula
    from dask_opt.scaling._solver import ScalingSolution as ScalingSolution
    from dask_opt.scaling._solver import ScalingSolver as ScalingSolver
    from dask_opt.scaling._spectral import SpectralResult, spectral_clustering
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "BalanceResult",
    "ScalingResult",
    "SpectralResult",
    "balance",
    "nearest_doubly_stochastic",
    "rbf_affinity",
    "spectral_clustering",
]
