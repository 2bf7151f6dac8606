"""Ipopt, from the casadi wheel, on norm-constrained QPs, and one KKT error for every solver."""

import time
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Answer:
    """The fields of a NormQPResult that the benchmarks read."""

    x: np.ndarray
    objective: float
    multipliers: np.ndarray
    eq_multipliers: np.ndarray
    bound_multipliers: np.ndarray
    norm_multiplier: float
    iterations: int
    seconds: float


def solve_with_ipopt(P, q, A, b, *, r_min, r_max, start, A_eq=None, b_eq=None, lb=None, ub=None):
    """Ipopt with its default options and exact derivatives.

    The time leaves out casadi's set-up and all evaluations of functions and derivatives.
    """
    import casadi as ca

    n = q.size
    if A_eq is None:
        A_eq, b_eq = np.zeros((0, n)), np.zeros(0)
    rows = sp.vstack([sp.csr_array(A), sp.csr_array(A_eq)])
    H, C = ca.DM(sp.csc_matrix(P)), ca.DM(sp.csc_matrix(rows))
    x, none = ca.MX.sym("x", n), ca.MX.sym("p", 0)
    weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", rows.shape[0] + 1)
    g = ca.densify(ca.vertcat(C @ x, ca.dot(x, x)))
    hessian = weight * ca.triu(H) + 2 * multipliers[-1] * ca.DM.eye(n)
    options = {
        "hess_lag": ca.Function("hessian", [x, none, weight, multipliers], [hessian]),
        "jac_g": ca.Function("jacobian", [x, none], [g, ca.vertcat(C, 2 * x.T)]),
        "ipopt": {"print_level": 0, "sb": "yes"},
        "print_time": False,
        "record_time": True,
    }
    problem = {"x": x, "f": ca.dot(x, H @ x) / 2 + ca.dot(q, x), "g": g}
    solver = ca.nlpsol("ipopt", "ipopt", problem, options)
    began = time.perf_counter()
    found = solver(
        x0=start,
        lbx=-np.inf if lb is None else lb,
        ubx=np.inf if ub is None else ub,
        lbg=np.concatenate([np.full(b.size, -np.inf), b_eq, [r_min**2 if r_min else -np.inf]]),
        ubg=np.concatenate([b, b_eq, [r_max**2]]),
    )
    seconds, stats = time.perf_counter() - began, solver.stats()
    calls = ("nlp_f", "nlp_g", "nlp_grad", "nlp_grad_f", "nlp_jac_g", "nlp_hess_l")
    seconds -= sum(stats.get(f"t_wall_{name}", 0.0) for name in calls)
    point, kappa, bounds = (found[key].full().ravel() for key in ("x", "lam_g", "lam_x"))
    return Answer(
        x=point,
        objective=float(found["f"]),
        multipliers=kappa[: b.size],
        eq_multipliers=kappa[b.size : -1],
        bound_multipliers=bounds,
        norm_multiplier=2 * kappa[-1],
        iterations=stats["iter_count"],
        seconds=seconds,
    )


def ball_kkt_error(answer, *, P, q, A, b, A_eq, b_eq, lb, ub):
    """Formula (6.27) for the unit ball, from the problem's data alone."""
    x, mu, bounds = answer.x, answer.norm_multiplier, answer.bound_multipliers
    slack = np.concatenate([b - A @ x, x - lb, ub - x])
    kappa = np.concatenate([answer.multipliers, np.maximum(-bounds, 0), np.maximum(bounds, 0)])
    forces = A.T @ answer.multipliers + A_eq.T @ answer.eq_multipliers + bounds + mu * x
    terms = [
        -slack,
        np.abs(A_eq @ x - b_eq),
        [np.linalg.norm(x) - 1, -mu / 2, min(mu / 2, abs(x @ x - 1)), 0.0],
        -kappa,
        np.abs(P @ x + q + forces),
        np.minimum(kappa, np.abs(slack)),
    ]
    return float(np.concatenate(terms).max())
