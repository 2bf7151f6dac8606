#!/usr/bin/env python3
"""Run a dask-opt command on workers that SLURM starts, under mutual TLS.

    deploy/make-certs.sh ~/certs
    python deploy/slurm.py --certs ~/certs --jobs 5 --cores 4 -- tune experiment.toml --out runs/a

Start it on a node that the compute nodes can reach, or write sbatch in place of python. They must
see this Python environment, this directory and the certificates at the same paths. It needs
dask-jobqueue. The jobs are cancelled when the command ends.
"""

import argparse
import contextlib
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

#: dask.yaml, as variables: sbatch runs a copy of this script, far from the files beside it.
SETTINGS = {
    "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
    "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING_INTERVAL": "100ms",
    "DASK_DISTRIBUTED__WORKER__DAEMON": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}
THREAD_POOLS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)
POLL_SECONDS = 30
#: Stands for a job's own name in the script that all jobs share.
NAME = "dask-opt-job"


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--certs", type=Path, required=True, help="what make-certs.sh wrote")
    parser.add_argument("--jobs", type=positive, default=1, help="SLURM jobs to submit")
    parser.add_argument("--cores", type=positive, default=1, help="one-thread workers in a job")
    parser.add_argument("--memory", help="memory of a job (default: 4GiB a core)")
    parser.add_argument("--walltime", default="04:00:00", help="time limit of a job")
    parser.add_argument(
        "--replace-jobs", action="store_true", help="submit a new job for each that ends"
    )
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="network interface of all nodes, such as ib0")
    parser.add_argument("--logs", default="slurm-logs", help="directory of the jobs' output")
    parser.add_argument("--dry-run", action="store_true", help="print a job's script, and stop")
    parser.add_argument("command", nargs="+", help="after --, the arguments of dask-opt")
    options = parser.parse_args(arguments)
    try:
        options.lifetime = lifetime(options.walltime)
    except ValueError:
        parser.error(f"--walltime must look like 04:00:00 or 2-00:00:00, not {options.walltime!r}")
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


def lifetime(walltime: str) -> list[str]:
    """The flag that has a worker retire just before SLURM would kill it."""
    if walltime.lower() in ("0", "infinite", "unlimited"):
        return []
    days, dash, clock = walltime.rpartition("-")
    fields = [int(field) for field in clock.split(":")]
    # Without days, sbatch reads M, M:S or H:M:S. After days it reads H, H:M or H:M:S.
    units = (3600, 60, 1) if dash or len(fields) == 3 else (60, 1)
    seconds = 86400 * int(days or 0)
    seconds += sum(map(math.prod, zip(fields, units[: len(fields)], strict=True)))
    return ["--lifetime", f"{seconds - min(120, seconds // 10)}s"] if seconds else []


def credentials(certs: Path, role: str) -> list[str]:
    return [str(certs / role / name) for name in ("ca.crt", "tls.crt", "tls.key")]


def start_cluster(options: argparse.Namespace):
    """A scheduler in this process, with no jobs yet."""
    os.environ.update(SETTINGS)  # Dask reads them on import.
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
        # A site may keep jobs from inheriting the environment.
        job_script_prologue=[
            *(f"export {name}={shlex.quote(value)}" for name, value in SETTINGS.items()),
            *(f'export {name}="${{{name}:-1}}"' for name in THREAD_POOLS),
        ],
        worker_extra_args=[
            *("--name", NAME, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
            *options.lifetime,
        ],
    )


class Jobs:
    """The run's SLURM jobs. dask-jobqueue only writes their script: it does not follow them."""

    def __init__(self, cluster) -> None:
        self._scheduler, self._script = cluster.scheduler, cluster.job_script()
        #: SLURM's id of each job that waits or runs, by the name of its workers.
        self.ids: dict[str, str] = {}
        self._joined: set[str] = set()
        self._submitted = self._owed = 0

    def start(self, count: int) -> None:
        if not shutil.which("sbatch"):
            sys.exit("sbatch is not installed here. Run this on a node that can submit SLURM jobs.")
        for _ in range(count):
            if refusal := self._submit():
                sys.exit(f"SLURM refuses the job: {refusal}")

    def note_workers(self) -> None:
        names = [str(worker.name) for worker in list(self._scheduler.workers.values())]
        self._joined.update(re.findall(rf"{NAME}\d+", " ".join(names)))

    def update(self, *, replace: bool) -> bool:
        """Forget the jobs that have ended, and say whether any is left or to come.

        A job whose workers never joined is not replaced, since the next would fare no better.
        """
        queue = slurm("squeue", "--me", "--noheader", "--format=%i")
        if queue.returncode:  # A controller that does not answer proves nothing.
            return True
        for name in [name for name, job in self.ids.items() if job not in queue.stdout.split()]:
            del self.ids[name]
            self._owed += replace and name in self._joined
        while self._owed:
            if refusal := self._submit():
                print(f"SLURM refuses a new job: {refusal}", file=sys.stderr)
                break
            self._owed -= 1
        return bool(self.ids)

    def close(self) -> None:
        if self.ids:
            slurm("scancel", *self.ids.values())

    def _submit(self) -> str | None:
        """Submit a job, or return why SLURM refuses it."""
        self._submitted += 1
        name = f"{NAME}{self._submitted}"
        with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
            file.write(self._script.replace(f"--name {NAME}", f"--name {name}"))
            file.flush()
            answer = slurm("sbatch", "--parsable", file.name)
        # A site's banner may come first.
        job = re.search(r"(\d+)(;\S+)?\s*$", answer.stdout)
        if answer.returncode or job is None:
            return answer.stderr.strip() or "it gave no job id"
        self.ids[name] = job[1]
        return None


def slurm(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)


def drive(options: argparse.Namespace, address: str, jobs: Jobs) -> int:
    """Run the command, until it ends or no job is left to work for it."""
    ca, cert, key = credentials(options.certs, "client")
    flags = ["--scheduler", address, "--tls-ca", ca, "--tls-cert", cert, "--tls-key", key]
    with subprocess.Popen([sys.executable, "-m", "dask_opt", *options.command, *flags]) as driver:
        try:
            while jobs.update(replace=options.replace_jobs):
                next_poll = time.monotonic() + POLL_SECONDS
                while time.monotonic() < next_poll:
                    jobs.note_workers()
                    with contextlib.suppress(subprocess.TimeoutExpired):
                        return driver.wait(0.5)
        finally:
            driver.terminate()
    sys.exit(
        f"Every job has ended; their output is in {options.logs}. "
        "Finished work is saved: run the same command again to resume."
    )


def main() -> int:
    options = parse()
    # Leave through the context managers, which cancel the jobs.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    with start_cluster(options) as cluster:
        if options.dry_run:
            print(cluster.job_script())
            return 0
        with contextlib.closing(Jobs(cluster)) as jobs:
            jobs.start(options.jobs)
            return drive(options, cluster.scheduler_address, jobs)


if __name__ == "__main__":
    sys.exit(main())
