import os
from pathlib import Path

import pytest

from tests.cluster_fixture import cli, client  # noqa: F401
from tests.tuning_fixture import run  # noqa: F401


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public data that DASK_OPT_DATA names; skips the test without it."""
    folder = os.environ.get("DASK_OPT_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DASK_OPT_DATA names no folder")
    return Path(folder)
