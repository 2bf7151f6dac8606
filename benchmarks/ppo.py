"""PPO against Stable-Baselines3, a full-length curve, and a tuning run against random search.

python -m benchmarks.ppo speed|returns|hopper|tuning
"""

import argparse
import json
import os
import subprocess
import sys

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import ONE_THREAD, OUT, PEERS_PYTHON, print_table
from dask_opt.storage import read_study
from dask_opt.workflows.ppo import mean_return

STEPS = 20_480
SEEDS = 5
TASKS = ["CartPole-v1", "Hopper-v5"]


def trainings(library, environment, steps, seeds):
    python = PEERS_PYTHON if library == "sb3" else sys.executable
    arguments = map(str, (library, environment, steps, *seeds))
    finished = subprocess.run(
        [python, "-m", "benchmarks._ppo_runner", *arguments],
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        sys.exit(finished.stderr)
    return [json.loads(line) for line in finished.stdout.splitlines()]


def speed():
    def row(task):
        runs = [trainings(library, task, STEPS, [0])[0] for library in ("dask-opt", "sb3")]
        ours, theirs = (run["steps"] / run["seconds"] for run in runs)
        return task, ours, theirs, ours / theirs

    print_table(["Task", "dask-opt, steps/s", "SB3, steps/s", "Ratio"], map(row, TASKS))


def returns():
    def row(task):
        both = [trainings(library, task, STEPS, range(SEEDS)) for library in ("dask-opt", "sb3")]
        return task, *(
            mean_and_error([np.mean(run["returns"][part]) for run in runs])
            for part in (slice(None), slice(-20, None))
            for runs in both
        )

    header = ["Task", "All episodes: dask-opt", "SB3", "Last 20: dask-opt", "SB3"]
    print_table(header, map(row, TASKS))


def hopper():
    (run,) = trainings("dask-opt", "Hopper-v5", 400_000, [0])
    episodes, ends = np.array(run["returns"]), np.array(run["ends"]) / 1000
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.plot(ends, episodes, ".", color="0.7", markersize=3, label="episode")
    axes.plot(ends[19:], np.convolve(episodes, np.full(20, 0.05), "valid"), label="last 20")
    so_far = np.cumsum(episodes) / np.arange(1, len(episodes) + 1)
    axes.plot(ends, so_far, label="all so far")
    axes.set(xlabel="thousands of steps", ylabel="return", title="Hopper-v5, default settings")
    axes.legend(frameon=False)
    figure.savefig(OUT / "ppo-hopper.png", dpi=110)
    row = (run["steps"], len(episodes), float(so_far[-1]), float(episodes[-20:].mean()))
    print_table(["Steps", "Episodes", "Mean return", "Last 20"], [row])


def tuning():
    """Tune the short example, then train each strategy's choice afresh, free of a trial's luck."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    rows = [["untuned defaults", "", "", retrained({})]]
    for strategy in ("auto", "random"):
        out = OUT / f"ppo-cartpole-{strategy}"
        command = ["tune", "--example", "ppo-cartpole", "--strategy", strategy, "--out", out]
        subprocess.run([sys.executable, "-m", "dask_opt", *command, "--workers=1"], check=True)
        study = read_study(out)
        values = np.array([trial.metrics["mean_return"] for trial in study.trials])
        numbers = np.arange(1, len(values) + 1)
        (line,) = axes.step(numbers, np.maximum.accumulate(values), where="post", label=strategy)
        axes.plot(numbers, values, ".", color=line.get_color())
        last = float(np.median(values[-10:]))
        rows.append([strategy, float(values.max()), last, retrained(study.recommended.params)])
    axes.set(xlabel="trial", ylabel="mean return", title="ppo-cartpole: trials, and best so far")
    axes.legend(frameon=False)
    figure.savefig(OUT / "ppo-tuning.png", dpi=110)
    print_table(["Strategy", "Best trial", "Median of last batch", "Retrained"], rows)


def retrained(params):
    runs = [mean_return(params, env="CartPole-v1", steps=STEPS, seed=seed) for seed in range(SEEDS)]
    return mean_and_error(runs)


def mean_and_error(values):
    return f"{np.mean(values):.1f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.1f}"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, returns, hopper, tuning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    os.environ.update(ONE_THREAD)
    OUT.mkdir(exist_ok=True)
    parts[parser.parse_args().part]()
