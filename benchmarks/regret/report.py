"""Median regrets, and the default's ratio to each other method on the seeds that both have.

python -m benchmarks.regret.report --set judging
"""

import argparse
from collections import defaultdict
from statistics import geometric_mean, median

import numpy as np

from benchmarks.common import print_table
from benchmarks.regret import protocol
from benchmarks.regret.ours import RESULTS
from benchmarks.regret.problems import CHOOSING, JUDGING

#: Regrets below this count as equal, so that digits which no user needs cannot decide a ratio.
FLOOR = 1e-4


def regrets(problems):
    """By method, then by (problem, batch size), then by seed; each method's newest version."""
    rows = protocol.read_results(RESULTS) + protocol.read_results(protocol.PEER_RESULTS)
    rows = [row for row in rows if row["problem"] in problems]
    newest = {row["method"]: row["version"] for row in rows}
    table = defaultdict(lambda: defaultdict(dict))
    for row in rows:
        minimum = problems[row["problem"]].minimum
        if minimum is None:
            minimum = min(other["value"] for other in rows if other["problem"] == row["problem"])
        if row["version"] == newest[row["method"]]:
            cell = table[row["method"]][row["problem"], row["batch"]]
            cell[row["seed"]] = max(row["value"] - minimum, FLOOR)
    return table


def ratio(ours, theirs):
    seeds = ours.keys() & theirs.keys()
    return median(ours[s] for s in seeds) / median(theirs[s] for s in seeds) if seeds else None


def interval(ours, theirs):
    """90% bounds on the geometric mean of the ratios, by resampling each case's seeds."""
    rng, logs = np.random.default_rng(0), []
    for cell in ours:
        pairs = [(ours[cell][s], theirs[cell][s]) for s in sorted(ours[cell].keys() & theirs[cell])]
        if pairs:
            drawn = np.median(rng.choice(pairs, (2000, len(pairs))), axis=1)
            logs.append(np.log(drawn[:, 0] / drawn[:, 1]))
    return "{:.2g} to {:.2g}".format(*np.exp(np.percentile(np.mean(logs, axis=0), [5, 95])))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=["choosing", "judging"], default="judging")
    table = regrets(CHOOSING if parser.parse_args().set == "choosing" else JUDGING)
    cells, methods = list(table["auto"]), ["auto", *(name for name in table if name != "auto")]
    medians = [
        [*cell, *(median(table[m][cell].values()) if table[m][cell] else "" for m in methods)]
        for cell in cells
    ]
    print_table(["Problem", "Batch", *methods], medians)
    summary = []
    for method in methods[1:]:
        ratios = {cell: ratio(table["auto"][cell], table[method][cell]) for cell in cells}
        ratios = {cell: value for cell, value in ratios.items() if value is not None}
        losses = [f"{p} at {size}: {r:.1f}" for (p, size), r in ratios.items() if r > 1.5]
        seeds = min(len(table[method][cell]) for cell in ratios)
        mean, bounds = geometric_mean(ratios.values()), interval(table["auto"], table[method])
        summary.append([method, seeds, mean, bounds, "; ".join(losses)])
    header = ["auto against", "Seeds", "Geometric mean of ratios", "90%", "Ratios above 1.5"]
    print_table(header, summary)
