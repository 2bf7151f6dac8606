"""The default's regret and missing hypervolume over each other method's, on paired runs.

python -m benchmarks.suites.report
"""

import json
import sys
from collections import defaultdict
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common import OUT, print_table
from benchmarks.suites import protocol
from benchmarks.suites.ours import RESULTS
from benchmarks.suites.task import Task

#: On long runs, errors below this count as equal, as in BBOB's own reports.
LEAST_ERROR = 1e-8
#: Hypervolume is measured up to a tenth past the true front's ends. On some tasks no method gets
#: inside that, so it is also measured up to the median random point.
WIDE_FRONT = "front, to the median"
POOLS = {
    "LCBench and XGBoost": ("lcbench", "xgboost"),
    "LCBench, tables and BBOB": ("lcbench", "tables", "bbob-5", "bbob-20"),
    "all five": ("lcbench", "xgboost", "tables", "bbob-5", "bbob-20"),
}


@cache
def evolved_front(task: Task) -> np.ndarray:
    """A close estimate of the true front, from 100,000 mutations of the points on it."""
    path = OUT / "fronts" / f"{task.suite}-{task.number}.json"
    if not path.exists():
        rng = np.random.default_rng(0)
        kept, front = np.empty((0, len(task.space))), np.empty((0, 2))
        new = rng.random((20_000, len(task.space)))
        for _ in range(41):
            kept = np.vstack((kept, new))
            front = np.vstack((front, task.evaluate([task.point(row) for row in new])))
            rows = protocol.front_rows(front)
            kept, front = kept[rows], front[rows]
            parents = kept[(len(kept) * (1 - rng.random(2000) ** 2)).astype(int) % len(kept)]
            steps = rng.normal(size=parents.shape) * 10 ** rng.uniform(-2.5, 0, (2000, 1))
            new = np.clip(parents + steps * (rng.random(parents.shape) < 0.4), 0, 1 - 1e-9)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(front.tolist()))
    return np.array(json.loads(path.read_text()))


def hypervolume(front: np.ndarray, reference: np.ndarray) -> float:
    """The area below `reference` that a front dominates. Its rows are in order of rising time."""
    errors, times = np.minimum(front, reference).T
    return float(np.diff(times, append=reference[1]) @ (reference[0] - errors))


def score(suite: str, task: Task, goal: str, front: np.ndarray, best: np.ndarray) -> float:
    """Regret as a share of the median random point's, or the share of hypervolume missed."""
    floor = protocol.SUITES[suite].floor
    if goal.startswith("front"):
        reference = best.max(axis=0) + 0.1 * np.ptp(best, axis=0)
        if goal == WIDE_FRONT or len(best) == 1:
            reference = np.median(protocol.random_outcomes(task), axis=0)
        return max(1 - hypervolume(front, reference) / hypervolume(best, reference), floor)
    limit = protocol.time_limit(task) if goal == "constrained" else np.inf
    found, least, usual = (
        x[x[:, 1] <= limit, 0] for x in (front, best, protocol.random_outcomes(task))
    )
    regret = max(found.min(initial=np.inf) - least.min(), LEAST_ERROR)
    return float(np.clip(regret / (np.median(usual) - least.min()), floor, 1.0))


def scores(rows):
    """By suite and goal, then by method, then by suite, task and seed."""
    by_task, table = defaultdict(list), defaultdict(lambda: defaultdict(dict))
    for row in rows:
        by_task[protocol.task_of(row["suite"], row["task"], row["seed"])].append(row)
    for task, runs in by_task.items():
        known = evolved_front(task) if task.least is None else [[task.least, 0.0]]
        seen = np.vstack([known, *(run["front"] for run in runs)])
        best = seen[protocol.front_rows(seen)]
        for run in runs:
            suite, case = run["suite"], (run["suite"], run["task"], run["seed"])
            for goal in ("front", WIDE_FRONT) if run["goal"] == "front" else (run["goal"],):
                found = score(suite, task, goal, np.array(run["front"]), best)
                table[goal, suite][run["method"]][case] = found
    return table


def log_ratios(ours, theirs):
    cases = sorted(ours.keys() & theirs.keys(), key=str)
    return np.log([ours[case] / theirs[case] for case in cases])


def summarise(suites):
    """Pairs, wins, losses, and the geometric mean of the ratios with its 90% interval.

    `suites` has the pairs' log ratios for each suite. Every suite weighs the same.
    """
    rng, every = np.random.default_rng(0), np.concatenate(suites)
    means = np.mean([rng.choice(logs, (4000, len(logs))).mean(axis=1) for logs in suites], axis=0)
    interval = "{:.3g} to {:.3g}".format(*np.exp(np.percentile(means, [5, 95])))
    ratio = float(np.exp(np.mean([logs.mean() for logs in suites])))
    return len(every), (every < 0).sum(), (every > 0).sum(), ratio, interval


def comparisons(table, own="auto"):
    found = defaultdict(dict)
    for (goal, suite), methods in sorted(table.items()):
        for name, theirs in methods.items():
            if name != own and len(logs := log_ratios(methods.get(own, {}), theirs)):
                found[goal, name][suite] = logs
                yield goal, suite, name, *summarise([logs])
    for (goal, name), by_suite in found.items():
        for label, suites in POOLS.items():
            if by_suite.keys() >= set(suites):
                yield goal, label, name, *summarise([by_suite[suite] for suite in suites])


if __name__ == "__main__":
    paths = [RESULTS, protocol.PEER_RESULTS, *map(Path, sys.argv[1:])]
    table = scores([row for path in paths for row in protocol.read_results(path)])
    header = [
        "Goal",
        "Suite",
        "Against",
        "Pairs",
        "Won",
        "Lost",
        "Ours over theirs",
        "90% interval",
    ]
    print_table(header, comparisons(table))
