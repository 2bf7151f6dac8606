"""The regret with early stopping over that without, on paired runs.

python -m benchmarks.curves.report
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.curves import protocol
from benchmarks.curves.ours import RESULTS
from benchmarks.curves.problems import SAME_RESULTS
from benchmarks.suites.report import log_ratios, summarise

#: Regrets below this share of the median random point's count as equal. PPO's results are single
#: trainings, so small differences between them are luck.
FLOORS = {"lcbench": 1e-3, "ppo": 0.1, "slow-starters": 1e-3}


def comparisons(rows):
    regrets, spent = defaultdict(dict), defaultdict(list)
    for row in rows:
        key = row["suite"], row["method"], row["budget"]
        floor = FLOORS[SAME_RESULTS.get(row["suite"], row["suite"])]
        regrets[key][row["task"], row["seed"]] = max(row["regret"], floor)
        spent[key].append(row["spent"])
    for (suite, method, budget), ours in sorted(regrets.items()):
        for other in ("whole", "release") if method == "stopping" else ():
            theirs = regrets.get((SAME_RESULTS.get(suite, suite), other, "steps"), {})
            if len(logs := log_ratios(ours, theirs)):
                trainings = float(np.mean(spent[suite, method, budget]))
                yield suite, budget, other, trainings, *summarise([logs])


if __name__ == "__main__":
    paths = [RESULTS, protocol.RELEASE_RESULTS, *map(Path, sys.argv[1:])]
    header = ["Suite", "Budget", "Against", "Trainings", "Pairs", "Won", "Lost", "Ratio", "90%"]
    print_table(header, comparisons([row for path in paths for row in protocol.read_results(path)]))
