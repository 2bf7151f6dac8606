"""Working out from a study's trials which choices make the objective ask for a parameter.

A wrong guess mends itself: the first trial that contradicts it rules it out.
"""

from collections.abc import Mapping, Sequence

from dask_opt.bayes import Params
from dask_opt.workflows.optuna._distributions import Axis

#: An integer with more values than this is not taken for the cause of a branch.
_MOST_LEVELS = 1000

#: For each parent, the values under which a parameter exists.
When = dict[str, list[int]]


def infer_conditions(
    axes: Mapping[str, Axis], started: Sequence[Params], completed: Sequence[Params]
) -> dict[str, When]:
    """The conditions that explain every absence of a parameter from a completed trial.

    A point lists its parameters in the order in which they were asked for. Any trial that has
    `started` shows where a parameter exists, but only a completed one shows where it does not.
    """
    conditions: dict[str, When] = {}
    for name in axes:
        present = [point for point in started if name in point]
        absent = [point for point in completed if name not in point]
        if present and absent:
            parents = {p: axes[p] for p in _always_before(name, present) if _can_branch(axes[p])}
            if when := _explain(parents, present, absent):
                conditions[name] = when
    return conditions


def _can_branch(axis: Axis) -> bool:
    return axis.levels is not None and len(axis.levels) <= _MOST_LEVELS


def _always_before(name: str, present: Sequence[Params]) -> list[str]:
    first, *others = (order[: order.index(name)] for order in dict.fromkeys(map(tuple, present)))
    return [parent for parent in first if all(parent in order for order in others)]


def _explain(
    parents: Mapping[str, Axis], present: Sequence[Params], absent: Sequence[Params]
) -> When | None:
    """Add the parent that rules out the most absences, until none is left.

    Of equals, that with the fewest values is the least likely to fit by chance.
    """
    when: When = {}
    while absent:
        allowed = {name: _allowed(name, axis, present, absent) for name, axis in parents.items()}
        left = {name: [p for p in absent if p.get(name) in allowed[name]] for name in parents}
        sizes = {name: len(axis.levels or ()) for name, axis in parents.items()}
        best = min(parents, key=lambda name: (len(left[name]), sizes[name]), default=None)
        if best is None or len(left[best]) == len(absent):
            return None
        when[best], absent = sorted(allowed[best]), left[best]
    return when


def _allowed(
    name: str, axis: Axis, present: Sequence[Params], absent: Sequence[Params]
) -> set[int]:
    """The choices seen with the child, or a number's interval, as in ``for i in range(layers)``."""
    seen, levels = {point[name] for point in present}, axis.levels or range(0)
    if axis.is_categorical:
        return seen
    low, high, without = min(seen), max(seen), [point[name] for point in absent if name in point]
    low = low if any(value < low for value in without) else levels[0]
    high = high if any(value > high for value in without) else levels[-1]
    return set(range(low, high + 1))
