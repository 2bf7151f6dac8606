"""What the local cluster and the job runner cost, beside Dask's own LocalCluster."""

import subprocess
import sys
import tempfile

from benchmarks.common import print_table, timed
from dask_opt.workflows._options import RunOptions
from dask_opt.workflows.cluster._connect import connect
from dask_opt.workflows.jobs import Job, run_jobs

OURS = """
from dask_opt.workflows.cluster._connect import connect
from dask_opt.workflows._options import RunOptions
with connect(RunOptions(workers={workers})) as client:
    client.submit(abs, -1).result()
"""
DASKS = """
from distributed import Client
with Client(n_workers={workers}, threads_per_worker=1, dashboard_address="127.0.0.1:0") as client:
    client.submit(abs, -1).result()
"""
JOBS = 300


def python_seconds(*arguments):
    command = [sys.executable, *arguments]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True), repeats=3)[0]


def start_up(workers):
    ours, dasks = (python_seconds("-c", code.format(workers=workers)) for code in (OURS, DASKS))
    return workers, ours, dasks, dasks / ours


def seconds_a_job():
    jobs = [Job(name=str(n), function=lambda context: {"status": "done"}) for n in range(JOBS)]
    with connect(RunOptions(workers=2)) as client, tempfile.TemporaryDirectory() as out:
        options = RunOptions(out=out, client=client, progress=False)
        return timed(lambda: run_jobs(jobs, options, command="empty"))[0] / JOBS


if __name__ == "__main__":
    print_table(["workers", "dask-opt, s", "LocalCluster, s", "ratio"], map(start_up, (2, 8)))
    costs = [
        ("an empty job on 2 workers", 1000 * seconds_a_job()),
        ("dask-opt --help", 1000 * python_seconds("-m", "dask_opt", "--help")),
    ]
    print_table(["what", "ms"], costs)
