"""A tuning run, in the shape that the page draws."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from dask_opt.bayes import Categorical, Ordinal, Space
from dask_opt.storage.runs import StudyMeta, Trial, explain_damage, read_attachments, read_outline
from dask_opt.workflows.dashboard._snapshot import EXCERPT_LENGTH, CostlyPart, Json, RunSnapshot

_MOST_CURVES = 60
_CURVE_POINTS = 150
_ENDINGS = {
    None: "interrupted",
    "time_budget": "finished: out of time",
    "exhausted": "finished: every point tried",
    "failing": "stopped: the trials fail",
}


def study_snapshot(directory: Path, *, live: bool) -> RunSnapshot | None:
    """The study in `directory`, or None if it has not begun."""
    meta, trials, curved = read_outline(directory)
    if not meta:
        return None
    with explain_damage(directory):
        space = Space.from_json(meta["space"])
        sign = -1 if meta["direction"] == "maximize" else 1
        completed = [trial for trial in trials if trial.state == "completed"]
        ranked = sorted(completed, key=lambda trial: sign * trial.told)
        running = [trial for trial in trials if trial.state == "running" and live]
        ended = [trial for trial in reversed(trials) if trial.state.finished]
        told = [trial for trial in ended if not math.isnan(trial.told)]
        drawn = _curves_to_draw(running, ranked, ended, curved)
        moving = bool(curved.intersection(trial.number for trial in running))

        def details(numbers: Iterable[int]) -> Iterator[Json]:
            return read_attachments(directory, numbers)

        failed = [trial for trial in trials if trial.state == "failed"]
        return RunSnapshot(
            head=_head(meta, space, trials),
            rows=[_row(trial, space, live) for trial in trials],
            parts={
                "model": CostlyPart(
                    (len(told), meta.get("optimizer_state")),
                    lambda: _model(space, told, meta),
                ),
                "curves": CostlyPart(
                    object() if moving else (drawn, len(ended)),
                    lambda: _curves(directory, drawn, len(curved)),
                ),
            },
            details=details,
            by_interest=_numbers(ranked[:100], failed[:1000], trials[::-1]),
        )


def _head(meta: StudyMeta, space: Space, trials: list[Trial]) -> Json:
    parameters = [{"name": name, **spec} for name, spec in space.to_json().items()]
    for parameter in parameters:
        if "choices" in parameter:
            parameter["labels"] = [str(choice) for choice in parameter["choices"]]
    imported = sum(trial.batch is None for trial in trials)
    recommended = meta.get("recommended")
    settings = {**meta["settings"], "seed": meta["seed"]}
    about = [(name, settings.get(name)) for name in ("strategy", "batch_size", "seed")]
    return {
        "kind": "study",
        "name": meta["name"],
        "about": ", ".join(f"{k.replace('_', ' ')} {v}" for k, v in about if v is not None),
        "finished": meta.get("ended") not in (None, "failing"),
        "ending": _ENDINGS.get(meta.get("ended"), "finished"),
        "direction": meta["direction"],
        "budget": meta["budget"] and meta["budget"] + imported,
        "space": parameters,
        "recommended": recommended if recommended and recommended["noisy"] else None,
    }


def _row(trial: Trial, space: Space, live: bool) -> Json:
    params = [_coordinate(space, name, trial.params.get(name)) for name in space.names]
    row = {"id": trial.number, "state": "pending", "params": params, "batch": trial.batch}
    if not (live or trial.state.finished):
        return row  # A killed run leaves trials marked as running.
    return row | {
        "state": str(trial.state),
        "value": trial.value,
        "reason": trial.reason and trial.reason[:EXCERPT_LENGTH],
        "worker": trial.worker,
        "started": trial.started,
        "finished": trial.finished,
    }


def _coordinate(space: Space, name: str, value: Any) -> Any:
    """A number as it is, and a choice as its place among the choices."""
    parameter = space.parameters[name]
    return (
        parameter._index(value)
        if isinstance(parameter, Categorical | Ordinal)
        and (value is not None or None in parameter.choices)
        else value
    )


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


def _model(space: Space, told: list[Trial], meta: StudyMeta) -> Json:
    from dask_opt.bayes import summarize_model

    points, values = [trial.params for trial in told], [trial.told for trial in told]
    state = meta.get("optimizer_state")
    try:
        insight = summarize_model(space, points, values, direction=meta["direction"], state=state)
    except (ValueError, ArithmeticError) as error:  # The rest of the page can do without it.
        return {"note": f"No model could be built from these trials: {error}"}
    if insight is None:
        return {"note": "This appears once three trials have completed, with different values."}
    slices = [
        {
            "x": [_coordinate(space, name, value) for value in along.values],
            "mean": along.estimate,
            "low": along.lower,
            "high": along.upper,
            "at": _coordinate(space, name, insight.centre[name]),
        }
        for name, along in insight.slices.items()
    ]
    return {"importance": [insight.importance[name] for name in space.names], "slices": slices}
