"""The commands `scale` and `spectral`: many matrices as jobs, or one in blocks."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.scaling._example import example_map as example_map
    from dask_opt.workflows.scaling._scale import scale as scale
    from dask_opt.workflows.scaling._spectral import spectral as spectral
else:
    __getattr__, __dir__ = lazy_exports(__name__)
