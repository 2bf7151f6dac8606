"""Importing TensorFlow without its start-up messages."""

import importlib
import logging
import os
import re
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from types import ModuleType

from dask_opt._environment import own_variables

_NOISE = re.compile(rb"WARNING: All log messages before absl|[IWE]\d{4} \d|[\d\- :.]+: [IWE] ")
_IMPORTING = threading.RLock()


def import_quietly(module: str) -> ModuleType:
    """Import TensorFlow, or a package built on it. The user's own settings take precedence."""
    with _IMPORTING, own_variables():
        return _import(module)


def _import(module: str) -> ModuleType:
    quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
    # oneDNN announces itself whatever the log level, and does nothing for small matrices.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    # TensorFlow would otherwise claim all GPU memory, which the trials need.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if quiet:
        logging.getLogger("tensorflow").addFilter(_is_error)
    warnings.filterwarnings("ignore", message="pkg_resources is deprecated")
    warnings.filterwarnings("ignore", category=SyntaxWarning, module=".*gpflow")
    with _muted_libraries() if quiet and sys.__stderr__ else nullcontext():
        return importlib.import_module(module)


def _is_error(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR


@contextmanager
def _muted_libraries() -> Iterator[None]:
    """Filter standard error at just the moments when a library of TensorFlow's is loading.

    Their static initialisers log before the log level has been read. Filtering the whole import
    would hold back other threads' output, such as a progress bar, for seconds.
    """
    load = ExtensionFileLoader.create_module

    def create_module(loader: ExtensionFileLoader, spec: ModuleSpec) -> ModuleType:
        with _filtered_stderr() if spec.name.startswith("tensorflow") else nullcontext():
            return load(loader, spec)

    ExtensionFileLoader.create_module = create_module  # type: ignore[method-assign,assignment]
    try:
        yield
    finally:
        ExtensionFileLoader.create_module = load  # type: ignore[method-assign]


@contextmanager
def _filtered_stderr() -> Iterator[None]:
    with tempfile.TemporaryFile() as caught, os.fdopen(os.dup(2), "wb") as terminal:
        os.dup2(caught.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(terminal.fileno(), 2)
            caught.seek(0)
            terminal.writelines(line for line in caught if not _NOISE.match(line))
