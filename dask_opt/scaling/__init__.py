"""Doubly stochastic scaling: the nearest matrix, balancing, and spectral clustering."""

from dask_opt.scaling._affinity import rbf_affinity
from dask_opt.scaling._balance import BalanceResult, balance
from dask_opt.scaling._nearest import ScalingResult, nearest_doubly_stochastic
from dask_opt.scaling._spectral import SpectralResult, spectral_clustering

__all__ = [
    "BalanceResult",
    "ScalingResult",
    "SpectralResult",
    "balance",
    "nearest_doubly_stochastic",
    "rbf_affinity",
    "spectral_clustering",
]
