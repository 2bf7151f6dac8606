"""A run's report inside a notebook."""

import html
import os

from dask_opt import InputError, check_count
from dask_opt.storage.runs import Study
from dask_opt.workflows import display, in_notebook
from dask_opt.workflows.dashboard._feed import RunFeed, find_run
from dask_opt.workflows.dashboard._page import render_page
from dask_opt.workflows.jobs import JobsResult

#: A notebook stores the report, and is saved whole every few minutes.
_DETAIL_BYTES = 2_000_000


def show_report(run: Study | JobsResult | str | os.PathLike[str], *, height: int = 720) -> None:
    """Show the report of a finished or running run in a notebook's cell.

    The notebook holds all of it, so it works later without a kernel, a server or a network.

    Parameters
    ----------
    run : Study, JobsResult or path
        What a run returned, or its ``out``. The run's directory is read as it stands now.
    height : int
        Of the frame, in pixels.

    Examples
    --------
    >>> show_report(study)  # doctest: +SKIP
    """
    height = check_count(height, "height", least=1)
    if isinstance(run, Study | JobsResult):
        run = run.directory if isinstance(run, Study) else run.out
    elif not isinstance(run, str | os.PathLike):
        raise InputError(f"run must be a Study, a JobsResult or a path, not {type(run).__name__}")
    directory = find_run(os.fspath(run))
    if not in_notebook():
        raise InputError("show_report needs a notebook. Elsewhere, save_report writes a file.")
    page = render_page(RunFeed(directory).bundle(detail_bytes=_DETAIL_BYTES))
    # In the sandbox the page and the notebook share neither styles nor scripts.
    frame = (
        f'<iframe title="dask-opt report" sandbox="allow-scripts" allow="clipboard-write *" '
        f'style="width: 100%; height: {height}px; border: 0" srcdoc="{html.escape(page)}"></iframe>'
    )
    display(f"The report of {str(directory)!r}", frame)
