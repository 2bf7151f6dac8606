"""Where the drill's hosts live: in network namespaces of their own, or all on loopback."""

import os
import signal
import subprocess
from contextlib import suppress
from pathlib import Path


class Loopback:
    """Needs no privileges. Its hosts share every directory, and cannot be cut off."""

    def add(self, host: str) -> str:
        return "127.0.0.1"

    def command(self, host: str, arguments: list[str], hide: Path | None = None) -> list[str]:
        return arguments

    def close(self) -> None:
        pass


class Namespaces:
    """Hosts on one bridge, which has a namespace too: no route leads to or from the machine."""

    def __init__(self) -> None:
        self._prefix = f"dask-opt-{os.getpid()}-"
        self._made: list[str] = []
        self._addresses: dict[str, str] = {}

    def add(self, host: str) -> str:
        """The address of a host, which is made if it is new."""
        if not self._made:
            self._make("switch")
            self._ip("switch", "link add name wire up type bridge")
        if host not in self._addresses:
            address = self._addresses[host] = f"10.77.0.{len(self._addresses) + 1}"
            self._make(host)
            self._ip("switch", f"link add {host} type veth peer eth0 netns {self._prefix}{host}")
            self._ip("switch", f"link set {host} master wire up")
            self._ip(host, f"address add {address}/24 dev eth0")
            self._ip(host, "link set eth0 up")
        return self._addresses[host]

    def command(self, host: str, arguments: list[str], hide: Path | None = None) -> list[str]:
        """`arguments`, to be run on a host that sees `hide` as an empty directory."""
        self.add(host)
        if hide is not None:
            # `ip netns exec` gives each command its own mounts.
            mask = 'mount -t tmpfs none "$0" && exec "$@"'
            arguments = ["sh", "-c", mask, str(hide), *arguments]
        return ["ip", "netns", "exec", self._prefix + host, *arguments]

    def cut(self, host: str) -> None:
        """Drop the host's packets. Its own link stays up, so nothing tells either side."""
        self._ip("switch", f"link set {host} nomaster")

    def reconnect(self, host: str) -> None:
        self._ip("switch", f"link set {host} master wire")

    def traffic(self, host: str) -> int:
        """Bytes that the host has sent and received, all headers included."""
        files = [f"/sys/class/net/eth0/statistics/{way}_bytes" for way in ("rx", "tx")]
        return sum(map(int, subprocess.check_output(self.command(host, ["cat", *files])).split()))

    def close(self) -> None:
        while self._made:
            name = self._made.pop()
            # A process that outlived its parent would keep the namespace alive.
            for pid in subprocess.check_output(["ip", "netns", "pids", name]).split():
                with suppress(ProcessLookupError):
                    os.kill(int(pid), signal.SIGKILL)
            subprocess.run(["ip", "netns", "delete", name])

    def _make(self, host: str) -> None:
        subprocess.run(["ip", "netns", "add", self._prefix + host], check=True)
        self._made.append(self._prefix + host)
        self._ip(host, "link set lo up")

    def _ip(self, host: str, words: str) -> None:
        subprocess.run(["ip", "-n", self._prefix + host, *words.split()], check=True)
