"""The command ``dashboard``."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Unpack

import typer

from dask_opt.workflows import RunKeywords, RunOptions, print_json, print_message
from dask_opt.workflows.cli._flags import with_flags


@with_flags("dashboard", "tls_ca", "tls_cert", "tls_key", "json")
def dashboard(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run.")],
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Save the page as one file, and serve nothing."),
    ] = None,
    cluster: Annotated[
        str | None,
        typer.Option(
            "--scheduler",
            metavar="ADDRESS",
            help="Link to this Dask cluster. By default the run's.",
        ),
    ] = None,
    **keywords: Unpack[RunKeywords],
) -> int:
    """Serve the page of a finished or running run, or save it."""
    from dask_opt.workflows.dashboard import save_report

    keywords["scheduler"] = cluster
    options = RunOptions(**keywords)
    if report is None:
        _serve(directory, options)
    elif options.json:
        print_json({"report": save_report(directory, report)})
    else:
        print_message(f"Saved {save_report(directory, report)}")
    return 0


def _serve(directory: Path, options: RunOptions) -> None:
    from dask_opt.workflows.cluster import connect
    from dask_opt.workflows.dashboard import find_run, print_address, serve_dashboard

    directory, link = find_run(directory), None
    if options.scheduler is not None:
        with connect(options) as client:
            link = client.dashboard_link
    address = options.dashboard if isinstance(options.dashboard, str) else None
    with serve_dashboard(directory, address, link) as server:
        server.feed.run()  # A damaged run is refused here, and not only in the browser.
        with suppress(KeyboardInterrupt):
            print_address(server)
            print_message("Press Ctrl-C to stop.")
            if options.json:
                print_json({"url": server.url})
            while True:
                time.sleep(3600)
