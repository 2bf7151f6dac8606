"""Lets a folder's ``__init__.py`` list its names once, and import each only when it is used.

A trial's process and ``dask-opt --help`` pass through several of these files on their way to one
small module, and must not pay for SciPy, Dask or TensorFlow.
"""

import ast
import importlib
import sys
from collections.abc import Callable
from functools import cache
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The ``__getattr__`` and ``__dir__`` of a package.

    They serve the names that the package imports under ``if TYPE_CHECKING:``, so that editors,
    mypy and Python all read the same list.
    """

    def __getattr__(name: str) -> Any:
        source = _sources(package).get(name)
        if source is None:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(source), name)

    def __dir__() -> list[str]:
        return sorted(vars(sys.modules[package]).get("__all__", _sources(package)))

    return __getattr__, __dir__


@cache
def _sources(package: str) -> dict[str, str]:
    """Each name that the package imports lazily, and the module that it comes from."""
    loader: Any = sys.modules[package].__loader__
    statements = ast.parse(loader.get_source(package)).body
    return {
        alias.name: node.module
        for block in statements
        if isinstance(block, ast.If)
        for node in block.body
        if isinstance(node, ast.ImportFrom) and node.module
        for alias in node.names
    }
