"""The nearest point of a polyhedron, by the dual active-set method of Goldfarb and Idnani.

Its dual objective rises with every row that enters, so degenerate rows cannot make it cycle. That
makes it the tool both for a first feasible point and for leaving a degenerate one.
"""

import time
from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray, Status
from dask_opt.quadratic._affine_set import DEPENDENCE_TOL
from dask_opt.quadratic._linalg import norm
from dask_opt.quadratic._working_set import WorkingSet


@dataclass(frozen=True)
class PolyhedronProjection:
    """The point, with x − target + Cᵀκ = 0. The last multiplier is that of the extra row."""

    x: FloatArray
    kappa: FloatArray
    status: Status


def project_on_polyhedron(
    working: WorkingSet,
    target: FloatArray,
    rhs: FloatArray,
    *,
    scale: float,
    normal: FloatArray | None = None,
    two_sided: bool = False,
    deadline: float = np.inf,
) -> PolyhedronProjection:
    """Project `target` onto Cx ≤ rhs, starting from the working set and leaving the new one there.

    `normal` adds the row normalᵀx ≤ 0, or = 0 if `two_sided`; it is out of the set on return.
    Violations that are negligible beside `scale` or beside the point are ignored.
    """
    problem, extra = working.problem, rhs.size
    x, kappa = _dual_feasible_start(working, target, rhs)
    excess, ignored = np.zeros(extra + 1), np.zeros(extra + 1, dtype=bool)
    status, sign = Status.ITERATION_LIMIT, 1.0
    for _ in range(100 + 10 * (problem.n + extra)):
        excess[:extra] = problem.C @ x - rhs
        excess[: problem.equalities] = 0.0
        along = 0.0 if normal is None else float(normal @ x)
        excess[extra] = abs(along) if two_sided else along
        excess[working.holds | ignored] = 0.0
        row, size = int(excess.argmax()), max(scale, norm(x))
        if excess[row] <= 1e-13 * size:
            status = Status.OPTIMAL
            break
        if time.perf_counter() > deadline:
            status = Status.TIME_LIMIT
            break
        if row == extra:
            sign = float(np.sign(along))
        a = sign * normal if row == extra and normal is not None else problem.row(row)
        outcome = _enter(working, row, a, float(excess[row]), x, kappa, 1e-10 * size)
        if outcome is None:
            ignored[row] = True
        elif not outcome:
            status = Status.INFEASIBLE
            break
    multipliers = np.zeros(extra + 1)
    multipliers[working.rows] = kappa[: working.size]
    multipliers[extra] *= sign
    if working.holds[extra]:
        working.remove(int(np.flatnonzero(working.rows == extra)[0]))
    return PolyhedronProjection(x, multipliers, status)


def _dual_feasible_start(
    working: WorkingSet, target: FloatArray, rhs: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The projection on the working face, after dropping rows with negative multipliers."""
    for position in np.flatnonzero(np.isinf(rhs[working.rows]))[::-1]:
        working.remove(int(position))
    gap = working.problem.C @ target - rhs
    while True:
        shift = working.solve(gap[working.rows], transposed=True)
        kappa = working.solve(shift)
        free = kappa[working.fixed :]
        if free.min(initial=0.0) >= 0:
            return target - working.Y @ shift, np.pad(kappa, (0, target.size + 1 - kappa.size))
        working.remove(working.fixed + int(free.argmin()))


def _enter(
    working: WorkingSet,
    row: int,
    a: FloatArray,
    excess: float,
    x: FloatArray,
    kappa: FloatArray,
    negligible: float,
) -> bool | None:
    """Raise a violated row's multiplier until the row holds; update x and κ in place.

    False means that the row contradicts the others. None means that it depends on them and is
    violated by no more than their rounding errors, so that nothing was done.
    """
    own = 0.0
    while True:
        size, fixed = working.size, working.fixed
        coordinates = a @ working.Q
        free, rates = coordinates[size:], working.solve(coordinates[:size])
        reach = norm(free)
        if reach <= DEPENDENCE_TOL and own == 0 and excess <= negligible:
            return None
        full = excess / reach**2 if reach > DEPENDENCE_TOL else np.inf
        falling = fixed + np.flatnonzero(rates[fixed:] > DEPENDENCE_TOL)
        ratios = np.maximum(kappa[falling], 0.0) / rates[falling]
        step = min(full, ratios.min(initial=np.inf))
        if step == np.inf:
            return False
        if reach > DEPENDENCE_TOL:
            x -= working.Z @ (step * free)
            excess -= step * reach**2
        kappa[:size] -= step * rates
        own += step
        if step == full:
            kappa[size] = own
            return working.add(row, coordinates)
        leaving = int(falling[ratios.argmin()])
        kappa[leaving:size] = kappa[leaving + 1 : size + 1]
        working.remove(leaving)
