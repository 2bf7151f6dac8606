"""Exponential and power cones: projection onto them, and membership of their duals.

Unlike the other cones, these change when their rows are scaled apart. But the rows of one cone can
differ by many orders of magnitude, as in exp(20), so each projection takes a factor c:

    exponential: c · y · exp(x / y) ≤ z, y ≥ 0        power: |z| ≤ c · x^α · y^(1−α), x, y ≥ 0

Outside the cone and its polar, a projection is the root of one monotone function.
"""

import math
from collections.abc import Sequence

import numpy as np

from dask_opt import FloatArray, IntArray, cached_jit

#: Roots are sought among exponents up to this size. Past it, the limit is exact to rounding.
MAX_EXPONENT = 100.0
MAX_STEPS = 200
_kernel = cached_jit(nogil=True, error_model="numpy")

_Triple = tuple[float, float, float]


class NonsymmetricCones:
    """`exponentials` exponential cones, then a power cone for each of `powers`; three rows each."""

    def __init__(self, exponentials: int, powers: Sequence[float]) -> None:
        #: Each cone's α, with 0 for an exponential cone.
        self.alphas = np.concatenate([np.zeros(exponentials), powers])
        self.exponentials = exponentials

    def __len__(self) -> int:
        return len(self.alphas)

    def nodes(self) -> IntArray:
        """Each row's node, from 0. The x and y of an exponential cone must share one scale."""
        is_last = np.ones((len(self), 3), dtype=np.int32)
        is_last[: self.exponentials, 0] = 0
        return np.cumsum(is_last) - is_last.ravel()

    def project(self, v: FloatArray, scales: FloatArray | None) -> FloatArray:
        """The projection onto the cones, whose rows are multiplied by `scales` if given."""
        out = np.empty(len(v))
        _project_all(v, np.ones(len(v)) if scales is None else scales, self.alphas, out)
        return out

    def in_dual(self, y: FloatArray, tol: float) -> bool:
        """Whether y is in the dual cones once each entry may change by the share `tol`."""
        u, v, w = y.reshape(-1, 3)[: self.exponentials].T
        with np.errstate(all="ignore"):
            curved = (u < 0) & (np.log(-u) + (v + tol * abs(v)) / u - 1 <= np.log(w) + tol)
            if not (curved | ((u == 0) & (v >= 0) & (w >= 0))).all():
                return False
            u, v, w = y.reshape(-1, 3)[self.exponentials :].T
            alpha = self.alphas[self.exponentials :]
            mean = (u / alpha) ** alpha * (v / (1 - alpha)) ** (1 - alpha)
            return bool((abs(w) <= (1 + tol) * mean).all())


@_kernel
def _project_all(v: FloatArray, scales: FloatArray, alphas: FloatArray, out: FloatArray) -> None:
    for k, alpha in enumerate(alphas):
        i = 3 * k
        size = max(abs(v[i]), abs(v[i + 1]), abs(v[i + 2]), 1e-300)
        x, y, z = v[i] / size, v[i + 1] / size, v[i + 2] / size
        log_c = math.log(scales[i + 2] / scales[i + 1])
        if alpha == 0:
            x, y, z = _project_exponential(x, y, z, log_c)
        else:
            log_c += alpha * math.log(scales[i + 1] / scales[i])
            x, y, z = _project_power(x, y, z, log_c, alpha)
        # A point of the cone must come back bit for bit, so that its multiplier is exactly zero.
        out[i] = v[i] if x == v[i] / size else x * size
        out[i + 1] = v[i + 1] if y == v[i + 1] / size else y * size
        out[i + 2] = v[i + 2] if z == v[i + 2] / size else z * size


@_kernel
def _next_guess(guess: float, newton: float, low: float, high: float, last_step: float) -> float:
    """Newton's point if it stays in the bracket and converges, else the bracket's middle."""
    if low <= newton <= high and abs(newton - guess) <= last_step / 2:
        return newton
    return (low + high) / 2


@_kernel
def _project_exponential(x: float, y: float, z: float, log_c: float) -> _Triple:
    """Find ρ with (x, y, z) = λ·(ρ, 1, ce^ρ) + μ·(1, 1 − ρ, −1/(ce^ρ)) and λ, μ ≥ 0.

    These are a ray of the cone and the normal there. The first two rows give λ and μ, and the third
    is an equation in ρ (H. Friberg, "Projection onto the exponential cone", 2023).
    """
    if x <= 0 and y <= 0:
        return x, 0.0, max(z, 0.0)
    if y > 0 and z > 0 and math.log(y) + x / y + log_c <= math.log(z):
        return x, y, z
    if x > 0 and z < 0 and math.log(x) + y / x - 1 - log_c <= math.log(-z):
        return 0.0, 0.0, 0.0
    low, high = -MAX_EXPONENT - log_c, MAX_EXPONENT - log_c
    if y > 0 and x / y <= low:
        return x, y, max(z, y * math.exp(x / y + log_c))
    if x > 0 and 1 - y / x >= high:
        return 0.0, 0.0, max(z, 0.0)
    low = max(low, 1 - y / x) if x > 0 else low
    high = min(high, x / y) if y > 0 else high
    rho, step = min(max(-log_c, low), high), np.inf
    for _ in range(MAX_STEPS):
        # λ, μ and the equation are all multiplied by ρ² − ρ + 1, which is positive.
        lam, mu, height = (rho - 1) * x + y, x - rho * y, math.exp(rho + log_c)
        value = lam * height - mu / height - (rho * (rho - 1) + 1) * z
        slope = (lam + x) * height + (mu + y) / height - (2 * rho - 1) * z
        low, high = (rho, high) if value < 0 else (low, rho)
        guess = _next_guess(rho, rho - value / slope, low, high, step)
        rho, step = guess, abs(guess - rho)
        if step <= 1e-15 * (1 + abs(rho)):
            break
    height = math.exp(rho + log_c)
    along = max(x * rho + y + z * height, 0.0) / (rho * rho + 1 + height * height)
    return along * rho, along, along * height


@_kernel
def _raised(x: float, pull: float) -> tuple[float, float]:
    """The positive root p of p(p − x) = `pull`, and the derivative of log p by log `pull`."""
    root = math.sqrt(x * x + 4 * pull)
    p = (x + root) / 2 if x > 0 else 2 * pull / (root - x)
    return p, pull / (p * root)


@_kernel
def _project_power(x: float, y: float, z: float, log_c: float, alpha: float) -> _Triple:
    """Split |z| into the projection's r and the multiplier μ, which fix the other two rows.

    The unknown is t = log(r/μ), since either part can be far below the other's rounding error.
    """
    beta, size = 1 - alpha, abs(z)
    if x > 0 and y > 0 and size <= math.exp(log_c) * x**alpha * y**beta:
        return x, y, z
    if x < 0 and y < 0 and size * math.exp(log_c) <= (-x / alpha) ** alpha * (-y / beta) ** beta:
        return 0.0, 0.0, 0.0
    if size < 1e-50:
        return max(x, 0.0), max(y, 0.0), 0.0
    low, high = -MAX_EXPONENT, MAX_EXPONENT
    t, step = 0.0, np.inf
    new_x = new_y = r = 0.0
    for _ in range(MAX_STEPS):
        ratio = math.exp(t)
        mu = size / (1 + ratio)
        r = mu * ratio
        new_x, rate_x = _raised(x, alpha * r * mu)
        new_y, rate_y = _raised(y, beta * r * mu)
        if step <= 1e-14 * (1 + abs(t)):
            break
        value = math.log(r) - log_c - alpha * math.log(new_x) - beta * math.log(new_y)
        slope = (mu - (alpha * rate_x + beta * rate_y) * (mu - r)) / size
        low, high = (t, high) if value < 0 else (low, t)
        guess = _next_guess(t, t - value / slope, low, high, step)
        t, step = guess, abs(guess - t)
    return new_x, new_y, math.copysign(r, z)
