"""Ending a task that no worker lives long enough to finish.

Dask gives up on a task whose workers die. A worker that retires, as before a wall time, is no
failure to Dask, so it would start that worker's task again for ever.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from distributed import Client, WorkerPlugin, get_worker

from dask_opt.workflows.cluster._health import SILENCE_SECONDS

#: More than the four deaths that Dask allows, since a task may meet a few old workers by chance.
MOST_STARTS = 6

T = TypeVar("T")


class OutlivedWorkers(Exception):
    """A task was not started again. The message is the reason, for the user."""


class RestartLimit:
    """Counts the starts of tasks in the driver, and has workers refuse one start too many.

    The refusal is a worker plugin, which a new worker gets before any task. So a task needs to ask
    nobody before it starts.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._starts: Counter[str] = Counter()

    def guard(self, name: str, task: Callable[[], T]) -> Callable[[], T]:
        """`task`, raising `OutlivedWorkers` once it has used its starts. `name` is unique to it."""
        return partial(_run_unless_refused, name, task)

    def on_start(self, name: str) -> None:
        self._starts[name] += 1
        if self._starts[name] == MOST_STARTS:
            self._in_background(self._client.register_plugin, _Refusal(), name=name)

    def forget(self, name: str) -> None:
        """Call this when the task has ended, or is given up."""
        if self._starts.pop(name, 0) >= MOST_STARTS:
            self._in_background(self._client.unregister_worker_plugin, name)

    def _in_background(self, method: Callable[..., Any], *args: Any, **options: Any) -> None:
        """Workers are coming and going, and one that does not answer must not hold up the run."""

        async def call() -> None:
            with suppress(Exception):
                await method(*args, **options)

        if self._client.loop is not None:
            self._client.loop.add_callback(call)


class StrandedTasks(Exception):
    """Tasks wait for workers that are gone, and must be submitted anew.

    Dask moves a task off the worker that it prefers only if there is another at that moment. It
    does not give it to one that joins later.
    """


class RestartWatch:
    """The same limit for tasks that do not tell of their starts, since most are far too short.

    It counts the workers that had a task at one look, and were gone at the next.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._strandings = client, 0
        self.follow(())

    def follow(self, keys: Iterable[Any], preferred: Iterable[str] = ()) -> None:
        """Watch these tasks, which prefer these workers, in place of any earlier submission."""
        self._keys, self._preferred = set(keys), set(preferred)
        self._held: dict[str, set[Any]] = {}
        self._lost: Counter[Any] = Counter()
        self._unfinished = 0

    def check(self, unfinished: int) -> None:
        """Look, given how many results are to come. Raises `OutlivedWorkers` or `StrandedTasks`."""
        tasks = self._client.sync(self._client.processing, callback_timeout=SILENCE_SECONDS)
        held = {worker: self._keys.intersection(keys) for worker, keys in tasks.items()}
        for worker in self._held.keys() - held.keys():
            self._lost.update(self._held[worker])
        if unfinished < self._unfinished:  # The others may only have queued behind that one.
            self._lost.clear()
        self._held, self._unfinished = held, unfinished
        is_stranded = bool(held and self._preferred - held.keys()) and not any(held.values())
        self._strandings += is_stranded
        if max([self._strandings, *self._lost.values()]) >= MOST_STARTS:
            raise OutlivedWorkers(f"a task {_reason()}")
        if is_stranded:
            raise StrandedTasks


class _Refusal(WorkerPlugin):
    """Its presence on a worker, under a task's name, is all that it says."""


def _run_unless_refused(name: str, task: Callable[[], T]) -> T:
    if name in get_worker().plugins:
        raise OutlivedWorkers(_reason())
    return task()


def _reason() -> str:
    return (
        f"outlived its workers: each of {MOST_STARTS} retired or was lost before it ended. "
        "Give the workers a longer lifetime or wall time."
    )
