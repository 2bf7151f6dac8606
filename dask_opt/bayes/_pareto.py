"""Pareto fronts, and the boxes that they leave undominated. All objectives are losses."""

from __future__ import annotations

import numpy as np

from dask_opt import FloatArray, IntArray


def pareto_rows(losses: FloatArray) -> IntArray:
    """The rows that no other row dominates, in order of the first column. Equal rows all stay."""
    remaining, front = np.lexsort(losses.T[::-1]), []
    while len(remaining):
        # No row dominates the first in this order.
        leader, others = losses[remaining[0]], losses[remaining]
        front.append(remaining[(others == leader).all(axis=1)])
        remaining = remaining[(others < leader).any(axis=1)]
    return np.concatenate(front) if front else remaining


class UndominatedBoxes:
    """Disjoint boxes that cover what a front leaves undominated below a reference point.

    Each has a row in `lower`, where an entry may be −∞, and one in `upper`.
    """

    def __init__(self, front: FloatArray, reference: FloatArray) -> None:
        self.lower, self.upper = np.full((1, len(reference)), -np.inf), np.array([reference])
        for point in front[np.argsort(front[:, 0])]:
            self.add(point)

    def add(self, point: FloatArray) -> None:
        """Cut out what `point` dominates. A box that it reaches gives a box along each axis."""
        reached = (point < self.upper).all(axis=1)
        lowers, uppers = [self.lower[~reached]], [self.upper[~reached]]
        lower, upper = self.lower[reached], self.upper[reached]
        for axis, level in enumerate(point):
            below = lower[:, axis] < level
            lowers.append(lower[below])
            uppers.append(upper[below])
            uppers[-1][:, axis] = lower[below, axis] = level
        self.lower, self.upper = np.concatenate(lowers), np.concatenate(uppers)

    def volumes(self, floor: FloatArray) -> FloatArray:
        """Each box's volume above `floor`."""
        return np.maximum(self.upper - np.maximum(self.lower, floor), 0).prod(axis=1)


def hypervolume(losses: FloatArray, reference: FloatArray) -> float:
    """The volume below `reference` that the rows dominate."""
    inside = losses[(losses < reference).all(axis=1)]
    if not len(inside):
        return 0.0
    floor, boxes = inside.min(axis=0), UndominatedBoxes(inside[pareto_rows(inside)], reference)
    return float((reference - floor).prod() - boxes.volumes(floor).sum())
