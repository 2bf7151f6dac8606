"""What `solve_conic` returns, and what it tells a callback."""

from dataclasses import dataclass, field

from dask_opt import FloatArray, Status, Summarized


@dataclass(frozen=True)
class ConicProgress:
    """The state of a running solve. The fields mean what they do in `ConicResult`.

    Examples
    --------
    >>> from dask_opt.conic import NonnegativeCone, solve_conic
    >>> seen = []
    >>> _ = solve_conic(None, [1], [[-1]], [-2], [NonnegativeCone(1)], callback=seen.append)
    >>> seen[0].iteration
    1
    """

    iteration: int
    seconds: float
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


@dataclass(frozen=True, eq=False, repr=False)
class ConicResult(Summarized):
    """The outcome of `solve_conic`.

    Attributes
    ----------
    status
        ``optimal``, ``primal_infeasible`` or ``dual_infeasible``, each verified; or
        ``iteration_limit``, ``time_limit``, ``interrupted``, ``stalled`` or ``numerical_error``.
    message
        Why the status is not ``optimal``, and what to try; or that it is `estimated`. Else empty.
    method
        The method that gave this answer: ``"admm"``, ``"interior"`` or ``"low-rank"``.
    estimated
        True if it is only estimated, by Lanczos's method, that the point is in the PSD cones. The
        low-rank method does so for a block that is too large to factorise.
    x, s, y
        The variables, the slack and the multiplier: Ax + s ≈ b and Px + q + Aᵀy ≈ 0, with s in
        the cones and y in their duals. At a limit they are the best point seen.
    objective, dual_objective
        ½xᵀPx + qᵀx and its dual; +∞ if primal infeasible and −∞ if dual infeasible.
    primal_residual, dual_residual, gap
        The relative errors of (x, s, y). ``optimal`` means that none is above ``tol``.
    certificate
        If primal infeasible, a y in the dual cones with Aᵀy = 0 and bᵀy = −1. If dual
        infeasible, an x with Px = 0, qᵀx = −1 and −Ax in the cones. Otherwise None.
    iterations, seconds
        The work done, setting up included.
    approximate_projections
        How many projections of a PSD block were done by LOBPCG.

    Examples
    --------
    >>> from dask_opt.conic import NonnegativeCone, solve_conic
    >>> result = solve_conic(None, [0], [[1], [-1]], [0, -1], [NonnegativeCone(2)])  # 1 ≤ x ≤ 0
    >>> print(result.status, result.certificate.round(6))
    primal_infeasible [1. 1.]
    """

    status: Status
    x: FloatArray
    s: FloatArray
    y: FloatArray
    objective: float
    dual_objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    certificate: FloatArray | None
    iterations: int
    seconds: float
    approximate_projections: int
    message: str = field(default="", kw_only=True)
    method: str = field(default="admm", kw_only=True)
    estimated: bool = field(default=False, kw_only=True)
    #: The scales that the solve ended with, for a warm start.
    _scales: FloatArray | None = None
