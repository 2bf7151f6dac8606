"""What IPython and notebooks show of a study."""

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from dask_opt import abbreviate, shorten
from dask_opt.storage.runs._trial import Trial, TrialState

if TYPE_CHECKING:
    from dask_opt.storage.runs._study import Study

_MOST_VALUES = 12
_MOST_OF_FRONT = 5


def summarize_study(study: "Study") -> dict[str, str]:
    """A few lines of text by their headings, however large the study is."""
    aims = ", ".join(f"{direction} {name}" for name, direction in study.objectives.items())
    failure = next((t for t in reversed(study.trials) if t.state == TrialState.FAILED), None)
    lines = {
        "name": study.name,
        "objectives": aims,
        "constraints": ", ".join(study.constraints),
        "trials": _counts(study),
        "ended": study.ended or "not yet: it is running, or was interrupted",
        **_result(study),
        "last failure": f"trial {failure.number}: {failure.reason}" if failure else "",
        "directory": str(study.directory),
    }
    return {heading: shorten(text, 400) for heading, text in lines.items() if text}


def _counts(study: "Study") -> str:
    states = Counter(trial.state for trial in study.trials)
    counts = {state: f"{states[state]} {state}" for state in TrialState if states[state]}
    if infeasible := sum(trial.feasible is False for trial in study.trials):
        counts[TrialState.COMPLETED] += f" ({infeasible} of them infeasible)"
    return ", ".join(counts.values()) or "none"


def _result(study: "Study") -> dict[str, str]:
    front = study.pareto
    if not front:
        return {"best": "nothing is feasible yet" if study.completed else "none yet"}
    if len(study.objectives) > 1:
        lines = {"pareto": f"{len(front)} trial{'s' * (len(front) > 1)}"}
        shown = min(len(front), _MOST_OF_FRONT)
        for step in range(shown):
            place = step * (len(front) - 1) // max(shown - 1, 1)
            lines[f"pareto[{place}]"] = _outcome(study, front[place])
        return lines
    lines = {"best": _outcome(study, front[0]), "best.params": _spell(front[0].params)}
    if (choice := study.recommended) and choice.noisy:
        lines["recommended"] = f"trial {choice.trial}: {choice.value:.7g} ± {choice.std:.2g}"
        lines["recommended.params"] = _spell(choice.params)
    return lines


def _outcome(study: "Study", trial: Trial) -> str:
    metrics = dict.fromkeys(study.objectives, trial.value) | trial.metrics
    return f"trial {trial.number}: {_spell(metrics)}"


def _spell(values: Mapping[str, Any]) -> str:
    pairs = [f"{name}={abbreviate(value)}" for name, value in values.items()]
    rest = f", and {len(pairs) - _MOST_VALUES} more" if len(pairs) > _MOST_VALUES else ""
    return ", ".join(pairs[:_MOST_VALUES]) + rest
