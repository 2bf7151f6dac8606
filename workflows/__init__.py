"""Everything that runs on a cluster."""

from typing import TYPE_CHECKING

from dask_opt import lazy_exports

if TYPE_CHECKING:
    from dask_opt.storage.runs import JobRecord
    from dask_opt.workflows._options import RunKeywords as RunKeywords
    from dask_opt.workflows._options import RunOptions as RunOptions
    from dask_opt.workflows._options import debug_enabled as debug_enabled
    from dask_opt.workflows._options import parse_listen_address as parse_listen_address
    from dask_opt.workflows._output import format_cell as format_cell
    from dask_opt.workflows._output import print_json as print_json
    from dask_opt.workflows._output import print_message as print_message
    from dask_opt.workflows._output import print_table as print_table
    from dask_opt.workflows._output import printable as printable
    from dask_opt.workflows._output import to_json_types as to_json_types
    from dask_opt.workflows._progress import Progress as Progress
    from dask_opt.workflows._thinning import ThinnedHistory as ThinnedHistory
    from dask_opt.workflows.cluster import ClusterError
    from dask_opt.workflows.dashboard import save_report
    from dask_opt.workflows.jobs import JobsResult
    from dask_opt.workflows.scaling import scale, spectral
    from dask_opt.workflows.sdp import solve_sdp
    from dask_opt.workflows.tuning import ObjectiveError, tune
    from dask_opt.workflows.tuning.worker import RunningTrial, current_trial
else:
    __getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "ClusterError",
    "JobRecord",
    "JobsResult",
    "ObjectiveError",
    "RunningTrial",
    "current_trial",
    "save_report",
    "scale",
    "solve_sdp",
    "spectral",
    "tune",
]
