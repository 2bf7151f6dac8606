"""Projection onto the semidefinite cone with an error bound that needs no spectral gap.

The results cited are those of chapter 4 of Rontsis's thesis.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from dask_opt import (
    FloatArray,
    InputError,
    Summarized,
    check_choice,
    check_count,
    check_matrix,
    check_number,
    check_real,
    check_vector,
)
from dask_opt.conic._cones import dense_symmetric
from dask_opt.conic._lanczos import lanczos
from dask_opt.conic._lobpcg import join, lobpcg, orthonormalize, random_block, spare_columns

Side = Literal["positive", "negative"]
Remainder = Literal["certified", "lanczos", "exact"]

SIGNS = {"positive": 1.0, "negative": -1.0}
REMAINDERS = ("certified", "lanczos", "exact")
LANCZOS_STEPS = 60
#: ``method="auto"`` tries LOBPCG from this order on, if at most this share of pairs is wanted.
AUTO_ORDER = 500
AUTO_SHARE = 0.04
EPS = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, eq=False, repr=False)
class PSDProjection(Summarized):
    """An approximation of Π(A), the nearest positive semidefinite matrix to A.

    Attributes
    ----------
    matrix
        VΛVᵀ on the positive side, and A − VΛVᵀ on the negative side.
    side, values, vectors
        Which eigenpairs of A were approximated, and the approximations Λ and V.
    error_bound
        A bound on ‖matrix − Π(A)‖_F: √(2·residual² + remainder²) for Ritz pairs (Corollaries
        4.2.2 to 4.2.4), with an allowance for rounding.
    subspace_bound
        A bound on ‖A(V₊V₊ᵀ − VVᵀ)‖_F, where V₊ holds that side's true eigenvectors (Theorem 4.3.1).
    residual
        ‖AV − VΛ‖_F.
    remainder
        The term ‖D₊‖_F: how much of that side's spectrum lies outside V.
    certified
        False if `remainder`, and so the bounds, rest on Lanczos's estimate alone.
    method
        ``"exact"`` or ``"lobpcg"``, or ``"given"`` from `bound_projection`.

    Examples
    --------
    >>> project_psd([[2, 0], [0, -1]]).values.tolist()
    [2.0]
    """

    matrix: FloatArray
    side: Side
    values: FloatArray
    vectors: FloatArray
    error_bound: float
    subspace_bound: float
    residual: float
    remainder: float
    certified: bool
    method: str


def project_psd(
    A: ArrayLike,
    *,
    tol: float = 1e-8,
    method: Literal["auto", "exact", "lobpcg"] = "auto",
    side: Side | None = None,
    remainder: Remainder = "certified",
    warm_start: PSDProjection | None = None,
    seed: int = 0,
) -> PSDProjection:
    """The nearest positive semidefinite matrix to the symmetric A, with a bound on its error.

    Parameters
    ----------
    A : (n, n) array
    tol
        The error allowed, relative to ‖A‖_F. Where LOBPCG does not reach it, LAPACK takes over.
    method
        ``"auto"`` tries LOBPCG on a large matrix with few eigenvalues on one side of zero.
    side
        Which eigenpairs to compute; by default the side that seems to have fewer.
    remainder
        How to bound the eigenvalues that were not seen. ``"lanczos"`` estimates the largest, in
        O(n²). ``"certified"`` then proves the estimate by one Cholesky factorisation.
        ``"exact"`` computes them all.
    warm_start
        The projection of a nearby matrix.
    seed
        Seeds the random starts.

    Returns
    -------
    PSDProjection

    Examples
    --------
    >>> result = project_psd([[1, 2], [2, 1]])
    >>> result.matrix.round(6).tolist(), result.error_bound < 1e-12
    ([[1.5, 1.5], [1.5, 1.5]], True)
    """
    matrix = _checked(A, side or "positive", remainder)
    tol = check_number(tol, "tol", below=1)
    check_choice(method, "method", ("auto", "exact", "lobpcg"))
    n, rng = len(matrix), _generator(seed)
    if warm_start is not None and np.shape(getattr(warm_start, "vectors", 0))[:1] != (n,):
        raise InputError(f"warm_start must be the PSDProjection of a {n} × {n} matrix")
    if method == "lobpcg" or (method == "auto" and n >= AUTO_ORDER):
        chosen, start, share = _start(matrix, side, warm_start, rng)
        if method == "lobpcg" or share <= AUTO_SHARE:
            found = _by_lobpcg(SIGNS[chosen] * matrix, chosen, start, tol, remainder, rng)
            if found:
                return found
    return _by_lapack(matrix, side)


def bound_projection(
    A: ArrayLike,
    values: ArrayLike,
    vectors: ArrayLike,
    *,
    side: Side = "positive",
    remainder: Remainder = "certified",
    prune: bool = False,
    seed: int = 0,
) -> PSDProjection:
    """The projection that approximate eigenpairs from any solver give, and a bound on its error.

    Parameters
    ----------
    A : (n, n) array
    values : (k,) array
        Approximate eigenvalues. Those on the other side of zero are left out.
    vectors : (n, k) array
        Orthonormal columns. They need not be Ritz vectors (Theorem 4.2.1).
    side, remainder, seed
        As in `project_psd`.
    prune
        Leave out the pairs whose residual outweighs their value (Lemma 4.4.1), if that lowers
        the bound.

    Returns
    -------
    PSDProjection

    Examples
    --------
    >>> result = bound_projection([[1, -1], [-1, 0]], [1], [[1], [0]])
    >>> round(result.residual, 4), round(result.error_bound, 4)
    (1.0, 1.4142)
    """
    matrix = _checked(A, side, remainder)
    found = SIGNS[side] * check_vector(values, "values")
    V = check_matrix(check_real(vectors, "vectors"), "vectors")
    if V.shape != (len(matrix), len(found)):
        raise InputError(f"vectors has shape {V.shape}, not {(len(matrix), len(found))}")
    if not np.allclose(V.T @ V, np.eye(len(found)), rtol=0, atol=1e-4):
        raise InputError("vectors must have orthonormal columns")
    # The nearest exactly orthonormal columns, since the theorems assume them.
    V = scipy.linalg.polar(V[:, found > 0])[0] if (found > 0).any() else V[:, :0]
    bound = _ErrorBounder(SIGNS[side] * matrix, side, remainder, _generator(seed), "given")
    return bound.pruned(found[found > 0], V) if prune else bound(found[found > 0], V)[0]


def _checked(A: ArrayLike, side: str, remainder: str) -> FloatArray:
    check_choice(side, "side", tuple(SIGNS))
    check_choice(remainder, "remainder", REMAINDERS)
    matrix = dense_symmetric(A, "A")
    if not len(matrix):
        raise InputError("A is empty")
    return matrix.T


def _generator(seed: Any) -> np.random.Generator:
    # NumPy also takes None, a sequence or a generator, and checks those itself.
    is_number = np.isscalar(seed) or getattr(seed, "ndim", None) == 0
    return np.random.default_rng(check_count(seed, "seed") if is_number else seed)


def _start(
    A: FloatArray, side: Side | None, warm_start: PSDProjection | None, rng: np.random.Generator
) -> tuple[Side, FloatArray, float]:
    """The side to compute, a first block, and the share of the eigenvalues expected there."""
    n = len(A)
    if warm_start is not None and side in (None, warm_start.side):
        side, known = warm_start.side, np.asfortranarray(warm_start.vectors)
        share = known.shape[1] / n
    else:
        known = A[:, :0]
        positive = lanczos(A, known, steps=LANCZOS_STEPS // 2, rng=rng).positive_share
        side = side or ("positive" if positive <= 0.5 else "negative")
        share = positive if side == "positive" else 1 - positive
    block = join(known, random_block(n, spare_columns(known.shape[1]), rng))
    return side, orthonormalize(block), share


def _by_lobpcg(
    B: FloatArray, side: Side, X: FloatArray, tol: float, remainder: str, rng: np.random.Generator
) -> PSDProjection | None:
    """The projection from the positive pairs of B = ±A, or None if its bound stays above `tol`."""
    allowed = tol * float(np.linalg.norm(B))
    bound = _ErrorBounder(B, side, remainder, rng, "lobpcg")
    for _ in range(4):
        pairs = lobpcg(B, X, tol=allowed / 2, max_steps=200, max_width=len(B) // 3 + 1, rng=rng)
        if not pairs.converged:
            return None
        outside = lanczos(B, pairs.vectors, steps=LANCZOS_STEPS, rng=rng)
        if outside.largest <= allowed / 2:
            result = bound.pruned(pairs.values, pairs.vectors)
            return result if result.error_bound <= allowed else None
        X = orthonormalize(join(pairs.block, outside.vector[:, None]))
    return None


def _by_lapack(A: FloatArray, side: Side | None) -> PSDProjection:
    values, vectors = scipy.linalg.eigh(A, driver="evd", check_finite=False)
    side = side or ("positive" if np.sum(values > 0) <= np.sum(values < 0) else "negative")
    values = SIGNS[side] * values
    wanted = np.argsort(-values)[: np.count_nonzero(values > 0)]
    # LAPACK is backward stable, so the allowance for rounding covers any eigenvalue that it put on
    # the wrong side of zero.
    bound = _ErrorBounder(SIGNS[side] * A, side, "none", np.random.default_rng(0), "exact")
    return bound(values[wanted], vectors[:, wanted])[0]


@dataclass(frozen=True)
class _ErrorBounder:
    """Turns positive pairs of B into a projection of A, where B is A or, on the other side, −A."""

    B: FloatArray
    side: Side
    remainder: str
    rng: np.random.Generator
    method: str

    def __call__(self, values: FloatArray, V: FloatArray) -> tuple[PSDProjection, float]:
        """The projection, and the estimate of λ_max(V⊥ᵀBV⊥)."""
        BV = self.B @ V
        H = V.T @ BV
        residual, coupling = (float(np.linalg.norm(BV - X)) for X in (V * values, V @ H))
        rounding = 8 * math.sqrt(len(V)) * EPS * float(np.linalg.norm(self.B))
        remainder, largest = self._remainder(V, BV - V @ H / 2, rounding)
        low_rank = (V * np.sqrt(values)) @ (V * np.sqrt(values)).T
        result = PSDProjection(
            matrix=(low_rank + low_rank.T) / 2 - (self.B if self.side == "negative" else 0),
            side=self.side,
            values=SIGNS[self.side] * values,
            vectors=V,
            # Theorem 4.2.1. For Ritz pairs the coupling ‖V⊥ᵀBV‖ equals the residual.
            error_bound=math.hypot(residual, coupling, remainder) + rounding,
            subspace_bound=math.hypot(residual, coupling + remainder) + rounding,
            residual=residual,
            remainder=remainder,
            certified=self.remainder != "lanczos",
            method=self.method,
        )
        return result, largest

    def pruned(self, values: FloatArray, V: FloatArray) -> PSDProjection:
        """The better of the projections with and without the pairs that (4.28) names."""
        whole, largest = self(values, V)
        residuals = np.linalg.norm(self.B @ V - V * values, axis=0)
        keep = (math.sqrt(2) - 1) * residuals <= np.maximum(values, largest)
        if keep.all():
            return whole
        # The lemma covers dropping one pair. Dropping several may not help, so compare the bounds.
        return min(whole, self(values[keep], V[:, keep])[0], key=lambda r: r.error_bound)

    def _remainder(self, V: FloatArray, W: FloatArray, rounding: float) -> tuple[float, float]:
        """‖D₊‖_F and λ_max(D), bounded or estimated. B − VWᵀ − WVᵀ is D with zeros for V."""
        n, k = V.shape
        if self.remainder == "none" or k == n:
            return 0.0, -np.inf
        found = lanczos(self.B, np.asfortranarray(V), steps=LANCZOS_STEPS, rng=self.rng)
        if self.remainder == "lanczos":
            return math.sqrt(n - k) * max(found.largest + found.residual, 0.0), found.largest
        D = V @ W.T
        D = self.B - D - D.T
        if self.remainder == "certified" and found.largest < rounding:
            shifted = -D
            shifted.flat[:: n + 1] += rounding
            if scipy.linalg.lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)[1] == 0:
                return math.sqrt(n - k) * rounding, found.largest
        spectrum = scipy.linalg.eigvalsh(D, check_finite=False)
        return float(np.linalg.norm(spectrum[spectrum > 0])), float(spectrum[-1])
