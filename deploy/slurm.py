"""Run a dask-opt command on workers that SLURM starts, under mutual TLS.

    deploy/make-certs.sh ~/certs
    python deploy/slurm.py --certs ~/certs --jobs 5 --cores 4 -- tune experiment.toml --out runs/a

Start it on a node that the compute nodes can reach. They must see this Python environment, this
directory and the certificates at the same paths. It needs dask-jobqueue. The jobs are cancelled
when the command ends.
"""

import argparse
import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

CONFIG = Path(__file__).absolute().with_name("dask.yaml")
POLL_SECONDS = 30


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--certs", type=Path, required=True, help="what make-certs.sh wrote")
    parser.add_argument("--jobs", type=positive, default=1, help="SLURM jobs to submit")
    parser.add_argument("--cores", type=positive, default=1, help="one-thread workers in a job")
    parser.add_argument("--memory", help="memory of a job (default: 4GiB a core)")
    parser.add_argument("--walltime", default="04:00:00", help="time limit of a job")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="network interface of all nodes, such as ib0")
    parser.add_argument("--logs", default="slurm-logs", help="directory of the jobs' output")
    parser.add_argument("--dry-run", action="store_true", help="print a job's script, and stop")
    parser.add_argument("command", nargs="+", help="after --, the arguments of dask-opt")
    options = parser.parse_args(arguments)
    options.certs = options.certs.expanduser().absolute()
    for role in ("scheduler", "worker", "client"):
        for path in credentials(options.certs, role):
            if not os.path.isfile(path):
                parser.error(f"{path}: no such file; deploy/make-certs.sh writes it")
    if shlex.quote(str(options.certs)) != str(options.certs):
        parser.error(f"{options.certs}: dask-jobqueue cannot pass on a path that needs quoting")
    return options


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be 1 or more")
    return int(text)


def credentials(certs: Path, role: str) -> list[str]:
    return [str(certs / role / name) for name in ("ca.crt", "tls.crt", "tls.key")]


def start_cluster(options: argparse.Namespace):
    """A scheduler in this process, with no jobs yet."""
    os.environ["DASK_CONFIG"] = str(CONFIG)  # Dask reads it on import; the jobs inherit it.
    try:
        from dask_jobqueue import SLURMCluster
    except ModuleNotFoundError:
        sys.exit("This script needs dask-jobqueue. Run: pip install dask-jobqueue")
    from distributed import Security

    files = {}
    for role in ("client", "scheduler", "worker"):
        names = ("tls_ca_file", f"tls_{role}_cert", f"tls_{role}_key")
        files.update(zip(names, credentials(options.certs, role), strict=True))
    return SLURMCluster(
        job_name="dask-opt",
        queue=options.partition,
        account=options.account,
        walltime=options.walltime,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory or f"{4 * options.cores}GiB",
        interface=options.interface,
        log_directory=options.logs,
        security=Security(require_encryption=True, **files),
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )


def submit(cluster, count: int) -> set[str]:
    """The ids of `count` new jobs."""

    async def scale():
        cluster.scale(jobs=count)
        await cluster

    if not shutil.which("sbatch"):
        sys.exit("sbatch is not installed here. Run this on a node that can submit SLURM jobs.")
    # dask-jobqueue buries a refusal in tracebacks, so ask first.
    answer = subprocess.run(
        ["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if answer.returncode:
        sys.exit(f"SLURM refuses the job: {answer.stderr.strip()}")
    cluster.sync(scale)
    return {job.job_id for job in cluster.workers.values()}


def any_alive(jobs: set[str]) -> bool:
    """Whether a job still waits or runs. A controller that does not answer proves nothing."""
    queue = subprocess.run(
        ["squeue", "--me", "--noheader", "--format=%i"], capture_output=True, text=True
    )
    return queue.returncode != 0 or bool(jobs & set(queue.stdout.split()))


def drive(options: argparse.Namespace, address: str, jobs: set[str]) -> int:
    """Run the command, until it ends or no job is left to work for it."""
    ca, cert, key = credentials(options.certs, "client")
    flags = ["--scheduler", address, "--tls-ca", ca, "--tls-cert", cert, "--tls-key", key]
    with subprocess.Popen([sys.executable, "-m", "dask_opt", *options.command, *flags]) as driver:
        try:
            while any_alive(jobs):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    return driver.wait(POLL_SECONDS)
        finally:
            driver.terminate()
    sys.exit(
        f"Every job has ended; their output is in {options.logs}. "
        "Finished work is saved: run the same command again to resume."
    )


def main() -> int:
    options = parse()
    # Leave through the context manager, which cancels the jobs.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    with start_cluster(options) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return 0
        return drive(options, cluster.scheduler_address, submit(cluster, options.jobs))


if __name__ == "__main__":
    sys.exit(main())
