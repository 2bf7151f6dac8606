"""What `tune` and `show` print about a study."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from dask_opt.bayes import Goal, Space
from dask_opt.storage.runs import Study, Trial, TrialState
from dask_opt.workflows import format_cell, print_json, print_table, printable
from dask_opt.workflows.tuning._misses import nearest_misses

_SHOWN_TRIALS = _SHOWN_REASONS = 5
_SHOWN_FRONT = 20
#: Of the metrics that are neither objectives nor constrained.
_SHOWN_METRICS = 4
#: With more parameters than this, each of a few trials takes a column and not a row.
_WIDEST = 6
_ENDINGS = {
    "exhausted": "The space is exhausted: every point of it has been tried.",
    "time_budget": "The time budget ran out. Run the same command again to go on.",
    "target": "The run ended because a trial reached the target.",
    "patience": "The run ended because it had stopped improving. Raise patience to go on.",
    "callback": "The callback ended the run. Run the same command again to go on.",
    "failing": "The run stopped because no trial succeeded.",
    "outage": "The run stopped because the objective no longer worked. Mend it, and run again.",
    None: "The run has not ended: it is going on, or the same command resumes it.",
}


def summarize(study: Study) -> dict[str, Any]:
    """The fields of ``--json``."""
    goal, best, recommended, front = _goal(study), study.best, study.recommended, study.pareto
    miss = next(iter([] if front else nearest_misses(goal, study.trials)), None)
    return {
        "best_value": best and best.value,
        "best_params": best and best.params,
        "best_trial": best and best.number,
        "recommended": recommended and vars(recommended),
        "completed": study.completed,
        "failed": study.failed,
        "stopped": study.stopped,
        "pending": sum(not trial.state.finished for trial in study.trials),
        "imported": sum(trial.batch is None for trial in study.trials),
        "budget": study.budget,
        "direction": study.direction,
        "seed": study.seed,
        "ended": study.ended,
        "out": study.directory,
        "objectives": study.objectives,
        "constraints": study.constraints,
        "best_metrics": best and best.metrics,
        "best_directory": best and best.directory,
        "pareto": [_outline(trial) for trial in front],
        "infeasible": sum(trial.feasible is False for trial in study.trials),
        "nearest_miss": miss and _outline(miss) | {"broken": _broken(goal, miss)},
        "retried": sum(trial.attempts > 1 for trial in study.trials),
    }


def print_summary(study: Study, *, as_json: bool = False) -> None:
    """Print the best trials, the reasons of failures, and the counts."""
    fields = summarize(study)
    if as_json:
        return print_json(fields)
    goal = _goal(study)
    _print_leaders(study, goal)
    _print_failures(study)
    lines = [f"Trials: {_counts(fields)}. The study is in {study.directory}", *_result(study, goal)]
    if study.ended in _ENDINGS:
        lines.append(_ENDINGS[study.ended])
    print(printable("\n".join(lines)), flush=True)


def print_trial(study: Study, number: int, *, as_json: bool = False) -> None:
    """Print all that is known of one trial."""
    trial = study.trials[number]
    broken = _broken(_goal(study), trial)
    if as_json:
        return print_json({**vars(trial), "seconds": trial.seconds, "broken": broken})
    facts = [
        ("state", f"{trial.state}, infeasible" if broken else trial.state),
        *(("breaks", text) for text in broken),
        *(trial.metrics.items() or [(next(iter(study.objectives)), trial.value)]),
        ("reason", trial.reason),
        ("attempts", trial.attempts if trial.attempts > 1 else None),
        ("seconds", trial.seconds),
        ("worker", trial.worker),
        ("folder", trial.directory),
        *((name, repr(value)) for name, value in trial.params.items()),
    ]
    print_table(["trial", str(trial.number)], [fact for fact in facts if fact[1] is not None])
    if trial.output:
        print(printable("\n" + trial.output.replace("\r\n", "\n").replace("\r", "\n").rstrip()))


def _goal(study: Study) -> Goal:
    return Goal(Space(study.space), study.objectives, study.constraints)


def _broken(goal: Goal, trial: Trial) -> list[str]:
    return goal.broken(trial.params, trial.metrics) if trial.feasible is False else []


def _outline(trial: Trial) -> dict[str, Any]:
    fields = {"params": trial.params, "metrics": trial.metrics, "directory": trial.directory}
    return {"trial": trial.number, **fields}


def _counts(fields: dict[str, Any]) -> str:
    completed = f"{fields['completed']} completed"
    if fields["infeasible"]:
        completed += f" ({fields['infeasible']} of them infeasible)"
    others = [f"{fields[key]} {key}" for key in ("failed", "stopped", "pending") if fields[key]]
    notes = ", ".join(f"{fields[key]} {key}" for key in ("imported", "retried") if fields[key])
    return ", ".join([completed, *others]) + (f" ({notes})" if notes else "")


def _result(study: Study, goal: Goal) -> Iterator[str]:
    front = study.pareto
    if best := study.best:
        name = next(iter(study.objectives))
        yield f"Best {name}: {format_cell(best.value)}, {_place(best.number, best.params)}"
        if best.directory:
            yield f"Its files are in {best.directory}"
    elif front:
        yield f"The result is the Pareto front of {len(front)} trial{'s' * (len(front) > 1)}."
        if folder := next((trial.directory for trial in front if trial.directory), None):
            yield f"The trials' files are in {folder.parent}, by number."
    elif misses := nearest_misses(goal, study.trials):
        miss = misses[0]
        yield f"Nothing is feasible yet. The nearest miss is {_place(miss.number, miss.params)}"
        measured = _spell({name: miss.metrics[name] for name in goal.required})
        yield f"It breaks {' and '.join(_broken(goal, miss))}, with {measured}"
    if (choice := study.recommended) and choice.noisy:
        estimate = f"{format_cell(choice.value)} ± {choice.std:.2g}"
        yield f"Recommended, given the noise: {estimate}, {_place(choice.trial, choice.params)}"


def _place(number: int, params: dict[str, Any]) -> str:
    return f"in trial {number}: {_spell(params)}"


def _spell(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_as_text(value)}" for name, value in values.items())


def _as_text(value: Any) -> str:
    return repr(value) if value is None or isinstance(value, tuple) else format_cell(value)


def _print_leaders(study: Study, goal: Goal) -> None:
    """The best trials or the front, which are all feasible; failing those, the nearest misses."""
    trials = study.pareto
    if not trials:
        title = "Nearest misses (all infeasible)"
        trials = nearest_misses(goal, study.trials)[:_SHOWN_TRIALS]
    elif goal.has_one_objective:
        title = "Best feasible trials" if study.constraints else "Best trials"
        usable = [t for t in study.trials if t.state == "completed" and t.feasible is not False]
        trials = sorted(usable, key=lambda trial: goal.signs[0] * trial.told)[:_SHOWN_TRIALS]
    else:
        aims = ", ".join(f"{direction} {name}" for name, direction in study.objectives.items())
        title = f"Pareto front ({aims})"
        if len(trials) > _SHOWN_FRONT:
            title += f": {_SHOWN_FRONT} of {len(trials)} trials, from end to end. --json has all"
            trials = [
                trials[row] for row in np.linspace(0, len(trials) - 1, _SHOWN_FRONT, dtype=int)
            ]
    if trials:
        table = _tabulate(study, goal, trials)
        print_table(list(map(str, table[0])), table[1:], title=title)
        print()


def _tabulate(study: Study, goal: Goal, trials: Sequence[Trial]) -> list[Sequence[Any]]:
    others = dict.fromkeys(n for trial in trials for n in trial.metrics if n not in goal.required)
    metrics = [*goal.required, *list(others)[:_SHOWN_METRICS]]
    names = [name for name in study.space if any(name in trial.params for trial in trials)]
    table: list[Sequence[Any]] = [["trial", *metrics, *names]]
    wide = len(names) > _WIDEST
    if wide and len(trials) > _SHOWN_TRIALS:  # Too many either way, so the parameters share a cell.
        table = [["trial", *metrics, "parameters"]]
        for trial in trials:
            params = ", ".join(f"{n}={_as_text(_cell(trial, n))}" for n in trial.params)
            table.append([trial.number, *map(trial.metrics.get, metrics), params])
        return table
    for trial in trials:
        cells = [_cell(trial, name) for name in names]
        table.append([trial.number, *map(trial.metrics.get, metrics), *cells])
    return list(zip(*table, strict=True)) if wide else table


def _cell(trial: Trial, name: str) -> Any:
    """An empty cell is an inactive parameter, so the choice None is spelt out."""
    if name not in trial.params:
        return None
    value = trial.params[name]
    if isinstance(value, float):
        return float(f"{value:.4g}")
    return value if isinstance(value, int) else _as_text(value)


def _print_failures(study: Study) -> None:
    kinds = defaultdict(list)
    for trial in study.trials:
        if trial.state == TrialState.FAILED:  # Reasons that differ only in numbers are one kind.
            kinds[re.sub(r"-?\d[\d.e+-]*", "0", trial.reason or "")].append(trial)
    if kinds:
        commonest = sorted(kinds.values(), key=len, reverse=True)[:_SHOWN_REASONS]
        rows = [[len(trials), trials[0].number, trials[0].reason] for trials in commonest]
        title = "Failures ('dask-opt show DIR --trial N' prints the output)"
        print_table(["count", "first trial", "reason"], rows, title=title)
        print()
