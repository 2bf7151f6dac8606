"""The active-set loop: Algorithm 6.2 on a sphere, and inertia control off it (§6.3.2)."""

from collections.abc import Callable

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.quadratic._iterate import ActiveSetIterate, GradientSplit, Unbounded
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._polyhedron_projection import project_on_polyhedron
from dask_opt.quadratic._problem import KKTCandidate
from dask_opt.quadratic._step_lengths import MIN_APPROACH_RATE

#: Projected gradients and multipliers this small, relative to the gradient's terms, are zero.
_NEGLIGIBLE = 1e-12
#: On the sphere, a row is dropped before x is stationary if its multiplier is below minus this
#: times the length of the projected gradient.
_EARLY_DROP_RATIO = 1.0
_EARLY_DROPS = 3
#: After so many steps without descent, the point counts as degenerate: see `_resolve_degeneracy`.
_MAX_IDLE_STEPS = 8
#: Steps after which the gradient and the slacks are recomputed, to undo rounding in their updates.
_REFRESH_INTERVAL = 50

#: Sees the iterate before each step, and may end the run with a status.
StopCheck = Callable[[ActiveSetIterate, GradientSplit], Status | None]


class ActiveSetMethod:
    """One descent from a feasible point to a KKT point."""

    def __init__(self, point: ActiveSetIterate):
        self.point, self.problem, self.working = point, point.problem, point.working
        self._steps = 0
        #: Steps since the objective last fell, and since the working set last changed.
        self._idle_steps = self._steps_on_face = 0
        self._face = (-1, 0)
        #: Whether x is as stationary on its face as rounding allows.
        self._is_stationary = False
        self._momentum: tuple[FloatArray, FloatArray] | None = None
        # A row that is dropped early can come back for ever, so each gets only a few such drops.
        # After those it leaves only at a stationary point. The last count is the sphere's.
        self._early_drops = np.zeros(self.problem.d.size + 1, dtype=int)
        #: Multipliers that were found for a degenerate point.
        self.certificate: KKTCandidate | None = None

    def run(self, stop_check: StopCheck) -> Status:
        """Descend. The caller must still check an ``optimal`` point against `tol`."""
        try:
            while True:
                split = self._prepare_step()
                status = stop_check(self.point, split) or self._step(split)
                if status is not None:
                    return status
        except Unbounded:
            return Status.UNBOUNDED

    def _prepare_step(self) -> GradientSplit:
        point = self.point
        self._steps += 1
        if (
            self._steps % _REFRESH_INTERVAL == 0
            or norm(point.x) > 2 * point.length
            or self._steps < 4
        ):
            point.move_to(point.x)
        self._note_face()
        return point.split_gradient()

    def _note_face(self) -> None:
        face = (self.working.version, self.point.side)
        if face != self._face:
            self._face, self._steps_on_face, self._is_stationary, self._momentum = (
                face,
                0,
                False,
                None,
            )

    @property
    def _zero(self) -> float:
        return _NEGLIGIBLE * self.point.gradient_scale

    def _step(self, split: GradientSplit) -> Status | None:
        if split.face_is_tangent or self._idle_steps >= _MAX_IDLE_STEPS:
            return self._resolve_degeneracy(split)
        stationary = self._is_stationary or split.size <= self._zero
        position, multiplier = self._most_negative(split)
        row = -1 if position is None else self.working.rows[position]
        eager = self.point.side and self._early_drops[row] < _EARLY_DROPS
        if multiplier < -self._zero and (
            stationary or (eager and -multiplier > _EARLY_DROP_RATIO * split.size)
        ):
            self._early_drops[row] += not stationary
            self._release(position)
            split = self.point.split_gradient()
        elif stationary:
            return self._leave_saddle(self.point.candidate(split))
        self._record(self._on_sphere(split) if self.point.side else self._off_sphere(split))
        return None

    def _record(self, change: float) -> None:
        point = self.point
        fell = change < -1e-16 * point.gradient_scale * norm(point.x)
        if fell:
            self._idle_steps = 0
        elif self._face != (self.working.version, point.side) or self._steps_on_face == 0:
            self._idle_steps += 1
        self._steps_on_face += 1

    def _most_negative(self, split: GradientSplit) -> tuple[int | None, float]:
        """The lowest multiplier's position in the working set (None: the sphere), and its value."""
        point, fixed = self.point, self.working.fixed
        two_sided = self.problem.r_min == self.problem.r_max
        sphere = 0.0 if two_sided else point.side * split.mu * norm(point.x)
        if split.kappa.size > fixed:
            position = fixed + int(split.kappa[fixed:].argmin())
            if split.kappa[position] < sphere:
                return position, float(split.kappa[position])
        return None, sphere

    def _release(self, position: int | None) -> None:
        if position is None:
            self.point.side = 0
        else:
            self.working.remove(position)
        self._note_face()

    def _off_sphere(self, split: GradientSplit) -> float:
        point, freedom = self.point, self.problem.n - self.working.size
        # Conjugate directions end within `freedom` steps, unless rounding has spoilt them.
        overdue = self._steps_on_face - freedom - 5
        if overdue < 0:
            direction = point.conjugate.direction(split.residual)
            if direction @ split.residual < 0:
                return point.follow_line(direction)
        point.conjugate.clear()
        self._is_stationary = overdue >= 5
        return point.follow_line(point.face.descent(split.residual, 0.0, None))

    def _on_sphere(self, split: GradientSplit) -> float:
        """Gradient steps, which cost little and often meet a row; then subproblem (SP)."""
        if split.radial is None:
            return 0.0
        patience = 2 + (self.problem.n - self.working.size) // 4
        if self._steps_on_face >= patience:
            self._is_stationary = self._steps_on_face > patience + 50
            return self._towards_minimisers(split)
        residual, direction = split.residual, -split.residual
        if self._momentum is not None:
            before, previous = self._momentum
            weight = max(0.0, residual @ (residual - before) / (before @ before))
            if weight * (previous @ residual) < 0.5 * split.size**2:
                direction = direction + weight * previous
        self._momentum = (residual, direction) if split.size else None
        return self.point.follow_great_circle(split.radial, direction)

    def _towards_minimisers(self, split: GradientSplit) -> float:
        """Lines 4 to 14 of Algorithm 6.2."""
        point, version = self.point, self.working.version
        face, x = point.face, point.x
        targets = face.minimisers(x, point.gradient)
        for target in targets:
            step = target - x
            change = float(step @ (point.gradient + self.problem.P @ step / 2))
            if change <= self._zero * norm(x) and point.is_feasible(target):
                point.move_to(target)
                self._is_stationary = True
                return change
        # With one minimiser, the circle along the first eigenvector leads down to it from every
        # point of its hemisphere, since the objective is convex in the other coordinates there.
        second = targets[1] - x if len(targets) > 1 else face.basis[:, 0]
        change = self._follow_plane(split, targets[0] - x, second)
        if self.working.version == version:
            split = point.split_gradient()
            if split.radial is not None:
                direction = face.descent(split.residual, split.mu, point.x)
                change += point.follow_great_circle(split.radial, direction)
        return change

    def _follow_plane(self, split: GradientSplit, first: FloatArray, second: FloatArray) -> float:
        """The "2D subproblem": descend on the circle that two directions from x cut out."""
        Z = self.working.Z
        plane = Z @ np.linalg.qr(np.column_stack([first @ Z, second @ Z]))[0]
        if plane.shape[1] < 2:
            return 0.0
        a, b = self.point.x @ plane
        u, v = plane @ [a, b], plane @ [-b, a]
        if not u.any():
            return 0.0
        return self.point.follow_circle(u, -v if split.residual @ v > 0 else v)

    def _resolve_degeneracy(self, split: GradientSplit) -> Status | None:
        """Project −g on the cone of all constraints that x touches, dependent or not.

        The result is either zero, with multipliers that prove a KKT point, or a direction of
        descent that none of them blocks. So the working set cannot cycle.
        """
        point, problem = self.point, self.problem
        if self._idle_steps >= _MAX_IDLE_STEPS + 4:
            return Status.STALLED
        point.move_to(point.x)
        point.conjugate.clear()
        if split.face_is_tangent:
            self.working.clear()
        rhs = np.full(problem.d.size, np.inf)
        rhs[point.rows_touched()] = rhs[self.working.rows] = 0.0
        side, length = point.side or point.sphere_touched(), norm(point.x)
        two_sided = problem.r_min == problem.r_max
        cone = project_on_polyhedron(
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
            return self._leave_saddle(KKTCandidate(point.x.copy(), cone.kappa[:-1], mu))
        self._idle_steps = max(self._idle_steps, _MAX_IDLE_STEPS)
        self._record_escape(self._follow(cone.x))
        return None

    def _follow(self, direction: FloatArray) -> float:
        """Move in a direction that no touching row blocks at first order.

        A row or sphere that the path only curves into joins the working set, which bends the path.
        """
        point = self.point
        for _ in range(self.problem.n + 1):
            face = (self.working.version, point.side)
            radial, Z = point.split_gradient().radial, self.working.Z
            if point.side < 0 and radial is None and self.problem.r_min < self.problem.r_max:
                point.side = 0
            if not point.side:
                change = point.follow_line(direction)
            elif radial is None:
                break
            else:
                change = point.follow_great_circle(radial, Z @ (direction @ Z))
            if self._is_progress(change) or face == (self.working.version, point.side):
                return change
        return 0.0

    def _is_progress(self, change: float) -> bool:
        return change < -1e-15 * self.point.gradient_scale * norm(self.point.x)

    def _record_escape(self, change: float) -> None:
        self._idle_steps = 0 if self._is_progress(change) else self._idle_steps + 1

    def _leave_saddle(self, candidate: KKTCandidate) -> Status | None:
        """End at this KKT point, unless a feasible direction of negative curvature turns up.

        Rows with no multiplier may be left. Which of them to leave is an NP-hard question, so
        this drops them all, and adds back those that block the direction.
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
            if abs(lean) <= MIN_APPROACH_RATE:
                lean = point.sphere_touched() * float(direction @ point.x)
            if lean > 0:
                direction, rates = -direction, -rates
            point.conjugate.clear()
            size = working.size
            working.add_many(touched[rates > MIN_APPROACH_RATE])
            if working.size == size:
                if self._is_progress(self._follow(direction)):
                    self._idle_steps, self._is_stationary = 0, False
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
