"""SQP directions (6.26) on the CUTEst problems of the thesis's Tables 6.4 to 6.6, against Ipopt.

python -m benchmarks.sqp_directions [NAME...]

Each problem is solved in two forms: as CUTEst states it, and with its equalities relaxed to ≤,
which is the form that reproduces the thesis's figures. The Python problems of `optiprofiler` are
slow to evaluate, so their derivatives are kept in benchmarks/out/cutest.
"""

import sys

import numpy as np
import scipy.sparse as sp

from benchmarks._ipopt import ball_kkt_error, solve_with_ipopt
from benchmarks.common import OUT, print_table
from dask_opt.quadratic import solve_norm_qp

#: Name: (the problem's size parameters, the change of the objective that the thesis reports).
PROBLEMS = {
    "AVION2": ((), -365.0),
    **{f"BLOCKQP{i}": ((100, 10), -6.75 if i < 3 else -4.02) for i in range(1, 6)},
    "BLOWEYA": ((100,), -2.90e-3),
    "BLOWEYB": ((100,), -2.57e-3),
    "BLOWEYC": ((100,), -2.71e-3),
    "EQC": ((), -1.65),
    "EXPFITA": ((), -15.3),
    "EXPFITB": ((), -76.2),
    "EXPFITC": ((), -381.0),
    "FERRISDC": ((100, 10), -0.231),
    "GOULDQP1": ((), -879.0),
    "HIMMELBJ": ((), -73.9),
    "HS105": ((), -80.8),
    "HS24": ((), -0.131),
    "HS36": ((), -183.0),
    "HS37": ((), -183.0),
    "HS41": ((), -1.56e-2),
    "HS44": ((), -1.30),
    "HS44NEW": ((), -1.85),
    "HS55": ((), -1.00),
    "LEUVEN7": ((), -486.0),
    "LINCONT": ((), -1.11e-18),
    **{f"MPC{i}": ((), -3150.0 if i in (6, 8, 13, 14, 15, 16) else -3160.0) for i in range(2, 17)},
    "NASH": ((), -1.34e-16),
    **{f"NCVXQP{i}": ((1000,), (-5.00e4, -7.82e4, -5.74e4)[i % 3]) for i in range(1, 10)},
    "PENTAGON": ((), -2.70e-2),
    "QC": ((), -111.0),
    "QCNEW": ((), -1.65),
    "QPNBLEND": ((), -9.28e-3),
    "QPNBOEI1": ((), -43.7),
    "QPNBOEI2": ((), -1000.0),
    "QPNSTAIR": ((), -115.0),
    "SOSQP1": ((1000,), -0.5),
    "SOSQP2": ((1000,), -0.5),
    "STATIC3": ((), -1.47e4),
    "STNQP1": ((10,), -1630.0),
    "STNQP2": ((10,), -1630.0),
}


FORMS = ("stated", "relaxed")


def build(name):
    """(6.26) in both forms, at the feasible point nearest the problem's own start."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    sizes = PROBLEMS[name][0]
    problem = s2mpj_load(name, *sizes)
    lb, ub, P = problem.xl, problem.xu, None
    A, b = np.vstack([problem.aub, problem.aeq]), np.concatenate([problem.bub, problem.beq])
    for form, split in zip(FORMS, (problem.bub.size, b.size), strict=True):
        rows = {"A": A[:split], "b": b[:split], "A_eq": A[split:], "b_eq": b[split:]}
        identity = sp.eye_array(problem.n)
        nearest = solve_norm_qp(identity, -problem.x0, **rows, lb=lb, ub=ub, r_max=np.inf)
        if nearest.status != "optimal":
            yield form, {"failure": f"the search for a feasible start ends {nearest.status}"}
            continue
        x = np.clip(nearest.x, lb, ub)
        # The problems that take a size are all quadratic, and their Hessians are the slow ones.
        if P is None or not sizes:
            P = problem.hess(x)
        slack = b - A @ x
        shifted = {"b": slack[:split], "b_eq": slack[split:], "lb": lb - x, "ub": ub - x}
        yield form, {"P": P, "q": problem.grad(x), **rows, **shifted}


def load(name, form):
    """The direction problem, built once."""
    folder = OUT / "cutest"
    if not (folder / f"{name}-{form}.npz").exists():
        folder.mkdir(parents=True, exist_ok=True)
        for built, data in build(name):
            np.savez_compressed(folder / f"{name}-{built}.npz", **data)
    with np.load(folder / f"{name}-{form}.npz") as saved:
        if "failure" in saved:
            raise ValueError(saved["failure"])
        return {key: sp.csr_array(v) if v.ndim == 2 else v for key, v in saved.items()}


def compare(names, form, missing):
    for name in names:
        try:
            data = load(name, form)
        except (ModuleNotFoundError, ValueError) as error:
            missing.append(f"{name}: {error}")
            continue
        n = data["q"].size
        ours = solve_norm_qp(**data)
        peer = solve_with_ipopt(**data, r_min=0.0, r_max=1.0, start=np.zeros(n))
        errors = [ball_kkt_error(answer, **data) for answer in (ours, peer)]
        changes = [ours.objective, PROBLEMS[name][1], peer.objective]
        yield name, n, ours.status, *changes, *errors, ours.seconds, peer.seconds


def main():
    header = ["Problem", "n", "Status", "δf", "δf, thesis", "δf, Ipopt", "KKT error"]
    header += ["KKT error, Ipopt", "Seconds", "Seconds, Ipopt"]
    for form in FORMS:
        missing = []
        print(f"Equalities {form}\n")
        print_table(header, compare(sys.argv[1:] or PROBLEMS, form, missing))
        print("Not loaded:", *missing, "", sep="\n  ")


if __name__ == "__main__":
    main()
