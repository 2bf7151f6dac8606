"""The PPO examples of version 0.1 minimised minus the return. Their runs go on that way."""

from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from dask_opt.storage.runs import LEDGER_NAME, JobLedger, is_study, read_outline
from dask_opt.workflows.tuning._experiment import Experiment
from dask_opt.workflows.tuning._imports import Imports

_RETURN = "dask_opt.workflows.ppo:mean_return"
_NEGATED = "dask_opt.workflows.ppo:objective"


def as_begun(data: dict[str, Any], path: Path, out: Path) -> dict[str, Any]:
    """The content of the experiment file `path`, as it was when the run in `out` began."""
    examples = Path(str(files("dask_opt.workflows.examples"))).resolve()
    is_ppo_example = path.name.startswith("ppo-") and path.resolve().parent == examples
    if not (is_ppo_example and _holds_negated_returns(out, path.stem)):
        return data
    kept = {key: value for key, value in data.items() if key != "objectives"}
    return kept | {"objective": data["objective"] | {"function": _NEGATED}}


def imports_of(experiment: Experiment) -> Imports:
    """Returns come only from a column named for them, since an old run's ``value`` is negated."""
    imports, objective = experiment.imports, experiment.objective.description
    wants_returns = objective.startswith(_RETURN) and "mean_return" in experiment.goal.objectives
    if imports and imports.value_column is None and wants_returns:
        return replace(imports, value_column={"mean_return": "mean_return"})
    return imports


def _holds_negated_returns(out: Path, name: str) -> bool:
    if is_study(out):
        return read_outline(out)[0].get("objective", "").startswith(_NEGATED)
    if not (out / LEDGER_NAME).is_file():
        return False
    with JobLedger(out, readonly=True) as ledger:
        runs = [record.fields for record in ledger.records()]
    return any(
        r.get("problem") == name and "mean_return" not in r.get("objectives", ()) for r in runs
    )
