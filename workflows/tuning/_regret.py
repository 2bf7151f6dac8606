"""The regrets of a comparison: as a table, as CSV and as plots with quartiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes import STRATEGIES
from dask_opt.storage import atomic_path, write_atomically
from dask_opt.storage.runs import JobRecord
from dask_opt.storage.text import format_csv
from dask_opt.workflows import print_json, print_message, print_table
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._experiment_file import Comparison

#: Okabe and Ito's colours, which colour-blind readers can tell apart, in the order of STRATEGIES.
_COLOURS = ("#009E73", "#D55E00", "#E69F00", "#CC79A7", "#0072B2", "#56B4E9", "#333333")
_MARKERS = "oDs^vPX"


@dataclass(frozen=True)
class StrategyRuns:
    """The runs of one strategy. `regrets` has a row a seed and a column a batch."""

    seeds: list[int]
    evaluations: list[int]
    regrets: FloatArray
    ask_seconds: float

    def quartiles(self) -> FloatArray:
        """Three rows. They are NaN where too many runs have had no success yet."""
        with np.errstate(invalid="ignore"):
            found = np.quantile(self.regrets, (0.25, 0.5, 0.75), axis=0)
        return np.where(np.isfinite(found), found, np.nan)


@dataclass(frozen=True)
class Regrets:
    """One problem's runs by strategy. Unless `known`, `optimum` is the best value of any run."""

    problem: str
    optimum: float
    known: bool
    runs: dict[str, StrategyRuns]


def collect_regrets(
    experiment: Experiment, comparison: Comparison, records: Sequence[JobRecord]
) -> Regrets:
    """How far the best value so far is from the optimum, after each batch of each finished run."""
    sign = experiment.settings.sign
    finished = [r.fields for r in records if r.fields.get("problem") == experiment.name]
    optimum = comparison.optimum
    if optimum is None:
        optimum = sign * min((sign * run["best_value"] for run in finished), default=math.nan)
    runs = {}
    for strategy in comparison.strategies:
        if own := [run for run in finished if run["strategy"] == strategy]:
            evaluations = own[0]["evaluations"]
            losses = sign * np.array([run["values"] for run in own], dtype=float)
            best = np.minimum.accumulate(np.where(np.isnan(losses), np.inf, losses), axis=1)
            regrets = best[:, np.subtract(evaluations, 1)] - sign * optimum
            seconds = np.median([run["ask_seconds"][1:] or run["ask_seconds"] for run in own])
            runs[strategy] = StrategyRuns(
                [run["seed"] for run in own], evaluations, regrets, float(seconds)
            )
    return Regrets(experiment.name, optimum, comparison.optimum is not None, runs)


def print_regrets(problems: Sequence[Regrets], plot: Path, *, as_json: bool) -> None:
    """Print the final regrets, the best strategy of each problem first."""
    lines = []
    for problem in problems:
        for strategy, runs in sorted(problem.runs.items(), key=lambda p: p[1].quartiles()[1, -1]):
            lower, median, upper = runs.quartiles()[:, -1].tolist()
            line = {"problem": problem.problem, "strategy": strategy, "seeds": len(runs.seeds)}
            line |= {"median_regret": median, "lower_quartile": lower, "upper_quartile": upper}
            lines.append(line | {"ask_seconds": runs.ask_seconds})
            if as_json:
                print_json({**lines[-1], "optimum": problem.optimum, "plot": plot})
    if not as_json:
        rows = [[float(f"{v:.3g}") if type(v) is float else v for v in l.values()] for l in lines]
        print_table([key.replace("_", " ") for key in lines[0]], rows)
        print_message(f"The plot is {plot}, and its numbers are in regret.csv beside it.")


def save_regrets(problems: Sequence[Regrets], out: Path) -> Path:
    """Write ``regret.csv`` and ``regret.png``, and return the path of the plot."""
    from matplotlib.figure import Figure

    write_atomically(out / "regret.csv", format_csv(_rows(problems)))
    columns = math.ceil(math.sqrt(len(problems)))
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(5.6 * columns, 4 * rows), layout="constrained")
    for place, problem in enumerate(problems, 1):
        _draw(figure.add_subplot(rows, columns, place), problem)
    with atomic_path(out / "regret.png") as scratch:
        figure.savefig(scratch, dpi=130)
    return out / "regret.png"


def _rows(problems: Sequence[Regrets]) -> Iterator[list[Any]]:
    yield ["problem", "strategy", "seed", "trials", "regret"]
    for problem in problems:
        for strategy, runs in problem.runs.items():
            for seed, regrets in zip(runs.seeds, runs.regrets.tolist(), strict=True):
                for count, regret in zip(runs.evaluations, regrets, strict=True):
                    yield [problem.problem, strategy, seed, count, regret]


def _draw(axes: Any, problem: Regrets) -> None:
    from matplotlib.ticker import MaxNLocator

    quartiles = {strategy: runs.quartiles() for strategy, runs in problem.runs.items()}
    for strategy, (lower, median, upper) in quartiles.items():
        style, trials = (
            STRATEGIES.index(strategy) % len(_COLOURS),
            problem.runs[strategy].evaluations,
        )
        colour, marker = _COLOURS[style], _MARKERS[style]
        axes.fill_between(trials, lower, upper, color=colour, alpha=0.15, linewidth=0)
        axes.plot(trials, median, color=colour, marker=marker, markersize=4, label=strategy)
    drawn = np.concatenate([each[np.isfinite(each)] for each in quartiles.values()])
    if (drawn > 0).all():
        axes.set_yscale("log")
    elif drawn.any():  # A run may reach the optimum, and with noise pass it.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(abs(drawn[drawn != 0]).min())))
    seeds = min(len(runs.seeds) for runs in problem.runs.values())
    axes.set_title(f"{problem.problem}: median and quartiles of {seeds} seeds", parse_math=False)
    axes.set_xlabel("trials")
    axes.set_ylabel("regret" if problem.known else "distance from the best of all runs")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize="small")
