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
from benchmarks.regret.protocol import read_results
from benchmarks.suites import protocol
from benchmarks.suites.ours import RESULTS
from benchmarks.suites.yahpo import Task
from dask_opt.bayes._pareto import hypervolume

#: Scores below this count as equal, so that digits which no user needs cannot decide a ratio.
FLOOR = 1e-3
#: Hypervolume is measured up to a tenth past the true front's ends. On some tasks no method gets
#: inside that, so it is also measured up to the median random point.
WIDE_FRONT = "front, to the median"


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


def score(task: Task, goal: str, front: np.ndarray, best: np.ndarray) -> float:
    """Regret as a share of the median random point's, or the share of hypervolume missed."""
    if goal.startswith("front"):
        reference = best.max(axis=0) + 0.1 * np.ptp(best, axis=0)
        if goal == WIDE_FRONT or len(best) == 1:
            reference = np.median(protocol.random_outcomes(task), axis=0)
        return max(1 - hypervolume(front, reference) / hypervolume(best, reference), FLOOR)
    limit = protocol.time_limit(task) if goal == "constrained" else np.inf
    found, least, usual = (
        x[x[:, 1] <= limit, 0] for x in (front, best, protocol.random_outcomes(task))
    )
    regret = (found.min(initial=np.inf) - least.min()) / (np.median(usual) - least.min())
    return float(np.clip(regret, FLOOR, 1.0))


def scores(rows):
    """By suite and goal, then by method, then by task and seed."""
    by_task, table = defaultdict(list), defaultdict(lambda: defaultdict(dict))
    for row in rows:
        by_task[protocol.task_of(row["suite"], row["task"])].append(row)
    for task, runs in by_task.items():
        seen = np.vstack([evolved_front(task), *(run["front"] for run in runs)])
        best = seen[protocol.front_rows(seen)]
        for run in runs:
            for goal in ("front", WIDE_FRONT) if run["goal"] == "front" else (run["goal"],):
                found = score(task, goal, np.array(run["front"]), best)
                for suite in task.suite, "both":
                    table[suite, goal][run["method"]][task.suite, task.number, run["seed"]] = found
    return table


def compare(ours, theirs):
    """Pairs, wins, losses, and the geometric mean of the ratios with its 90% interval."""
    logs = np.log([ours[run] / theirs[run] for run in sorted(ours.keys() & theirs.keys())])
    means = np.random.default_rng(0).choice(logs, (4000, len(logs))).mean(axis=1)
    interval = "{:.2g} to {:.2g}".format(*np.exp(np.percentile(means, [5, 95])))
    return len(logs), (logs < 0).sum(), (logs > 0).sum(), float(np.exp(logs.mean())), interval


if __name__ == "__main__":
    paths = [RESULTS, protocol.PEER_RESULTS, *map(Path, sys.argv[1:])]
    table = scores([row for path in paths for row in read_results(path)])
    print_table(
        ["Suite", "Goal", "Against", "Pairs", "Won", "Lost", "Ours over theirs", "90% interval"],
        [
            [suite, goal, name, *compare(methods["auto"], theirs)]
            for (suite, goal), methods in sorted(table.items())
            for name, theirs in methods.items()
            if name != "auto" and theirs.keys() & methods.get("auto", {}).keys()
        ],
    )
