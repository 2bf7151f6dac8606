"""Conic problems by approximate ADMM, and projection onto the semidefinite cone."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.conic._anderson import Anderson as Anderson
    from dask_opt.conic._cones import MAX_ORDER as MAX_ORDER
    from dask_opt.conic._cones import MAX_ROWS as MAX_ROWS
    from dask_opt.conic._cones import (
        Box,
        ExponentialCone,
        NonnegativeCone,
        PowerCone,
        PSDCone,
        SecondOrderCone,
        ZeroCone,
        smat,
        svec,
    )
    from dask_opt.conic._cones import Cone as Cone
    from dask_opt.conic._cones import packed_index as packed_index
    from dask_opt.conic._low_rank_problem import MAX_FACTORED_ORDER as MAX_FACTORED_ORDER
    from dask_opt.conic._low_rank_problem import SparseSDP as SparseSDP
    from dask_opt.conic._low_rank_solve import FactoredResult as FactoredResult
    from dask_opt.conic._low_rank_solve import low_rank_memory as low_rank_memory
    from dask_opt.conic._low_rank_solve import low_rank_pays as low_rank_pays
    from dask_opt.conic._low_rank_solve import solve_on_factors as solve_on_factors
    from dask_opt.conic._method import MethodName as MethodName
    from dask_opt.conic._projection import PSDProjection, bound_projection, project_psd
    from dask_opt.conic._result import ConicProgress, ConicResult
    from dask_opt.conic._solve import check_conic_method as check_conic_method
    from dask_opt.conic._solve import check_conic_options as check_conic_options
    from dask_opt.conic._solve import solve_after_low_rank as solve_after_low_rank
    from dask_opt.conic._solve import solve_conic
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "Box",
    "ConicProgress",
    "ConicResult",
    "ExponentialCone",
    "NonnegativeCone",
    "PSDCone",
    "PSDProjection",
    "PowerCone",
    "SecondOrderCone",
    "ZeroCone",
    "bound_projection",
    "project_psd",
    "smat",
    "solve_conic",
    "svec",
]
