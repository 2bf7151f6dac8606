"""Tune and scale on a real TLS cluster while its workers and scheduler fail.

As root on Linux, each host gets a network namespace of its own; they are removed at the end.
"""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

from deploy.drill.admission import name_unfit_workers, refuse_clients_without_a_certificate
from deploy.drill.cluster import Cluster, DrillFailure, unwind_on_signals
from deploy.drill.network import Loopback, Namespaces
from deploy.drill.scaling import scale_under_faults
from deploy.drill.tuning import tune_under_faults

PARTS = {
    "certificates": refuse_clients_without_a_certificate,
    "versions": name_unfit_workers,
    "tune": tune_under_faults,
    "tune-asynchronous": lambda cluster: tune_under_faults(cluster, "--asynchronous", name="async"),
    "scale": scale_under_faults,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m deploy.drill", description=__doc__)
    parser.add_argument("--only", action="append", choices=PARTS, help="repeat for more parts")
    parser.add_argument("--loopback", action="store_true", help="no namespaces, so no cut links")
    options = parser.parse_args()
    if not options.loopback and not (shutil.which("ip") and os.geteuid() == 0):
        parser.error("namespaces need root and iproute2; --loopback needs neither")
    unwind_on_signals()

    root = Path(tempfile.mkdtemp(prefix="dask-opt-drill-"))
    try:
        with Cluster(Loopback() if options.loopback else Namespaces(), root) as cluster:
            for name in dict.fromkeys(options.only or PARTS):
                print(name, flush=True)
                PARTS[name](cluster)
    except DrillFailure as failure:
        print(f"FAILED: {failure}\nThe logs are in {root / 'logs'}.", file=sys.stderr)
        return 1
    shutil.rmtree(root)
    print("The drill passed.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
