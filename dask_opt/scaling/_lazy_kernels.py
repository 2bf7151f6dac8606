"""The compiled loops, imported on first use. numba takes longer to start than a small solve."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_opt.scaling import _kernels as kernels
else:

    class _Kernels:
        def __getattr__(self, name: str) -> Any:
            kernel = getattr(importlib.import_module("dask_opt.scaling._kernels"), name)
            setattr(self, name, kernel)
            return kernel

    kernels = _Kernels()

__all__ = ["kernels"]
