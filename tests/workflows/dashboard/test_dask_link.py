import dask
import pytest
from distributed import Client, LocalCluster

from dask_opt.workflows.dashboard._dask_pages import find_dask_link


@pytest.fixture(scope="module")
def split():
    """As deploy/slurm.py has it: the scheduler on the node's address, its pages on loopback."""
    options = {"host": "127.0.0.2", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=0, processes=False, **options) as cluster,
        Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        yield client, cluster.scheduler.http_server.port


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("{scheme}://{host}:{port}/status", "http://127.0.0.1:{port}/status"),
        ("{UNSET_SERVICE_PREFIX}proxy/{port}/status", "http://127.0.0.1:{port}/status"),
        ("/user/me/proxy/{port}/status", "http://127.0.0.1:{port}/status"),
        ("{unclosed", "http://127.0.0.1:{port}/status"),
        ("https://hub.invalid/proxy/{port}/status", "https://hub.invalid/proxy/{port}/status"),
    ],
)
def test_the_link_leads_to_where_the_pages_listen(split, template, expected):
    client, port = split
    with dask.config.set({"distributed.dashboard.link": template}):
        assert find_dask_link(client) == expected.format(port=port)
        assert find_dask_link(client, local=True) == f"http://127.0.0.1:{port}/status"
