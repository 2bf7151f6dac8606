"""`dask scheduler` and `dask worker` under TLS, as processes that the drill can kill."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

from deploy.drill.network import Loopback, Namespaces

DEPLOY = Path(__file__).absolute().parent.parent
PATIENCE_SECONDS = 240


class DrillFailure(AssertionError):
    """The product broke a promise, or never got as far as the drill waited for."""


def unwind_on_signals() -> None:
    """Make the first signal an exit that removes the hosts, and let no later one disturb that."""
    signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)

    def leave(received: int, _: object) -> None:
        for number in signals:
            signal.signal(number, signal.SIG_IGN)
        sys.exit(128 + received)

    for number in signals:
        signal.signal(number, leave)


def check(holds: object, promise: str) -> None:
    if not holds:
        raise DrillFailure(f"not true: {promise}")
    passed(promise)


def passed(promise: str) -> None:
    print(f"  ok: {promise}", flush=True)


class Node:
    """A command on a host. Its output goes to a file."""

    def __init__(self, arguments: list[str], log: Path, **options: object) -> None:
        self.log = log
        with log.open("w") as file:
            self.process = subprocess.Popen(
                arguments, stdin=subprocess.DEVNULL, stdout=file, stderr=file, **options
            )

    @property
    def output(self) -> str:
        return self.log.read_text()

    def until(self, condition: Callable[[], object], what: str) -> None:
        """Wait for something that can only happen while this command runs."""
        for _ in range(10 * PATIENCE_SECONDS):
            over = self.process.poll() is not None
            if condition():
                return
            if over:
                break
            time.sleep(0.1)
        raise DrillFailure(f"waited in vain for {what}. {self.log}:\n{self.output[-3000:]}")

    def finish(self) -> int:
        """Wait for the exit status."""
        self.until(lambda: self.process.returncode is not None, "the command to end")
        return self.process.returncode

    def kill(self) -> None:
        """End the command and all that it started with no warning, as a power cut would."""
        if self.process.poll() is None:
            children = psutil.Process(self.process.pid).children(recursive=True)
            self.process.kill()
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.kill()
        self.process.wait()


class Cluster:
    """The hosts share the directory `shared`. Only the driver sees `home`, where its code lies."""

    def __init__(self, network: Loopback | Namespaces, root: Path) -> None:
        self.network, self.root = network, root.absolute()
        self.isolated = isinstance(network, Namespaces)
        self.home, self.shared = self._folder("home"), self._folder("shared")
        self.workers: dict[str, Node] = {}
        self._nodes: list[Node] = []
        self.set_brake("")
        self.certs = self.make_certificates("certs")

    def __enter__(self) -> Self:
        try:
            self.start_scheduler()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for node in self._nodes:
            node.kill()
        self.network.close()

    def make_certificates(self, name: str) -> Path:
        script = DEPLOY / "make-certs.sh"
        subprocess.run(["sh", script, self.root / name], check=True, stdout=subprocess.DEVNULL)
        return self.root / name

    def start_scheduler(self) -> None:
        file = self.root / f"scheduler-{len(self._nodes)}.json"
        options = ["--port=0", f"--scheduler-file={file}"]
        self.scheduler = self._start_dask("scheduler", "scheduler", options)
        self.scheduler.until(lambda: file.exists() and file.read_text().endswith("}"), "its start")
        self.address = json.loads(file.read_text())["address"]

    def add_worker(self, **environment: str) -> str:
        """Start a worker on a new host, wait until it has joined, and return its name."""
        name = f"worker-{len(self._nodes)}"
        nanny = "--nanny" if self.isolated else "--no-nanny"  # It doubles the start-up time.
        options = [self.address, f"--name={name}", "--nthreads=1", nanny]
        options += ["--preload", str(DEPLOY / "drill" / "brake.py")]
        environment["DRILL_BRAKE"] = str(self.shared / "brake")
        self.workers[name] = node = self._start_dask("worker", name, options, **environment)
        node.until(lambda: "Registered to:" in node.output, f"{name} to join")
        return name

    def fill(self, count: int) -> None:
        """Have exactly this many workers, whatever an earlier part of the drill left."""
        for name in list(self.workers)[count:]:
            self.kill_worker(name)
        while len(self.workers) < count:
            self.add_worker()

    def kill_worker(self, name: str) -> None:
        self.workers.pop(name).kill()

    def set_brake(self, order: str) -> None:
        """Tell the workers where to halt: see brake.py."""
        (draft := self.shared / "brake.draft").write_text(order)
        draft.replace(self.shared / "brake")

    def replace_scheduler(self) -> None:
        """Start afresh after the scheduler's death, as a service manager would."""
        count = len(self.workers)
        for name in list(self.workers):
            self.kill_worker(name)
        self.start_scheduler()
        self.fill(count)

    def drive(self, *arguments: object, certs: Path | None = None) -> Node:
        """Start a dask-opt command on this cluster."""
        flags = [
            "--scheduler",
            self.address,
            *tls_flags("--tls-ca", (certs or self.certs) / "client"),
        ]
        return self.python("-m", "dask_opt", *arguments, *flags, "--json")

    def python(self, *arguments: object) -> Node:
        """Start Python on the driver's host."""
        return self._start("driver", [sys.executable, *map(str, arguments)], self.home, None, {})

    def _start_dask(self, role: str, host: str, options: list[str], **environment: str) -> Node:
        folder = self._folder(host)
        arguments = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options]
        arguments += [f"--host={self.network.add(host)}", "--protocol=tls"]
        arguments += ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        arguments += tls_flags("--tls-ca-file", self.certs / role)
        environment |= {"DASK_CONFIG": str(DEPLOY / "dask.yaml"), "DRILL_HOST": host}
        environment |= {"DASK_TEMPORARY_DIRECTORY": str(folder)}
        return self._start(host, arguments, folder, self.home, environment)

    def _start(
        self, host: str, arguments: list[str], cwd: Path, hide: Path | None, extra: dict[str, str]
    ) -> Node:
        inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        node = Node(
            self.network.command(host, arguments, hide),
            self._folder("logs") / f"{len(self._nodes):02}-{host}.log",
            cwd=cwd,
            env=inherited | extra,
        )
        self._nodes.append(node)
        return node

    def _folder(self, name: str) -> Path:
        (self.root / name).mkdir(parents=True, exist_ok=True)
        return self.root / name


def tls_flags(ca_flag: str, folder: Path) -> list[str]:
    names = {ca_flag: "ca.crt", "--tls-cert": "tls.crt", "--tls-key": "tls.key"}
    return [f"{flag}={folder / name}" for flag, name in names.items()]
