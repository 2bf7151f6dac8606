"""How the infeasible trials of a study fall short, for the summary and the dashboard."""

from collections.abc import Iterable

import numpy as np

from dask_opt.bayes import Goal
from dask_opt.storage.runs import Trial


def nearest_misses(goal: Goal, trials: Iterable[Trial]) -> list[Trial]:
    """The infeasible trials, that which comes nearest to meeting all constraints first.

    Constraints have units of their own, so each excess counts as a share of its median. A trial
    that breaks a constraint on parameters, as an imported one may, comes last.
    """
    missed = [trial for trial in trials if trial.feasible is False]
    if not missed:
        return []
    excesses = np.nan_to_num([goal.excesses(t.params, t.metrics) for t in missed]).clip(min=0)
    typical = [np.median(each[each > 0]) if each.any() else 1.0 for each in excesses.T]
    distances = (excesses / typical).sum(axis=1)
    outside = [bool(goal.broken(trial.params)) for trial in missed]
    losses = [goal.losses(trial.metrics)[0] for trial in missed]
    return [missed[row] for row in np.lexsort((losses, distances, outside))]
