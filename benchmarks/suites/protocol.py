"""The suites, one run of one method on one task, and the files that keep the results.

A run starts from a batch of random points that all methods share. Its goal is one of:

- ``error``: the least error.
- ``constrained``: the least error within the training time that a quarter of random points keep.
- ``front``: the trade-off between error and training time.
"""

import argparse
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from benchmarks.suites import bbob, noisy, tables, yahpo
from benchmarks.suites.task import Params, Task

GOALS = ("error", "constrained", "front")
FEASIBLE_SHARE = 0.25
#: The peers' runs are slow, so they are kept in the repository.
PEER_RESULTS = Path(__file__).parent / "peers.jsonl"


@dataclass(frozen=True)
class Suite:
    tasks: Sequence[Any]
    #: Takes one of `tasks`, and then an instance if the suite has several.
    build: Callable[..., Task]
    instances: int = 0
    first: int = 10
    batch_size: int = 10
    batches: int = 6
    #: Regrets below this share of the median random point's count as equal, so that digits which
    #: no user needs cannot decide a ratio. Long runs have BBOB's own floor instead.
    floor: float = 1e-3


def _bbob(tasks: Sequence[int], size: int, active: int | None = None, **options: Any) -> Suite:
    build = partial(bbob.Function, size=size, active=active)
    return Suite(tasks, build, instances=5, **{"floor": 1e-4} | options)


_LONG = {"first": 50, "batch_size": 50, "batches": 59, "floor": 0.0}
_WIDE = {"first": 20, "batch_size": 20, "batches": 19}
#: One function from each of BBOB's five groups.
_ONE_OF_EACH = (2, 8, 12, 17, 21)
SUITES = {
    **{name: Suite(tasks, partial(yahpo.Task, name)) for name, tasks in yahpo.TASKS.items()},
    "tables": Suite(list(tables.TABLES), tables.Table),
    "bbob-5": _bbob(range(1, 25), 5),
    "bbob-20": _bbob(range(1, 25), 20, batch_size=20, batches=9),
    "noisy-tables": Suite(list(tables.TABLES), partial(tables.Table, noisy=True)),
    "noisy-functions": Suite(list(noisy.FUNCTIONS), noisy.NoisyFunction),
    "long-unimodal": _bbob(bbob.UNIMODAL, 10, **_LONG),
    "long-valleys": _bbob(bbob.MANY_VALLEYS, 10, **_LONG),
    **{f"all-of-{size}": _bbob(_ONE_OF_EACH, size, **_WIDE) for size in (50, 100, 300)},
    **{f"5-of-{size}": _bbob(_ONE_OF_EACH, size, 5, **_WIDE) for size in (50, 100, 300)},
}


class Method(Protocol):
    """One that has a `recommend` of its own is asked for it on noisy tasks."""

    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None: ...
    def ask(self, count: int) -> list[Params]: ...


def task_of(suite: str, name: Any, seed: int = 0) -> Task:
    instances = SUITES[suite].instances
    return _build(suite, name, *([1 + seed % instances] if instances else []))


@cache
def _build(suite: str, *arguments: Any) -> Task:
    return SUITES[suite].build(*arguments)


def random_points(task: Task, count: int, *seed: int) -> list[Params]:
    fractions = np.random.default_rng([task.number, *seed]).random((count, len(task.space)))
    return [task.point(row) for row in fractions]


@cache
def random_outcomes(task: Task) -> np.ndarray:
    return task.evaluate(random_points(task, 4096 if task.least is None else 256))


def time_limit(task: Task) -> float:
    return float(f"{np.quantile(random_outcomes(task)[:, 1], FEASIBLE_SHARE):.4g}")


def front_rows(outcomes: np.ndarray) -> np.ndarray:
    """The rows that no other beats in both error and time, by rising time."""
    order = np.lexsort(outcomes.T)
    errors = outcomes[order, 0]
    return order[errors < np.minimum.accumulate(np.append(np.inf, errors))[:-1]]


def run(method: Method, suite: Suite, task: Task, seed: int) -> np.ndarray:
    """The front of all that was tried, from which each goal's score follows.

    With noise it is the one point that the method would use, without the noise.
    """
    batch, rng = random_points(task, suite.first, 1, seed), np.random.default_rng(seed)
    points, outcomes = [], np.empty((0, 2))
    for remaining in range(suite.batches, -1, -1):
        seen = task.evaluate(batch)
        seen[:, 0] += [task.noise(point, rng) for point in batch]
        points, outcomes = points + batch, np.vstack((outcomes, seen))
        method.tell(batch, seen)
        if remaining:
            batch = method.ask(suite.batch_size)
    if task.noisy:
        luckiest = points[outcomes[:, 0].argmin()]
        return task.evaluate([method.recommend() if hasattr(method, "recommend") else luckiest])
    return outcomes[front_rows(outcomes)]


def read_results(path: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def main(path: Path, methods: dict[str, Callable[[Task, str, int], Any]]) -> None:
    """Append to `path` the runs that the command line asks for and the file lacks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("methods", nargs="+", choices=methods)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=["lcbench"])
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=GOALS[:1])
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="take every n-th task only")
    parser.add_argument("--results", type=Path, default=path)
    options = parser.parse_args()
    keys = "method", "suite", "task", "goal", "seed"
    done = {tuple(row[key] for key in keys) for row in read_results(options.results)}
    options.results.parent.mkdir(exist_ok=True)
    wanted = [
        (name, suite, task, goal, seed)
        for seed in range(options.first_seed, options.first_seed + options.seeds)
        for suite in options.suites
        for task in SUITES[suite].tasks[:: options.every]
        for goal in options.goals
        for name in options.methods
    ]
    for case in (case for case in wanted if case not in done):
        name, suite, number, goal, seed = case
        task = task_of(suite, number, seed)
        method = methods[name](task, goal, seed)
        front = run(method, SUITES[suite], task, seed)
        row = dict(zip(keys, case, strict=True)) | {"version": method.version}
        if goal == "error":
            front = front[-1:]
        row["front"] = [[float(f"{value:.7g}") for value in point] for point in front]
        with options.results.open("a") as file:
            print(json.dumps(row, separators=(",", ":")), file=file)
