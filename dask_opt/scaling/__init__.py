"""Doubly stochastic scaling: the nearest matrix, balancing, and spectral clustering."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.scaling._admm import LINEAR_SOLVERS as LINEAR_SOLVERS
    from dask_opt.scaling._affinity import rbf_affinity
    from dask_opt.scaling._balance import BalanceResult, balance
    from dask_opt.scaling._balance import plan_balance as plan_balance
    from dask_opt.scaling._blocks import Active as Active
    from dask_opt.scaling._blocks import Block as Block
    from dask_opt.scaling._blocks import Edges as Edges
    from dask_opt.scaling._blocks import Operator as Operator
    from dask_opt.scaling._blocks import PairwiseSum as PairwiseSum
    from dask_opt.scaling._blocks import Rows as Rows
    from dask_opt.scaling._blocks import Task as Task
    from dask_opt.scaling._blocks import View as View
    from dask_opt.scaling._blocks import as_rows as as_rows
    from dask_opt.scaling._blocks import in_memory as in_memory
    from dask_opt.scaling._blocks import split_evenly as split_evenly
    from dask_opt.scaling._control import MAX_ITERATIONS as MAX_ITERATIONS
    from dask_opt.scaling._control import Control as Control
    from dask_opt.scaling._control import Outcome as Outcome
    from dask_opt.scaling._control import State as State
    from dask_opt.scaling._filters import Filters as Filters
    from dask_opt.scaling._kernels import Array as Array
    from dask_opt.scaling._kernels import compiled as compiled
    from dask_opt.scaling._kernels import hash_integer as hash_integer
    from dask_opt.scaling._matrix import check_shape as check_shape
    from dask_opt.scaling._nearest import ScalingResult, nearest_doubly_stochastic
    from dask_opt.scaling._nearest import as_weights as as_weights
    from dask_opt.scaling._nearest import plan_nearest as plan_nearest
    from dask_opt.scaling._plan import Plan as Plan
    from dask_opt.scaling._plan import Solution as Solution
    from dask_opt.scaling._plan import carry_out as carry_out
    from dask_opt.scaling._problem import Namer as Namer
    from dask_opt.scaling._problem import Problem as Problem
    from dask_opt.scaling._problem import pose as pose
    from dask_opt.scaling._spectral import SpectralResult, spectral_clustering
    from dask_opt.scaling._tasks import as_csr as as_csr
    from dask_opt.scaling._tasks import node_sums as node_sums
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
