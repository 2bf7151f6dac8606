"""The page of a run: live, from its directory, or saved as one file."""

from dask_opt.workflows.dashboard._page import save_report
from dask_opt.workflows.dashboard._watch import watch as watch

__all__ = ["save_report"]
