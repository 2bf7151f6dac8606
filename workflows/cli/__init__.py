"""The ``dask-opt`` command."""

from dask_opt.workflows.cli._app import main

__all__ = ["main"]
