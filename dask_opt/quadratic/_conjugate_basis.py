"""Steps inside the ball: an inverse factor of the reduced Hessian, updated with the working set."""

import numpy as np

from dask_opt import FloatArray
from dask_opt.quadratic._linalg import Matrix, norm
from dask_opt.quadratic._working_set import reflect


class ConjugateBasis:
    """Columns T in the null space of the working set, with TᵀPT = I.

    They span the part of the face on which P is known to be positive definite, so −TTᵀg is the
    Newton step there. A direction of negative or no curvature never enters: it is followed to a
    constraint. This is inertia control, with no need to start from a vertex.
    """

    def __init__(self, P: Matrix):
        self._P = P
        self._columns = np.empty(P.shape, order="F")
        self._start = P.shape[0]

    @property
    def T(self) -> FloatArray:
        return self._columns[:, self._start :]

    def clear(self) -> None:
        self._start = self._columns.shape[1]

    def restrict(self, a: FloatArray) -> None:
        """Drop one column, so that the others are orthogonal to the new working row `a`."""
        rates = a @ self.T
        if norm(rates) > 1e-150:
            reflect(self.T, rates)
            self._start += 1

    def direction(self, gradient: FloatArray) -> FloatArray:
        """A direction of descent, for a gradient that is projected on the face."""
        T = self.T
        weights = gradient @ T
        newton = -T @ weights
        # Newton's step comes first only if it would change the gradient noticeably.
        if norm(self._P @ newton) > 1e-3 * norm(gradient):
            return newton
        direction = -gradient
        for _ in range(2):
            direction = direction - T @ ((self._P @ direction) @ T)
        product = self._P @ direction
        curvature = float(direction @ product)
        if curvature <= 1e-10 * norm(direction) * norm(product) or self._start == 0:
            return direction
        self._start -= 1
        self._columns[:, self._start] = direction / np.sqrt(curvature)
        return newton - direction * (gradient @ direction / curvature)
