"""One run of one method on one task, and the files that keep the results.

A run has 10 random points that all methods share, and then 6 batches of 10. Its goal is one of:

- ``error``: the least error.
- ``constrained``: the least error within the training time that a quarter of random points keep.
- ``front``: the trade-off between error and training time.
"""

import argparse
import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Protocol

import numpy as np

from benchmarks.regret.protocol import read_results
from benchmarks.suites.yahpo import TASKS, Params, Task

GOALS = ("error", "constrained", "front")
BATCH_SIZE, BATCHES = 10, 6
FEASIBLE_SHARE = 0.25
#: The peers' runs are slow, so they are kept in the repository.
PEER_RESULTS = Path(__file__).parent / "peers.jsonl"


class Method(Protocol):
    def tell(self, batch: list[Params], outcomes: np.ndarray) -> None: ...
    def ask(self, count: int) -> list[Params]: ...


task_of = cache(Task)


def random_points(task: Task, count: int, *seed: int) -> list[Params]:
    fractions = np.random.default_rng([task.number, *seed]).random((count, len(task.space)))
    return [task.point(row) for row in fractions]


@cache
def random_outcomes(task: Task) -> np.ndarray:
    return task.evaluate(random_points(task, 4096))


def time_limit(task: Task) -> float:
    return float(f"{np.quantile(random_outcomes(task)[:, 1], FEASIBLE_SHARE):.4g}")


def front_rows(outcomes: np.ndarray) -> np.ndarray:
    """The rows that no other beats in both error and time, by rising time."""
    order = np.lexsort(outcomes.T)
    errors = outcomes[order, 0]
    return order[errors < np.minimum.accumulate(np.append(np.inf, errors))[:-1]]


def run(method: Method, task: Task, seed: int) -> np.ndarray:
    """The front of all that was tried, from which each goal's score follows."""
    batch, outcomes = random_points(task, BATCH_SIZE, 1, seed), np.empty((0, 2))
    for remaining in range(BATCHES, -1, -1):
        outcomes = np.vstack((outcomes, task.evaluate(batch)))
        method.tell(batch, outcomes[-len(batch) :])
        if remaining:
            batch = method.ask(BATCH_SIZE)
    return outcomes[front_rows(outcomes)]


def main(path: Path, methods: dict[str, Callable[[Task, str, int], Method]], version: str) -> None:
    """Append to `path` the runs that the command line asks for and the file lacks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("methods", nargs="+", choices=methods)
    parser.add_argument("--suite", choices=TASKS, default="lcbench")
    parser.add_argument("--goals", nargs="+", choices=GOALS, default=GOALS[1:])
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--results", type=Path, default=path)
    options = parser.parse_args()
    done = [{**row, "front": None} for row in read_results(options.results)]
    options.results.parent.mkdir(exist_ok=True)
    wanted = [
        {"method": name, "version": version, "suite": options.suite, "task": number}
        | {"goal": goal, "seed": seed, "front": None}
        for seed in range(options.seeds)
        for number in TASKS[options.suite]
        for goal in options.goals
        for name in options.methods
    ]
    for row in wanted:
        if row not in done:
            task = task_of(row["suite"], row["task"])
            front = run(methods[row["method"]](task, row["goal"], row["seed"]), task, row["seed"])
            row["front"] = [[float(f"{value:.7g}") for value in point] for point in front]
            with options.results.open("a") as file:
                print(json.dumps(row, separators=(",", ":")), file=file)
