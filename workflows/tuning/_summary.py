"""What `tune` and `show` print about a study."""

import re
from collections import defaultdict
from typing import Any

from dask_opt.storage.runs import Study, Trial, TrialState
from dask_opt.workflows import format_cell, print_json, print_table, printable

_SHOWN_TRIALS = _SHOWN_REASONS = 5
#: With more parameters than this, a trial takes a column and not a row.
_WIDEST = 6
_ENDINGS = {
    "exhausted": "The space is exhausted: every point of it has been tried.",
    "time_budget": "The time budget ran out. Run the same command again to go on.",
    "failing": "The run stopped because no trial succeeded.",
    None: "The run has not ended: it is going on, or the same command resumes it.",
}


def summarize(study: Study) -> dict[str, Any]:
    """The fields of ``--json``."""
    best, recommended = study.best, study.recommended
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
    }


def print_summary(study: Study, *, as_json: bool = False) -> None:
    """Print the best trials, the reasons of failures, and the counts."""
    fields = summarize(study)
    if as_json:
        return print_json(fields)
    _print_best(study)
    _print_failures(study)
    states = ("completed", "failed", "stopped", "pending")
    counts = [f"{fields[state]} {state}" for state in states if fields[state] or state == states[0]]
    imported = f" ({fields['imported']} imported)" if fields["imported"] else ""
    lines = [f"Trials: {', '.join(counts)}{imported}. The study is in {study.directory}"]
    if best := study.best:
        lines.append(f"Best value: {format_cell(best.value)}, {_spell(best.number, best.params)}")
    if (choice := study.recommended) and choice.noisy:
        estimate = f"{format_cell(choice.value)} ± {choice.std:.2g}"
        lines.append(
            f"Recommended, given the noise: {estimate}, {_spell(choice.trial, choice.params)}"
        )
    if study.ended in _ENDINGS:
        lines.append(_ENDINGS[study.ended])
    print(printable("\n".join(lines)), flush=True)


def print_trial(trial: Trial, *, as_json: bool = False) -> None:
    """Print all that is known of one trial."""
    if as_json:
        return print_json({**vars(trial), "seconds": trial.seconds})
    facts = {
        name: getattr(trial, name) for name in ("state", "value", "reason", "seconds", "worker")
    }
    rows = [[name, value] for name, value in facts.items() if value is not None]
    rows += [[name, repr(value)] for name, value in trial.params.items()]
    print_table(["trial", str(trial.number)], rows)
    if trial.output:
        print(printable("\n" + trial.output.replace("\r\n", "\n").replace("\r", "\n").rstrip()))


def _spell(number: int, params: dict[str, Any]) -> str:
    values = ", ".join(f"{name}={format_cell(value) or value}" for name, value in params.items())
    return f"in trial {number}: {values}"


def _print_best(study: Study) -> None:
    completed = [trial for trial in study.trials if trial.state == TrialState.COMPLETED]
    completed.sort(key=lambda trial: trial.told, reverse=study.direction == "maximize")
    if not completed:
        return
    table: list[Any] = [["trial", "value", *study.space]]
    for trial in completed[:_SHOWN_TRIALS]:
        params = [trial.params.get(name) for name in study.space]
        rounded = [float(f"{v:.4g}") if isinstance(v, float) else v for v in params]
        table.append([trial.number, trial.value, *rounded])
    if len(study.space) > _WIDEST:
        table = list(zip(*table, strict=True))
    print_table(list(map(str, table[0])), table[1:], title="Best trials")
    print()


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
