"""The page of a run: live, from its directory, or saved as one file."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.workflows.dashboard._feed import find_run as find_run
    from dask_opt.workflows.dashboard._inline import show_report as show_report
    from dask_opt.workflows.dashboard._live import live_dashboard as live_dashboard
    from dask_opt.workflows.dashboard._live import print_address as print_address
    from dask_opt.workflows.dashboard._page import save_report as save_report
    from dask_opt.workflows.dashboard._server import serve_dashboard as serve_dashboard
else:
    __getattr__, __dir__ = lazy_exports(__name__)
