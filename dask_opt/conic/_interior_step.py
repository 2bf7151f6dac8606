"""The iterates of an infeasible primal-dual path-following method, with Mehrotra's corrector."""

from collections.abc import Iterable

import numpy as np

from dask_opt import FloatArray
from dask_opt.conic._interior_form import InteriorForm
from dask_opt.conic._interior_newton import NewtonSystem
from dask_opt.conic._optimality import OptimalityCheck, dot, norm

MAX_CORRECTIONS = 4
#: The relative errors allowed in the longest predictor and the longest step.
PREDICTOR_TOL, STEP_TOL = 0.05, 0.01
#: Steps leave these shares of `tol` in the gap and in the dual residual. To remove more would only
#: worsen the conditioning, most of all where the dual problem has no interior.
GAP_FLOOR, RESIDUAL_FLOOR = 0.1, 0.3
#: A careful step goes this share of the way to the boundary, and leaves this share of the gap.
CAREFUL_SHARE, CAREFUL_CENTRING = 0.8, 0.1


def _joined(parts: Iterable[FloatArray]) -> FloatArray:
    return np.concatenate([np.zeros(0), *parts])


class InteriorIterate:
    """x and the equalities' multiplier z. The cones of `form` hold s and y.

    Steps are made accurate enough for `tol`. If `careful`, that goes as far as to factorise by QR.
    s and y start at `distance` times the size of the data.
    """

    def __init__(
        self,
        form: InteriorForm,
        check: OptimalityCheck,
        *,
        tol: float,
        distance: float,
        careful: bool,
    ) -> None:
        self.form, self._system = form, NewtonSystem(form)
        self._tol, self._careful, self._by_root = tol, careful, False
        self._dual_scale = form.scaled_gradient(check.dual_scale)
        self._objective_unit = check.objective_unit
        self._At, self._Et = form.A.T.tocsr(), form.E.T.tocsr()
        self._degree = max(sum(cones.degree for cones in form.cones), 1)
        self.x, self.z = np.zeros(len(form.q)), np.zeros(len(form.f))
        self._b_size = float(np.hypot(norm(form.b), norm(form.f))) or 1.0
        for cones in form.cones:
            cones.start(distance * self._b_size, distance * (norm(form.q) or 1.0))
        self._feasible = False
        self._find_residuals()

    def _find_residuals(self) -> None:
        form, x = self.form, self.x
        self._s, self._y = _joined(c.s for c in form.cones), _joined(c.y for c in form.cones)
        # After a full step only rounding errors are left, and a residual of 0 saves products.
        self._primal = 0 * self._s if self._feasible else form.b - form.A @ x - self._s
        self._equality = form.f - form.E @ x if len(form.f) else form.f
        self._pull = self._multiplied(self._y, self.z)
        Px = self._curvature(x)
        self._dual = -form.q - Px - self._pull
        self._gap_unit = self._objective_unit + abs(dot(x, form.q + Px / 2))
        error, floor = self._error(self._dual, self._equality), RESIDUAL_FLOOR * self._tol
        self._dual *= 1 - floor / max(error, floor)

    def _multiplied(self, y: FloatArray, z: FloatArray) -> FloatArray:
        """Aᵀy + Eᵀz."""
        return np.asarray(self._At @ y + self._Et @ z if len(z) else self._At @ y)

    def _curvature(self, x: FloatArray) -> FloatArray:
        return np.asarray(self.form.P @ x if self.form.P.nnz else 0 * x)

    def step(self) -> None:
        """One predictor and one corrector. Raises LinAlgError if rounding leaves no step."""
        self._system.linearize()
        share = self._find_direction()
        if not self._refine_step() and self._careful and not self._by_root:
            self._by_root = True
            self.step()
            return
        self._move(*self._lengths(share, STEP_TOL))
        self._find_residuals()

    def _find_direction(self) -> float:
        """Set the corrector's step. Returns how far towards the boundary it should be taken."""
        if self._by_root:
            self._system.factor_root()
        else:
            self._system.factor()
        self._find_step()
        if self._by_root:
            self._refine_step()
        primal, dual = self._lengths(1.0, PREDICTOR_TOL)
        target = self._target_gap(primal, dual) / self._degree
        for cones in self.form.cones:
            # By QR the steps are so badly conditioned that their product is only noise.
            cones.aim(target, 0.0 if self._by_root else 1.0)
        self._find_step()
        return CAREFUL_SHARE if self._careful else 0.9 + 0.09 * min(primal, dual)

    def _target_gap(self, primal: float, dual: float) -> float:
        """The sᵀy to aim at, from what a predictor of these lengths would reach."""
        s, y, cones = self._s, self._y, self.form.cones
        ds, dy, gap = _joined(c.ds for c in cones), _joined(c.dy for c in cones), dot(s, y)
        if not gap > 0:
            return 0.0
        reached = min(max(dot(s + primal * ds, y + dual * dy) / gap, 0.0), 1.0)
        centring = float(reached ** max(1.5, 2 * min(primal, dual) ** 2))
        needed = min(gap / 2, GAP_FLOOR * self._tol * self._gap_unit)
        return max(gap * max(centring, CAREFUL_CENTRING * self._careful), needed)

    def _find_step(self) -> None:
        """Solve the Newton system for the cones' present target."""
        form = self.form
        parts = zip(form.cones, form.split(self._primal), strict=True)
        if self._by_root:
            for cones, ds in parts:
                cones.set_step(ds)
            dy = _joined(cones.dy for cones in form.cones)
            self.dx, self._dz = self._system.correct(self._dual - self._At @ dy, self._equality)
            return
        guess = _joined(cones.preview(ds) for cones, ds in parts)
        self.dx, self._dz = self._system.solve(self._dual - self._At @ guess, self._equality)
        for cones, ds in zip(form.cones, form.split(self._primal - form.A @ self.dx), strict=True):
            cones.set_step(ds)

    def _refine_step(self) -> bool:
        """Correct the step until its errors do not matter. Returns whether that was reached."""
        form, last = self.form, np.inf
        allowed = 0.1 * max(self._tol, self._error(self._dual, self._equality))
        for left in range(MAX_CORRECTIONS, -1, -1):
            dy = _joined(cones.dy for cones in form.cones)
            u = self._dual - self._curvature(self.dx) - self._multiplied(dy, self._dz)
            v = self._equality - form.E @ self.dx if len(form.f) else form.f
            error = self._error(u, v)
            if error <= allowed or error > last / 2 or not left:
                break
            dx, dz = self._system.correct(u, v)
            self.dx, self._dz, last = self.dx + dx, self._dz + dz, error
        return error <= 3 * allowed

    def _error(self, u: FloatArray, v: FloatArray) -> float:
        """What residuals of the dual equation and the equalities add to the relative errors."""
        in_gap = abs(dot(u, self.x)) + abs(dot(v, self.z))
        return max(float(np.abs(u / self._dual_scale).max()), in_gap / self._gap_unit)

    def _lengths(self, share: float, tol: float) -> tuple[float, float]:
        """The primal and dual lengths that go this share of the way to the boundary, up to 1."""
        rates = [(share, share), *(cones.shrinkage(tol) for cones in self.form.cones)]
        primal, dual = share / np.max(rates, axis=0)
        if not np.isfinite(primal + dual):
            raise np.linalg.LinAlgError
        # With a quadratic term, x is in the dual equation too.
        return (min(primal, dual), min(primal, dual)) if self.form.P.nnz else (primal, dual)

    def _move(self, primal: float, dual: float) -> None:
        # The lengths are estimates, and the cones' Cholesky factors are the proof.
        for _ in range(10):
            if all(cones.move(primal, dual) for cones in self.form.cones):
                self.x, self.z = self.x + primal * self.dx, self.z + dual * self._dz
                self._feasible |= primal == 1
                return
            primal, dual = 0.8 * primal, 0.8 * dual
        raise np.linalg.LinAlgError

    def infeasibility_errors(self) -> tuple[float, float]:
        """How far (y, z) is from proving the problem infeasible, and x from proving it unbounded.

        An error of ε shows that any solution is 1 / ε times as large as the data suggests.
        """
        form, x = self.form, self.x
        support, slope = dot(form.b, self._y) + dot(form.f, self.z), dot(form.q, x)
        outside = norm(form.b - self._primal) + norm(form.f - self._equality)
        return (
            norm(self._pull) * self._b_size / -support if support < 0 else np.inf,
            (outside + norm(self._curvature(x))) * norm(form.q) / -slope if slope < 0 else np.inf,
        )
