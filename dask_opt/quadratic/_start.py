"""A feasible point to start from (§6.3.2)."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dask_opt import FloatArray, IntArray, Status
from dask_opt.quadratic._active_set import ActiveSet, Monitor
from dask_opt.quadratic._iterate import TOUCHING, Forces, Iterate
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._paths import first_sphere_on_line
from dask_opt.quadratic._problem import Problem
from dask_opt.quadratic._projection import project
from dask_opt.quadratic._working_set import WorkingSet

#: Random directions in which to look for a point outside the inner sphere.
_ATTEMPTS = 20
#: A relative violation that proves a contradiction, and is not rounding.
_CONTRADICTION = 1e-9


def find_start(
    problem: Problem, guess: FloatArray | None, rows: IntArray, monitor: Monitor, deadline: float
) -> Iterate | Status:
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
    if norm(x) < problem.r_min * (1 - TOUCHING):
        found = _out_to_inner_sphere(working, x, monitor)
        if isinstance(found, Status):
            return found
        x = found
    point = Iterate(problem, working, x)
    working.add_many(point.rows_touched())
    return point


def _on_old_face(working: WorkingSet, guess: FloatArray, rows: IntArray) -> FloatArray | None:
    """The guess, moved onto these rows and then within their face into the shell, if feasible."""
    problem = working.problem
    working.add_many(rows)
    x = working.onto_face(guess, problem.d)
    spoke = working.Z @ (x @ working.Z)
    radius = float(np.clip(norm(x), problem.r_min, problem.r_max))
    room = radius**2 - norm(x - spoke) ** 2
    if radius != norm(x) and room > 0 and norm(spoke) > 1e-7 * norm(x):
        x = x + spoke * (np.sqrt(room) / norm(spoke) - 1)
    return x if problem.violation(x) <= TOUCHING * problem.length_scale(x) else None


def _in_outer_ball(
    working: WorkingSet, guess: FloatArray | None, deadline: float
) -> FloatArray | Status:
    """The guess's projection on the polyhedron, drawn towards the shortest point if too long."""
    problem = working.problem
    near = None
    if guess is not None:
        found = _nearest(working, guess, deadline)
        if isinstance(found, Status) or norm(found) <= problem.r_max * (1 + TOUCHING):
            return found
        near = found
    shortest = _nearest(working, np.zeros(problem.n), deadline)
    if isinstance(shortest, Status):
        return shortest
    if norm(shortest) > problem.r_max * (1 + 1e-12):
        return Status.INFEASIBLE
    if near is None or norm(near - shortest) <= TOUCHING * norm(near):
        return shortest
    d = (near - shortest) / norm(near - shortest)
    step, _ = first_sphere_on_line(norm(shortest), float(shortest @ d), 0.0, problem.r_max)
    working.clear()
    return shortest + step * d


def _nearest(working: WorkingSet, target: FloatArray, deadline: float) -> FloatArray | Status:
    problem = working.problem
    found = project(
        working, target, problem.d, scale=problem.length_scale(target), deadline=deadline
    )
    if found.status != Status.OPTIMAL:
        return found.status
    x = working.onto_face(found.x, problem.d)
    # Equalities that depend on others are not in the working set, and may contradict it.
    gap = np.abs(problem.C @ x - problem.d)[: problem.equalities].max(initial=0.0)
    return Status.INFEASIBLE if gap > _CONTRADICTION * problem.length_scale(x) else x


def _out_to_inner_sphere(
    working: WorkingSet, x: FloatArray, monitor: Monitor
) -> FloatArray | Status:
    """Climb the norm: after descending the objective, then after random linear ones."""
    problem, n = working.problem, x.size
    ball = replace(problem, r_min=0.0, r_max=problem.r_min)
    identity = sp.eye_array(n, format="csr")
    outward = replace(ball, P=-identity, q=np.zeros(n))
    random = np.random.default_rng(0)

    def arrived(point: Iterate, forces: Forces) -> Status | None:
        return Status.OPTIMAL if point.sphere_touched() else monitor(point, forces)

    for attempt in range(_ATTEMPTS + 1):
        first = replace(ball, P=0 * identity, q=random.standard_normal(n)) if attempt else ball
        for stage in (first, outward):
            point = Iterate(stage, working, x)
            status = ActiveSet(point).run(arrived)
            x = point.x
            if point.sphere_touched():
                return x
            if status not in (Status.OPTIMAL, Status.STALLED):
                return status
    return Status.NOT_FOUND
