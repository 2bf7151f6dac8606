"""The valleys among the trials, and a trust region around the best point of each.

All of it follows from the trials alone, so a resumed or imported study needs no more state.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dask_opt import BoolArray, FloatArray, IntArray
from dask_opt.bayes._history import TrainingData
from dask_opt.bayes._space import Space
from dask_opt.bayes._subsets import first_in_cell
from dask_opt.bayes._surrogate import FIT_POINTS
from dask_opt.bayes._trust_region import TrustRegion

#: So many points are tried as the lowest of a valley, before the search for one is given up.
_MOST_LEADERS = 40
#: A point leads a valley if no better one is this close, in each column's root mean square.
_SEPARATION = 0.07
#: A box takes its shape from this many of the best points for each column.
_SHAPING_POINTS = 6
#: A valley is finished once its box is this small, or after so many boxes' worth of trials in vain.
_LEAST_SIZE, _PATIENCE = 1e-7, 3
#: The range of the logarithm of the scale below which smoothing hides detail.
_LOG_CELLS = (-1.7, -0.5)


@dataclass(frozen=True)
class Valley:
    box: TrustRegion
    #: The trials for its model.
    rows: IntArray
    #: Whether it holds the best trial.
    is_best: bool
    #: Its model takes differences of about this size for noise.
    roughness: float = 0.0


class Landscape:
    """The trials by rising value, with the infeasible ones last."""

    def __init__(self, space: Space, data: TrainingData, batch_size: int) -> None:
        self._space, self._batch_size = space, batch_size
        self._order = np.lexsort((data.losses[:, 0], ~data.feasible))
        self._X, self._feasible = data.X[self._order], int(data.feasible.sum())
        # Halving keeps the difference of any two floats finite.
        self._y = data.losses[self._order[: self._feasible], 0] / 2

    def open_valleys(self) -> Iterator[Valley]:
        """The valleys that may still improve on the best value, the lowest first."""
        X = self._X[: self._feasible]
        if not len(X) or not self._space.numeric.any():
            return
        separation = _SEPARATION * np.sqrt(self._space.numeric.sum())
        norms, unclaimed = np.einsum("ij,ij->i", X, X), np.ones(len(X), dtype=bool)
        for _ in range(_MOST_LEADERS):
            if not unclaimed[leader := int(unclaimed.argmax())]:
                return
            distances = np.sqrt(np.maximum(norms - 2 * (X @ X[leader]) + norms[leader], 0.0))
            unclaimed &= distances > separation
            if (reach := distances[:leader].min(initial=np.inf)) > separation:
                members = np.flatnonzero(distances < 0.7 * reach)
                if valley := self._valley(members, reach):
                    yield valley

    def smoothed_valley(self, rng: np.random.Generator) -> Valley | None:
        """The best valley without its detail, up to a scale drawn at random.

        A search that is caught in a pit or on a plateau thus sees the slope around it again.
        """
        if not self._feasible or (columns := self._columns(0)) is None:
            return None
        cell = 10 ** rng.uniform(*_LOG_CELLS)
        rows = np.flatnonzero(first_in_cell(self._X + cell * rng.random(len(columns)), cell))
        members = self._alike(rows[rows < self._feasible], columns)
        best = members[: self._shaping(columns, len(members))]
        least = np.maximum(0.4 * self._space.steps, cell / 10)
        centre = self._X[0].copy()
        # The best point may be a lucky pit, so the centre is a mean, weighted by rank as in CMA-ES.
        weights = np.log(len(best) + 0.5) - np.log(np.arange(1, len(best) + 1))
        centre[columns] = weights @ self._X[best][:, columns] / weights.sum()
        box = TrustRegion.around(centre, self._X[best], columns, least)
        valley = self._with_nearest(box, rows, box.distances(self._X[rows]), len(best))
        spread = 2 * float(self._y[best[-1]] - self._y[0])
        return valley and replace(valley, roughness=0.25 * spread)

    def _valley(self, members: IntArray, reach: float) -> Valley | None:
        """The valley of `members`, unless it is finished. Its next better point is `reach` away."""
        leader = members[0]
        if (columns := self._columns(leader)) is None:
            return None
        members, size = self._alike(members, columns), int(columns.sum())
        count = self._shaping(columns, len(members))
        members = self._without_remote_clusters(members, count)
        best, least = members[:count], np.maximum(0.4 * self._space.steps, 1e-10)
        if len(members) < max(count, 2 * size):
            least = np.maximum(least, min(reach / np.sqrt(size), 0.5) / 4)
        box = TrustRegion.around(self._X[leader], self._X[best], columns, least)
        distances = box.distances(self._X)
        if self._is_finished(box, best, self._order[distances < 1]):
            return None
        rows = np.arange(leader, len(self._X))
        return self._with_nearest(box, rows, distances[leader:], count)

    def _is_finished(self, box: TrustRegion, best: IntArray, inside: IntArray) -> bool:
        """Whether the valley has converged, cannot catch up with the best one, or has stalled."""
        y, full = self._y[best], self._shaping(box.columns, np.inf)
        spread = y[-1] - y[0]
        if len(best) == full and (
            box.size < _LEAST_SIZE or spread <= 1e-14 * abs(y[0]) + 0.05 * (y[0] - self._y[0])
        ):
            return True
        last_gain = self._order[best[y <= y[0] + 0.1 * spread]].min()
        return bool((inside > last_gain).sum() > _PATIENCE * full)

    def _columns(self, row: int) -> BoolArray | None:
        """Those that a box around this point would cover, if there are any."""
        columns = self._space.numeric & self._space.active_columns(self._X[[row]])[0]
        return columns if columns.any() else None

    def _alike(self, rows: IntArray, columns: BoolArray) -> IntArray:
        """The rows that agree with the first in all but `columns`."""
        others = self._X[np.ix_(rows, ~columns)]
        return rows[(others == others[0]).all(axis=1)]

    def _shaping(self, columns: BoolArray, members: float) -> int:
        """How many of a valley's best points give its box's shape."""
        most = max(_SHAPING_POINTS * int(columns.sum()), self._batch_size, 10)
        return int(min(most, max(members * 0.25, 5)))

    def _without_remote_clusters(self, members: IntArray, count: int) -> IntArray:
        """A point that has just beaten a well-searched valley must not take that valley's shape."""
        for _ in range(5):
            best = self._X[members[:count]]
            middle = np.median(best, axis=0)
            distances = np.linalg.norm(best - middle, axis=1)
            if distances[0] <= 4 * np.median(distances):
                break
            members = members[np.linalg.norm(self._X[members] - middle, axis=1) > distances[0] / 2]
        return members

    def _with_nearest(
        self, box: TrustRegion, rows: IntArray, distances: FloatArray, shaping: int
    ) -> Valley | None:
        """The valley whose model sees the nearest of `rows`, if there are enough for one."""
        size = len(box.edges)
        wanted = min(max((distances < 1).sum(), 2 * shaping + size), FIT_POINTS)
        nearest = rows[np.argsort(distances, kind="stable")]
        nearest = nearest[: int(min(wanted, np.isfinite(distances).sum()))]
        if len(nearest) < min(size + 2, 20):
            return None
        return Valley(box, np.sort(self._order[nearest]), is_best=rows[0] == 0)
