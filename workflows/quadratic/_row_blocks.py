"""A store's row blocks on a cluster, in the form that sparse PCA takes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dask_opt import FloatArray
from dask_opt.scaling import MatrixView, RowBlock
from dask_opt.storage import MatrixStore
from dask_opt.workflows.blocks import BLOCK_SIZE, ClusterOperator


class _ClusterBlocks:
    """The workers read and keep the blocks, and only vectors travel."""

    def __init__(self, operator: ClusterOperator, shape: tuple[int, int]) -> None:
        self._operator, self.shape = operator, shape

    def total(self, function: Callable[..., FloatArray], *args: Any) -> FloatArray:
        return self._operator.total(covariance_pass, MatrixView(self.shape), function, *args)


def covariance_pass(
    block: RowBlock, view: MatrixView, function: Callable[..., FloatArray], *args: Any
) -> FloatArray:
    """Call `function` on the block as a SciPy array."""
    edges = block.edges(view)
    values, offsets = np.asarray(edges.values, dtype=float), np.append(0, edges.end)
    rows = (values, edges.indices.view(np.int32), offsets.astype(np.int32))
    return function(csr_array(rows, shape=(edges.end.size, view.shape[1])), *args)


@contextmanager
def blocks_on_cluster(client: Any, store: MatrixStore) -> Iterator[_ClusterBlocks]:
    """The store's blocks, which the workers cache until the end."""
    # Small stores too are cut, so that a cluster that was asked for has work to share.
    operator = ClusterOperator(client, store, min(BLOCK_SIZE, store.nnz // 8 + 1))
    with operator.cached_blocks():
        yield _ClusterBlocks(operator, store.shape)
