"""The regrets of a comparison: as a table, as CSV and as plots with quartiles."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes import STRATEGIES, Goal, hypervolume, pareto_rows
from dask_opt.storage import atomic_path, write_atomically
from dask_opt.storage.runs import JobRecord
from dask_opt.storage.text import format_csv
from dask_opt.workflows import print_json, print_message, print_table, printable
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._experiment_file import Comparison

#: Okabe and Ito's colours, which colour-blind readers can tell apart, in the order of STRATEGIES.
_COLOURS = ("#009E73", "#D55E00", "#E69F00", "#CC79A7", "#0072B2", "#56B4E9", "#333333")
_MARKERS = "oDs^vPX"
#: Unless given, the reference point lies this share of the front's extent beyond its worst values.
_REFERENCE_MARGIN = 0.1


@dataclass(frozen=True)
class StrategyRuns:
    """The runs of one strategy. `regrets` has a row a seed and a column a batch."""

    seeds: list[int]
    evaluations: list[int]
    regrets: FloatArray
    ask_seconds: float
    #: How many of them had no feasible trial.
    never_feasible: int = 0

    def quartiles(self) -> FloatArray:
        """Three rows. They are NaN where too many runs have had no feasible trial yet."""
        # An infinite neighbour would make NaN even of a quartile that falls on a finite value.
        found = np.quantile(np.minimum(self.regrets, 1e300), (0.25, 0.5, 0.75), axis=0)
        return np.where(found < 1e299, found, np.nan)


@dataclass(frozen=True)
class Regrets:
    """One problem's runs by strategy. Unless `known`, `optimum` is the best of all runs.

    With several objectives `optimum` is a hypervolume, up to `reference`, and a regret is the
    share of it that a run lacks.
    """

    problem: str
    optimum: float
    known: bool
    runs: dict[str, StrategyRuns]
    reference: dict[str, float] | None = None

    @property
    def measure(self) -> str:
        return "regret" if self.reference is None else "missing hypervolume"


def collect_regrets(
    experiment: Experiment, comparison: Comparison, records: Sequence[JobRecord]
) -> Regrets:
    """How far the feasible trials so far are from the optimum, after each batch of each run."""
    goal, optimum, reference = experiment.goal, comparison.optimum, None
    finished = [r.fields for r in records if r.fields.get("problem") == experiment.name]
    if not finished:
        return Regrets(experiment.name, math.nan, False, {})
    losses = [_losses(run, goal) for run in finished]
    if goal.has_one_objective:
        best = [np.minimum.accumulate(each[:, 0]) for each in losses]
        if optimum is None:
            optimum = goal.signs[0] * float(min(each[-1] for each in best))
        least = goal.signs[0] * optimum if math.isfinite(optimum) else 0.0
        regrets = [
            each[np.subtract(run["evaluations"], 1)] - least
            for each, run in zip(best, finished, strict=True)
        ]
    else:
        corner = _reference(np.vstack(losses), goal, comparison)
        reference = dict(zip(goal.objectives, (corner * goal.signs).tolist(), strict=True))
        if optimum is None or not comparison.reference:
            optimum = hypervolume(np.vstack(losses), corner)
        regrets = [
            1
            - np.array([hypervolume(each[:n], corner) for n in run["evaluations"]]) / (optimum or 1)
            for each, run in zip(losses, finished, strict=True)
        ]
    runs = {}
    for strategy in comparison.strategies:
        if own := [i for i, run in enumerate(finished) if run["strategy"] == strategy]:
            runs[strategy] = _gather([(finished[i], losses[i], regrets[i]) for i in own])
    known = comparison.optimum is not None and (
        goal.has_one_objective or bool(comparison.reference)
    )
    return Regrets(experiment.name, optimum, known, runs, reference)


def _losses(run: Mapping[str, Any], goal: Goal) -> FloatArray:
    """A row a trial and a column an objective. Those of a failed or infeasible one are infinite."""
    values = np.array(run["values"], dtype=float).reshape(len(run["values"]), -1)
    if not goal.has_one_objective:  # The file may have listed them in another order then.
        values = values[:, [run["objectives"].index(name) for name in goal.objectives]]
    return np.where(np.isnan(values), np.inf, values * goal.signs)


def _reference(losses: FloatArray, goal: Goal, comparison: Comparison) -> FloatArray:
    """As losses. It is NaN if it must come from feasible trials, and there are none."""
    if comparison.reference:
        return np.array(goal.losses(comparison.reference))
    feasible = losses[np.isfinite(losses).all(axis=1)]
    if not len(feasible):
        return np.full(losses.shape[1], np.nan)
    front = feasible[pareto_rows(feasible)]
    # A front of one point has no extent, so that of all the trials stands in.
    extents = [np.ptp(front, axis=0), np.ptp(feasible, axis=0)]
    return front.max(axis=0) + _REFERENCE_MARGIN * np.select([e > 0 for e in extents], extents, 1.0)


def _gather(runs: Sequence[tuple[Mapping[str, Any], FloatArray, FloatArray]]) -> StrategyRuns:
    """From each run's fields, losses and regrets. One that used up its space stays where it was."""
    fields, losses, regrets = zip(*runs, strict=True)
    evaluations = max((run["evaluations"] for run in fields), key=len)
    return StrategyRuns(
        seeds=[run["seed"] for run in fields],
        evaluations=evaluations,
        regrets=np.array([np.pad(r, (0, len(evaluations) - len(r)), "edge") for r in regrets]),
        ask_seconds=float(
            np.median([s for r in fields for s in r["ask_seconds"][1:] or r["ask_seconds"]])
        ),
        never_feasible=sum(not np.isfinite(each).any() for each in losses),
    )


def print_regrets(problems: Sequence[Regrets], plot: Path, *, as_json: bool) -> None:
    """Print the final regrets, the best strategy of each problem first."""
    lines = []
    for problem in problems:
        for strategy, runs in sorted(problem.runs.items(), key=lambda pair: _rank(pair[1])):
            lower, median, upper = runs.quartiles()[:, -1].tolist()
            line = {"problem": problem.problem, "strategy": strategy, "seeds": len(runs.seeds)}
            line |= {"median_regret": median, "lower_quartile": lower, "upper_quartile": upper}
            lines.append(line | {"ask_seconds": runs.ask_seconds})
            if as_json:
                about: dict[str, Any] = {"measure": problem.measure, "reference": problem.reference}
                about |= {"never_feasible": runs.never_feasible}
                print_json({**lines[-1], "optimum": problem.optimum, "plot": plot, **about})
    if not as_json:
        rows = [list(map(_rounded, line.values())) for line in lines]
        print_table([key.replace("_", " ") for key in lines[0]], rows)
        for note in (note for problem in problems for note in _notes(problem)):
            print(printable(note), flush=True)
        print_message(f"The plot is {plot}, and its numbers are in regret.csv beside it.")


def _rank(runs: StrategyRuns) -> tuple[float, int]:
    return float(np.nan_to_num(runs.quartiles()[1, -1], nan=np.inf)), runs.never_feasible


def _rounded(value: Any) -> Any:
    if type(value) is not float:
        return value
    return None if math.isnan(value) else float(f"{value:.3g}")


def _notes(problem: Regrets) -> Iterator[str]:
    if problem.reference and problem.optimum:
        corner = ", ".join(f"{name}={value:.4g}" for name, value in problem.reference.items())
        whole = "the optimum" if problem.known else "all runs together"
        yield (
            f"{problem.problem}: regret is the missing hypervolume, as a share of that of {whole}, "
            f"up to {corner}."
        )
    for strategy, runs in problem.runs.items():
        if runs.never_feasible:
            share = f"{runs.never_feasible} of {len(runs.seeds)}"
            yield f"{problem.problem}: {share} runs of {strategy} found nothing feasible."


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
    if len(drawn) and (drawn > 0).all():
        axes.set_yscale("log")
    elif drawn.any():  # A run may reach the optimum, and with noise pass it.
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(abs(drawn[drawn != 0]).min())))
    seeds = min(len(runs.seeds) for runs in problem.runs.values())
    axes.set_title(f"{problem.problem}: median and quartiles of {seeds} seeds", parse_math=False)
    axes.set_xlabel("trials")
    named = problem.known or problem.reference
    axes.set_ylabel(problem.measure if named else "distance from the best of all runs")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, fontsize="small")
