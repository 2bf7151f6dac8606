"""The memory of trials. Dask measures a worker's own process, and none of its children."""

import os
import re
from contextlib import suppress
from pathlib import Path

_KILOBYTES = re.compile(r"^(?:Rss|Pss_)(?:Anon|Shmem):\s+(\d+) kB", re.M)


class WorkerMemory:
    """A worker's limit in bytes, which its running trials share, and what each of them uses."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.used: dict[object, int] = {}


class MemoryWatch:
    """Holds one trial at a time to its own limit, and to that of its worker."""

    def __init__(self, limit: int | None, worker: WorkerMemory | None) -> None:
        self._limit, self._worker = limit, worker
        self._was_over = False

    def excess(self, reaper: int) -> str | None:
        """Why the trial below this process must end, or None."""
        if not self._limit and not self._worker:
            return None
        processes = _descendants(reaper)
        used = sum(_bytes_of(pid, "status") for pid in processes)
        if len(processes) > 1 and self._passed_limit(used):
            # Forks share pages, which were just counted once for each. This count is slower.
            used = sum(_bytes_of(pid, "smaps_rollup") for pid in processes)
        limit = self._passed_limit(used)
        was_over, self._was_over = self._was_over, limit is not None
        if limit is None:
            return None
        if used > limit:
            return f"out of memory: it used {used / 1e6:,.0f} MB, past {limit / 1e6:,.0f} MB"
        # The largest ends, once the others have had their turn to count again.
        if not was_over or used < max(self._others()):
            return None
        return (
            f"out of memory: it used {used / 1e6:,.0f} MB, the most of the trials that together "
            f"passed their worker's {limit / 1e6:,.0f} MB"
        )

    def end_trial(self) -> None:
        self._was_over = False
        if self._worker:
            self._worker.used.pop(self, None)

    def _passed_limit(self, used: int) -> int | None:
        if self._worker:
            self._worker.used[self] = used
        if self._limit and used > self._limit:
            return self._limit
        if self._worker and used + sum(self._others()) > self._worker.limit:
            return self._worker.limit
        return None

    def _others(self) -> list[int]:
        trials = self._worker.used.copy() if self._worker else {}
        return [used for trial, used in trials.items() if trial is not self] or [0]


def _descendants(pid: int) -> list[int]:
    if not os.path.exists(f"/proc/{pid}/task/{pid}/children"):
        import psutil  # It reads every process of the machine.

        with suppress(psutil.Error):
            return [each.pid for each in psutil.Process(pid).children(recursive=True)]
        return []
    found = [pid]
    for parent in found:
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{parent}/task"):
                with suppress(OSError):
                    found += map(
                        int, Path(f"/proc/{parent}/task/{thread}/children").read_text().split()
                    )
    return found[1:]


def _bytes_of(pid: int, table: str) -> int:
    """Resident memory. On Linux mapped files are left out, since the kernel can drop them."""
    with suppress(OSError):
        if sizes := _KILOBYTES.findall(Path(f"/proc/{pid}/{table}").read_text(errors="replace")):
            return 1024 * sum(map(int, sizes))
    import psutil

    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if table == "status":
            return int(process.memory_info().rss)
        full = process.memory_full_info()
        return int(getattr(full, "pss", full.uss))
    return 0
