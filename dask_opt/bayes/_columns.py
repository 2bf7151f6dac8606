"""What the default model is told of the unit cube's columns, beyond their number."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray
from dask_opt.bayes._parameters import Categorical
from dask_opt.bayes._prior import FREQUENCIES
from dask_opt.bayes._space import Space

#: Two choices are often a switch, such as "on" and "off", which unrelated parameters have too.
_LEAST_SHARED = 3


@dataclass(frozen=True)
class Columns:
    """By default, numbers that have nothing in common and keep their scales."""

    #: The columns of each categorical parameter.
    choices: Sequence[slice] = ()
    #: The numbers whose scale the model may learn.
    warpable: Sequence[int] = ()
    #: A row for each choice that several parameters have, with 1 in that choice's columns.
    shared: FloatArray | None = None

    @classmethod
    def of(cls, space: Space, *, warps: bool = False) -> Columns:
        # A warp is no use to a number whose main effect can fit its values one by one.
        warpable = warps & space.numeric & (space.steps < 1 / (len(FREQUENCIES) + 3))
        return cls(space.choices, np.flatnonzero(warpable).tolist(), _shared_choices(space))


def _shared_choices(space: Space) -> FloatArray | None:
    """The choices of parameters that have the same list, such as each layer's activation.

    A list must hold a name, because mere numbers may be codes that mean something else in each.
    """
    columns: dict[tuple[frozenset[str], str], list[int]] = defaultdict(list)
    for name, at in space.columns.items():
        parameter = space.parameters[name]
        choices = parameter._stored if isinstance(parameter, Categorical) else ()
        if len(choices) >= _LEAST_SHARED and any(isinstance(choice, str) for choice in choices):
            labels = [*map(repr, choices)]
            whole = frozenset(labels)
            for column, label in enumerate(labels, at.start):
                columns[whole, label].append(column)
    rows = [np.isin(range(space.width), group) for group in columns.values() if len(group) > 1]
    return np.array(rows, dtype=float) if rows else None
