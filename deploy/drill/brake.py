"""Preloaded by the drill's workers: halts one as a chosen task starts, for a fault to hit.

The file that DRILL_BRAKE names says "TOKEN COUNT HOST PREFIX". The worker on HOST, or each for
"*", lets COUNT tasks pass whose keys start with PREFIX. At the next it leaves a mark, and stands
still until the file changes.
"""

import os
import time
from collections import Counter
from pathlib import Path

from distributed import WorkerPlugin
from distributed.utils import key_split


class Brake(WorkerPlugin):
    def __init__(self) -> None:
        self._file, self._passed = Path(os.environ["DRILL_BRAKE"]), Counter()
        self._host = os.environ["DRILL_HOST"]

    def transition(self, key, start, finish, **_):
        if finish != "executing" or not (order := self._file.read_text()):
            return
        token, count, host, prefix = order.split(" ")
        if host not in ("*", self._host) or not key_split(key).startswith(prefix):
            return
        self._passed[token] += 1
        if self._passed[token] > int(count):
            self._file.with_name(f"halted {token} {self._host}").touch()
            deadline = time.monotonic() + 240
            while self._file.read_text() == order and time.monotonic() < deadline:
                time.sleep(0.05)


async def dask_setup(worker):
    await worker.plugin_add(Brake(), name="brake")
