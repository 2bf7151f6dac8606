"""What a strategy is told, and the rule for which points it may propose."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from dask_opt import BoolArray, FloatArray, Map
from dask_opt.bayes._goal import broken_constraints
from dask_opt.bayes._posterior import Posterior
from dask_opt.bayes._region import Region
from dask_opt.bayes._space import Space
from dask_opt.bayes._trust_region import TrustRegion


class SpaceExhausted(RuntimeError):
    """Every point of a discrete space has been evaluated or is pending."""


def _form_regions(failed: FloatArray, succeeded: FloatArray) -> bool:
    """Whether the newest failures have more failures among their neighbours than chance gives."""
    if len(failed) < 2 or len(succeeded) < 2:
        return False
    distances = cdist(failed[-50:], np.vstack((failed, succeeded)))
    neighbours = np.argpartition(distances, (0, 2), axis=1)[:, 1:3]
    chance = (len(failed) - 1) / (len(failed) + len(succeeded) - 1)
    error = np.sqrt(chance * (1 - chance) / neighbours.size)
    return bool((neighbours < len(failed)).mean() > chance + 1.5 * error)


class CandidateFilter:
    """Passes only new points that the constraints allow, and tells which lie near failures."""

    def __init__(
        self,
        region: Region,
        known: Iterable[Hashable],
        succeeded: FloatArray,
        failed: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        self._region, self._known, self._rng = region, set(known), rng
        self._succeeded, self._failed = succeeded, failed
        # The edge of a failing region needs a wide margin. Around chance failures, one would
        # only keep the search from its best points.
        self._margin = 0.4 if _form_regions(failed, succeeded) else 0.6

    def copy(self) -> CandidateFilter:
        other = copy.copy(self)
        other._known = set(self._known)
        return other

    def avoids_failures(self, X: FloatArray) -> BoolArray:
        """Whether each row lies clearly nearer to a success than to any failure."""
        if not len(self._failed) or not len(self._succeeded):
            return np.ones(len(X), dtype=bool)
        to_success, to_failure = (cdist(X, Z).min(axis=1) for Z in (self._succeeded, self._failed))
        return to_success <= self._margin * to_failure

    def take_if_new(self, row: FloatArray) -> bool:
        """Take a point if it is new and allowed."""
        space = self._region.space
        params = space.decode(row)
        if broken_constraints(space, self._region.constraints, params):
            return False
        key = space.key(params)
        new = key not in self._known
        self._known.add(key)
        return new

    def first_new(self, X: FloatArray, most: int) -> FloatArray:
        """The first rows that could be taken one after another. None of them is taken."""
        distinct = np.sort(np.unique(X, axis=0, return_index=True)[1])
        trial = self.copy()
        return X[list(itertools.islice((i for i in distinct if trial.take_if_new(X[i])), most))]

    def take_first(self, rows: Iterable[FloatArray]) -> FloatArray:
        """Take the first of the rows that is new; failing that, any new point."""
        for row in itertools.chain(rows, self._fallback_points()):
            if self.take_if_new(row):
                return row
        raise SpaceExhausted("no point of the space is left that has not been tried")

    def _fallback_points(self) -> Iterator[FloatArray]:
        region, rng = self._region, self._rng
        yield from region.sample(100, rng)
        if region.size <= 4 * len(self._known) + 1000:
            yield from rng.permutation(region.all_rows())
        else:
            yield from region.sample(5000, rng)


@dataclass(frozen=True, kw_only=True)
class SearchContext:
    """What is known of the space and the trials, apart from any model."""

    region: Region
    #: The successful trials in the order told, and their values, of which less is better.
    X: FloatArray
    y: FloatArray
    pending: FloatArray
    unseen: CandidateFilter
    rng: np.random.Generator
    map: Map | None = None
    oei_method: str = "simplex"
    #: About how many of the best points to search around.
    leaders: int = 4
    #: If given, the search stays inside it.
    box: TrustRegion | None = None

    @property
    def space(self) -> Space:
        return self.region.space

    def after(self, rows: FloatArray) -> SearchContext:
        """The context once these rows are pending too."""
        unseen = self.unseen.copy()
        for row in rows:
            unseen.take_if_new(row)
        return replace(self, pending=np.vstack((self.pending, rows)), unseen=unseen)


@dataclass(frozen=True, kw_only=True)
class StrategyContext(SearchContext):
    """All that a strategy may use. Values are standardised losses."""

    #: Given the finished trials alone.
    posterior: Posterior
