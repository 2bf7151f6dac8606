"""What a run may spend, and the files that keep the results.

A run has batches of 4, and one of these budgets. Without early stopping each buys 24 trials.

- ``steps``: the steps of 24 whole trainings, over all trials.
- ``time``: the time of 6 whole trainings on 4 workers, where a batch lasts as its longest trial.
- ``cut``: as ``steps``, but the search is not told when it will end.
- ``trials``: 24 trials, however short.

Only trials that complete within the budget count.
"""

import argparse
import json
import zlib
from collections.abc import Callable
from pathlib import Path

from benchmarks.curves.problems import SUITES, Problem, problem_of

BATCH_SIZE, TRAININGS = 4, 24
BUDGETS = ("steps", "time", "cut", "trials")
#: The earlier release is not at hand everywhere, so its runs are kept in the repository.
RELEASE_RESULTS = Path(__file__).parent / "release.jsonl"

#: Takes a problem, a budget and a seed. Returns the best result, and the whole trainings spent.
Method = Callable[[Problem, str, int], tuple[float, float]]


def read_results(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def run(method: Method, suite: str, task: object, budget: str, seed: int) -> dict:
    """The regret is relative to that of the median random point."""
    problem = problem_of(suite, task)
    # Tasks must not share their first points, or their runs would not be independent.
    best, spent = method(problem, budget, zlib.crc32(f"{task} {seed}".encode()))
    regret = (best - problem.least) / (problem.usual - problem.least)
    return {"regret": float(f"{regret:.4g}"), "spent": round(spent, 2)}


def main(path: Path, methods: dict[str, Method]) -> None:
    """Append to `path` the runs that the command line asks for and the file lacks."""
    parser = argparse.ArgumentParser()
    parser.add_argument("methods", nargs="+", choices=methods)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=["lcbench"])
    parser.add_argument("--budgets", nargs="+", choices=BUDGETS, default=BUDGETS[:1])
    parser.add_argument("--seeds", type=int, default=1, help="how many")
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--results", type=Path, default=path)
    options = parser.parse_args()
    keys = "method", "suite", "task", "budget", "seed"
    done = {tuple(row[key] for key in keys) for row in read_results(options.results)}
    options.results.parent.mkdir(exist_ok=True)
    wanted = [
        (name, suite, task, budget, seed)
        for seed in range(options.first_seed, options.first_seed + options.seeds)
        for suite in options.suites
        for task in SUITES[suite][1]
        for budget in options.budgets
        for name in options.methods
    ]
    for case in wanted:
        if case not in done:
            row = dict(zip(keys, case, strict=True)) | run(methods[case[0]], *case[1:])
            with options.results.open("a") as file:
                print(json.dumps(row, separators=(",", ":")), file=file)
