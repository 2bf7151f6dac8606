"""The drill's objective. The drill copies it to where only the driver can see it."""

import os
import time
import uuid
from pathlib import Path

from dask_opt.workflows import current_trial


def bowl(params):
    return (params["x"] - 0.3) ** 2 + params["y"] ** 2


def objective(params, folder):
    """Note its start in a file, and wait for the file "go N", so that faults hit running trials."""
    number = current_trial().number
    Path(folder, f"start {number} {os.environ['DRILL_HOST']} {uuid.uuid4().hex}").touch()
    deadline = time.monotonic() + 600
    while not Path(folder, f"go {number}").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    return bowl(params)
