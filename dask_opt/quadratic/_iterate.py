"""A feasible point with its working set, and the moves that keep it feasible."""

import math
from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray, IntArray
from dask_opt.quadratic._conjugate_basis import ConjugateBasis
from dask_opt.quadratic._face import Face
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._problem import KKTCandidate, NormQP
from dask_opt.quadratic._step_lengths import (
    Arc,
    first_row_on_circle,
    first_row_on_line,
    first_sphere_on_line,
)
from dask_opt.quadratic._working_set import WorkingSet

#: A slack this small, relative to the length scale, counts as none.
ACTIVE_TOL = 1e-13
#: A face counts as tangent to the sphere if they meet in a circle below this share of its radius.
_TANGENT_TOL = 1e-7


class Unbounded(Exception):
    """The objective falls without end along a feasible ray."""


@dataclass(slots=True)
class GradientSplit:
    """The gradient as a combination of the active constraints' normals, plus a residual."""

    #: The projected gradient, as a vector and as a length.
    residual: FloatArray
    size: float
    #: Multipliers of the working rows, and of the sphere.
    kappa: FloatArray
    mu: float
    #: On the sphere, the part of x in the face: the radius of the circles that x can move on.
    radial: FloatArray | None
    #: Whether the sphere's normal depends on the working rows, against Assumption 1.
    face_is_tangent: bool = False


class ActiveSetIterate:
    """The state of the active-set method."""

    def __init__(self, problem: NormQP, working: WorkingSet, x: FloatArray):
        self.problem, self.working = problem, working
        self.conjugate = ConjugateBasis(problem.P)
        #: The sphere in the working set: +1 the outer, −1 the inner, 0 neither.
        self.side = 0
        self.gradient_scale = 0.0
        self._face: Face | None = None
        self.move_to(x)
        self.side = self.sphere_touched()

    def move_to(self, x: FloatArray) -> None:
        """Go to x, and recompute the gradient and the slacks, which other moves only update."""
        problem = self.problem
        self.x = x
        self.gradient = problem.P @ x + problem.q
        self.slack = self.problem.d - problem.C @ x
        self.length = problem.length_scale(x)
        # The scale may fall to zero at the solution, so the first point's sets a floor under it.
        if not self.gradient_scale:
            self._least_scale = 1e-6 * problem.gradient_scale(x)
        self.gradient_scale = max(problem.gradient_scale(x), self._least_scale)

    @property
    def face(self) -> Face:
        if self._face is None or self._face.version != self.working.version:
            self._face = Face(self.problem, self.working)
        return self._face

    def sphere_touched(self) -> int:
        problem, length = self.problem, norm(self.x)
        if length >= problem.r_max * (1 - ACTIVE_TOL):
            return 1
        return -1 if problem.r_min > 0 and length <= problem.r_min * (1 + ACTIVE_TOL) else 0

    def rows_touched(self) -> IntArray:
        return np.flatnonzero(self.slack <= 10 * ACTIVE_TOL * self.length)

    def is_feasible(self, x: FloatArray) -> bool:
        """Whether x breaks no row by more than the current point does."""
        slack = self.problem.d - self.problem.C @ x
        return bool((slack >= np.minimum(self.slack, 0.0) - ACTIVE_TOL * self.length).all())

    def split_gradient(self) -> GradientSplit:
        working = self.working
        size, Z = working.size, working.Z
        g, mu, radial, face_is_tangent = self.gradient @ working.Q, 0.0, None, False
        if self.side:
            x = self.x @ working.Q
            y = x[size:]
            face_is_tangent = norm(y) <= _TANGENT_TOL * norm(x)
            if not face_is_tangent:
                mu = -float(y @ g[size:]) / float(y @ y)
                g += mu * x
                radial = Z @ y
        return GradientSplit(
            Z @ g[size:], norm(g[size:]), -working.solve(g[:size]), mu, radial, face_is_tangent
        )

    def candidate(self, split: GradientSplit) -> KKTCandidate:
        kappa = np.zeros(self.problem.d.size)
        kappa[self.working.rows] = split.kappa
        return KKTCandidate(self.x.copy(), kappa, split.mu)

    def follow_line(self, direction: FloatArray) -> float:
        """Go to the lowest feasible point of the ray. Returns the change of the objective."""
        problem, Z = self.problem, self.working.Z
        d = Z @ (direction @ Z)
        if not d.any():
            return 0.0
        d /= norm(d)
        Pd, rates = problem.P @ d, problem.C @ d
        slope, curvature = float(self.gradient @ d), float(d @ Pd)
        if problem.r_max == math.inf and abs(curvature) <= 1e-15 * problem.magnitudes.max():
            curvature = 0.0
        free = max(0.0, -slope / curvature) if curvature > 0 else math.inf
        to_row, row = first_row_on_line(self._usable_slack(), rates)
        to_sphere, side = first_sphere_on_line(
            norm(self.x), float(self.x @ d), problem.r_min, problem.r_max
        )
        step = min(free, to_row, to_sphere)
        if step == math.inf:
            if slope < 0 or curvature < 0:
                raise Unbounded
            return 0.0
        self._advance(step * d, step * Pd, step * rates)
        if step == to_row:
            self.conjugate.restrict(problem.row(row))
            self.working.add(row)
        elif step == to_sphere:
            self.side = side
            self.conjugate.clear()
        return step * (slope + step * curvature / 2)

    def follow_circle(self, u: FloatArray, v: FloatArray) -> float:
        """Descend along x + u (cos θ − 1) + v sin θ. Returns the change of the objective."""
        P, C = self.problem.P, self.problem.C
        Pu, Pv, outward, forward = P @ u, P @ v, C @ u, C @ v
        arc = Arc(self.gradient @ u, self.gradient @ v, u @ Pu, u @ Pv, v @ Pv)
        to_row, row = first_row_on_circle(self._usable_slack(), outward, forward, norm(u))
        angle = arc.descend(to_row)
        c, s = -2 * math.sin(angle / 2) ** 2, math.sin(angle)
        self._advance(c * u + s * v, c * Pu + s * Pv, c * outward + s * forward)
        if angle == to_row:
            self.working.add(row)
        return arc.change(angle)

    def follow_great_circle(self, radial: FloatArray, direction: FloatArray) -> float:
        """Descend along the face's great circle that leaves x in this direction."""
        v = direction
        for _ in range(2):
            v = v - radial * (float(radial @ v) / float(radial @ radial))
        if norm(v) <= 1e-8 * norm(direction):
            return 0.0
        return self.follow_circle(radial, v * (norm(radial) / norm(v)))

    def _usable_slack(self) -> FloatArray:
        return np.where(self.slack > ACTIVE_TOL * self.length, self.slack, 0.0)

    def _advance(self, step: FloatArray, P_step: FloatArray, C_step: FloatArray) -> None:
        self.x = self.x + step
        self.gradient += P_step
        self.slack -= C_step
