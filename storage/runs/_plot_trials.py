"""Figures of what a study's trials returned: their history, their curves and their front."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dask_opt import BoolArray, FloatArray, InputError
from dask_opt.bayes import Goal, Space
from dask_opt.storage.runs._plot_axes import (
    BEST,
    FAILED,
    INFEASIBLE,
    PLAIN,
    RUNNING,
    STOPPED,
    TRIAL,
    add_legend,
    check_name,
    explain_absence,
    find_axes,
    metric_label,
    suits_log,
)
from dask_opt.storage.runs._study import Study
from dask_opt.storage.runs._trial import Trial, TrialState


def plot_history(study: Study, metric: str | None, ax: Axes | None) -> Figure:
    """As `Study.plot_history`."""
    metric = check_name("metric", metric, _metric_names(study))
    direction = study.objectives.get(metric)
    figure, ax = find_axes(ax)
    ax.set_xlabel("trial")
    ax.set_ylabel(metric_label(metric, direction), **PLAIN)
    trials, values = _measured(study, study.trials, [metric])
    if not trials:
        explain_absence(ax, _why_nothing(study))
        return figure
    points = np.column_stack([[trial.number for trial in trials], values])
    feasible = _mark_completed(ax, study, trials, points)
    if direction and feasible.any():
        _draw_best_so_far(ax, points[feasible], direction, study.trials[-1].number)
    _mark_valueless(ax, study, height=0.02 if direction == "maximize" else 0.98)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5], min_n_ticks=1))
    ax.margins(y=0.08)
    _choose_scale(ax, "y", values[:, 0], direction)
    add_legend(ax)
    return figure


def _draw_best_so_far(ax: Axes, points: FloatArray, direction: str, last: int) -> None:
    best = (np.minimum if direction == "minimize" else np.maximum).accumulate(points[:, 1])
    ax.step([*points[:, 0], last], [*best, best[-1]], where="post", color=BEST, label="best so far")


def _mark_valueless(ax: Axes, study: Study, height: float) -> None:
    """Failed and stopped trials have no result, so they are ticks along the worse edge."""
    for state, colour in ((TrialState.FAILED, FAILED), (TrialState.STOPPED, STOPPED)):
        if numbers := [trial.number for trial in study.trials if trial.state == state]:
            style: dict[str, Any] = {"color": colour, "label": str(state)}
            ax.plot(
                numbers, [height] * len(numbers), "|", transform=ax.get_xaxis_transform(), **style
            )


def plot_pareto(study: Study, x: str | None, y: str | None, ax: Axes | None) -> Figure:
    """As `Study.plot_pareto`."""
    x, y = _two_metrics(study, x, y)
    figure, ax = find_axes(ax, height=4.6)
    ax.set_xlabel(metric_label(x, study.objectives.get(x)), **PLAIN)
    ax.set_ylabel(metric_label(y, study.objectives.get(y)), **PLAIN)
    trials, points = _measured(study, study.trials, [x, y])
    if not trials:
        explain_absence(ax, _why_nothing(study))
        return figure
    _mark_completed(ax, study, trials, points)
    leaders, front = _measured(study, _leaders(study), [x, y])
    if leaders:
        ax.plot(*front.T, "o", color=BEST, label=_leaders_label(study))
    if len(leaders) > 1 and {x, y} == set(study.objectives):  # Else it is no staircase.
        order = np.argsort(front[:, 0] * (1 if study.objectives[x] == "minimize" else -1))
        ax.step(*front[order].T, where="post", color=BEST, linewidth=1)
    _choose_scale(ax, "x", points[:, 0], study.objectives.get(x))
    _choose_scale(ax, "y", points[:, 1], study.objectives.get(y))
    add_legend(ax)
    return figure


def _two_metrics(study: Study, x: str | None, y: str | None) -> tuple[str, str]:
    names = _metric_names(study)
    if len(names) < 2 and study.completed:
        raise InputError(
            f"a Pareto plot needs two metrics, and this study has only {names[0]!r}. "
            "Return a dict of them from the objective, or see plot_history()."
        )
    x = check_name("x", x, names if x else [n for n in names if n != y] or names)
    return x, check_name("y", y, names if y else [n for n in names if n != x] or names)


def plot_curves(study: Study, ax: Axes | None) -> Figure:
    """As `Study.plot_curves`."""
    figure, ax = find_axes(ax)
    ax.set(xlabel="step", ylabel="reported value")
    leaders, best = {trial.number for trial in _leaders(study)}, _leaders_label(study)
    # In the order of drawing, so that the best lie on top.
    colours = {"failed": FAILED, "stopped": STOPPED, "infeasible": INFEASIBLE, "completed": TRIAL}
    colours |= {"running": RUNNING, best: BEST}
    groups: dict[str, list[FloatArray]] = {label: [] for label in colours}
    for trial in study.trials:
        if curve := [point for point in trial.curve if math.isfinite(point[1])]:
            groups[best if trial.number in leaders else _standing(trial)].append(np.array(curve))
    drawn = [curve for curves in groups.values() for curve in curves]
    if not drawn:
        explain_absence(ax, "No trial has reported a curve with current_trial().report().")
        return figure
    for label, curves in groups.items():
        opacity = 1.0 if label == best else float(np.clip(4 / len(drawn) ** 0.5, 0.1, 0.8))
        if curves:
            _draw_curves(ax, curves, label, colours[label], opacity)
    _choose_scale(ax, "y", np.concatenate(drawn)[:, 1], study.direction)
    add_legend(ax)
    return figure


def _standing(trial: Trial) -> str:
    if not trial.state.finished:
        return "running"
    return "infeasible" if trial.feasible is False else str(trial.state)


def _draw_curves(
    ax: Axes, curves: list[FloatArray], label: str, colour: str, opacity: float
) -> None:
    width = 1.8 if opacity == 1 else 1.0
    ax.add_collection(LineCollection(curves, colors=colour, linewidths=width, alpha=opacity))
    # A dot shows where each ended, and is all there is of a curve with one report.
    ends = np.array([curve[-1] for curve in curves])
    ax.plot(*ends.T, ".", color=colour, markersize=4, label=label, zorder=2)


def _metric_names(study: Study) -> list[str]:
    """The objectives, the constrained metrics, and then the others."""
    required = Goal(Space(study.space), study.objectives, study.constraints).required
    return list(dict.fromkeys([*required, *(name for t in study.trials for name in t.metrics)]))


def _measured(
    study: Study, trials: Sequence[Trial], names: Sequence[str]
) -> tuple[list[Trial], FloatArray]:
    """Those of `trials` that completed with these metrics finite, and a row of them for each."""
    first = next(iter(study.objectives))
    completed = [trial for trial in trials if trial.state == TrialState.COMPLETED]
    rows = [[t.value if n == first else t.metrics.get(n) for n in names] for t in completed]
    values = np.array(rows, dtype=float).reshape(-1, len(names))
    finite = np.flatnonzero(np.isfinite(values).all(axis=1))
    return [completed[row] for row in finite], values[finite]


def _mark_completed(ax: Axes, study: Study, trials: list[Trial], points: FloatArray) -> BoolArray:
    """Draw a dot for each feasible trial and a cross for each other. Return which are feasible."""
    feasible = np.array([trial.feasible is not False for trial in trials])
    style: dict[str, Any] = {"markersize": 2 if len(trials) > 1000 else 5}
    if not feasible.all():
        ax.plot(*points[~feasible].T, "x", color=INFEASIBLE, label="infeasible", **style)
    if feasible.any():
        label = "feasible" if study.constraints else "completed"
        ax.plot(*points[feasible].T, "o", color=TRIAL, alpha=0.6, mew=0, label=label, **style)
    return feasible


def _choose_scale(ax: Axes, side: str, values: FloatArray, direction: str | None) -> None:
    if suits_log(values.tolist(), direction):
        ax.set(**{f"{side}scale": "log"})


def _leaders(study: Study) -> list[Trial]:
    return study.pareto[: 1 if len(study.objectives) == 1 else None]


def _leaders_label(study: Study) -> str:
    return "best" if len(study.objectives) == 1 else "Pareto front"


def _why_nothing(study: Study) -> str:
    if study.completed:
        return "No trial has finite values to draw."
    return f"No trial has completed yet{f', and {study.failed} failed' if study.failed else ''}."
