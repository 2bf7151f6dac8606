"""One job: what it is, what it may report as it runs, and running it where it lands."""

import os
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dask_opt import InputError, MissingExtraError
from dask_opt.storage.runs import Heatmap, JobRecord, ResidualHistory
from dask_opt.workflows import ThinnedHistory, printable
from dask_opt.workflows.cluster import ClusterError, PickledCall

MAX_HEATMAP_SIDE = 1024
_MAX_HISTORY = 400
_NEWS_SECONDS = 0.5


@dataclass(frozen=True, kw_only=True)
class Job:
    """A call of ``function(context, *args)``, which returns JSON fields with a ``status``.

    Attributes
    ----------
    name : str
        Unique in the run, and the same in a rerun: usually the input as it was typed.
    inputs, settings
        Paths or URLs, and JSON values. The job runs again if any of them has changed.
    outputs : sequence of paths
        The job also runs again if one of these has gone since it ended.
    small : bool
        If all jobs are small and no cluster was asked for, none is started.
    on_driver : bool
        Run `function` in the driver, with the cluster's client as ``context.client``.
    load : callable, optional
        Called in the driver just before the job starts, for its arguments in place of `args`.
    finish : callable, optional
        Called in the driver with what `function` returned, for the fields. With `load`, it
        serves workers that share no disk with the driver.
    resources : mapping, optional
        The Dask resources that the job holds while it runs.
    """

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...] = ()
    inputs: Sequence[str | os.PathLike[str]] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    outputs: Sequence[str | os.PathLike[str]] = ()
    small: bool = False
    on_driver: bool = False
    load: Callable[[], tuple[Any, ...]] | None = None
    finish: Callable[[Any], Mapping[str, Any]] | None = None
    resources: Mapping[str, float] | None = None


class JobContext:
    """A running job's line to the progress display and the dashboard."""

    def __init__(
        self,
        name: str = "",
        *,
        worker: str = "driver",
        send: Callable[[dict[str, Any]], None] = lambda news: None,
        client: Any = None,
    ) -> None:
        self.name, self.worker = name, worker
        #: The cluster's client in a job that is `on_driver`, else None.
        self.client = client
        self.heatmaps: list[Heatmap] = []
        self._send = send
        self._note: str | None = None
        self._reports: ThinnedHistory[tuple[int, dict[str, float]]] = ThinnedHistory(_MAX_HISTORY)
        self._sent_at = float("-inf")

    @property
    def history(self) -> ResidualHistory:
        """The reports, thinned evenly to a few hundred. The last is always among them."""
        return self._reports.items

    def report(self, iteration: int, **residuals: float) -> None:
        """Record residuals by name. Cheap enough to call at every iteration."""
        self._reports.add((int(iteration), {k: float(value) for k, value in residuals.items()}))
        if time.monotonic() - self._sent_at >= _NEWS_SECONDS:
            self._tell()

    def note(self, text: str | None) -> None:
        """Say what the job is doing, such as "reading"."""
        self._note = text and printable(text)
        self._tell()

    def heatmap(self, title: str, values: Any, *, log: bool = True) -> None:
        """Attach a small 2-D array as a picture. NaN, and on a `log` scale zero, stay blank."""
        import numpy as np

        with np.errstate(over="ignore"):
            image = np.asarray(values, dtype="<f4")
        if image.ndim != 2 or max(image.shape) > MAX_HEATMAP_SIDE:
            raise ValueError(f"a heat map is 2-D, up to {MAX_HEATMAP_SIDE} a side: {image.shape}")
        self.heatmaps.append(Heatmap(title, image.shape[0], image.shape[1], log, image.tobytes()))

    def _tell(self) -> None:
        self._sent_at = time.monotonic()
        self._send(
            {"name": self.name, "worker": self.worker, "note": self._note, "history": self.history}
        )


@dataclass(frozen=True)
class Outcome:
    """What comes back from a job. The driver fills in the record's fields from `value`."""

    record: JobRecord
    value: Any = None
    history: ResidualHistory = field(default_factory=list)
    heatmaps: list[Heatmap] = field(default_factory=list)


def execute(context: JobContext, call: Callable[[], Any]) -> Outcome:
    """Run a job, and turn its error, if any, into a record."""
    started, clock = time.time(), time.perf_counter()
    context.note(None)
    ending: dict[str, Any] = {"state": "done"}
    value = None
    try:
        value = call()
    except ClusterError:
        raise
    except (Exception, SystemExit) as error:
        ending = describe_failure(error)
    seconds = time.perf_counter() - clock
    record = JobRecord(
        context.name, worker=context.worker, started=started, seconds=seconds, **ending
    )
    return Outcome(record, value, context.history, context.heatmaps)


def describe_failure(error: BaseException) -> dict[str, Any]:
    """The state, error and details of a job that raised `error`."""
    if isinstance(error, InputError | MissingExtraError):
        return {"state": "invalid", "error": printable(error)}
    return {
        "state": "failed",
        "error": printable(f"{type(error).__name__}: {error}".removesuffix(": ")),
        "details": printable("".join(traceback.format_exception(error))),
    }


def run_on_worker(name: str, topic: str, call: PickledCall) -> Outcome:
    """The Dask task of a job, which publishes its progress under `topic`."""
    from distributed import get_worker

    worker = get_worker()
    context = JobContext(name, worker=str(worker.name), send=partial(worker.log_event, topic))
    return execute(context, partial(call.run, context))
