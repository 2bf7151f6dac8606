"""A Sphinx extension that writes docs/reference/ from the docstrings and the commands' help."""

import enum
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import typer.main
from docutils.nodes import Element
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util.nodes import make_refnode

from dask_opt.workflows.cli._app import build_app

DOCS = Path(__file__).parents[1]


def listed_modules() -> list[str]:
    """The modules in the first column of the table in reference.md."""
    page = (DOCS / "reference.md").read_text(encoding="utf-8")
    return re.findall(r"^\| `(dask_opt[\w.]*)` \|", page, re.MULTILINE)


def heading(title: str, line: str) -> str:
    return f"{title}\n{line * len(title)}"


def module_page(name: str) -> Iterator[str]:
    module = importlib.import_module(name)
    yield heading(name, "=")
    yield f".. automodule:: {name}"
    for public in sorted(module.__all__, key=str.lower):
        value = getattr(module, public)
        if isinstance(value, enum.EnumType):
            yield f".. autoclass:: {public}()\n   :members:\n   :undoc-members:"
        elif inspect.isclass(value):
            yield f".. autoclass:: {public}\n   :members:"
        elif inspect.isfunction(value):
            yield f".. autofunction:: {public}"
        else:  # Its __doc__ is that of its type.
            shown = list(value) if isinstance(value, dict) else value
            yield f".. data:: {public}\n\n   ``{shown!r}``"


def commands_page() -> Iterator[str]:
    group = typer.main.get_command(build_app())
    root = group.context_class(group, info_name="dask-opt", **group.context_settings)
    yield heading("Commands", "=")
    yield "What each command prints for ``--help``. See also :doc:`../commands`."
    for name, command in group.commands.items():
        context = command.context_class(command, root, name, terminal_width=88)
        yield heading(f"dask-opt {name}", "-")
        yield ".. code-block:: text"
        yield textwrap.indent(command.get_help(context), "   ")


def write_reference(app: Sphinx) -> None:
    folder = DOCS / "reference"
    folder.mkdir(exist_ok=True)
    for old in folder.glob("*.rst"):
        old.unlink()
    pages = {"commands": commands_page()} | {name: module_page(name) for name in listed_modules()}
    for name, paragraphs in pages.items():
        (folder / f"{name}.rst").write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")


def link_across_modules(
    app: Sphinx, env: BuildEnvironment, node: Element, label: Element
) -> Element | None:
    """Docstrings name a class such as `Optimizer` without its module."""
    for name, entry in env.domains.python_domain.objects.items():
        if entry.objtype in ("class", "exception") and name.endswith(f".{node['reftarget']}"):
            return make_refnode(app.builder, node["refdoc"], entry.docname, entry.node_id, label)
    return None


def setup(app: Sphinx) -> None:
    app.connect("missing-reference", link_across_modules)
    app.connect("builder-inited", write_reference)
