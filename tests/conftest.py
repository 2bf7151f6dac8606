import os
import signal
from pathlib import Path

import pytest

from tests.cluster_fixture import cli, client  # noqa: F401
from tests.tuning_fixture import run  # noqa: F401

# A script's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data that DASK_OPT_DATA names; skips the test without it."""
    folder = os.environ.get("DASK_OPT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DASK_OPT_DATA names no folder")
    return Path(folder)
