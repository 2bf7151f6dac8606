"""Optimistic Expected Improvement of a batch, from its mean and covariance."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from dask_opt import (
    REMEDIES,
    FloatArray,
    InputError,
    Status,
    Summarized,
    check_choice,
    check_matrix,
    check_number,
    check_real,
    check_symmetric,
    check_vector,
)
from dask_opt.bayes._calibration import Calibration
from dask_opt.bayes._sensitivity import Sensitivity, covariance_gradient
from dask_opt.bayes._simplex import SimplexIterate, SimplexProblem

MAX_BATCH = 5000
METHODS = ("simplex", "admm")
#: Negative eigenvalues up to this fraction of the largest variance are rounding.
_ROUNDING = 1e-6

#: The probabilities of a nearby problem's solution, if there is one.
Start = FloatArray | None


@dataclass(frozen=True, repr=False)
class OEIResult(Summarized):
    """The Optimistic Expected Improvement of k points.

    Attributes
    ----------
    value, gap : float
        The exact OEI lies within `gap` of `value`.
    grad_mean, grad_cov : ndarray
        Gradients in the mean (k) and the covariance (k × k). For a singular covariance,
        `grad_cov` holds for changes that keep its rank; in others the slope is infinite.
    probabilities, atoms : ndarray
        The best-case distribution (Theorem 2.A.6): k + 1 probabilities, and a row of k values
        for each. Atom 0 improves on nothing; in atom i, point i wins.
    sdp_solution : ndarray
        The optimiser M of the semidefinite program (P), k + 1 square.
    status : Status
        ``optimal`` if `gap` is at most the tolerance times `value`.
    message : str
        Empty if the status is ``optimal``. Otherwise why it is not, and what to try.
    decompositions : int
        How many eigenvalue or singular value decompositions the solve took; for ADMM, how many
        iterations.
    """

    value: float
    gap: float
    grad_mean: FloatArray
    grad_cov: FloatArray
    probabilities: FloatArray
    atoms: FloatArray
    sdp_solution: FloatArray
    status: Status
    decompositions: int
    message: str = field(default="", kw_only=True)
    #: The method's own state, for warm starts and derivatives.
    _state: Any = field(default=None, compare=False)

    def gradient_change(self, d_mean: ArrayLike, d_cov: ArrayLike) -> tuple[FloatArray, FloatArray]:
        """The Hessian times a direction: the derivatives of `grad_mean` and `grad_cov` along it.

        This is Theorem 2.2.3. It needs the default method, no calibration and a positive definite
        covariance.
        """
        k = len(self.grad_mean)
        if not isinstance(self._state, Sensitivity) or not self._state.smooth:
            raise InputError(
                "the Hessian needs method='simplex', calibrated=False and a positive definite cov"
            )
        d_mean = check_vector(d_mean, "d_mean", k, largest=math.inf)
        d_cov = _square_matrix(d_cov, "d_cov", k)
        means, covs = self._state.gradient_changes(d_mean[None], (d_cov + d_cov.T)[None] / 2)
        return means[0], covs[0]


def optimistic_ei(
    mean: ArrayLike,
    cov: ArrayLike,
    best: float,
    *,
    tol: float = 1e-7,
    method: str = "simplex",
    warm_start: OEIResult | None = None,
    calibrated: bool = False,
) -> OEIResult:
    """The largest expected improvement on `best` of any distribution with these two moments.

    Lower values are better: the improvement is ``best - min(y₁, …, yₖ, best)``. OEI bounds the
    Gaussian multi-point expected improvement from above.

    Parameters
    ----------
    mean : array of k
    cov : k × k array
        Positive semidefinite; it may be singular.
    best : float
        The lowest value so far.
    tol : float
        The gap to reach, relative to the value.
    method : {"simplex", "admm"}
        Newton's method on k + 1 probabilities, or the far slower ADMM on the program (P).
    warm_start : OEIResult, optional
        The result of a nearby problem of the same size.
    calibrated : bool
        First move each mean so that the point's OEI alone equals its Gaussian expected
        improvement. The value is then close to the Gaussian one, and no longer a bound.
        The gradients are still those in `mean` and `cov`; the atoms and the SDP's solution
        belong to the moved problem.

    Examples
    --------
    >>> result = optimistic_ei([0.0], [[4.0]], best=0.0)
    >>> round(result.value, 6), result.status == "optimal"
    (1.0, True)
    >>> round(optimistic_ei([0.0], [[4.0]], best=0.0, calibrated=True).value, 4)
    0.7979
    """
    check_choice(method, "method", METHODS)
    tol = check_number(tol, "tol", below=1)
    # The solve divides by the data's scale first, so entries may have any finite size.
    mean = check_vector(mean, "mean", largest=math.inf)
    if not 0 < len(mean) <= MAX_BATCH:
        raise InputError(f"mean must be a vector of 1 to {MAX_BATCH} values, not {len(mean)}")
    cov = check_symmetric(_square_matrix(cov, "cov", len(mean)), "cov")
    best = float(check_vector(best, "best", 1, largest=math.inf)[0])
    if warm_start is not None and np.shape(getattr(warm_start, "grad_mean", ())) != mean.shape:
        raise InputError(f"warm_start must be the result of a batch of {len(mean)} points")
    start = None if warm_start is None else warm_start.probabilities
    return (_solve_calibrated if calibrated else solve_oei)(mean, cov, best, tol, method, start)


def _solve_calibrated(
    mean: FloatArray, cov: FloatArray, best: float, tol: float, method: str, start: Start
) -> OEIResult:
    _factor(cov)  # Shrinking could hide a negative eigenvalue.
    moved = Calibration(best - mean, cov)
    # Gains can be far smaller than `best`, so they are not added to it before the solve.
    result = solve_oei(-moved.gains, moved.cov, 0.0, tol, method, start)
    p, D = -result.grad_mean, result.grad_cov
    on_gains, on_cov = moved.pullback(p, D)
    gap, status = result.gap + moved.neglected, result.status
    if status == Status.OPTIMAL and gap > tol * result.value:
        status = Status.STALLED
    return replace(
        result,
        gap=gap,
        status=status,
        message=_message(status, result.value, gap, tol),
        grad_mean=-on_gains,
        grad_cov=on_cov,
        atoms=best + result.atoms,
        sdp_solution=_sdp_solution(best - moved.gains, moved.cov, result.value, p, D),
        _state=None,
    )


def solve_oei(
    mean: FloatArray, cov: FloatArray, best: float, tol: float, method: str, start: Start
) -> OEIResult:
    if method == "admm" and np.sqrt(np.abs(cov).max()) > 1e-40 * np.abs(best - mean).max():
        return _by_admm(mean, cov, best, tol, start)
    solution, decompositions = solve_simplex(mean, cov, best, tol, start)
    return _result(mean, cov, solution, tol, decompositions)


def _by_admm(mean: FloatArray, cov: FloatArray, best: float, tol: float, start: Start) -> OEIResult:
    # Imported late, since it brings numba with it.
    from dask_opt.bayes._oei_admm import solve_admm

    found = solve_admm(best - mean, _factor(cov), tol, start)
    value, p, D = found.value, found.probabilities, found.grad_cov
    M = _sdp_solution(mean, cov, value, p[1:], D)
    status = Status.OPTIMAL if found.gap <= tol * value else Status.ITERATION_LIMIT
    atoms = mean + found.deviations
    message = _message(status, value, found.gap, tol)
    return OEIResult(
        value, found.gap, -p[1:], D, p, atoms, M, status, found.iterations, message=message
    )


def solve_simplex(
    mean: FloatArray, cov: FloatArray, best: float, tol: float, start: Start
) -> tuple[Sensitivity, int]:
    """The solution for checked input, and how many decompositions it took."""
    gains, factor = best - mean, _factor(cov)
    scale = float(np.abs(factor).max(initial=0.0))
    if scale <= 1e-40 * np.abs(gains).max():
        return Sensitivity(_certain(gains), 1.0), 0
    problem = SimplexProblem(gains / scale, factor / scale, tol)
    return Sensitivity(problem.solve(start), scale), problem.decompositions


def _certain(gains: FloatArray) -> SimplexIterate:
    """With no variance, the best outcome has all the probability."""
    b = np.concatenate(([0.0], gains))
    p = (np.arange(len(b)) == b.argmax()).astype(float)
    return SimplexIterate(
        p, np.ones(0), np.zeros((len(b), 0)), 0 * b, b.max() - b, b.max(), 0.0, 0.0
    )


def _factor(cov: FloatArray) -> FloatArray:
    """L with LLᵀ = cov, with no more columns than the numerical rank."""
    variances = cov.diagonal()
    noise = 4 * len(cov) * np.finfo(float).eps
    factor, info = lapack.dpotrf(cov, lower=1)
    if info == 0 and (factor.diagonal() ** 2 > noise * variances).all():
        return factor
    # Rank is judged on the correlations, so that a small variance still counts.
    deviations = np.sqrt(np.where(variances > 0, variances, 1.0))
    packed, pivots, rank, _ = lapack.dpstrf(cov / deviations / deviations[:, None], noise, lower=1)
    factor = np.tril(packed)[np.argsort(pivots), :rank] * deviations[:, None]
    largest = np.abs(cov).max()
    if np.abs(factor @ factor.T - cov).max() <= 10 * noise * largest:
        return factor
    values, vectors = np.linalg.eigh(cov)
    if values[0] < -_ROUNDING * largest:
        raise InputError(f"cov is not positive semidefinite: it has the eigenvalue {values[0]:.3g}")
    kept = values > noise * largest
    return vectors[:, kept] * np.sqrt(values[kept])


def _result(
    mean: FloatArray, cov: FloatArray, solution: Sensitivity, tol: float, decompositions: int
) -> OEIResult:
    point, scale = solution.point, solution.scale
    value, gap, p = float(scale * point.value), float(scale * point.gap), point.p[1:]
    D = covariance_gradient(point) / scale
    M = _sdp_solution(mean, cov, value, p, D)
    atoms = mean - (point.W * (scale / point.s)) @ (point.W[1:] - point.W[0]).T
    status = Status.OPTIMAL if gap <= tol * value and math.isfinite(value) else Status.STALLED
    message = _message(status, value, gap, tol)
    return OEIResult(
        value, gap, -p, D, point.p, atoms, M, status, decompositions, solution, message=message
    )


def _message(status: Status, value: float, gap: float, tol: float) -> str:
    if status == Status.OPTIMAL:
        return ""
    remedy = REMEDIES[Status.STALLED if math.isfinite(value) else Status.NUMERICAL_ERROR]
    if status == Status.ITERATION_LIMIT:
        remedy = "ADMM has used all its iterations: use method='simplex', or raise tol."
    return (
        f"Stopped with a gap of {gap:.2g} on a value of {value:.2g}, where tol is {tol:g}. {remedy}"
    )


def _sdp_solution(
    mean: FloatArray, cov: FloatArray, value: float, p: FloatArray, D: FloatArray
) -> FloatArray:
    M = np.empty((len(p) + 1, len(p) + 1))
    pull = D @ mean
    M[:-1, :-1] = -D
    M[:-1, -1] = M[-1, :-1] = pull + p / 2
    M[-1, -1] = np.vdot(D, cov) - (pull + p) @ mean - value
    return M


def _square_matrix(value: ArrayLike, name: str, k: int) -> FloatArray:
    matrix = check_matrix(value, name, largest=math.inf)
    if matrix.shape != (k, k):
        raise InputError(f"{name} must have the shape {(k, k)}, not {matrix.shape}")
    return check_real(matrix, name)
