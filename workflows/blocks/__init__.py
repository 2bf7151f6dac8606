"""A matrix whose blocks of rows are spread over the workers."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.blocks._block_cache import StorePartition as StorePartition
    from dask_opt.workflows.blocks._operator import BLOCK_SIZE as BLOCK_SIZE
    from dask_opt.workflows.blocks._operator import ClusterOperator as ClusterOperator
else:
    __getattr__, __dir__ = lazy_exports(__name__)
