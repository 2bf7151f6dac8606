"""scikit-learn's ``param_distributions`` as a space of the optimiser, and its points back."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from dask_opt import InputError
from dask_opt.bayes import Categorical, Ordinal, Params, Space
from dask_opt.workflows.sklearn._dimensions import Dimension, labelled, read_dimension

#: The parameter that says which of a list of dicts a point is from. No argument has such a name.
WHICH = "(dict)"

_Specs = dict[str, dict[str, Any]]


class SearchSpace:
    """A dict or a list of dicts, as one space that holds only what a study can store.

    The entries of a list's dicts become conditional parameters. A name that is in several of the
    dicts gets each one's position: ``C [0]``, ``C [1]``.
    """

    def __init__(self, given: Mapping[str, Any] | Sequence[Mapping[str, Any]]) -> None:
        dicts = [given] if isinstance(given, Mapping) else list(given)
        if not dicts or not all(isinstance(each, Mapping) for each in dicts):
            raise InputError(f"space must be a dict or a list of dicts, not {given!r:.80}")
        #: For each parameter of `stored`, the estimator's name for it and its dimension.
        self._sources: dict[str, tuple[str, Dimension]] = {}
        self._uses = Counter(name for each in dicts for name in each)
        has_choice = len(dicts) > 1 or not dicts[0]
        specs: _Specs = {WHICH: {"choices": list(range(len(dicts)))}} if has_choice else {}
        for position, entries in enumerate(dicts):
            if entries:
                specs |= self._add(entries, position, {WHICH: [position]} if has_choice else {})
        self.stored = Space.from_json(specs)

    def candidate(self, point: Params) -> dict[str, Any]:
        """The estimator's parameters at a point of `stored`."""
        sources = ((*self._sources[key], value) for key, value in point.items() if key != WHICH)
        return {name: dimension.decode(value) for name, dimension, value in sources}

    def hidden_numbers(self, point: Params) -> dict[str, float]:
        """The values for which the point holds only a quantile or a position."""
        hidden = {name for key, (name, d) in self._sources.items() if d.unit and key in point}
        values = {name: value for name, value in self.candidate(point).items() if name in hidden}
        return {name: float(v) for name, v in values.items() if isinstance(v, int | float)}

    def _add(self, entries: Mapping[str, Any], position: int, when: dict[str, Any]) -> _Specs:
        dimensions = _read_dimensions(entries)
        keys = {name: self._key(name, each, position) for name, each in dimensions.items()}
        specs = {}
        for name, spec in _space_of(dimensions).to_json().items():
            own = spec.get("when", {})
            for parent in (parent for parent in own if dimensions[parent].unit):
                raise InputError(
                    f"parameter {name!r}: when: {parent!r} must be a short list, an Integer, "
                    "an Ordinal or a Categorical"
                )
            specs[keys[name]] = spec | {"when": when | {keys[p]: v for p, v in own.items()}}
            self._sources[keys[name]] = name, dimensions[name]
        return specs

    def _key(self, name: str, dimension: Dimension, position: int) -> str:
        key = f"{name} [{position}]" if self._uses[name] > 1 else name
        return f"{key} ({dimension.unit})" if dimension.unit else key


def _read_dimensions(entries: Mapping[str, Any]) -> dict[str, Dimension]:
    dimensions = {}
    for name, entry in entries.items():
        try:
            dimensions[name] = read_dimension(entry)
        except InputError as error:
            raise InputError(f"parameter {name!r}: {error}") from None
    named = _space_of(dimensions).named_objects()
    for name, entry in entries.items():
        if isinstance(entry, Categorical) and name in named:
            dimensions[name] = Dimension(entry, named[name].__getitem__)
        elif isinstance(entry, Categorical | Ordinal):
            dimensions[name] = labelled(entry)
    # As in scikit-learn, the order in which a dict was written does not change the search.
    return dict(sorted(dimensions.items()))


def _space_of(dimensions: Mapping[str, Dimension]) -> Space:
    return Space({name: dimension.parameter for name, dimension in dimensions.items()})
