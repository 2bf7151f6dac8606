"""Importing TensorFlow without its start-up messages."""

import importlib
import logging
import os
import warnings
from types import ModuleType


def import_quietly(module: str) -> ModuleType:
    """Import TensorFlow, or a package built on it. The user's own settings take precedence."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # oneDNN announces itself whatever the log level, and does nothing for small matrices.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")
    # TensorFlow would otherwise claim all GPU memory, which the trials need.
    os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
    if os.environ["TF_CPP_MIN_LOG_LEVEL"] == "3":
        logging.getLogger("tensorflow").addFilter(_is_error)
    warnings.filterwarnings("ignore", message="pkg_resources is deprecated")
    return importlib.import_module(module)


def _is_error(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR
