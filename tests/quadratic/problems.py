"""Problems and independent checks that the quadratic tests share."""

import numpy as np
from scipy.optimize import brentq, minimize_scalar

SPECTRA = [
    "generic", "local", "hard", "nearly hard", "orthogonal but easy", "double", "double hard",
    "no q", "definite", "singular", "second unseen", "second unseen blocks",
]  # fmt: skip


def spectral_problem(kind, n, seed, *, rotate=True):
    """Eigenvalues, q in the eigenbasis and that basis, for radius 1."""
    random = np.random.default_rng(seed)
    values = np.sort(random.uniform(-1, 3, n))
    values[0] = -2.0
    c = random.standard_normal(n) / np.sqrt(n)
    c *= 3.0 if kind in ("generic", "orthogonal but easy") else 0.3
    if kind in ("hard", "double hard", "orthogonal but easy"):
        c[0] = 0.0
    if kind == "orthogonal but easy":
        c *= 10
    if kind == "nearly hard":
        c[0] = 1e-8
    if kind.startswith("double"):
        values[1] = values[0]
    if kind == "double hard" or kind.startswith("second unseen"):
        c[1] = 0.0
    if kind.startswith("second unseen"):
        c[0], values[1] = 0.1, -1.95 if kind.endswith("blocks") else -1.5
    if kind == "no q":
        c[:] = 0.0
    if kind == "definite":
        values += 3.0
    if kind == "singular":
        values += 2.0
        c[0] = 0.0
    return values, c, np.linalg.qr(random.standard_normal((n, n)))[0] if rotate else None


def secular_reference(values, c, ball):
    """The global and the local minimum for radius 1, by bracketing the roots of (6.3)."""
    gaps, used = values - values[0], c != 0

    def point(shift):
        return np.divide(-c, gaps + shift, out=np.zeros_like(c), where=used)

    def excess(shift):
        return np.linalg.norm(point(shift)) - 1

    def value(x):
        return x @ (values * x) / 2 + c @ x

    if ball and values[0] > 0 and excess(values[0]) < 0:
        return value(point(values[0])), None
    if excess(1e-30) < 0:
        x = point(1e-30)
        x[0] = np.sqrt(1 - x @ x)
        return value(x), None
    best = value(point(brentq(excess, 1e-30, np.linalg.norm(c) + 1, xtol=1e-300, maxiter=500)))
    if c[0] == 0 or gaps[1] == 0:
        return best, None
    dip = minimize_scalar(excess, bounds=(-gaps[1], 0), options={"xatol": 1e-13}).x
    if excess(dip) >= 0:
        return best, None
    shift = brentq(excess, dip, -1e-30, xtol=1e-300, maxiter=500)
    return best, None if ball and shift <= values[0] else value(point(shift))


def random_qp(seed):
    """A small feasible problem, often degenerate, and a feasible point of it."""
    random = np.random.default_rng(seed)
    n, whole = int(random.integers(1, 13)), random.random() < 0.5

    def draw(*shape):
        return random.integers(-1, 2, shape) * 1.0 if whole else random.standard_normal(shape)

    x, B = draw(n), draw(n, n)
    thin = B[:, : n // 2]
    P = [B + B.T, B + B.T, B @ B.T, -B @ B.T, thin @ thin.T, 0 * B][random.integers(6)]
    A = draw(int(random.integers(0, 3 * n + 1)), n)
    A = np.vstack([A, A[: len(A) // 3] + A[1 : len(A) // 3 + 1], 2 * A[:1]])
    slack = np.abs(draw(len(A))) * (random.random(len(A)) < random.choice([0.0, 0.5, 1.0]))
    problem = {"P": P, "q": draw(n) * (random.random() < 0.85), "A": A, "b": A @ x + slack}
    if random.random() < 0.4:
        A_eq = draw(int(random.integers(1, n // 2 + 2)), n)
        A_eq = np.vstack([A_eq, A_eq.sum(axis=0)])
        problem |= {"A_eq": A_eq, "b_eq": A_eq @ x}
    if random.random() < 0.4:
        problem |= {
            "lb": x - np.abs(draw(n)),
            "ub": np.where(draw(n) > 0, np.inf, x + abs(draw(n))),
        }
    r = np.linalg.norm(x)
    radii = [(0, r + 1), (r, r), (r / 2, 2 * r), (r, r + 3), (0, r), (0, 100)][random.integers(6)]
    return problem | {"r_min": radii[0], "r_max": radii[1] or 1.0}, x


def kkt_error(result, P, q, A=None, b=None, *, r_min=0.0, r_max=1.0, **more):
    """The largest error in the KKT conditions, from the problem's data alone."""
    x, mu, bounds = result.x, result.norm_multiplier, result.bound_multipliers
    gradient = P @ x + q + mu * x + bounds
    length = np.linalg.norm(x)
    slack = [
        x - more.get("lb", -np.inf),
        more.get("ub", np.inf) - x,
        [r_max - length, length - r_min],
    ]
    kappa = [np.maximum(-bounds, 0), np.maximum(bounds, 0), [max(mu, 0), max(-mu, 0)]]
    if A is not None:
        gradient += A.T @ result.multipliers
        slack, kappa = [*slack, b - A @ x], [*kappa, result.multipliers]
    errors = []
    if "A_eq" in more:
        gradient += more["A_eq"].T @ result.eq_multipliers
        errors = np.abs(more["A_eq"] @ x - more["b_eq"])
    slack, kappa = np.concatenate(slack), np.concatenate(kappa)
    return np.concatenate(
        [errors, np.abs(gradient), -slack, -kappa, np.minimum(slack, kappa)]
    ).max()
