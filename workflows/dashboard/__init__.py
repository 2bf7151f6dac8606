"""The page of a run: live, from its directory, or saved as one file."""

from dask_opt.workflows.dashboard._watch import watch

__all__ = ["watch"]
