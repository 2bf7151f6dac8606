"""OEI as the semidefinite program (3.28), by ADMM with rank-one projections (§3.6.3).

With Σ = LLᵀ, the congruence by [[L, μ], [0, 1]] turns the second-moment matrix into I:

    −OEI = min Σ ⟨Cᵢ, Zᵢ⟩  subject to  Σ Zᵢ = I,  Zᵢ ⪰ 0,     Cᵢ = [[0, lᵢ/2], [lᵢᵀ/2, −bᵢ]],

for the rows lᵢ of L and the gains bᵢ = best − μᵢ, with C₀ = 0. The linear step (Appendix 3.C)
subtracts one matrix N from every block, so the matrices to project are Vᵢ = Zᵢ − Cᵢ/ρ − N. Optimal
blocks have rank one (Lemma 2.A.2), and with Zᵢ = zᵢzᵢᵀ no Vᵢ is ever formed: one matrix product
applies them all. An iteration costs O(k³), where exact projections cost O(k⁴).
"""

from dataclasses import dataclass

import numpy as np

from dask_opt import FloatArray
from dask_opt.conic import Anderson

MAX_ITERATIONS = 5000
CHECK_INTERVAL = 5
LOBPCG_STEPS = 3
#: Acceleration must halve the gap in so many iterations, or it is switched off for a while.
TRIAL = 10
#: Multiples of I tried on the dual's leading block, whose small eigenvalues are the least accurate.
_LIFTS = np.append(0, np.geomspace(1e-12, 1e-2, 21))


@dataclass(frozen=True)
class Bracket:
    """A feasible point of the program and one of its dual, whose values enclose OEI."""

    #: Rows zᵢ with Σ zᵢzᵢᵀ = I.
    z: FloatArray
    lower: float
    #: M ⪯ Cᵢ for every i.
    M: FloatArray
    upper: float

    @property
    def gap(self) -> float:
        """The width of the bracket, with an allowance for rounding."""
        rounding = 8 * np.finfo(float).eps * (np.abs(self.M.diagonal()).sum() + abs(self.lower))
        return abs(self.upper - self.lower) + float(rounding)

    def narrowed(self, other: "Bracket") -> "Bracket":
        """The better end of each."""
        primal = other if other.lower > self.lower else self
        dual = other if other.upper < self.upper else self
        return Bracket(primal.z, primal.lower, dual.M, dual.upper)


class MomentProgram:
    """The data Cᵢ = ½(cᵢeᵀ + ecᵢᵀ), where e is the last unit vector and cᵢ = (lᵢ, −bᵢ)."""

    def __init__(self, gains: FloatArray, factor: FloatArray, p: FloatArray | None) -> None:
        c = np.vstack([np.zeros(factor.shape[1] + 1), np.column_stack([factor, -gains])])
        # One matrix taken from every Cᵢ changes only the value. This one keeps the data small.
        top = c[c[:, -1].argmin()]
        self.c, self._offset = c - top, -float(top[-1])
        rows = self.c[:, :-1]
        p = _pairwise_win_probabilities(rows, self.c[:, -1]) if p is None else p + 1e-100
        p = p / p.sum()
        # The best atoms for these probabilities. On their axes, M's leading block is diagonal.
        z, self.spread, axes = np.linalg.svd(np.sqrt(p)[:, None] * (p @ rows - rows), False)
        self.factor, self.c[:, :-1] = factor @ axes.T, rows @ axes.T
        self.start = self.bracket(np.column_stack([z, np.sqrt(p)]))

    def bracket(self, z: FloatArray, *duals: FloatArray) -> Bracket:
        """Make z and the best of `duals` and `implied_dual` feasible."""
        z = _polar(z)
        implied = self.implied_dual(z)
        M = max(map(self._feasible, (*duals, implied)), key=np.trace)
        return Bracket(z, self._offset - float(implied.trace()), M, self._offset - float(M.trace()))

    def implied_dual(self, z: FloatArray) -> FloatArray:
        """Σ CᵢZᵢ, which complementarity makes equal to M at the optimum."""
        product = _apply_costs(self.c, z).T @ z
        return (product + product.T) / 2

    def _feasible(self, M: FloatArray) -> FloatArray:
        """Cᵢ − M ⪰ 0 holds if M's leading block is negative and no Schur complement is."""
        values, Q = np.linalg.eigh(-M[:-1, :-1])
        values = np.abs(values) + 1e-15 * np.abs(values).max() + 1e-100
        lifted = values[:, None] + values.max() * _LIFTS
        columns = (self.c[:, :-1] / 2 - M[-1, :-1]) @ Q
        corners = np.min(self.c[:, -1:] - columns**2 @ (1 / lifted), axis=0)
        best = np.argmax(corners - lifted.sum(axis=0))
        M = M.copy()
        M[:-1, :-1], M[-1, -1] = -(Q * lifted[:, best]) @ Q.T, corners[best]
        return M


def _pairwise_win_probabilities(rows: FloatArray, deficits: FloatArray) -> FloatArray:
    """How often each outcome would win if it met only the most promising one."""
    variances = _dots(rows, rows)
    reach = np.sqrt(variances + deficits**2) + 1e-100
    p = variances / (2 * reach * (reach + deficits)) + 1e-100
    p[deficits.argmin()] = max(1 - p.sum(), p.max())
    return p


def _dots(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.einsum("ij,ij->i", a, b)


def _unit(x: FloatArray) -> FloatArray:
    return x / np.maximum(np.sqrt(_dots(x, x)), 1e-150)[:, None]


def _polar(z: FloatArray) -> FloatArray:
    U, _, Vt = np.linalg.svd(z, full_matrices=False)
    return U @ Vt


def _apply_costs(c: FloatArray, x: FloatArray) -> FloatArray:
    """The rows Cᵢxᵢ."""
    out = c * (x[:, -1:] / 2)
    out[:, -1] += _dots(c, x) / 2
    return out


class RankOneADMM:
    """The iterates, after a diagonal congruence T that gives Σ Zᵢ and M like spectra."""

    def __init__(self, program: MomentProgram) -> None:
        self.program = program
        spread = program.spread
        self.T = np.append(np.maximum(spread / spread[0], 1e-6) ** 0.2, 1.0)
        self.c = program.c / self.T
        squares = self.T[:-1] ** 2
        self.rho = 2 * float(np.linalg.norm(spread / squares) / np.linalg.norm(squares))
        N = -program.implied_dual(program.start.z) / np.outer(self.T, self.T) / self.rho
        #: The rows zᵢ and then N, as one vector for Anderson acceleration.
        self.state = np.concatenate([program.start.z * self.T, N], axis=None)
        self.z, self.N = np.split(self.state.reshape(-1, len(N)), [len(self.c)])
        self._x = _unit(self.z)

    def _apply(self, x: FloatArray) -> FloatArray:
        """The rows Vᵢxᵢ."""
        return self.z * _dots(self.z, x)[:, None] - _apply_costs(self.c, x) / self.rho - x @ self.N

    def project(self) -> FloatArray:
        """The leading eigenpair of every Vᵢ at once: Rayleigh-Ritz on a vector and its residual."""
        x = self._x
        Vx = self._apply(x)
        # Jacobi's preconditioner, since a hopeless outcome has one huge diagonal entry.
        diagonal = np.tile(np.abs(self.N.diagonal()) + 1e-100, (len(x), 1))
        diagonal[:, -1] += self.c[:, -1] / self.rho
        for _ in range(LOBPCG_STEPS):
            value = _dots(x, Vx)
            r = _unit((Vx - value[:, None] * x) / (np.abs(value)[:, None] + diagonal))
            r = _unit(r - _dots(r, x)[:, None] * x)
            # A residual that was only rounding may still lie along x, and is no direction.
            r[np.abs(_dots(r, x)) > 1e-8] = 0
            Vr = self._apply(r)
            angle = np.arctan2(2 * _dots(r, Vx), value - _dots(r, Vr)) * r.any(axis=1) / 2
            cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
            x, Vx = cos * x + sin * r, cos * Vx + sin * Vr
        self._x = _unit(x)
        return x * np.sqrt(np.maximum(_dots(x, Vx), 0))[:, None]

    def step(self) -> float:
        """One iteration. Returns the ratio of the primal residual to the dual one."""
        z = self.project()
        total = z.T @ z
        excess = total - np.diag(self.T**2)
        self.N += (excess + total - self.z.T @ self.z) / len(z)
        moved = np.linalg.norm(z - self.z) * len(z) ** 0.5
        self.z[:] = z
        return float(np.linalg.norm(excess) / max(moved, 1e-100))

    def scale_rho(self, factor: float) -> None:
        """Multiply ρ, and keep the dual M = −ρN."""
        self.rho *= factor
        self.N /= factor

    def bracket(self) -> Bracket:
        """The bounds that the iterates prove, however inexact the projections were."""
        return self.program.bracket(self.z / self.T, -self.rho * self.N * np.outer(self.T, self.T))


def run(admm: RankOneADMM, tol: float) -> tuple[Bracket, int]:
    """Iterate to a relative gap of `tol`. Returns the narrowest bracket and the iterations."""
    best = admm.program.start
    anderson, next_change, iteration = Anderson(admm.state), 20.0, 0
    resumes, last_gap = 0, np.inf
    while best.gap > tol * best.lower and iteration < MAX_ITERATIONS:
        iteration += 1
        ratio = admm.step()
        if iteration % CHECK_INTERVAL == 0:
            best = best.narrowed(admm.bracket())
        if iteration % TRIAL == 0:
            # With inexact projections it can wander for ever on a crowded batch.
            if iteration > resumes and best.gap > last_gap / 2:
                resumes = 3 * iteration
            last_gap = best.gap
        if rescaled := iteration >= next_change:
            next_change *= 1.5
            admm.scale_rho(min(max(ratio, 0.1), 10) ** 0.5)
        if rescaled or iteration < resumes:
            anderson.restart(admm.state)
        else:
            anderson.advance(admm.state)
    return best, iteration


@dataclass(frozen=True)
class ADMMSolution:
    """The optimum in the caller's units; `deviations` are the atoms less the mean."""

    value: float
    gap: float
    probabilities: FloatArray
    deviations: FloatArray
    grad_cov: FloatArray
    iterations: int


def solve_admm(
    gains: FloatArray, factor: FloatArray, tol: float, probabilities: FloatArray | None
) -> ADMMSolution:
    """OEI from the gains and a factor of full column rank, starting at `probabilities` if given."""
    scale = float(np.abs(factor).max())
    program = MomentProgram(gains / scale, factor / scale, probabilities)
    best, iterations = run(RankOneADMM(program), tol)
    weights = np.where(best.z[:, -1] == 0, 1e-150, best.z[:, -1])
    whitener = np.linalg.pinv(program.factor, 0.0)
    return ADMMSolution(
        value=scale * best.lower,
        gap=scale * best.gap,
        probabilities=weights**2,
        deviations=scale * (best.z[:, :-1] / weights[:, None]) @ program.factor.T,
        grad_cov=-whitener.T @ best.M[:-1, :-1] @ whitener / scale,
        iterations=iterations,
    )
