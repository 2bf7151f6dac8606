"""The working set, with a QR factorisation of its rows that is updated as they come and go."""

import numpy as np
import scipy.linalg as la
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dtrtrs

from dask_opt import FloatArray, IntArray
from dask_opt.quadratic._affine_set import DEPENDENCE_TOL
from dask_opt.quadratic._linalg import dense, norm
from dask_opt.quadratic._problem import NormQP


class WorkingSet:
    """Independent rows of C, held as equalities. Their transpose is YR, and Q = [Y Z].

    The problem's equalities come first and never leave.
    """

    def __init__(self, problem: NormQP):
        n = problem.n
        self.problem = problem
        self.Q = np.eye(n, order="F")
        self._R = np.zeros((n, n), order="F")
        self._rows = np.zeros(n, dtype=np.intp)
        self.size = 0
        #: One flag more than C has rows: the last stands for the sphere's normal.
        self.holds = np.zeros(problem.d.size + 1, dtype=bool)
        #: Counts changes, so that what was computed for one face is not used on another.
        self.version = 0
        self.add_many(np.arange(problem.equalities))
        self.fixed = self.size

    @property
    def rows(self) -> IntArray:
        return self._rows[: self.size]

    @property
    def Y(self) -> FloatArray:
        return self.Q[:, : self.size]

    @property
    def Z(self) -> FloatArray:
        return self.Q[:, self.size :]

    def solve(self, rhs: FloatArray, *, transposed: bool = False) -> FloatArray:
        """R⁻¹ rhs, or R⁻ᵀ rhs."""
        if not self.size:
            return np.zeros(0)
        # Whole columns are contiguous, so LAPACK reads the triangle without a copy.
        return dtrtrs(self._R[:, : self.size], rhs, trans=int(transposed))[0]

    def onto_face(self, x: FloatArray, rhs: FloatArray) -> FloatArray:
        """The point nearest x at which the working rows of Cx equal those of `rhs`."""
        gap = (rhs - self.problem.C @ x)[self.rows]
        return x + self.Y @ self.solve(gap, transposed=True)

    def add(self, row: int, coordinates: FloatArray | None = None) -> bool:
        """Add a row, given as Qᵀa if that is known, unless it depends on the others."""
        if coordinates is None:
            coordinates = self.problem.row(row) @ self.Q
        size = self.size
        if norm(coordinates[size:]) <= DEPENDENCE_TOL:
            return False
        self._R[size, size] = reflect(self.Z, coordinates[size:])
        self._R[:size, size] = coordinates[:size]
        self._record(np.array([row]))
        return True

    def add_many(self, rows: IntArray) -> None:
        """Add as many of the rows as are independent."""
        rows = rows[~self.holds[rows]]
        size, n = self.size, self.problem.n
        if rows.size < 16 or size == n:
            for row in rows:
                self.add(row)
            return
        # In batches, so that a great many rows never become one dense matrix.
        rows, later = rows[: 2 * n], rows[2 * n :]
        coordinates = dense(self.problem.C[rows] @ self.Q).T
        Q, R, order = la.qr(coordinates[size:], pivoting=True, check_finite=False)
        rank = int((np.abs(np.diag(R)) > DEPENDENCE_TOL).sum())
        self.Q[:, size:] = self.Z @ Q if self.version else Q
        self._R[:size, size : size + rank] = coordinates[:size, order[:rank]]
        self._R[size : size + rank, size : size + rank] = R[:rank, :rank]
        self._record(rows[order[:rank]])
        self.add_many(later)

    def _record(self, rows: IntArray) -> None:
        self._rows[self.size : self.size + rows.size] = rows
        self.holds[rows] = True
        self.size += rows.size
        self.version += 1

    def remove(self, position: int) -> None:
        """Remove the row at this position, by Givens rotations."""
        last = self.size - 1
        if position < last:
            R = self._R[:, : self.size]
            Q, R = la.qr_delete(
                self.Q, R, position, 1, "col", overwrite_qr=True, check_finite=False
            )
            # SciPy works in place on these layouts, but does not promise to.
            if not np.may_share_memory(R, self._R):
                self._R[:, :last] = R
            self.Q = np.asfortranarray(Q)
        self._R[:, last] = 0.0
        self.holds[self._rows[position]] = False
        self._rows[position:last] = self._rows[position + 1 : self.size]
        self.size = last
        self.version += 1

    def clear(self) -> None:
        """Remove all but the equalities."""
        while self.size > self.fixed:
            self.remove(self.size - 1)


def reflect(columns: FloatArray, a: FloatArray) -> float:
    """Multiply Fortran-ordered columns, in place, by the reflection that takes `a` to ±‖a‖e₁.

    Returns that signed length.
    """
    length = -norm(a) if a[0] >= 0 else norm(a)
    v = a.copy()
    v[0] -= length
    dger(1 / (length * v[0]), columns @ v, v, a=columns, overwrite_a=True)
    return length
