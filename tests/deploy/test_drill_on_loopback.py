"""The drill of deploy/drill without namespaces. Each part raises if a promise is broken."""

import shutil

import pytest

from deploy.drill.admission import refuse_clients_without_a_certificate
from deploy.drill.cluster import Cluster
from deploy.drill.network import Loopback
from deploy.drill.scaling import scale_under_faults
from deploy.drill.tuning import tune_under_faults

pytestmark = [
    pytest.mark.skipif(not shutil.which("openssl"), reason="the certificates need openssl"),
    pytest.mark.timeout(600),
]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(Loopback(), tmp_path_factory.mktemp("drill")) as started:
        yield started


def test_only_a_client_with_the_clusters_certificate_is_answered(cluster):
    refuse_clients_without_a_certificate(cluster)


def test_no_trial_is_lost_or_recorded_twice_when_workers_and_the_scheduler_die(cluster):
    tune_under_faults(cluster, "--strategy=random")


def test_a_matrix_scaled_while_workers_and_the_scheduler_die_equals_a_quiet_runs(cluster):
    scale_under_faults(cluster)
