"""A feasible point to start from (§6.3.2)."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, IntArray, Status
from dask_opt.quadratic._active_set import ActiveSetMethod, StopCheck
from dask_opt.quadratic._iterate import ACTIVE_TOL, ActiveSetIterate, GradientSplit
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._polyhedron_projection import project_on_polyhedron
from dask_opt.quadratic._problem import NormQP
from dask_opt.quadratic._step_lengths import first_sphere_on_line
from dask_opt.quadratic._working_set import WorkingSet

#: Random directions in which to look for a point outside the inner sphere.
_ATTEMPTS = 20
#: A relative violation that proves a contradiction, and is not rounding.
_CONTRADICTION = 1e-9


def find_start(
    problem: NormQP,
    guess: FloatArray | None,
    rows: IntArray,
    stop_check: StopCheck,
    deadline: float,
) -> ActiveSetIterate | Status:
    """A feasible point near the guess, whose active `rows` are tried first; or why there is none.

    The polyhedron and the outer sphere make a convex set, so ``infeasible`` is proved. Reaching
    the inner sphere is NP-complete (Proposition 6.3.2), so a failure there is ``not_found``.
    """
    working = WorkingSet(problem)
    x = None if guess is None else _on_old_face(working, guess, rows)
    if x is None:
        found = _in_outer_ball(working, guess, deadline)
        if isinstance(found, Status):
            return found
        x = found
    if norm(x) < problem.r_min * (1 - ACTIVE_TOL):
        found = _out_to_inner_sphere(working, x, stop_check)
        if isinstance(found, Status):
            return found
        x = found
    point = ActiveSetIterate(problem, working, x)
    working.add_many(point.rows_touched())
    return point


def _on_old_face(working: WorkingSet, guess: FloatArray, rows: IntArray) -> FloatArray | None:
    """The guess, moved onto these rows and then within their face into the shell, if feasible."""
    problem = working.problem
    working.add_many(rows)
    x = working.onto_face(guess, problem.d)
    radial = working.Z @ (x @ working.Z)
    radius = float(np.clip(norm(x), problem.r_min, problem.r_max))
    room = radius**2 - norm(x - radial) ** 2
    if radius != norm(x) and room > 0 and norm(radial) > 1e-7 * norm(x):
        x = x + radial * (np.sqrt(room) / norm(radial) - 1)
    return x if problem.violation(x) <= ACTIVE_TOL * problem.length_scale(x) else None


def _in_outer_ball(
    working: WorkingSet, guess: FloatArray | None, deadline: float
) -> FloatArray | Status:
    """The guess's projection on the polyhedron, drawn towards the shortest point if too long."""
    problem = working.problem
    near = None
    if guess is not None:
        found = _nearest(working, guess, deadline)
        if isinstance(found, Status) or norm(found) <= problem.r_max * (1 + ACTIVE_TOL):
            return found
        near = found
    shortest = _nearest(working, np.zeros(problem.n), deadline)
    if isinstance(shortest, Status):
        return shortest
    if norm(shortest) > problem.r_max * (1 + 1e-12):
        return Status.INFEASIBLE
    if near is None or norm(near - shortest) <= ACTIVE_TOL * norm(near):
        return shortest
    d = (near - shortest) / norm(near - shortest)
    step, _ = first_sphere_on_line(norm(shortest), float(shortest @ d), 0.0, problem.r_max)
    working.clear()
    return shortest + step * d


def _nearest(working: WorkingSet, target: FloatArray, deadline: float) -> FloatArray | Status:
    problem = working.problem
    found = project_on_polyhedron(
        working, target, problem.d, scale=problem.length_scale(target), deadline=deadline
    )
    if found.status != Status.OPTIMAL:
        return found.status
    x = working.onto_face(found.x, problem.d)
    # Equalities that depend on others are not in the working set, and may contradict it.
    gap = np.abs(problem.C @ x - problem.d)[: problem.equalities].max(initial=0.0)
    return Status.INFEASIBLE if gap > _CONTRADICTION * problem.length_scale(x) else x


def _out_to_inner_sphere(
    working: WorkingSet, x: FloatArray, stop_check: StopCheck
) -> FloatArray | Status:
    """A feasible point with ‖x‖ = r_min, or why none was found.

    Each attempt minimises an objective and then maximises ‖x‖, until x reaches the sphere. The
    first takes the problem's own objective, and the others random linear ones.
    """
    problem, n = working.problem, x.size
    ball = replace(problem, r_min=0.0, r_max=problem.r_min)
    identity = sp.eye_array(n, format="csr")
    outward = replace(ball, P=-identity, q=np.zeros(n))
    random = np.random.default_rng(0)

    def arrived(point: ActiveSetIterate, split: GradientSplit) -> Status | None:
        return Status.OPTIMAL if point.sphere_touched() else stop_check(point, split)

    for attempt in range(_ATTEMPTS + 1):
        first = replace(ball, P=0 * identity, q=random.standard_normal(n)) if attempt else ball
        for stage in (first, outward):
            point = ActiveSetIterate(stage, working, x)
            status = ActiveSetMethod(point).run(arrived)
            x = point.x
            if point.sphere_touched():
                return x
            if status not in (Status.OPTIMAL, Status.STALLED):
                return status
    return Status.NOT_FOUND
