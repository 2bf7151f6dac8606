"""ADMM on SDPLIB, against SCS, Clarabel and its own exact projection.

python -m benchmarks.sdp [speed] [projection] [count] [claims] [largest] [--budget SECONDS]

Runs are cached in benchmarks/out/sdp, so a call that ran out of budget goes on where it stopped.
"""

import argparse
import statistics
import time
from collections import Counter

from benchmarks.common import print_table
from benchmarks.sdp_runs import ACCURACY, cached, optima, run_missing

SPEED_CAP, COUNT_CAP, CLAIMS_CAP, LARGEST_CAP = 20, 5, 3, 900
APPROXIMATE_CAP, EXACT_CAP = 60, 500
#: One exact projection of these takes longer than the short caps.
TOO_LARGE = ("maxG55", "maxG60")
LOW_RANK = ("mcp", "gpp", "theta", "maxG", "qpG")


def low_rank(least):
    """The problems of the low-rank families whose one block has an order from `least` to 2,000."""
    rows = optima().values()
    return [
        r["name"] for r in rows if r["name"].startswith(LOW_RANK) and least <= int(r["n"]) <= 2000
    ]


def seconds(run):
    """The time to an accurate point, or None."""
    record = cached(*run)
    return record["seconds"] if record["outcome"] == "solved" else None


def cell(run):
    outcome = cached(*run)["outcome"]
    return seconds(run) or (f"> {run[2]}" if outcome == "cap" else outcome)


def compare(names, our_cap, peer, cap, others=()):
    """Our time beside a peer's. An unsolved run counts at its cap."""
    ratios, rows = [], []
    for name in names:
        ours, theirs = ("admm", name, our_cap), (peer, name, cap)
        ratios.append((seconds(theirs) or cap) / (seconds(ours) or our_cap))
        bound = "" if seconds(theirs) else "> " if seconds(ours) else "? "
        row = [
            name,
            optima()[name]["n"],
            cached(*ours).get("iterations", ""),
            cell(ours),
            cell(theirs),
        ]
        rows.append([*row, f"{bound}{ratios[-1]:.1f}", *(cell((o, name, cap)) for o in others)])
    print_table(["problem", "n", "iterations", "dask-opt", peer, "ratio", *others], rows)
    print(f"Geometric mean against {peer}: {statistics.geometric_mean(ratios):.1f}\n")


def speed():
    names = low_rank(250)
    yield [(solver, name, SPEED_CAP) for solver in ("admm", "scs", "clarabel") for name in names]
    compare(names, SPEED_CAP, "scs", SPEED_CAP, others=["clarabel"])


def projection():
    """A problem that LOBPCG does not solve within its cap has no ratio, and is named instead."""
    # Long runs go first, so that the short ones fill the other core.
    names = low_rank(500)[::-1]
    yield [("admm", name, APPROXIMATE_CAP) for name in names]
    solved = [name for name in names if seconds(("admm", name, APPROXIMATE_CAP))]
    solved.sort(key=lambda name: -seconds(("admm", name, APPROXIMATE_CAP)))
    yield [("exact", name, EXACT_CAP) for name in solved]
    compare(sorted(solved), APPROXIMATE_CAP, "exact", EXACT_CAP)
    print("Left out:", *sorted(set(names) - set(solved)), "\n")


def count():
    """Problems solved within one cap. The longer runs of `speed` serve where there are any."""
    names = [name for name, row in optima().items() if row["mosek_2018"]]

    def runs(solver):
        caps = dict.fromkeys(low_rank(250), SPEED_CAP)
        return [(solver, name, caps.get(name, COUNT_CAP)) for name in names]

    def solved(runs):
        return {run[1] for run in runs if (seconds(run) or 1e9) <= COUNT_CAP}

    yield runs("admm") + runs("scs")
    ours, theirs = solved(runs("admm")), solved(runs("scs"))
    unsolved = [name for name in names if name not in ours]
    yield (exact := [("exact", name, COUNT_CAP) for name in unsolved if name not in TOO_LARGE])
    print(f"Of {len(names)} in {COUNT_CAP} s, dask-opt solved {len(ours)} and SCS {len(theirs)}.")
    print("Only SCS:", *sorted(theirs - ours))
    print("Only with exact projections:", *sorted(solved(exact)))
    print("Not solved by dask-opt:", *unsolved, "\n")


def is_false(name, record):
    truth = optima()[name]["optimum"].replace(" ", "_")
    if record.get("status") == "optimal":
        return "errors" not in record or max(record["errors"].values()) > ACCURACY
    return record.get("status", "").endswith("infeasible") and record["status"] != truth


def claims():
    """Every status that ADMM gives with its default options, against the known optimum."""
    runs = [("default", name, CLAIMS_CAP) for name in optima() if name not in TOO_LARGE]
    yield runs
    records = {run[1]: cached(*run) for run in runs}
    print_table(
        ["status", "problems"],
        Counter(r.get("status") or r["outcome"] for r in records.values()).items(),
    )
    worst = max((max(r["errors"].values()), name) for name, r in records.items() if "errors" in r)
    print(f"Largest outside error of an optimal point: {worst[0]:.1e} ({worst[1]})")
    print(
        "False claims:", [name for name, r in records.items() if is_false(name, r)] or "none", "\n"
    )


def largest():
    yield [run := ("largest", "maxG55", LARGEST_CAP)]
    print("maxG55:", cached(*run), "\n")


def main():
    tables = {table.__name__: table for table in (speed, projection, count, claims, largest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", default=list(tables))
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side")
    parser.add_argument("--budget", type=float, default=1e9, help="start no run after this time")
    arguments = parser.parse_args()
    deadline = time.monotonic() + arguments.budget
    # A table yields the runs that it needs next, and prints once it has them all.
    waiting = {name: tables[name]() for name in arguments.tables}
    while needs := {
        name: need for name, t in waiting.items() if (need := next(t, None)) is not None
    }:
        runs = dict.fromkeys(run for need in needs.values() for run in need)
        run_missing(runs, jobs=arguments.jobs, budget=deadline - time.monotonic())
        for name, need in needs.items():
            if missing := sum(cached(*run) is None for run in need):
                print(f"{name}: {missing} runs are left.")
                del waiting[name]


if __name__ == "__main__":
    main()
