"""How far a line or a circle can be followed: to a constraint, a sphere or a minimum."""

import math

import numpy as np
from scipy.optimize import brentq

from dask_opt import FloatArray, IntArray
from dask_opt.quadratic._affine_set import DEPENDENCE_TOL

#: Rows approached more slowly than this never block, so that a blocking row is independent.
MIN_APPROACH_RATE = 2 * DEPENDENCE_TOL


def first_row_on_line(slack: FloatArray, rates: FloatArray) -> tuple[float, int]:
    """The step along a unit direction at which a slack runs out, and that row; or (inf, -1)."""
    rows = np.flatnonzero(rates > MIN_APPROACH_RATE)
    return _first(rows, slack[rows] / rates[rows], rates)


def first_row_on_circle(
    slack: FloatArray, outward: FloatArray, forward: FloatArray, radius: float
) -> tuple[float, int]:
    """The first angle at which slack − outward (cos θ − 1) − forward sin θ turns negative.

    In t = tan(θ/2) that is the quadratic (slack + 2 outward) t² − 2 forward t + slack.
    """
    min_rate = MIN_APPROACH_RATE * radius
    lead, forward = slack + 2 * outward, np.where(np.abs(forward) > min_rate, forward, -min_rate)
    discriminant = forward * forward - slack * lead
    rows = np.flatnonzero((discriminant >= 0) & ((forward > 0) | (lead < -2 * min_rate)))
    rate, root = forward[rows], np.sqrt(discriminant[rows])
    # Each of the two forms of the root is free of cancellation for one sign of the rate.
    halves = np.where(
        rate > 0, np.arctan2(slack[rows], rate + root), np.arctan2(root - rate, -lead[rows])
    )
    return _first(rows, 2 * halves, forward)


def _first(rows: IntArray, steps: FloatArray, rates: FloatArray) -> tuple[float, int]:
    if not rows.size:
        return math.inf, -1
    first = steps.argmin()
    if steps[first] > 0:
        return float(steps[first]), int(rows[first])
    # Of rows that block at once, the steepest keeps the factorisation best conditioned.
    tied = rows[steps == 0]
    return 0.0, int(tied[rates[tied].argmax()])


def first_sphere_on_line(
    length: float, along: float, r_min: float, r_max: float
) -> tuple[float, int]:
    """The step at which x + td leaves the shell, and the side: +1 outer, −1 inner.

    `length` is ‖x‖ and `along` is xᵀd, for a unit d.
    """
    inner = max(0.0, (length - r_min) * (length + r_min))
    if r_min > 0 and along < -MIN_APPROACH_RATE * length and along**2 > inner:
        return inner / (math.sqrt(along**2 - inner) - along), -1
    if r_max == math.inf:
        return math.inf, 0
    outer = max(0.0, (r_max - length) * (r_max + length))
    root = math.sqrt(along**2 + outer)
    return (outer / (root + along) if along > 0 else root - along), 1


class Arc:
    """The change of the objective along x + u (cos θ − 1) + v sin θ, for gradient g at x."""

    def __init__(self, gu: float, gv: float, uPu: float, uPv: float, vPv: float):
        self._terms = float(gu), float(gv), float(uPu), float(uPv), float(vPv)

    def change(self, angle: float) -> float:
        gu, gv, uPu, uPv, vPv = self._terms
        c, s = -2 * math.sin(angle / 2) ** 2, math.sin(angle)
        return gu * c + gv * s + (uPu * c * c + vPv * s * s) / 2 + uPv * c * s

    def slope(self, angle: float) -> float:
        gu, gv, uPu, uPv, vPv = self._terms
        c, s = -2 * math.sin(angle / 2) ** 2, math.sin(angle)
        return (gv + uPv * c + vPv * s) * (1 + c) - (gu + uPu * c + uPv * s) * s

    def descend(self, limit: float) -> float:
        """The first minimum after θ = 0, or `limit` if the objective falls all the way there."""
        limit = min(limit, 2 * math.pi)
        angle, stride = 0.0, math.pi / 16
        while angle < limit and stride > 1e-9:
            ahead = min(angle + stride, limit)
            rising = self.slope(ahead) > 0
            if rising and self.slope(angle) < 0:
                return float(brentq(self.slope, angle, ahead, xtol=1e-300, rtol=1e-14, disp=False))
            if rising or self.change(ahead) > self.change(angle) + self._noise(ahead):
                stride /= 4
            else:
                angle = ahead
        return angle

    def _noise(self, angle: float) -> float:
        return 1e-15 * angle * sum(map(abs, self._terms))
