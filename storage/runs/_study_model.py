"""The model behind a study's importances and slices, in its figures and on its page."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from dask_opt.bayes import Space
from dask_opt.storage.runs._trial import Trial

if TYPE_CHECKING:
    from dask_opt.bayes import ModelSummary


def modelled_trials(trials: Sequence[Trial]) -> list[Trial]:
    """The trials that the model learns from, the latest first.

    A stopped trial that has since run to its end is left out.
    """
    usable = [t for t in reversed(trials) if t.state.finished and not math.isnan(t.told)]
    completed = {repr(t.params) for t in usable if t.state == "completed"}
    return [t for t in usable if t.state == "completed" or repr(t.params) not in completed]


def summarize_trials(
    space: Space,
    trials: Sequence[Trial],
    objectives: Mapping[str, str],
    objective: str,
    optimizer_state: Mapping[str, Any] | None,
) -> "ModelSummary | str":
    """What the model of one objective says, given `modelled_trials`. Or why there is none."""
    from dask_opt.bayes import summarize_model

    index = list(objectives).index(objective)
    try:
        summary = summarize_model(
            space,
            [trial.params for trial in trials],
            [trial.metrics[objective] if index else trial.told for trial in trials],
            direction=objectives[objective],
            state=optimizer_state,
            objective=index,
            feasible=[t.state == "completed" and t.feasible is not False for t in trials],
        )
    except (ValueError, ArithmeticError) as error:  # The rest of a page can do without it.
        return f"No model could be built from these trials: {error}"
    return summary or "This appears once three trials have completed, with different values."
