"""The page: one HTML file with its style and scripts inside, and a run too if it is a report."""

import base64
import hashlib
import os
import re
import secrets
from importlib import resources
from pathlib import Path
from string import Template

from dask_opt import InputError
from dask_opt.workflows.dashboard._feed import RunFeed, find_run, to_json
from dask_opt.workflows.dashboard._snapshot import Json

_FILES = resources.files("dask_opt.workflows.dashboard")
_RELATIVE_IMPORT = re.compile(r'\bfrom "\./(\w+\.js)"')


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
    style = _asset("page.css")
    # Whatever a run's texts hold, the browser runs and loads nothing but this. Modules inherit
    # the nonce of the script that imports them, which they would not do with a hash.
    nonce = secrets.token_hex(16)
    policy = (
        f"default-src 'none'; script-src 'nonce-{nonce}'; style-src {_digest(style)}; "
        f"img-src data:; connect-src '{'none' if bundle else 'self'}'; base-uri 'none'"
    )
    data = to_json(bundle).replace("<", "\\u003c")
    template = Template(_asset("page.html"))
    return template.substitute(
        policy=policy, style=style, nonce=nonce, modules=_import_map(), data=data
    )


def _import_map() -> str:
    """Each module as a data: URL under its name, so that one file holds them all, unbundled."""
    modules = {}
    for name in sorted(file.name for file in _FILES.iterdir() if file.name.endswith(".js")):
        # Nothing can be relative to a data: URL.
        source = _RELATIVE_IMPORT.sub(r'from "\1"', _asset(name)) + f"//# sourceURL={name}\n"
        modules[name] = f"data:text/javascript;base64,{base64.b64encode(source.encode()).decode()}"
    return to_json({"imports": modules})


def _asset(name: str) -> str:
    return (_FILES / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
