"""Algorithm 6.2 on the sphere, an inertia-controlling method off it, and the switch (§6.3.2)."""

from collections.abc import Callable

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.quadratic._iterate import Forces, Iterate, Unbounded
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._paths import GRAZING
from dask_opt.quadratic._problem import Candidate
from dask_opt.quadratic._projection import project

#: Projected gradients and multipliers this small, relative to the gradient's terms, are zero.
_NEGLIGIBLE = 1e-12
#: On the sphere, a row leaves early if its multiplier is this many projected gradients below zero.
_EAGERNESS = 1.0
_EARLY_DROPS = 3
#: Steps of no length after which the degenerate point is resolved as a whole.
_STUCK = 8
_REFRESH = 50

#: Sees the iterate before each step, and may end the run with a status.
Monitor = Callable[[Iterate, Forces], Status | None]


class ActiveSet:
    """One descent from a feasible point to a KKT point."""

    def __init__(self, point: Iterate):
        self.point, self.problem, self.working = point, point.problem, point.working
        self._steps = 0
        #: Steps since the objective last fell, and since the working set last changed.
        self._idle = self._on_face = 0
        self._face = (-1, 0)
        #: Whether x is as stationary on its face as rounding allows.
        self._settled = False
        self._momentum: tuple[FloatArray, FloatArray] | None = None
        # Early drops can zigzag, so each row has only a few, and then the finite method remains.
        # The last count is the sphere's.
        self._early_drops = np.zeros(self.problem.d.size + 1, dtype=int)
        #: Multipliers that were found for a degenerate point.
        self.certificate: Candidate | None = None

    def run(self, monitor: Monitor) -> Status:
        """Descend. ``optimal`` here is a claim, which the caller checks."""
        try:
            while True:
                forces = self._look()
                status = monitor(self.point, forces) or self._step(forces)
                if status is not None:
                    return status
        except Unbounded:
            return Status.UNBOUNDED

    def _look(self) -> Forces:
        point = self.point
        self._steps += 1
        if self._steps % _REFRESH == 0 or norm(point.x) > 2 * point.length or self._steps < 4:
            point.jump(point.x)
        self._note_face()
        return point.forces()

    def _note_face(self) -> None:
        face = (self.working.version, self.point.side)
        if face != self._face:
            self._face, self._on_face, self._settled, self._momentum = face, 0, False, None

    @property
    def _zero(self) -> float:
        return _NEGLIGIBLE * self.point.gradient_scale

    def _step(self, forces: Forces) -> Status | None:
        if forces.pinned or self._idle >= _STUCK:
            return self._resolve_degeneracy(forces)
        stationary = self._settled or forces.size <= self._zero
        position, multiplier = self._most_negative(forces)
        row = -1 if position is None else self.working.rows[position]
        eager = self.point.side and self._early_drops[row] < _EARLY_DROPS
        if multiplier < -self._zero and (
            stationary or (eager and -multiplier > _EAGERNESS * forces.size)
        ):
            self._early_drops[row] += not stationary
            self._release(position)
            forces = self.point.forces()
        elif stationary:
            return self._leave_saddle(self.point.candidate(forces))
        self._record(self._on_sphere(forces) if self.point.side else self._off_sphere(forces))
        return None

    def _record(self, change: float) -> None:
        point = self.point
        fell = change < -1e-16 * point.gradient_scale * norm(point.x)
        if fell:
            self._idle = 0
        elif self._face != (self.working.version, point.side) or self._on_face == 0:
            self._idle += 1
        self._on_face += 1

    def _most_negative(self, forces: Forces) -> tuple[int | None, float]:
        """The working row, or None for the sphere, whose multiplier is lowest; and that."""
        point, fixed = self.point, self.working.fixed
        two_sided = self.problem.r_min == self.problem.r_max
        sphere = 0.0 if two_sided else point.side * forces.mu * norm(point.x)
        if forces.kappa.size > fixed:
            position = fixed + int(forces.kappa[fixed:].argmin())
            if forces.kappa[position] < sphere:
                return position, float(forces.kappa[position])
        return None, sphere

    def _release(self, position: int | None) -> None:
        if position is None:
            self.point.side = 0
        else:
            self.working.remove(position)
        self._note_face()

    def _off_sphere(self, forces: Forces) -> float:
        point, freedom = self.point, self.problem.n - self.working.size
        # Conjugate directions end within `freedom` steps, unless rounding has spoilt them.
        overdue = self._on_face - freedom - 5
        if overdue < 0:
            direction = point.conjugate.direction(forces.residual)
            if direction @ forces.residual < 0:
                return point.follow_line(direction)
        point.conjugate.clear()
        self._settled = overdue >= 5
        return point.follow_line(point.face.descent(forces.residual, 0.0, None))

    def _on_sphere(self, forces: Forces) -> float:
        """Gradient steps, which cost little and often meet a row; then subproblem (SP)."""
        if forces.spoke is None:
            return 0.0
        patience = 2 + (self.problem.n - self.working.size) // 4
        if self._on_face >= patience:
            self._settled = self._on_face > patience + 50
            return self._towards_minimisers(forces)
        residual, direction = forces.residual, -forces.residual
        if self._momentum is not None:
            before, previous = self._momentum
            weight = max(0.0, residual @ (residual - before) / (before @ before))
            if weight * (previous @ residual) < 0.5 * forces.size**2:
                direction = direction + weight * previous
        self._momentum = (residual, direction) if forces.size else None
        return self.point.follow_great_circle(forces.spoke, direction)

    def _towards_minimisers(self, forces: Forces) -> float:
        """Lines 4 to 14 of Algorithm 6.2."""
        point, version = self.point, self.working.version
        face, x = point.face, point.x
        targets = face.minimisers(x, point.gradient)
        for target in targets:
            step = target - x
            change = float(step @ (point.gradient + self.problem.P @ step / 2))
            if change <= self._zero * norm(x) and point.is_feasible(target):
                point.jump(target)
                self._settled = True
                return change
        # With one minimiser, the circle along the first eigenvector leads down to it from every
        # point of its hemisphere, since the objective is convex in the other coordinates there.
        second = targets[1] - x if len(targets) > 1 else face.basis[:, 0]
        change = self._follow_plane(forces, targets[0] - x, second)
        if self.working.version == version:
            forces = point.forces()
            if forces.spoke is not None:
                direction = face.descent(forces.residual, forces.mu, point.x)
                change += point.follow_great_circle(forces.spoke, direction)
        return change

    def _follow_plane(self, forces: Forces, first: FloatArray, second: FloatArray) -> float:
        """The "2D subproblem": descend on the circle that two directions from x cut out."""
        Z = self.working.Z
        plane = Z @ np.linalg.qr(np.column_stack([first @ Z, second @ Z]))[0]
        if plane.shape[1] < 2:
            return 0.0
        a, b = self.point.x @ plane
        u, v = plane @ [a, b], plane @ [-b, a]
        if not u.any():
            return 0.0
        return self.point.follow_circle(u, -v if forces.residual @ v > 0 else v)

    def _resolve_degeneracy(self, forces: Forces) -> Status | None:
        """Project −g on the cone of all constraints that x touches, dependent or not.

        The result is either zero, with multipliers that prove a KKT point, or a direction of
        descent that none of them blocks. So the working set cannot cycle.
        """
        point, problem = self.point, self.problem
        if self._idle >= _STUCK + 4:
            return Status.STALLED
        point.jump(point.x)
        point.conjugate.clear()
        if forces.pinned:
            self.working.clear()
        rhs = np.full(problem.d.size, np.inf)
        rhs[point.rows_touched()] = rhs[self.working.rows] = 0.0
        side, length = point.side or point.sphere_touched(), norm(point.x)
        two_sided = problem.r_min == problem.r_max
        cone = project(
            self.working,
            -point.gradient,
            rhs,
            scale=point.gradient_scale,
            normal=side * point.x / length if side else None,
            two_sided=two_sided,
        )
        mu = side * cone.kappa[-1] / length if side else 0.0
        point.side = side if mu or two_sided else 0
        if norm(cone.x) <= 100 * self._zero:
            return self._leave_saddle(Candidate(point.x.copy(), cone.kappa[:-1], mu))
        self._idle = max(self._idle, _STUCK)
        self._record_escape(self._follow(cone.x))
        return None

    def _follow(self, direction: FloatArray) -> float:
        """Move in a direction that no touching row blocks at first order.

        A row or sphere that the path only curves into joins the working set, which bends the path.
        """
        point = self.point
        for _ in range(self.problem.n + 1):
            face = (self.working.version, point.side)
            spoke, Z = point.forces().spoke, self.working.Z
            if point.side < 0 and spoke is None and self.problem.r_min < self.problem.r_max:
                point.side = 0
            if not point.side:
                change = point.follow_line(direction)
            elif spoke is None:
                break
            else:
                change = point.follow_great_circle(spoke, Z @ (direction @ Z))
            if self._is_progress(change) or face == (self.working.version, point.side):
                return change
        return 0.0

    def _is_progress(self, change: float) -> bool:
        return change < -1e-15 * self.point.gradient_scale * norm(self.point.x)

    def _record_escape(self, change: float) -> None:
        self._idle = 0 if self._is_progress(change) else self._idle + 1

    def _leave_saddle(self, candidate: Candidate) -> Status | None:
        """End at this KKT point, unless a feasible direction of negative curvature turns up.

        Rows with no multiplier may be left. Which of them to leave is an NP-hard question, so
        this tries all, and takes back those that stand in the way.
        """
        point, working = self.point, self.working
        rows, side = working.rows.copy(), point.side
        for position in range(working.size - 1, working.fixed - 1, -1):
            if candidate.kappa[rows[position]] <= self._zero:
                working.remove(position)
        if (
            self.problem.r_min < self.problem.r_max
            and abs(candidate.mu) * norm(point.x) <= self._zero
        ):
            point.side = 0
        touched = point.rows_touched()
        for _ in range(20):
            direction = point.face.negative_curvature(candidate.mu, point.x if point.side else None)
            if direction is None:
                break
            rates = (self.problem.C @ direction)[touched]
            lean = norm(np.maximum(rates, 0)) - norm(np.minimum(rates, 0))
            if abs(lean) <= GRAZING:
                lean = point.sphere_touched() * float(direction @ point.x)
            if lean > 0:
                direction, rates = -direction, -rates
            point.conjugate.clear()
            size = working.size
            working.add_many(touched[rates > GRAZING])
            if working.size == size:
                if self._is_progress(self._follow(direction)):
                    self._idle, self._settled = 0, False
                    return None
                if working.size == size:
                    break
        if working.size != rows.size or not working.holds[rows].all():
            for position in range(working.size - 1, working.fixed - 1, -1):
                if working.rows[position] not in rows:
                    working.remove(position)
            working.add_many(rows)
        point.side = side
        self.certificate = candidate
        return Status.OPTIMAL
