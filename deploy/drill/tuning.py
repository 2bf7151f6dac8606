"""Tune while workers and the scheduler fail."""

import re
import shutil
from collections import Counter

from dask_opt import InputError
from dask_opt.storage import read_study
from deploy.drill import gated
from deploy.drill.cluster import Cluster, check

BATCH, BUDGET = 4, 24
EXPERIMENT = f"""
budget = {BUDGET}
batch_size = {BATCH}
seed = 0
[space]
x = {{ low = -1.0, high = 1.0 }}
y = {{ low = -1.0, high = 1.0 }}
[objective]
function = "gated:objective"
"""


class Run:
    """One study, whose trials end only when the drill allows it."""

    def __init__(self, cluster: Cluster, name: str, flags: tuple[str, ...]) -> None:
        self.cluster, self.out, self.marks = cluster, cluster.home / name, cluster.shared / name
        self.marks.mkdir()
        shutil.copy(gated.__file__, cluster.home)
        file = cluster.home / f"{name}.toml"
        file.write_text(f"{EXPERIMENT}args = {{ folder = '{self.marks}' }}\n")
        self._command = ["tune", file, "--out", self.out, *flags]
        self._let = 0
        #: Each finished trial as it was first seen, and how often it had been started by then.
        self.seen = {}

    def start(self) -> None:
        self.driver = self.cluster.drive(*self._command)

    def starts(self) -> list[tuple[int, str]]:
        marks = (path.name.split() for path in self.marks.glob("start *"))
        return [(int(number), host) for _, number, host, _ in marks]

    def finished(self) -> list:
        try:
            return [trial for trial in read_study(self.out).trials if trial.state.finished]
        except InputError:  # The driver has not made the study yet.
            return []

    def advance(self, count: int) -> None:
        """Let `count` more trials end, and wait until they are recorded."""
        self._let += count
        for number in range(self._let):
            (self.marks / f"go {number}").touch()
        self.driver.until(lambda: len(self.finished()) >= self._let, f"{self._let} trials")
        starts = Counter(number for number, _ in self.starts())
        for trial in self.finished():
            self.seen.setdefault(trial.number, (trial, starts[trial.number]))

    def busy_worker(self, among=None) -> str:
        """Wait until one of these workers is in the middle of a trial."""
        among = set(among or self.cluster.workers)

        def busy() -> set[str]:
            return among & {host for number, host in self.starts() if number >= self._let}

        self.driver.until(busy, f"a trial to start on one of {sorted(among)}")
        return min(busy())

    def cut_off_a_busy_worker(self) -> str:
        """Its trial ends, but cannot report. Returns once the scheduler has dropped the worker."""
        cluster, lost = self.cluster, self.busy_worker()
        cluster.network.cut(lost)
        number = max(number for number, host in self.starts() if host == lost)
        (self.marks / f"go {number}").touch()
        removal = re.compile(rf"Remove worker.*name: {lost}\b")
        self.driver.until(lambda: removal.search(cluster.scheduler.output), "the link to time out")
        return lost


def tune_under_faults(cluster: Cluster, *flags: str, name: str = "tune") -> None:
    cluster.fill(2)
    run = Run(cluster, name, flags)
    run.start()
    run.advance(BATCH)

    cluster.kill_worker(run.busy_worker())
    run.advance(BATCH)
    check(len(run.starts()) > len(set(dict(run.starts()))), "a killed worker's trial runs again")

    run.busy_worker()
    late = run.busy_worker([cluster.add_worker()])
    run.advance(BATCH)
    check(late in {trial.worker for trial in run.finished()}, "a worker that joins late is used")

    if cluster.isolated:
        lost = run.cut_off_a_busy_worker()
        run.advance(BATCH)
        workers = {trial.worker for trial in run.finished()[-BATCH:]}
        check(lost not in workers, "others take over from a worker that is cut off")
        cluster.network.reconnect(lost)
        cluster.add_worker()
    else:
        run.advance(BATCH)
    run.advance(1)

    run.busy_worker()
    cluster.scheduler.kill()
    check(run.driver.finish() == 1, "the driver exits with status 1 when the scheduler dies")
    said = run.driver.output
    check("to resume" in said and "Traceback" not in said, "it says how to resume")
    cluster.replace_scheduler()
    run.start()
    run.advance(BUDGET - 4 * BATCH - 1)
    check(run.driver.finish() == 0, "the resumed run ends with status 0")
    _check_records(run)


def _check_records(run: Run) -> None:
    trials = read_study(run.out).trials
    starts = Counter(number for number, _ in run.starts())
    check([t.number for t in trials] == list(range(BUDGET)), "each trial is recorded once")
    check(sorted(starts) == list(range(BUDGET)), "no trial ran that is not recorded")
    check(all(t.value == gated.bowl(t.params) for t in trials), "each has its own point's value")
    check(
        run.seen == {t.number: (t, starts[t.number]) for t in trials},
        "no finished trial was lost, changed or run again",
    )
