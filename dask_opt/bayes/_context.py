"""What a strategy is told, and the rule for which points it may propose."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from dask_opt import BoolArray, FloatArray, Map
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._space import Space


class SpaceExhausted(RuntimeError):
    """Every point of a discrete space has been evaluated or is pending."""


class CandidateFilter:
    """Keeps a point from being proposed twice, and tells which points lie away from failures."""

    def __init__(
        self,
        space: Space,
        known: Iterable[Hashable],
        succeeded: FloatArray,
        failed: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        self._space, self._known, self._rng = space, set(known), rng
        self._succeeded, self._failed = succeeded, failed

    def copy(self) -> CandidateFilter:
        return CandidateFilter(self._space, self._known, self._succeeded, self._failed, self._rng)

    def avoids_failures(self, X: FloatArray) -> BoolArray:
        """Whether each row lies clearly nearer to a success than to any failure."""
        if not len(self._failed) or not len(self._succeeded):
            return np.ones(len(X), dtype=bool)
        return cdist(X, self._succeeded).min(axis=1) <= 0.6 * cdist(X, self._failed).min(axis=1)

    def take_if_new(self, row: FloatArray) -> bool:
        """Take a point if it is new."""
        key = self._space.key(self._space.decode(row))
        new = key not in self._known
        self._known.add(key)
        return new

    def take_first(self, rows: Iterable[FloatArray]) -> FloatArray:
        """Take the first of the rows that is new; failing that, any new point."""
        for row in itertools.chain(rows, self._fallback_points()):
            if self.take_if_new(row):
                return row
        raise SpaceExhausted("no point of the space is left that has not been tried")

    def _fallback_points(self) -> Iterator[FloatArray]:
        yield from self._space.sample(100, self._rng)
        if self._space.size <= 4 * len(self._known) + 1000:
            yield from self._rng.permutation(self._space.encode(list(self._space.points())))
        else:
            yield from self._space.sample(5000, self._rng)


@dataclass(frozen=True)
class StrategyContext:
    """All that a strategy may use. Values are standardised losses."""

    space: Space
    #: Given the finished trials alone.
    posterior: Posterior
    #: The successful trials in the order told, and their values.
    X: FloatArray
    y: FloatArray
    pending: FloatArray
    unseen: CandidateFilter
    rng: np.random.Generator
    map: Map | None = None
    oei_method: str = "simplex"
