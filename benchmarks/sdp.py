"""The SDP solver on SDPLIB, against SCS, Clarabel and its own exact projection.

python -m benchmarks.sdp [speed] [projection] [count] [claims] [largest] [--budget SECONDS]

Runs are cached in benchmarks/out/sdp, so a call that ran out of budget goes on where it stopped.
"""

import argparse
import statistics
from collections import Counter

from benchmarks.common import print_table
from benchmarks.sdp_runs import ACCURACY, cached, optima, run_missing

SPEED_CAP, PROJECTION_CAP, COUNT_CAP, CLAIMS_CAP, LARGEST_CAP = 20, 40, 5, 5, 260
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


def compare(names, peer, cap, others=()):
    """Our time beside a peer's. An unsolved run counts at its cap."""
    ratios, rows = [], []
    for name in names:
        ours, theirs = ("auto", name, SPEED_CAP), (peer, name, cap)
        ratios.append((seconds(theirs) or cap) / (seconds(ours) or SPEED_CAP))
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
    yield [(solver, name, SPEED_CAP) for solver in ("auto", "scs", "clarabel") for name in names]
    compare(names, "scs", SPEED_CAP, others=["clarabel"])


def projection():
    names = low_rank(500)
    yield [run for n in names for run in (("auto", n, SPEED_CAP), ("exact", n, PROJECTION_CAP))]
    compare(names, "exact", PROJECTION_CAP)


def count():
    """Problems solved within one cap. The longer runs of the other tables serve here too."""
    feasible = [name for name, row in optima().items() if row["mosek_2018"]]
    caps = {"exact": dict.fromkeys(low_rank(500), PROJECTION_CAP)}
    caps["auto"] = caps["scs"] = dict.fromkeys(low_rank(250), SPEED_CAP)
    runs = {s: {name: (s, name, caps[s].get(name, COUNT_CAP)) for name in feasible} for s in caps}
    # Below order 80 the two projections are the same code.
    runs["exact"] |= {n: runs["auto"][n] for n in feasible if int(optima()[n]["n"]) < 80}
    runs["exact"] |= {n: runs["auto"][n] for n in feasible if n.startswith("truss")}
    yield [run for by_name in runs.values() for run in by_name.values()]
    solved = {
        solver: {name for name, run in by_name.items() if (seconds(run) or 1e9) <= COUNT_CAP}
        for solver, by_name in runs.items()
    }
    rows = [
        [s, len(names), " ".join(sorted(names - solved["auto"]))] for s, names in solved.items()
    ]
    print_table(["solver", f"solved of {len(feasible)}", "of which auto did not solve"], rows)
    print("Not solved by auto:", *(name for name in feasible if name not in solved["auto"]), "\n")


def is_false(name, record):
    truth = optima()[name]["optimum"].replace(" ", "_")
    if record.get("status") == "optimal":
        return "errors" not in record or max(record["errors"].values()) > ACCURACY
    return record.get("status", "").endswith("infeasible") and record["status"] != truth


def claims():
    """Every status that the default options give, against the known optimum."""
    runs = [("default", name, CLAIMS_CAP) for name in optima()]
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
    yield [run := ("default", "maxG55", LARGEST_CAP)]
    print("maxG55:", cached(*run), "\n")


def main():
    tables = {table.__name__: table for table in (speed, projection, count, claims, largest)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", default=list(tables))
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side")
    parser.add_argument("--budget", type=float, default=1e9, help="start no run after this time")
    arguments = parser.parse_args()
    # Each table first yields the runs that it needs, and prints when it is resumed.
    started = [tables[name]() for name in arguments.tables]
    needs = [next(table) for table in started]
    runs = list(dict.fromkeys(run for need in needs for run in need))
    run_missing(runs, jobs=arguments.jobs, budget=arguments.budget)
    for name, table, need in zip(arguments.tables, started, needs, strict=True):
        if missing := sum(cached(*run) is None for run in need):
            print(f"{name}: {missing} runs are left.")
        else:
            next(table, None)


if __name__ == "__main__":
    main()
