"""A tuning run, in the shape that the page draws."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from dask_opt.bayes import Categorical, Goal, Ordinal, Params, Space
from dask_opt.storage.runs import (
    StudyMeta,
    Trial,
    explain_damage,
    modelled_trials,
    pareto_trials,
    read_attachments,
    read_outline,
    summarize_trials,
    with_folder,
)
from dask_opt.workflows.dashboard._snapshot import EXCERPT_LENGTH, CostlyPart, Json, RunSnapshot
from dask_opt.workflows.tuning import nearest_misses

_MOST_CURVES = 60
_CURVE_POINTS = 150
#: Rows hold this many beside the objectives and the constrained ones. Details hold all.
_MOST_OTHER_METRICS = 30
_ENDINGS = {
    None: "interrupted",
    "time_budget": "finished: out of time",
    "target": "finished: target reached",
    "patience": "finished: no longer improving",
    "callback": "finished: ended by the callback",
    "exhausted": "finished: every point tried",
    "failing": "stopped: the trials fail",
    "outage": "stopped: the trials fail",
}


def study_snapshot(directory: Path, *, live: bool) -> RunSnapshot | None:
    """The study in `directory`, or None if it has not begun."""
    meta, trials, curved = read_outline(directory)
    if not meta:
        return None
    with explain_damage(directory):
        space = Space.from_json(meta["space"])
        goal = Goal(space, meta["objectives"], meta["constraints"])
        trials = [_as_it_stands(trial, meta, live) for trial in trials]
        completed = [trial for trial in trials if trial.state == "completed"]
        ranked = sorted(completed, key=lambda t: (t.feasible is False, goal.signs[0] * t.told))
        front = pareto_trials(completed, goal.objectives)
        misses = [] if front else nearest_misses(goal, completed)[:4]
        running = [trial for trial in trials if trial.state == "running"]
        ended = [trial for trial in reversed(trials) if trial.state.finished]
        told = modelled_trials(trials)
        drawn = _curves_to_draw(running, front + ranked, ended, curved)
        moving = bool(curved.intersection(trial.number for trial in running))
        metrics = _metric_names(goal, completed)
        failed = [trial for trial in trials if trial.state == "failed"]
        standing = {"front": _numbers(front), "misses": _numbers(misses)}
        return RunSnapshot(
            head=_head(meta, space, trials) | _goal_head(goal, metrics) | standing,
            rows=[_row(trial, space, goal, metrics) for trial in trials],
            parts={
                "model": CostlyPart(
                    (len(told), meta.get("optimizer_state")),
                    lambda: _models(space, told, meta),
                ),
                "curves": CostlyPart(
                    object() if moving else (drawn, len(ended)),
                    lambda: _curves(directory, drawn, len(curved)),
                ),
            },
            details=partial(_details, directory, {trial.number: trial for trial in trials}),
            by_interest=_numbers(front, misses, ranked[:100], failed[:1000], trials[::-1]),
        )


def _as_it_stands(trial: Trial, meta: StudyMeta, live: bool) -> Trial:
    """A killed run leaves trials marked as running, until a later run gets round to them."""
    began = max(meta["run_starts"], default=0)
    if trial.state.finished or (live and (trial.started or math.inf) >= began):
        return trial
    return Trial(number=trial.number, params=trial.params, batch=trial.batch)


def _head(meta: StudyMeta, space: Space, trials: list[Trial]) -> Json:
    parameters = [{"name": name, **spec} for name, spec in space.to_json().items()]
    for parameter in parameters:
        if "choices" in parameter:
            parameter["labels"] = [str(choice) for choice in parameter["choices"]]
        if when := parameter.get("when"):
            parameter["when"] = " and ".join(_spell_condition(*each) for each in when.items())
    imported = sum(trial.batch is None for trial in trials)
    recommended = meta.get("recommended")
    settings = {**meta["settings"], "seed": meta["seed"]}
    about = [(name, settings.get(name)) for name in ("strategy", "batch_size", "seed")]
    return {
        "kind": "study",
        "name": meta["name"],
        "about": ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in about if v is not None),
        "finished": meta.get("ended") not in (None, "failing", "outage"),
        "ending": _ENDINGS.get(meta.get("ended"), "finished"),
        "direction": meta["direction"],
        "budget": meta["budget"] and meta["budget"] + imported,
        "space": parameters,
        "recommended": recommended if recommended and recommended["noisy"] else None,
        "run_starts": meta["run_starts"],
    }


def _spell_condition(parent: str, values: list[Any]) -> str:
    return f"{parent} is {' or '.join(map(str, values[:8]))}{' or …' * (len(values) > 8)}"


def _metric_names(goal: Goal, completed: list[Trial]) -> list[str]:
    """The objectives, the constrained metrics, and then the others."""
    names = dict.fromkeys([*goal.required, *(name for t in completed for name in t.metrics)])
    return list(names)[: len(goal.required) + _MOST_OTHER_METRICS]


def _goal_head(goal: Goal, metrics: list[str]) -> Json:
    """A metric's ``sign`` turns it into a loss, and is 0 unless it is an objective."""
    signs = dict(zip(goal.objectives, goal.signs, strict=True))
    described = [
        {"name": name, "sign": signs.get(name, 0), "required": name in goal.required}
        for name in metrics
    ]
    return {"metrics": described, "constraints": goal.constraints}


def _row(trial: Trial, space: Space, goal: Goal, metrics: list[str]) -> Json:
    others = (trial.metrics.get(name, math.nan) for name in metrics[1:])
    row = {
        "id": trial.number,
        "state": str(trial.state),
        "params": [_coordinate(space, name, trial.params) for name in space.names],
        "batch": trial.batch,
        "value": trial.value,
        "reason": trial.reason and trial.reason[:EXCERPT_LENGTH],
        "worker": trial.worker,
        "started": trial.started,
        "finished": trial.finished,
    }
    # Most studies have none of these, and a long one is sent the quicker without them.
    extras = {
        "others": [value if math.isfinite(value) else None for value in others],
        "broken": trial.feasible is False and goal.broken(trial.params, trial.metrics),
        "attempts": trial.attempts > 1 and trial.attempts,
    }
    return row | {key: value for key, value in extras.items() if value}


def _coordinate(space: Space, name: str, params: Params) -> Any:
    """A number as it is, a choice as its place among the choices, and None if it is inactive."""
    parameter = space.parameters[name]
    if name in params and isinstance(parameter, Categorical | Ordinal):
        return parameter._index(params[name])
    return params.get(name)


def _details(directory: Path, trials: dict[int, Trial], numbers: Iterable[int]) -> Iterator[Json]:
    numbers = list(numbers)
    for number, attached in zip(numbers, read_attachments(directory, numbers), strict=True):
        trial = with_folder(trials[number], directory)
        # JSON has no NaN or infinity, so those go as text.
        metrics = [[k, v if math.isfinite(v) else str(v)] for k, v in trial.metrics.items()]
        yield attached | {"metrics": metrics, "folder": trial.directory and str(trial.directory)}


def _numbers(*groups: Iterable[Trial]) -> list[int]:
    return list(dict.fromkeys(trial.number for group in groups for trial in group))


def _curves_to_draw(
    running: list[Trial], ranked: list[Trial], latest: list[Trial], curved: set[int]
) -> list[int]:
    groups = [[t for t in group if t.number in curved] for group in (running, ranked, latest)]
    return _numbers(groups[0][:30], groups[1][:15], groups[2])[:_MOST_CURVES]


def _curves(directory: Path, numbers: list[int], count: int) -> Json:
    curves = []
    for number, attached in zip(numbers, read_attachments(directory, numbers), strict=True):
        points = attached["curve"]
        if points:
            curves.append([number, points[: -1 : len(points) // _CURVE_POINTS + 1] + points[-1:]])
    return {"curves": curves, "count": count}


def _models(space: Space, told: list[Trial], meta: StudyMeta) -> Json:
    """That of the first objective, with those of the others under ``others``."""
    first, *others = (_model(space, told, meta, name) for name in meta["objectives"])
    return first | {"others": others}


def _model(space: Space, told: list[Trial], meta: StudyMeta, objective: str) -> Json:
    insight = summarize_trials(
        space, told, meta["objectives"], objective, meta.get("optimizer_state")
    )
    if isinstance(insight, str):
        return {"note": insight}
    slices = {
        name: {
            "x": [_coordinate(space, name, {name: value}) for value in along.values],
            "mean": along.estimate,
            "low": along.lower,
            "high": along.upper,
            "at": _coordinate(space, name, told[along.through].params),
            "through": told[along.through].number,
        }
        for name, along in insight.slices.items()
    }
    return {
        "importance": [insight.importance[name] for name in space.names],
        "slices": [slices.get(name) for name in space.names],
    }
