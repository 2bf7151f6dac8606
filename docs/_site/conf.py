"""Sphinx's settings for ``make docs``.

The source folder is the whole clone, so the pages link to each other and to the README by the
same relative paths on the site and in plain Markdown. They hold no Sphinx directive: the
navigation below is added as they are read.
"""

import sys
from pathlib import Path

from sphinx.application import Sphinx

import dask_opt

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
sys.path.insert(0, str(HERE))

#: The sidebar, by file below docs/. A page that is not named here goes under "More".
NAVIGATION = {
    "Start": ["tutorial"],
    "Recipes": [
        "recipes/constraints",
        "recipes/several-objectives",
        "recipes/gpus",
        "recipes/optuna",
        "sklearn",
        "recipes/mcool",
    ],
    "Tuning": ["tuning", "spaces", "trials", "importing", "compare", "optimizer", "ppo"],
    "Solvers": ["scaling", "sdp", "sdp-methods", "quadratic", "solvers", "storage"],
    "Running": ["commands", "notebooks", "dashboard", "clusters"],
    "Look up": ["reference", "benchmarks/README"],
    "Develop": ["../CONTRIBUTING", "architecture"],
}
#: Pages that list all the files of a folder below them.
CHILDREN = {"docs/reference": "reference/*", "docs/benchmarks/README": "*"}

project = "dask-opt"
release = dask_opt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "write_reference"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [path.name for path in ROOT.iterdir() if path.is_dir() and path.name != "docs"]
myst_heading_anchors = 4

default_role = "py:obj"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"dask-opt {release}"
html_extra_path = ["index.html"]
html_show_copyright = False
html_copy_source = False


def toctree(entries: list[str], option: str) -> str:
    return "\n".join(["", "```{toctree}", ":hidden:", option, "", *entries, "```", ""])


def sidebar() -> str:
    named = {name for names in NAVIGATION.values() for name in names}
    pages = [*ROOT.glob("docs/*.md"), *ROOT.glob("docs/recipes/*.md")]
    others = {page.relative_to(ROOT / "docs").with_suffix("").as_posix() for page in pages} - named
    return "".join(
        toctree([f"docs/{name}" for name in names], f":caption: {caption}")
        for caption, names in (NAVIGATION | {"More": sorted(others)}).items()
        if names
    )


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += sidebar()
    elif page in CHILDREN:
        source[0] += toctree([CHILDREN[page]], ":glob:")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
