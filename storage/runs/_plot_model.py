"""Figures of what a study's model says: the parameters' importances, and slices along them."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from dask_opt import InputError, shorten
from dask_opt.bayes import Categorical, Integer, ModelSummary, Ordinal, Parameter, Slice, Space
from dask_opt.storage.runs._plot_axes import (
    BEST,
    PLAIN,
    TRIAL,
    check_name,
    explain_absence,
    find_axes,
    metric_label,
    new_figure,
    suits_log,
)
from dask_opt.storage.runs._study import Study
from dask_opt.storage.runs._study_model import modelled_trials, summarize_trials
from dask_opt.storage.runs._trial import Trial

_MOST_BARS = 30
_MOST_SLICES = 12
_MOST_TICKS = 12


def plot_importances(study: Study, objective: str | None, ax: Axes | None) -> Figure:
    """As `Study.plot_importances`."""
    objective = check_name("objective", objective, study.objectives)
    figure, ax = find_axes(ax, height=1.2 + 0.3 * min(len(study.space), _MOST_BARS))
    model = _model(study, modelled_trials(study.trials), objective)
    if isinstance(model, str):
        explain_absence(ax, model)
        return figure
    names = _by_importance(model)[:_MOST_BARS]
    shares = [model.importance[name] for name in names]
    bars = ax.barh(range(len(names)), shares, color=TRIAL)
    ax.bar_label(bars, fmt="{:.0%}", padding=3)
    ax.set_yticks(range(len(names)), [shorten(name, 30) for name in names], **PLAIN)
    ax.set(ylim=(len(names) - 0.4, -0.6), xlim=(0, 1.12 * max(shares) or 1))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    some = f" ({len(names)} of {len(study.space)} parameters)" * (len(names) < len(study.space))
    ax.set_xlabel(f"share of the variation in {shorten(objective, 30)}{some}", **PLAIN)
    return figure


def plot_slices(study: Study, parameters: Sequence[str] | None, objective: str | None) -> Figure:
    """As `Study.plot_slices`."""
    objective = check_name("objective", objective, study.objectives)
    names = _check_parameters(study, parameters)
    trials, direction = modelled_trials(study.trials), study.objectives[objective]
    model = _model(study, trials, objective)
    if isinstance(model, str):
        figure, ax = find_axes(None)
        explain_absence(ax, model)
        return figure
    if not names:
        leading = [name for name in _by_importance(model) if name in model.slices][:_MOST_SLICES]
        names = [name for name in study.space if name in leading]
    figure, panels = _grid(len(names))
    for name, ax in zip(names, panels, strict=True):
        ax.set_xlabel(_parameter_label(name, study.space[name]), **PLAIN)
        if along := model.slices.get(name):
            _draw_slice(ax, study.space[name], along, trials[along.through].params[name])
        else:
            ax.set(xticks=[], title="never active")
    _scale_slices(panels[0], [model.slices[n] for n in names if n in model.slices], direction)
    figure.supylabel(metric_label(objective, direction), fontsize="medium", **PLAIN)
    figure.suptitle("The model and its 95% band, around its favourite trial", fontsize="medium")
    return figure


def _model(study: Study, trials: list[Trial], objective: str) -> ModelSummary | str:
    space = Space(study.space)
    return summarize_trials(space, trials, study.objectives, objective, study.optimizer_state)


def _by_importance(model: ModelSummary) -> list[str]:
    return sorted(model.importance, key=lambda name: -model.importance[name])


def _check_parameters(study: Study, parameters: Sequence[str] | None) -> list[str]:
    if parameters is None:
        return []
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names:
        raise InputError("parameters: name at least one, or leave it out")
    return [check_name("parameters", name, study.space) for name in names]


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    """Panels that share their vertical scale, at most four to a row."""
    rows = math.ceil(count / 4)
    columns = math.ceil(count / rows)
    figure = new_figure(max(2.6 * columns + 0.6, 5.0), 2.6 * rows + 0.7)
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
    for ax in panels[count:]:
        ax.remove()
    return figure, panels[:count]


def _parameter_label(name: str, parameter: Parameter) -> str:
    conditions = []
    for parent, values in (parameter.when or {}).items():
        # A stored condition has a list where the parent has a tuple.
        spelt = [str(tuple(value) if isinstance(value, list) else value) for value in values]
        conditions.append(f"{parent} is {' or '.join(spelt)}")
    when = f"\nwhen {shorten(' and '.join(conditions), 30)}" if conditions else ""
    return shorten(name, 30) + when


def _draw_slice(ax: Axes, parameter: Parameter, along: Slice, favourite: Any) -> None:
    if isinstance(parameter, Categorical | Ordinal):
        places = [parameter._index(value) for value in along.values]
        ax.vlines(places, along.lower, along.upper, color=TRIAL, alpha=0.2, linewidth=9)
        ax.plot(places, along.estimate, "o", color=TRIAL)
        _label_choices(ax, places, along.values)
        favourite = parameter._index(favourite)
    else:
        ax.fill_between(along.values, along.lower, along.upper, color=TRIAL, alpha=0.2, linewidth=0)
        ax.plot(along.values, along.estimate, color=TRIAL)
        if getattr(parameter, "log", False):
            ax.set_xscale("log")
        elif isinstance(parameter, Integer):
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.axvline(favourite, color=BEST, linewidth=1)


def _label_choices(ax: Axes, places: list[int], choices: list[Any]) -> None:
    stride = math.ceil(len(places) / _MOST_TICKS)
    labels = [shorten(str(choice), 14) for choice in choices[::stride]]
    crowded = len(labels) * max(map(len, labels)) > 24
    tilt: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places[::stride], labels, **PLAIN, **(tilt if crowded else {}))
    ax.set_xlim(min(places) - 0.5, max(places) + 0.5)


def _scale_slices(ax: Axes, slices: list[Slice], direction: str) -> None:
    estimates = [value for along in slices for value in along.estimate]
    if suits_log(estimates, direction):
        ax.set_yscale("log")
        # A band may reach zero, where a log scale has no room for it.
        lowest = min(value for along in slices for value in along.lower)
        ax.set_ylim(bottom=0.8 * max(lowest, min(estimates) / 3))
