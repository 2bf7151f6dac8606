"""Everything that runs on a cluster. Each name is imported when it is first used."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dask_opt.workflows._errors import ClusterError as ClusterError
    from dask_opt.workflows._sdp import solve_sdp as solve_sdp
    from dask_opt.workflows.dashboard._page import save_report as save_report
    from dask_opt.workflows.scaling._scale import scale as scale
    from dask_opt.workflows.scaling._spectral import spectral as spectral
    from dask_opt.workflows.tuning._current import RunningTrial as RunningTrial
    from dask_opt.workflows.tuning._current import current_trial as current_trial
    from dask_opt.workflows.tuning._tune import ObjectiveError as ObjectiveError
    from dask_opt.workflows.tuning._tune import tune as tune

#: Each public name and its module. Trials' processes import this package, so it must stay light.
_EXPORTS = {
    "ClusterError": "_errors",
    "ObjectiveError": "tuning._tune",
    "RunningTrial": "tuning._current",
    "current_trial": "tuning._current",
    "save_report": "dashboard._page",
    "scale": "scaling._scale",
    "spectral": "scaling._spectral",
    "solve_sdp": "_sdp",
    "tune": "tuning._tune",
}

__all__ = sorted(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
