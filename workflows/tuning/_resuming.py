"""Whether an experiment may go on with a saved study."""

import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dask_opt import InputError
from dask_opt.bayes import VALUE, Space
from dask_opt.storage.runs import StudyMeta
from dask_opt.workflows import print_message
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning.worker import list_names

_REMEDY = "Choose another --out; import_trials can bring the trials along"


def resumed_experiment(
    experiment: Experiment, saved: StudyMeta, directory: Path, notify: Callable[[str], None]
) -> Experiment:
    """The experiment in the study's own order, unless the study's trials mean something else."""
    if difference := _difference(experiment, saved):
        raise InputError(f"{directory} holds a study {difference}. {_REMEDY}.")
    if experiment.settings.seed not in (None, saved["seed"]):
        notify(f"Warning: this study keeps its seed, {saved['seed']}.")
    if experiment.objective.description != saved["objective"]:
        notify(f"Warning: the earlier trials had the objective {saved['objective']}.")
    before, now = saved.get("code", {}), experiment.objective.code
    if changed := sorted(name for name in before.keys() & now.keys() if before[name] != now[name]):
        print_message(
            f"Warning: the code has changed since the earlier trials, in {list_names(changed)}. "
            "If their results no longer hold, choose another --out."
        )
    # The order is that of the models and of their columns, so it must stay.
    order = {"objectives": saved["objectives"], "constraints": saved["constraints"]}
    settings = experiment.settings.model_copy(update=order)
    return replace(experiment, space=Space.from_json(saved["space"]), settings=settings)


def _difference(experiment: Experiment, saved: StudyMeta) -> str | None:
    before, now, goal = saved["space"], experiment.space.to_json(), experiment.goal
    for name in {**before, **now}:
        was, becomes = (json.dumps(each.get(name, "absent")) for each in (before, now))
        if was != becomes:
            return f"of another space: parameter {name!r} was {was}, and is now {becomes}"
    if saved["objectives"] != goal.objectives:
        if saved["objectives"].keys() == goal.objectives.keys() == {VALUE}:
            return f"whose direction is {saved['direction']}"
        return f"whose objectives are {saved['objectives']}"
    if _without_spaces(saved["constraints"]) != _without_spaces(goal.constraints):
        return f"whose constraints are {saved['constraints']}"
    return None


def _without_spaces(constraints: list[str]) -> set[str]:
    return {"".join(text.split()) for text in constraints}
