"""Train PPO on CartPole once for each point of a grid, and keep the learning curves.

    python -m benchmarks.curves.record_ppo

It takes about a quarter of an hour, and goes on from the rows that the file already has.
"""

import csv
import itertools
from pathlib import Path

RECORDING = Path(__file__).parent / "ppo_cartpole.csv"
#: The rates go far past the usual ones, so that some trainings start well and then collapse.
GRID = {
    "learning_rate": [1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2],
    "clip": [0.1, 0.2, 0.4],
    "minibatch": [64, 128, 256],
    "discount": [0.9, 0.97, 0.995],
    "gae_lambda": [0.8, 0.95],
}
ROLLOUT, UPDATES = 1024, 24


def record(params: dict, seed: int) -> tuple[list[float], list[float]]:
    """After each update, the mean return of all episodes so far, and that of the last five."""
    from dask_opt.workflows.ppo import train

    means, recent = [], []

    def note(training):
        means.append(training.mean_return)
        recent.append(training.episode_returns[-5:].mean())

    steps = ROLLOUT * UPDATES
    train("CartPole-v1", steps=steps, rollout=ROLLOUT, seed=seed, callback=note, **params)
    return means, recent


def main() -> None:
    if not RECORDING.exists():
        RECORDING.write_text(",".join([*GRID, "mean", "recent"]) + "\n")
    done = len(RECORDING.read_text().splitlines()) - 1
    for seed, values in list(enumerate(itertools.product(*GRID.values())))[done:]:
        curves = record(dict(zip(GRID, values, strict=True)), seed)
        cells = [" ".join(f"{value:.4g}" for value in curve) for curve in curves]
        with RECORDING.open("a") as file:
            csv.writer(file, lineterminator="\n").writerow([*values, *cells])


if __name__ == "__main__":
    main()
