"""Fits on this machine: in this process, until more processes are worth their start."""

import os
import queue
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, Self

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

from dask_opt import user_environment
from dask_opt.workflows.cluster import PickledCall, thread_environment
from dask_opt.workflows.sklearn._fits import CrossValidation, Fit, FitResult
from dask_opt.workflows.sklearn._packed import PackedValidation, run_in_process, start_process

#: A process takes a second or two to import scikit-learn, so it needs this much work to pay.
WORTH_SECONDS = 4.0
#: The first fits are slow with imports, so no estimate is made from less work than this.
SAMPLE_SECONDS = 0.25


class LocalRunner:
    """Runs up to `fits` fits on `jobs` processes, or threads. Where one runs changes no result."""

    def __init__(self, validation: CrossValidation, fits: int, jobs: int, threads: bool) -> None:
        self._validation, self._fits, self._jobs, self._threads = validation, fits, jobs, threads
        self._waiting: deque[Fit] = deque()
        self._ended: queue.SimpleQueue[Future[FitResult]] = queue.SimpleQueue()
        self._executor: Executor | None = None
        self._may_start = jobs > 1
        self._seconds, self._done = 0.0, 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if isinstance(self._executor, ProcessPoolExecutor):
            self._executor.shutdown(kill_workers=True)
        elif self._executor:
            self._executor.shutdown(wait=False, cancel_futures=True)

    def slots(self) -> int:
        return self._jobs

    def submit(self, fit: Fit) -> None:
        self._waiting.append(fit)
        self._hand_over()

    def next_result(self) -> FitResult:
        if not self._waiting:
            return self._ended.get().result()
        fit, start = self._waiting.popleft(), time.monotonic()
        # A timer starts the workers, so that they do not wait for a first fit that takes an hour.
        timer = threading.Timer(self._seconds_until_workers_pay(), self._start_workers)
        if is_timed := self._may_start and self._done + 1 < self._fits:
            timer.start()
        try:
            return self._validation.run(fit)
        finally:
            self._seconds, self._done = self._seconds + time.monotonic() - start, self._done + 1
            if is_timed:
                timer.cancel()
                timer.join()

    def _seconds_until_workers_pay(self) -> float:
        """If the next fit lasts so long, the mean so far says that the rest are worth workers."""
        begun = self._done + 1
        enough = max(SAMPLE_SECONDS, WORTH_SECONDS * begun / max(1, self._fits - begun))
        return max(0.0, enough - self._seconds)

    def _start_workers(self) -> None:
        self._may_start = False
        jobs = min(self._jobs, self._fits - self._done - 1)
        try:
            self._executor = (
                ThreadPoolExecutor(jobs) if self._threads else _processes(self._validation, jobs)
            )
        except Exception as error:
            warnings.warn(
                f"n_jobs has no effect, since the work cannot go to other processes: {error!r}",
                stacklevel=1,
            )
        self._hand_over()

    def _hand_over(self) -> None:
        while self._executor and self._waiting:
            try:
                future = self._executor.submit(self._task(self._waiting.popleft()))
            except Exception as error:  # This may be the timer's thread, where nobody would see it.
                future = Future()
                future.set_exception(error)
            future.add_done_callback(self._ended.put)

    def _task(self, fit: Fit) -> Callable[[], Any]:
        if self._threads:
            return lambda: self._validation.run(fit)
        return PickledCall(run_in_process, fit).run


def _processes(validation: CrossValidation, jobs: int) -> Executor:
    """joblib's processes, which start faster than a Dask cluster and need no ``__main__`` guard."""
    limits = thread_environment(max(1, cpu_count() // jobs))
    users = user_environment()
    return ProcessPoolExecutor(
        jobs,
        initializer=start_process,
        initargs=(PackedValidation(validation), os.getpid()),
        env={name: users.get(name, limit) for name, limit in limits.items()},
    )
