"""A box around one point, scaled and rotated to fit the best points near it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dask_opt import BoolArray, FloatArray
from dask_opt.bayes._prior import Prior, PriorValues
from dask_opt.bayes._region import RowFunction

#: The box reaches this many standard deviations of the best points from its centre.
_DEVIATIONS = 2.5


@dataclass(frozen=True)
class TrustRegion:
    """Its own coordinates run from 0 to 1 inside it. They cover `columns`; the rest stay fixed."""

    centre: FloatArray
    columns: BoolArray
    #: A row for each of the box's edges, and the inverse of that matrix.
    edges: FloatArray
    inverse: FloatArray

    @classmethod
    def around(
        cls, centre: FloatArray, points: FloatArray, columns: BoolArray, least: FloatArray
    ) -> TrustRegion:
        """The box that fits `points`, with at least the deviations `least` along the columns."""
        offsets = (points - centre)[:, columns]
        count, size = offsets.shape
        cov = offsets.T @ offsets / count
        cov += np.diag(least[columns] ** 2 + 1e-9 * cov.diagonal().max())
        deviations = np.sqrt(cov.diagonal())
        # Few points say little about rotation. The symmetric root turns the axes least, so that
        # what the model learns about single parameters keeps its meaning.
        power = np.clip((count / size - 1.5) / 3, 0.0, 1.0) / 2
        values, vectors = np.linalg.eigh(cov / np.outer(deviations, deviations))
        roots = np.maximum(values, 1e-10) ** power
        lengths = 2 * _DEVIATIONS * deviations
        edges, inverse = (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T
        return cls(centre, columns, edges * lengths, inverse / lengths[:, None])

    @property
    def size(self) -> float:
        """The longest edge, in the unit cube."""
        return float(np.linalg.norm(self.edges, axis=1).max())

    def to_local(self, X: FloatArray) -> FloatArray:
        return 0.5 + (X - self.centre)[:, self.columns] @ self.inverse

    def to_rows(self, Z: FloatArray) -> FloatArray:
        """Rows that may lie outside the unit cube."""
        X = np.tile(self.centre, (len(Z), 1))
        X[:, self.columns] += (Z - 0.5) @ self.edges
        return X

    def distances(self, X: FloatArray) -> FloatArray:
        """0 at the centre and 1 at the corners. Infinite for rows with other choices."""
        offsets = self.to_local(X) - 0.5
        same = (X[:, ~self.columns] == self.centre[~self.columns]).all(axis=1)
        return np.where(same, 2 * np.sqrt((offsets * offsets).mean(axis=1)), np.inf)

    def moved(self, X: FloatArray, movable: BoolArray, Z: FloatArray) -> FloatArray:
        """X with its `movable` entries taken from Z, inside the unit cube."""
        return np.where(movable, np.clip(self.to_rows(Z), 0.0, 1.0), X)

    def localize(self, function: RowFunction, X: FloatArray, movable: BoolArray) -> RowFunction:
        """`function` of the rows `moved` to Z."""

        def local(Z: FloatArray) -> tuple[FloatArray, FloatArray]:
            rows = self.to_rows(Z)
            value, gradient = function(np.where(movable, np.clip(rows, 0.0, 1.0), X))
            outward = np.where(gradient > 0, rows >= 1 - 1e-12, rows <= 1e-12)
            clipped = outward | (abs(rows - 0.5) > 0.5 + 1e-12)
            return value, (gradient * (movable & ~clipped))[:, self.columns] @ self.edges.T

        return local


@dataclass(frozen=True)
class LocalPrior:
    """A prior in a trust region's coordinates, as one on the rows of the space."""

    inner: Prior
    box: TrustRegion

    def anchor(self, Z: FloatArray) -> FloatArray:
        return self.inner.anchor(self.box.to_local(Z))

    def at(self, X: FloatArray, anchors: FloatArray) -> PriorValues:
        values = self.inner.at(self.box.to_local(X), anchors)

        def pullback(*weights: FloatArray) -> FloatArray:
            gradient = np.zeros_like(X)
            gradient[:, self.box.columns] = values.pullback(*weights) @ self.box.inverse.T
            return gradient

        return values._replace(pullback=pullback)
