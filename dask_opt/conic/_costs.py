"""Rough costs of the methods, from a problem's sizes. Seconds are those of one nominal core."""

import numpy as np

from dask_opt import FloatArray
from dask_opt.conic._interior_psd import STACK_ORDER
from dask_opt.conic._problem import ConicProblem

#: Floating-point operations a second in LAPACK's dense factorisations and products.
DENSE_SPEED = 5e10
INTERIOR_STEPS = 17


def count_unknowns(problem: ConicProblem) -> int:
    """The variables and equalities together: the order of the interior-point method's system."""
    return len(problem.q) + int(np.count_nonzero(problem.cones.lower == problem.cones.upper))


def _orders(problem: ConicProblem) -> FloatArray:
    return np.array(problem.cones.orders, dtype=np.float64)


def interior_seconds(problem: ConicProblem) -> float:
    """A whole solve by the interior-point method."""
    unknowns, orders, A, cones = count_unknowns(problem), _orders(problem), problem.A, problem.cones
    # Each entry meets the other variables of its own cone.
    groups = cones.node_group[cones.left[A.indices]]
    entries = np.bincount(groups).astype(np.float64)
    schur = 1e-10 * np.sum(entries * np.minimum(entries, len(problem.q)))
    overhead = np.where(orders > STACK_ORDER, 2e-4, 5e-6)
    blocks = np.sum(7 * orders**3 / DENSE_SPEED + 3e-8 * orders**2 + overhead)
    factor = unknowns**3 / 3 / DENSE_SPEED + 5e-9 * unknowns**2
    return float(INTERIOR_STEPS * (6e-4 + 1e-7 * cones.scalars + schur + blocks + factor))


def interior_bytes(problem: ConicProblem) -> float:
    """The interior-point method's peak memory."""
    unknowns, orders = count_unknowns(problem), _orders(problem)
    return float(25 * unknowns**2 + 150 * np.sum(orders**2) + 150 * problem.A.nnz)


def admm_iteration_seconds(problem: ConicProblem) -> float:
    """One iteration of ADMM, with the projections of large blocks by LOBPCG."""
    orders = _orders(problem)
    blocks = np.sum(np.minimum(1e-7 * orders**2, 7e-4 + 1.5e-8 * orders**2))
    return float(1e-4 + 1e-8 * (problem.A.nnz + problem.P.nnz + problem.cones.scalars) + blocks)
