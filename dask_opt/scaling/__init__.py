"""Doubly stochastic scaling: the nearest matrix, balancing, and spectral clustering."""

from dask_opt.scaling._balance import BalanceResult, balance
from dask_opt.scaling._nearest import ScalingResult, nearest_doubly_stochastic

__all__ = ["BalanceResult", "ScalingResult", "balance", "nearest_doubly_stochastic"]
