"""Gathering coroutines that come in quick succession, so that they share the work that follows."""

import asyncio
import math
import time


class Throttle:
    """Lets coroutines pass in groups, `seconds` apart. After a quiet spell, one passes at once.

    All its callers run on one event loop.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds, self._opened_at = seconds, -math.inf
        self._group: asyncio.Event | None = None

    async def wait(self, *, urgent: bool = False) -> None:
        """Wait for the next group. An `urgent` caller passes now, with all that are waiting."""
        delay = self._opened_at + self._seconds - time.monotonic()
        if urgent or delay <= 0:
            return self._open(self._group)
        if self._group is None:
            self._group = asyncio.Event()
            asyncio.get_running_loop().call_later(delay, self._open, self._group)
        await self._group.wait()

    def _open(self, group: asyncio.Event | None) -> None:
        if group is not self._group:  # It passed before its time was up.
            return
        self._opened_at, self._group = time.monotonic(), None
        if group is not None:
            group.set()
