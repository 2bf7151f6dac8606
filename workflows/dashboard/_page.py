"""The page: one HTML file with its style and scripts inside, and a run too if it is a report."""

import base64
import hashlib
import os
from importlib import resources
from pathlib import Path
from string import Template

from dask_opt import InputError
from dask_opt.workflows.dashboard._feed import RunFeed, find_run, to_json
from dask_opt.workflows.dashboard._snapshot import Json

_SCRIPTS = ("elements", "chart", "timeline", "parallel", "plots", "model", "study", "jobs", "main")


def save_report(directory: str | os.PathLike[str], path: str | os.PathLike[str]) -> Path:
    """Save the page of a finished or running run as one HTML file that needs no network.

    Parameters
    ----------
    directory : path
        The run's ``out``.
    path : path
        The file to write. Its name ends in ``.html``.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> save_report("runs/digits", "digits.html")  # doctest: +SKIP
    """
    from dask_opt.storage import write_atomically

    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"{path}: a report must be a file whose name ends in .html")
    page = render_page(RunFeed(find_run(Path(directory))).bundle())
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, page)
    return path


def render_page(bundle: Json | None = None) -> str:
    """The page of this `bundle`, or without one, the page that asks its server."""
    script = '"use strict";\n' + "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    style = _asset("page.css")
    # Whatever a run's texts hold, the browser runs and loads nothing but this.
    policy = (
        f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
        f"img-src data:; connect-src '{'none' if bundle else 'self'}'; base-uri 'none'"
    )
    data = to_json(bundle).replace("<", "\\u003c")
    template = Template(_asset("page.html"))
    return template.substitute(policy=policy, style=style, script=script, data=data)


def _asset(name: str) -> str:
    return (resources.files("dask_opt.workflows.dashboard") / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
