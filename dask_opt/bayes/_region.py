"""The points of a space that its constraints on parameters allow: finding, drawing, projecting."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dask_opt import BoolArray, FloatArray, InputError
from dask_opt.bayes._constraints import Constraint
from dask_opt.bayes._parameters import Categorical, Ordinal
from dask_opt.bayes._space import Space

#: Rows to their values and gradients.
RowFunction = Callable[[FloatArray], tuple[Any, FloatArray]]

#: A discrete space is listed point by point if its rows have no more entries than this.
_LISTED_ENTRIES = 2_000_000
_RANDOM_TRIES, _POPULATION = 20_000, 400
#: Above this share of allowed points, drawing and discarding is the quickest way to sample.
_COMMON = 0.05
_NEWTON_STEPS = 25
#: A projection aims this far inside an inequality, in the cube, so that rounding cannot undo it.
_INSET = 1e-9


class Region:
    """Raises `InputError` if no point can be found that meets `constraints`."""

    def __init__(self, space: Space, constraints: Sequence[Constraint] = ()) -> None:
        self.space, self.constraints = space, list(constraints)
        self._names = list(dict.fromkeys(n for each in constraints for n in each.parameters))
        self._equalities = np.array([each.is_equality for each in constraints], dtype=bool)
        #: The columns along which a point can be moved towards the constraints.
        columns = (space.columns[name].start for name in self._names)
        self._columns = np.array([c for c in columns if space.numeric[c]], dtype=int)
        #: The share of the box that is allowed, and some allowed rows, evenly spread.
        self._population: FloatArray
        self._share, self._population = self._populate() if constraints else (1.0, np.empty(0))

    @cached_property
    def size(self) -> float:
        """How many points there are, or an upper bound if there are too many to count."""
        plain = not (self.constraints or self.space.conditions)
        return self.space.combinations if plain or self._listed is None else len(self._listed)

    @cached_property
    def _listed(self) -> FloatArray | None:
        X = self.space.all_rows(_LISTED_ENTRIES / self.space.width)
        return None if X is None else X[self.allows(X)]

    def all_rows(self) -> FloatArray:
        """Every point, if `size` is small."""
        X = self.space.all_rows() if self._listed is None else self._listed
        assert X is not None
        return X[self.allows(X)]

    def allows(self, X: FloatArray) -> BoolArray:
        """Whether the point nearest to each row meets every constraint."""
        if not self.constraints:
            return np.ones(len(X), dtype=bool)
        return self._evaluate(X, self._applies(X), rounded=True)[0].all(axis=1)

    def sample(self, count: int, rng: np.random.Generator) -> FloatArray:
        """Random allowed rows."""
        if not self.constraints:
            return self.space.sample(count, rng)
        if self._listed is not None:
            return self._listed[rng.integers(len(self._listed), size=count)]
        X = self.space.sample(
            int(2 * count / self._share) + 20 if self._share > _COMMON else 0, rng
        )
        X = X[self.allows(X)][:count]
        if len(X) == count:
            return X
        starts = self._population[rng.integers(len(self._population), size=count - len(X))]
        return np.concatenate((X, self._walk(starts, self._population, 5, rng)))

    def repair(self, X: FloatArray) -> FloatArray:
        """Rows near X that stand for points, and are allowed unless that search has failed."""
        if not self.constraints:
            return self.space.snap(X)
        X, free = np.clip(X, 0.0, 1.0), self.space.numeric.copy()
        # Rounding one column at a time lets the others make up for it, as a sum of shares needs.
        for column in self._columns[~self.space.real[self._columns]]:
            X = self.project(X, free)
            X[:, column], free[column] = self.space.snap(X)[:, column], False
        return self.project(self.space.snap(X), self.space.real)

    def project(self, X: FloatArray, free: BoolArray) -> FloatArray:
        """Move the `free` columns to where the constraints hold, by Gauss-Newton. None is rounded.

        Each step is the shortest that would meet the equalities and the inequalities broken so
        far, if they were linear.
        """
        X, columns = X.copy(), self._columns[free[self._columns]]
        if not len(columns):
            return X
        applies, rows = self._applies(X), np.arange(len(X))
        binding = applies & self._equalities
        for _ in range(_NEWTON_STEPS):
            holds, excess = self._evaluate(X[rows], applies[rows])
            unmet = ~holds.all(axis=1)
            if not unmet.any():
                break
            rows, holds, excess = rows[unmet], holds[unmet], excess[unmet]
            normals, lengths = self._normals(X[rows], applies[rows], columns)
            distances = excess / lengths + _INSET * ~self._equalities
            binding[rows] = ~holds | (binding[rows] & (distances > -1e-4)) | self._equalities
            at = np.ix_(rows, columns)
            step = _shortest_step(normals, distances, binding[rows] & applies[rows], X[at])
            X[at] = np.clip(X[at] + step, 0.0, 1.0)
        return X

    def restrict(self, function: RowFunction, free: BoolArray) -> RowFunction:
        """`function` of the projected rows, with gradients that do not lead out of the region."""
        columns = self._columns[free[self._columns]]
        if not len(columns):
            return function

        def restricted(X: FloatArray) -> tuple[Any, FloatArray]:
            X = self.project(X, free)
            value, gradient = function(X)
            applies, slopes = self._applies(X), gradient[:, columns]
            holds, excess = self._evaluate(X, applies)
            normals, lengths = self._normals(X, applies, columns)
            outward = (normals @ slopes[..., None])[..., 0]
            binding = applies & (self._equalities | ((excess > -1e-6 * lengths) & (outward > 0)))
            gradient[:, columns] = _shortest_step(
                normals, 0 * excess, binding, X[:, columns], slopes
            )
            # A row that could not be projected must not win.
            lost = 1e3 * ~holds.all(axis=1)
            return value - (lost if np.ndim(value) else lost.sum()), gradient

        return restricted

    def _applies(self, X: FloatArray) -> BoolArray:
        """For each row and constraint, whether all of its parameters are active."""
        return applicable(self.space, self.constraints, X)

    def _evaluate(
        self, X: FloatArray, applies: BoolArray, *, rounded: bool = False
    ) -> tuple[BoolArray, FloatArray]:
        """For each row and constraint, whether it holds, and its excess."""
        values = {name: self._values(X, name, rounded) for name in self._names}
        holds, excess = np.empty(applies.shape, dtype=bool), np.empty(applies.shape)
        for index, constraint in enumerate(self.constraints):
            holds[:, index], excess[:, index] = constraint.evaluate(values)
        return holds | ~applies, np.where(applies & np.isfinite(excess), excess, 0.0)

    def _values(self, X: FloatArray, name: str, rounded: bool) -> Any:
        parameter, unit = self.space.parameters[name], X[:, self.space.columns[name].start]
        if not isinstance(parameter, Categorical | Ordinal):
            exact = rounded or not parameter._spacing
            return parameter._from_unit(unit) if exact else parameter._unrounded(unit)
        places = np.arange(parameter._size)
        numbers = places if parameter._numbers is None else parameter._numbers
        if rounded or isinstance(parameter, Categorical):
            return numbers[self.space.indices(X, name)]
        return np.interp(unit * parameter._size - 0.5, places, numbers)

    def _normals(
        self, X: FloatArray, applies: BoolArray, columns: Any
    ) -> tuple[FloatArray, FloatArray]:
        """The excesses' unit gradients, as rows × constraints × columns, and their lengths."""
        steps = np.where(X[:, columns] < 0.5, 1e-7, -1e-7)
        moved = np.repeat(X[:, None], 1 + len(columns), axis=1)
        moved[:, 1 + np.arange(len(columns)), columns] += steps
        applies = np.repeat(applies, 1 + len(columns), axis=0)
        excess = self._evaluate(moved.reshape(len(applies), -1), applies)[1]
        excess = excess.reshape(len(X), 1 + len(columns), -1)
        slopes = ((excess[:, 1:] - excess[:, :1]) / steps[..., None]).transpose(0, 2, 1)
        lengths = np.linalg.norm(slopes, axis=2)
        lengths[lengths == 0] = 1.0
        return slopes / lengths[..., None], lengths

    def _walk(
        self, X: FloatArray, guides: FloatArray, steps: int, rng: np.random.Generator
    ) -> FloatArray:
        """A random walk from each row that never leaves the region, and so spreads evenly.

        A step is a part of the difference of two `guides`. It thus has the region's shape, however
        thin, and keeps linear equalities. Some steps also draw a parameter anew.
        """
        space, has_equalities = self.space, self._equalities.any()
        # A number drawn anew would break an equality, and mending that would favour the faces.
        rates = np.where(space.numeric & has_equalities, 0.0, 0.3 / space.width)
        for _ in range(steps):
            a, b = guides[rng.integers(len(guides), size=(2, len(X)))]
            lengths = 10 ** rng.uniform(-0.8, 0.3, (len(X), 1)) / np.sqrt(1 + len(self._columns))
            move = lengths * (a - b + 1e-3 * rng.normal(size=X.shape)) * space.numeric
            redrawn = (rng.random(X.shape) < rates) | self._unconstrained
            # A choice drawn anew must be able to beat the present one, whose column holds 1.
            fresh = rng.random(X.shape) * (2 - space.numeric)
            moved = np.where(redrawn, fresh, space.fill_inactive(X, rng) + move)
            inside = ((moved >= 0) & ((moved <= 1) | ~space.numeric)).all(axis=1)
            moved /= 2 - space.numeric
            moved = self.repair(moved) if has_equalities else space.snap(moved)
            X = np.where((inside & self.allows(moved))[:, None], moved, X)
        return X

    def _move_inward(self, X: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Projections end on edges, from which most steps lead out. Averages of them do not."""
        others = X[rng.integers(len(X), size=(4, len(X)))].mean(axis=0)
        moved = self.repair(np.where(self.space.numeric, (X + others) / 2, X))
        return np.where(self.allows(moved)[:, None], moved, X)

    @cached_property
    def _unconstrained(self) -> BoolArray:
        """The columns on which no constraint depends, not even through a condition."""
        bound = set(self._names)
        for name in reversed(self.space.conditions):
            bound |= set(self.space.conditions[name]) if name in bound else set()
        columns = np.ones(self.space.width, dtype=bool)
        for name in bound:
            columns[self.space.columns[name]] = False
        return columns

    def _populate(self) -> tuple[float, FloatArray]:
        if self._listed is not None:
            if not len(self._listed):
                raise self._unmet("no point of the space meets")
            return 0.0, self._listed
        rng = np.random.default_rng(0)
        X = self.space.sample(min(_RANDOM_TRIES, _LISTED_ENTRIES // self.space.width), rng)
        allowed = self.allows(X)
        found = X[allowed][:_POPULATION]
        # An equality on a conditional parameter holds at random only where that is inactive.
        share = 0.0 if self._equalities.any() else float(allowed.mean())
        if share > _COMMON:
            return share, found
        found = found[:0] if self._equalities.any() else found
        for tries in np.array_split(X, math.ceil(len(X) / _POPULATION))[:10]:
            repaired = self.repair(tries)
            found = np.concatenate((found, repaired[self.allows(repaired)]))
            if len(found) >= _POPULATION // 2:
                break
        if not len(found := found if len(found) else X[allowed]):
            raise self._unmet("no point was found that meets")
        found = found[np.arange(_POPULATION) % len(found)]
        found = self._move_inward(found, rng)
        for _ in range(16 if self.space.real[self._columns].all() else 4):
            found = self._walk(found, found, 5, rng)
        return share, found

    def _unmet(self, verdict: str) -> InputError:
        texts = list(dict.fromkeys(each.text for each in self.constraints))
        for text in texts if 1 < len(texts) <= 20 else ():  # One alone may be the cause.
            Region(self.space, [each for each in self.constraints if each.text == text])
        listed = ", ".join(map(repr, texts))
        what = f"the constraint {listed}" if len(texts) == 1 else f"all of {listed} together"
        return InputError(f"constraints: {verdict} {what:.600}. Loosen them, or widen the space")


def applicable(space: Space, constraints: Sequence[Constraint], X: FloatArray) -> BoolArray:
    """For each row and constraint, whether all the parameters that it names are active."""
    applies = np.ones((len(X), len(constraints)), dtype=bool)
    if space.conditions:
        active = space.active_columns(X)
        for index, constraint in enumerate(constraints):
            columns = [space.columns[name].start for name in constraint.parameters]
            applies[:, index] = active[:, columns].all(axis=1)
    return applies


def _shortest_step(
    normals: FloatArray,
    distances: FloatArray,
    binding: BoolArray,
    X: FloatArray,
    wanted: FloatArray | float = 0.0,
) -> FloatArray:
    """For each row, the step nearest to `wanted` that goes `distances` against the binding normals.

    A column stays still if it is on a face of the cube and the step would lead out.
    """
    movable, identity = np.ones(X.shape, dtype=bool), np.eye(normals.shape[1])
    for _ in range(4):
        N, start = normals * binding[..., None] * movable[:, None], wanted * movable
        gram = N @ N.transpose(0, 2, 1) + 1e-12 * identity
        wrong = (distances * binding)[..., None] + N @ start[..., None]
        step = start - (np.linalg.solve(gram, wrong) * N).sum(axis=1)
        blocked = movable & np.where(step > 0, X >= 1, X <= 0) & (step != 0)
        if not blocked.any():
            break
        movable &= ~blocked
    return step
