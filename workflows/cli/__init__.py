"""The ``dask-opt`` command."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.cli._app import main
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = ["main"]
