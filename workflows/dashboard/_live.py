"""Serving the page of a run while it runs."""

import html
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from dask_opt.workflows import RunOptions, display, in_notebook, print_message
from dask_opt.workflows.dashboard._dask_pages import find_dask_link, publish_dask_link
from dask_opt.workflows.dashboard._server import DashboardServer, serve_dashboard


@contextmanager
def live_dashboard(
    directory: str | os.PathLike[str], client: Any, options: RunOptions
) -> Iterator[None]:
    """Serve the page of the run in `directory`, and print its address.

    A run without a cluster, or without progress output, is served only if an address was given.
    """
    directory = Path(directory).absolute()
    address = options.dashboard if isinstance(options.dashboard, str) else None
    link = None if client is None else find_dask_link(client, local=not options.external)
    with ExitStack() as stack:
        if link:
            stack.enter_context(publish_dask_link(directory, link))
        if address or (options.dashboard and options.progress and client is not None):
            server = stack.enter_context(serve_dashboard(directory, address, link))
            stack.push(server.send_final_state)
            if options.progress:
                print_address(server)
        try:
            yield
        except KeyboardInterrupt as interrupt:
            # A notebook shows only this traceback, and the directory may have been named for it.
            interrupt.add_note(f"Finished work is saved. To resume, pass out={str(directory)!r}")
            raise


def print_address(server: DashboardServer) -> None:
    """Say where the page is. In a notebook it is a link, since a bare path would not be one."""
    proxied = server.proxy_url
    url, local = proxied or server.url, f" (on this machine: {server.url})" if proxied else ""
    if in_notebook():
        link = f'<a href="{html.escape(url)}" target="_blank">{html.escape(url)}</a>'
        display(f"Dashboard: {url}{local}", f"<div>Dashboard: {link}{html.escape(local)}</div>")
    else:
        print_message(f"Dashboard: {url}{local}")
