"""Serving the page of a run while it runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dask_opt.workflows._options import RunOptions
from dask_opt.workflows._output import say


@contextmanager
def watch(directory: str | os.PathLike[str], client: Any, options: RunOptions) -> Iterator[None]:
    """Print the address at which the run can be watched."""
    if options.dashboard and options.progress:
        say(f"Dashboard: {client.dashboard_link}")
    yield
