"""Conic problems by approximate ADMM, and projection onto the semidefinite cone."""

from dask_opt.conic._cones import (
    Box,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    ZeroCone,
    smat,
    svec,
)
from dask_opt.conic._projection import PSDProjection, bound_projection, project_psd
from dask_opt.conic._result import ConicProgress, ConicResult
from dask_opt.conic._solve import solve_conic

__all__ = [
    "Box",
    "ConicProgress",
    "ConicResult",
    "NonnegativeCone",
    "PSDCone",
    "PSDProjection",
    "SecondOrderCone",
    "ZeroCone",
    "bound_projection",
    "project_psd",
    "smat",
    "solve_conic",
    "svec",
]
