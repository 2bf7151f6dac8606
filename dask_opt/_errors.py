"""Errors that a user can mend. The command line shows them without a traceback."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input. The message names the file or argument, the place and the cause."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message says how to install it."""


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {error.name or module!r}, which comes with the "
            f"{extra!r} extra. In a clone of dask-opt, run: pip install '.[{extra}]'"
        ) from error
