"""What the interior-point method asks of a kind of cone, and the two kinds that hold vectors."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, IntArray
from dask_opt.conic._interior_schur import DENSE_SHARE, WeightedGram, add_gram


class InteriorCones(ABC):
    """Some cones of one kind, with their share of the iterate (s, y) and of the step (ds, dy).

    Linearising s ∘ y = target gives dy = h − W·ds, where W is positive definite.
    """

    #: sᵀy is this times the target on the central path.
    degree: int
    s: FloatArray
    y: FloatArray
    ds: FloatArray
    dy: FloatArray
    #: s and y where `linearize` was last called.
    _s: FloatArray
    _y: FloatArray

    @abstractmethod
    def start(self, s_size: float, y_size: float) -> None:
        """Set s and y to these multiples of the cones' centre."""

    @abstractmethod
    def linearize(self, M: FloatArray) -> None:
        """Find W at the iterate, add AᵀWA to M, and set h for a target of 0."""

    @abstractmethod
    def aim(self, target: float, curvature: float) -> None:
        """Set h for this target, less `curvature` times the present step's term ds ∘ dy."""

    @abstractmethod
    def preview(self, ds: FloatArray) -> FloatArray:
        """h − W·ds, at least on the rows where A has entries."""

    @abstractmethod
    def weigh(self, ds: FloatArray) -> FloatArray:
        """W·ds, at least on the rows where A has entries."""

    def set_step(self, ds: FloatArray) -> None:
        """Take this ds, and the dy that goes with it."""
        self.ds, self.dy = ds, self.preview(ds)

    def correct_step(self, change: FloatArray) -> None:
        """Add to ds, and change dy to match without repeating its rounding errors."""
        self.ds, self.dy = self.ds + change, self.dy - self.weigh(change)

    @abstractmethod
    def root(self) -> FloatArray:
        """The dense matrix RA, for an R with RᵀR = W."""

    @abstractmethod
    def correct_by_root(self, change: FloatArray, v: FloatArray) -> None:
        """Add `change` to ds and Rᵀv to dy, where v is −R·change, known more accurately."""

    @abstractmethod
    def shrinkage(self, tol: float) -> tuple[float, float]:
        """For s and for y, 1 over the length of step that reaches the boundary; or 0 or less."""

    def move(self, primal: float, dual: float) -> bool:
        """Take steps of these lengths from where `linearize` was called. False if that leaves."""
        self.s, self.y = self._s + primal * self.ds, self._y + dual * self.dy
        return self._is_inside()

    @abstractmethod
    def _is_inside(self) -> bool: ...

    def whole(self) -> tuple[FloatArray, FloatArray]:
        """s and y with the rows that the method leaves out."""
        return self.s, self.y


class NonnegativeRows(InteriorCones):
    """Linear inequalities."""

    def __init__(self, A: sp.csr_array, b: FloatArray) -> None:
        self.degree, self._A, self._gram, self._b = A.shape[0], A, WeightedGram(A), b

    def start(self, s_size: float, y_size: float) -> None:
        # A distant bound starts as idle, so that it does not set the scale of the others.
        self.s = np.maximum(self._b, s_size)
        self.y = s_size * y_size / self.s

    def linearize(self, M: FloatArray) -> None:
        self._s, self._y, self._w, self._h = self.s, self.y, self.y / self.s, -self.y
        self._gram.add(M, self._w)

    def aim(self, target: float, curvature: float) -> None:
        self._h = (target - curvature * self.ds * self.dy) / self.s - self.y

    def preview(self, ds: FloatArray) -> FloatArray:
        return self._h - self._w * ds

    def weigh(self, ds: FloatArray) -> FloatArray:
        return self._w * ds

    def root(self) -> FloatArray:
        return np.asarray(np.sqrt(self._w)[:, None] * self._A.toarray())

    def correct_by_root(self, change: FloatArray, v: FloatArray) -> None:
        self.ds, self.dy = self.ds + change, self.dy + np.sqrt(self._w) * v

    def shrinkage(self, tol: float) -> tuple[float, float]:
        return -float((self.ds / self.s).min()), -float((self.dy / self.y).min())

    def _is_inside(self) -> bool:
        return bool(self.s.min() > 0 and self.y.min() > 0)


class SecondOrderCones(InteriorCones):
    """Second-order cones, with Nesterov and Todd's scaling.

    With J = diag(1, −1, …, −1), W = η²(2wwᵀ − J) for the w with wᵀJw = 1 that makes W·s = y.
    """

    def __init__(self, A: sp.csr_array, sizes: IntArray) -> None:
        self.degree, self._sizes, self._heads = len(sizes), sizes, np.cumsum(sizes) - sizes
        self._A, self._gram = A, WeightedGram(A)
        self._J = np.full(A.shape[0], -1.0)
        self._J[self._heads] = 1

    def _sums(self, v: FloatArray) -> FloatArray:
        """Each cone's sum, on each of its rows."""
        return np.repeat(np.add.reduceat(v, self._heads, axis=-1), self._sizes, axis=-1)

    def _head(self, v: FloatArray) -> FloatArray:
        return np.repeat(v[..., self._heads], self._sizes, axis=-1)

    def _tail_norm(self, v: FloatArray) -> FloatArray:
        return np.sqrt(self._sums(v * v * (self._J < 0)))

    def _radius(self, v: FloatArray) -> FloatArray:
        """√(vᵀJv)."""
        head, tail = self._head(v), self._tail_norm(v)
        return np.sqrt((head - tail) * (head + tail))

    def _boost(self, w: FloatArray, v: FloatArray) -> FloatArray:
        """v times the square root of 2wwᵀ − J, which maps the centre to w."""
        along = self._sums(w * v)
        return np.where(self._J > 0, along, v + w * (along + self._head(v)) / (1 + self._head(w)))

    def start(self, s_size: float, y_size: float) -> None:
        self.s, self.y = s_size * (self._J > 0), y_size * (self._J > 0)

    def linearize(self, M: FloatArray) -> None:
        self._s, self._y, self._h = self.s, self.y, -self.y
        s_radius, y_radius = self._radius(self.s), self._radius(self.y)
        s, y = self.s / s_radius, self.y / y_radius
        self._w = (y + self._J * s) / np.sqrt(2 + 2 * self._sums(s * y))
        self._eta = np.sqrt(y_radius / s_radius)
        self._gram.add(M, -self._J * self._eta**2)
        rows = len(s)
        layout = np.arange(rows), np.append(self._heads, rows)
        outer = sp.csr_array((self._eta * self._w, *layout), shape=(self.degree, rows)) @ self._A
        if outer.nnz > DENSE_SHARE * self.degree * len(M):
            add_gram(M, outer.toarray(), 2.0)
        else:
            WeightedGram(outer).add(M, np.full(self.degree, 2.0))

    def aim(self, target: float, curvature: float) -> None:
        J, w, eta = self._J, self._w, self._eta
        point, ds = eta * self._boost(w, self.s), self._boost(w, self.ds)
        dy = self._boost(J * w, self.dy)
        product = np.where(J > 0, self._sums(ds * dy), self._head(ds) * dy + self._head(dy) * ds)
        right = target * (J > 0) - curvature * product
        # Solve point ∘ u = right.
        head = self._sums(J * point * right) / (self._radius(self.s) * self._radius(self.y))
        u = np.where(J > 0, head, (right - head * point) / self._head(point))
        self._h = eta * self._boost(w, u) - self.y

    def preview(self, ds: FloatArray) -> FloatArray:
        return self._h - self.weigh(ds)

    def weigh(self, ds: FloatArray) -> FloatArray:
        return self._eta**2 * (2 * self._w * self._sums(self._w * ds) - self._J * ds)

    def root(self) -> FloatArray:
        return (self._eta * self._boost(self._w, self._A.toarray().T)).T

    def correct_by_root(self, change: FloatArray, v: FloatArray) -> None:
        self.ds, self.dy = self.ds + change, self.dy + self._eta * self._boost(self._w, v)

    def shrinkage(self, tol: float) -> tuple[float, float]:
        return self._shrinkage(self.s, self.ds), self._shrinkage(self.y, self.dy)

    def _shrinkage(self, v: FloatArray, step: FloatArray) -> float:
        radius = self._radius(v)
        at_centre = self._boost(self._J * v / radius, step) / radius
        return float(np.max(self._tail_norm(at_centre) - self._head(at_centre)))

    def _is_inside(self) -> bool:
        return all((self._head(v) > self._tail_norm(v)).all() for v in (self.s, self.y))
