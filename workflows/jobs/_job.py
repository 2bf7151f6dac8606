"""One job: what it is, what it may report as it runs, and running it where it lands."""

import os
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from dask_opt import InputError, MissingExtraError
from dask_opt.storage.runs import Heatmap, JobRecord, ResidualHistory
from dask_opt.workflows import ThinnedHistory, printable
from dask_opt.workflows.cluster import ClusterError, PickledCall

MAX_HEATMAP_SIDE = 1024
_MAX_HISTORY = 400
_PROGRESS_SECONDS = 0.5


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

    def arguments(self) -> tuple[Any, ...]:
        """What `function` gets after its context. This may read the input."""
        return self.load() if self.load else self.args


@dataclass(frozen=True, kw_only=True)
class JobProgress:
    """What a running job sends to the driver, about twice a second."""

    name: str
    worker: str
    note: str | None
    history: ResidualHistory


class JobContext:
    """How a running job reports to the progress display and the dashboard."""

    def __init__(
        self,
        name: str = "",
        *,
        worker: str = "driver",
        send: Callable[[JobProgress], None] = lambda progress: None,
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
        if time.monotonic() - self._sent_at >= _PROGRESS_SECONDS:
            self._send_progress()

    def note(self, text: str | None) -> None:
        """Say what the job is doing, such as "reading"."""
        self._note = text and printable(text)
        self._send_progress()

    def heatmap(self, title: str, values: Any, *, log: bool = True) -> None:
        """Attach a small 2-D array as a picture. NaN, and on a `log` scale zero, stay blank."""
        import numpy as np

        with np.errstate(over="ignore"):
            image = np.asarray(values, dtype="<f4")
        if image.ndim != 2 or max(image.shape) > MAX_HEATMAP_SIDE:
            raise ValueError(f"a heat map is 2-D, up to {MAX_HEATMAP_SIDE} a side: {image.shape}")
        self.heatmaps.append(Heatmap(title, image.shape[0], image.shape[1], log, image.tobytes()))

    def _send_progress(self) -> None:
        self._sent_at = time.monotonic()
        self._send(
            JobProgress(name=self.name, worker=self.worker, note=self._note, history=self.history)
        )


@dataclass(frozen=True)
class JobOutcome:
    """What comes back from a job. The driver fills in the record's fields from `value`."""

    record: JobRecord
    value: Any = None
    history: ResidualHistory = field(default_factory=list)
    heatmaps: list[Heatmap] = field(default_factory=list)

    @classmethod
    def from_error(cls, name: str, error: BaseException) -> Self:
        """The outcome of a job that could not be sent to a worker, or did not come back."""
        return cls(mark_failed(JobRecord(name=name, state="pending"), error))


def mark_failed(record: JobRecord, error: BaseException) -> JobRecord:
    """`record` as that of a job that raised `error`. Bad input needs no traceback."""
    if isinstance(error, InputError | MissingExtraError):
        return replace(record, state="invalid", error=printable(error))
    return replace(
        record,
        state="failed",
        error=printable(f"{type(error).__name__}: {error}".removesuffix(": ")),
        details=printable("".join(traceback.format_exception(error))),
    )


def execute(context: JobContext, call: Callable[[JobContext], Any]) -> JobOutcome:
    """Run a job, and turn its error, if any, into a record."""
    record = JobRecord(name=context.name, state="done", worker=context.worker, started=time.time())
    clock = time.perf_counter()
    context.note(None)  # This marks the job as running.
    value = None
    try:
        value = call(context)
    except ClusterError:
        raise
    except (Exception, SystemExit) as error:
        record = mark_failed(record, error)
    record = replace(record, seconds=time.perf_counter() - clock)
    return JobOutcome(record, value, context.history, context.heatmaps)


def run_on_worker(name: str, topic: str, start_name: str, call: PickledCall) -> JobOutcome:
    """The Dask task of a job, which publishes `start_name` and then its progress under `topic`."""
    from distributed import get_worker

    worker = get_worker()

    def publish(progress: JobProgress) -> None:
        worker.log_event(topic, vars(progress))  # Dask's events hold only what msgpack can.

    worker.log_event(topic, {"started": start_name})
    return execute(JobContext(name, worker=str(worker.name), send=publish), call.run)
